"""The sampling of a frame in frequency, time and space, and the phase steps that a path makes along it.

A path is a 4-D complex sinusoid. Its `frequency` vector holds the phase steps, in radians,

    θ = −2π Δf τ per subcarrier,               φ = 2π T ν per symbol duration,
    ω = 2π d_H/λ cos(el) sin(az) per column,   ψ = 2π d_V/λ sin(el) per row,

where τ includes the timing offset and ν the CFO. Other arrays have their own ω and ψ: see ofdm.manifold.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.ofdm.manifold import Manifold, direction

SPEED_OF_LIGHT = 299_792_458.0
DELAY, DOPPLER, HORIZONTAL, VERTICAL = range(4)
# A fine grid of beams has so many to a resolution cell: on up to so many antennas, and on more.
FINE, MANY_ANTENNAS, LESS_FINE = 8, 64, 4


@dataclass(frozen=True)
class Geometry:
    """The resource grid and the antenna array, in SI units."""

    num_subcarriers: int
    subcarrier_spacing: float
    carrier_frequency: float
    symbol_times: tuple[float, ...]  # from 0
    array_shape: tuple[int, int] | None  # (N_H, N_V); None for any other array
    antenna_spacing: tuple[float, float]
    antenna_positions: tuple[tuple[float, ...], ...] | None = None  # [antenna, 3], without an `array_shape`
    antenna_polarisation: tuple[float, ...] | None = None  # only with positions, and if the slants differ
    unknown_antennas: int = 0  # their number, if there is neither a shape nor positions
    # The `antenna_positions` as the caller's tensor, if that needs a gradient.
    live_positions: Tensor | None = field(default=None, compare=False, repr=False)

    @property
    def num_symbols(self) -> int:
        return len(self.symbol_times)

    @property
    def num_antennas(self) -> int:
        if self.array_shape is not None:
            return math.prod(self.array_shape)
        return len(self.antenna_positions or ()) or self.unknown_antennas

    @property
    def panel(self) -> tuple[int, int]:
        """The `array_shape`, for a method that needs one."""
        if self.array_shape is None:
            raise InputError("array_shape: this method needs a uniform array of one polarisation")
        return self.array_shape

    @property
    def array_name(self) -> str:
        """As in "8×8 antennas"."""
        if self.array_shape is not None:
            return "{}×{} antennas".format(*self.array_shape)
        kind = "unknown" if self.unknown_antennas else "polarised" if self.antenna_polarisation else "placed"
        return f"{self.num_antennas} {kind} antennas"

    def positions(self, device: torch.device | None = None) -> Tensor:
        """[antenna, 3] in m; zeros for an unknown array."""
        if self.live_positions is not None:
            return self.live_positions.to(device)
        if self.array_shape is None:
            known = self.antenna_positions or [(0, 0, 0)] * self.unknown_antennas
            return torch.tensor(known, dtype=torch.float64, device=device)
        array = self.manifold(device)
        return (array.indices.T * array.indices.new_tensor(self.antenna_spacing)) @ array.basis[:2]

    def detached(self) -> "Geometry":
        """Without a gradient, as what is cached for a geometry must be."""
        return self if self.live_positions is None else replace(self, live_positions=None)

    def manifold(self, device: torch.device | None = None) -> Manifold:
        if self.array_shape is not None:
            per_cosine = torch.tensor(self.phase_per_unit[HORIZONTAL:], dtype=torch.float64, device=device)
            return Manifold.uniform(self.array_shape, per_cosine)
        labels = self.antenna_polarisation or range(self.unknown_antennas) or [0] * self.num_antennas
        distinct = list(dict.fromkeys(labels))
        group = torch.tensor([distinct.index(label) for label in labels], device=device)
        return Manifold.at(self.positions(device) / self.wavelength, group)

    @property
    def wavelength(self) -> float:
        return SPEED_OF_LIGHT / self.carrier_frequency

    @cached_property
    def far_field(self) -> float:
        """The Fraunhofer distance 2D²/λ in m, for the diagonal D of the box that holds the antennas."""
        places = self.positions().detach()
        return 2 * float((places.amax(0) - places.amin(0)).square().sum()) / self.wavelength

    @cached_property
    def symbol_duration(self) -> float:
        """T, the median step from one symbol to the next."""
        steps = sorted(b - a for a, b in zip(self.symbol_times, self.symbol_times[1:], strict=False))
        return steps[(len(steps) - 1) // 2] if steps else 1 / self.subcarrier_spacing

    @property
    def phase_per_unit(self) -> tuple[float, float, float, float]:
        """Phase steps per second of delay, per hertz of Doppler, and per unit of a panel's two cosines."""
        horizontal, vertical = (2 * math.pi * d / self.wavelength for d in self.antenna_spacing)
        return (
            -2 * math.pi * self.subcarrier_spacing,
            2 * math.pi * self.symbol_duration,
            horizontal,
            vertical,
        )

    def frequency(self, delay: Tensor, doppler: Tensor, azimuth: Tensor, elevation: Tensor) -> Tensor:
        """Phase steps [..., 4] of paths, given their total delay and total Doppler shift."""
        on_grid = torch.stack([delay, doppler], -1) * delay.new_tensor(self.phase_per_unit[:HORIZONTAL])
        towards = direction(azimuth, elevation).double()
        return torch.cat([on_grid, self.manifold(delay.device).steps(towards).to(on_grid)], -1)


@lru_cache(4)
@torch.inference_mode(False)
def fine_beams(geometry: Geometry, device: torch.device) -> tuple[Tensor, Tensor]:
    """Steps [beam, 2] that cover all directions finely, and their `Manifold.beams` in single precision."""
    array = geometry.detached().manifold(device).centred()
    steps = array.grid(FINE if geometry.num_antennas <= MANY_ANTENNAS else LESS_FINE)
    return steps, array.beams(steps).to(torch.complex64)
