"""Each transmitter's sites as single-stream frames of known symbols, and its fit as one estimate a stream.

The layers of a transmitter share paths and oscillator and have gains of their own. So do the polarisations of
an array, and the layers are fitted as such: as copies of the array side by side.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vb.inference.streams.model import Channels, Mixture, by_element
from unfolded_vb.inference.streams.sites import Sites
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.geometry import Geometry
from unfolded_vb.ofdm.manifold import direction
from unfolded_vb.ofdm.tensors import phasor
from unfolded_vb.sensing.estimate import Estimate

# The single-stream receiver: frames, and an earlier estimate to continue from.
Fit = Callable[[Frames, Estimate | None], Estimate]
# Keeps two paths that nearly coincide from taking large opposite gains.
RIDGE = 1e-6


def fit_views(
    fit: Fit,
    frames: Frames,
    mixture: Mixture,
    sites: Sites,
    groups: Sequence[Sequence[int]],
    start: Sequence[Estimate] | None,
) -> list[Estimate]:
    """One estimate for each stream, in the caller's units."""
    estimates: dict[int, Estimate] = {}
    for group in groups:
        view = _view(frames, mixture, sites, group)
        whole = fit(view, None if start is None else _stacked([start[stream] for stream in group]))
        estimates.update(zip(group, _unstacked(whole, frames.geometry, len(group)), strict=True))
    return [estimates[stream] for stream in range(len(estimates))]


def fitted_channels(estimates: Sequence[Estimate], mixture: Mixture) -> Channels:
    """At the mixture's scale. A stream that was not found leaves whatever it has to the noise."""
    mean = torch.stack([x.channel.flatten(1, 2) for x in estimates], 2)
    variance = by_element(torch.stack([x.channel_variance for x in estimates], 1))
    variance = variance / mixture.unit.square()[:, None, None] * (mean != 0).any(3).any(1, keepdim=True)
    scale = (mixture.live / mixture.unit[:, None]).to(mixture.power.dtype)
    return Channels(mean * scale[:, None, None], variance.to(scale.dtype))


def _view(frames: Frames, mixture: Mixture, sites: Sites, group: Sequence[int]) -> Frames:
    shape, unit = mixture.layout.shape, mixture.unit.to(mixture.power.dtype)[:, None, None]
    view = frames.stream(group[0]).with_symbols(sites.amplitude[..., group[0]].unflatten(1, shape))
    view.y = (sites.value[:, :, group].flatten(2) * unit).unflatten(1, shape)
    view.geometry = _side_by_side(frames.geometry, len(group))
    return view


def _side_by_side(geometry: Geometry, copies: int) -> Geometry:
    if copies == 1:
        return geometry
    if geometry.unknown_antennas:
        return replace(geometry, unknown_antennas=copies * geometry.unknown_antennas)
    group = geometry.manifold().group.tolist()
    return replace(
        geometry,
        array_shape=None,
        antenna_positions=tuple(map(tuple, geometry.positions().tolist())) * copies,
        antenna_polarisation=tuple(float(copy * len(group) + x) for copy in range(copies) for x in group),
    )


def _stacked(layers: Sequence[Estimate]) -> Estimate:
    first = layers[0]
    if len(layers) == 1:
        return first
    gain = None if first.antenna_gain is None else first.antenna_gain.repeat(1, len(layers))
    return replace(first, channel=torch.cat([x.channel for x in layers], 3), antenna_gain=gain)


def _unstacked(whole: Estimate, geometry: Geometry, copies: int) -> list[Estimate]:
    if copies == 1:
        return [whole]
    assert whole.antenna_gain is not None
    parts = zip(whole.channel.chunk(copies, 3), whole.antenna_gain.chunk(copies, 1), strict=True)
    layers = [replace(whole, channel=channel, antenna_gain=gain) for channel, gain in parts]
    return [layers[0], *(replace(x, gain=_path_gains(x, geometry)) for x in layers[1:])]


def _path_gains(layer: Estimate, geometry: Geometry) -> Tensor:
    """[frame, path]: the least-squares fit of the listed paths to the channel of antenna 0's group."""
    assert layer.subcarrier_gain is not None
    assert layer.symbol_gain is not None
    assert layer.antenna_gain is not None
    device, listed = layer.gain.device, layer.gain.isfinite()
    delay, doppler, azimuth, elevation = (
        x.detach().nan_to_num() for x in (layer.delay, layer.doppler, layer.azimuth, layer.elevation)
    )
    delay, doppler = (
        x + y.detach().nan_to_num()[:, None] for x, y in ((delay, layer.timing_offset), (doppler, layer.cfo))
    )
    band = torch.arange(geometry.num_subcarriers, device=device) * geometry.subcarrier_spacing
    cycles = (
        -delay[..., None] * band,
        doppler[..., None] * doppler.new_tensor(geometry.symbol_times),
        direction(azimuth, elevation) @ geometry.positions(device).T / geometry.wavelength,
    )
    own = geometry.manifold(device).group == 0
    responses = layer.subcarrier_gain, layer.symbol_gain, layer.antenna_gain * own
    axes = [
        phasor(2 * torch.pi * x) * y[:, None] * listed[..., None]
        for x, y in zip(cycles, responses, strict=True)
    ]
    channel = layer.channel.to(torch.complex128)
    if layer.symbol_timing_offset is not None:
        jitter = (layer.symbol_timing_offset - layer.timing_offset[:, None]).detach().nan_to_num()
        channel = channel * phasor(2 * torch.pi * band[:, None] * jitter[:, None])[..., None]
    matched = torch.einsum("bnkm,bln,blk,blm->bl", channel, *(x.conj() for x in axes))
    gram = torch.stack([x.conj() @ x.mT for x in axes]).prod(0)
    ridge = RIDGE * gram.diagonal(dim1=1, dim2=2).real + ~listed
    return torch.where(listed, torch.linalg.solve(gram + torch.diag_embed(ridge), matched), torch.nan)
