"""The channel of rays, by the formula of docs/formats.md and with none of a receiver's code."""

import torch
from torch import Tensor

from unfolded_vb.ofdm.geometry import Geometry
from unfolded_vb.ofdm.manifold import direction
from unfolded_vb.ofdm.tensors import phasor


def array_phase(geometry: Geometry, azimuth: Tensor, elevation: Tensor) -> Tensor:
    """2π/λ · p·u, [ray, antenna]."""
    return 2 * torch.pi / geometry.wavelength * direction(azimuth, elevation) @ geometry.positions().T


def spherical_wave(
    geometry: Geometry, azimuth: Tensor, elevation: Tensor, distance: Tensor
) -> tuple[Tensor, Tensor]:
    """The amplitude and phase [ray, antenna] of waves from points, against those at the array's origin."""
    source = distance[:, None] * direction(azimuth, elevation)
    way = (source[:, None] - geometry.positions()).norm(dim=2)
    return distance[:, None] / way, 2 * torch.pi / geometry.wavelength * (distance[:, None] - way)


def baseband(geometry: Geometry) -> Tensor:
    """[subcarrier], in Hz from the carrier."""
    count = geometry.num_subcarriers
    return (torch.arange(count, dtype=torch.float64) - count // 2) * geometry.subcarrier_spacing


def ray_channel(
    geometry: Geometry,
    gain: Tensor,
    delay: Tensor,
    doppler: Tensor,
    phase: Tensor,
    squint: bool = False,
    dtype: torch.dtype = torch.complex64,
) -> Tensor:
    """[subcarrier, symbol, antenna].

    Args:
        gain: [ray, antenna or 1], at subcarrier 0 and symbol 0.
        delay, doppler: [ray], offsets included.
        phase: [ray, antenna], at the carrier. With `squint` it grows with each subcarrier's frequency.
    """
    frequency = baseband(geometry)
    over_band = phasor(-2 * torch.pi * (frequency - frequency[0])[:, None] * delay)
    over_time = phasor(2 * torch.pi * delay.new_tensor(geometry.symbol_times)[:, None] * doppler)
    if squint:
        stretch = 1 + frequency[:, None, None] / geometry.carrier_frequency
        return over_time.to(dtype) @ (over_band[..., None] * gain * phasor(stretch * phase)).to(dtype)
    rest = over_time.T[..., None] * (gain * phasor(phase))[:, None]
    return (over_band.to(dtype) @ rest.flatten(1).to(dtype)).unflatten(1, rest.shape[1:])
