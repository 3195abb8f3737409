"""From the posterior to an Estimate in the caller's units."""

from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from unfolded_vb.inference.factors.antenna_gain import AntennaGain
from unfolded_vb.inference.factors.dense import Dense, clutter
from unfolded_vb.inference.factors.gain import Gain
from unfolded_vb.inference.factors.spatial_noise import SpatialNoise
from unfolded_vb.inference.factors.spurs import Spurs
from unfolded_vb.inference.factors.squint import Squint, at_first_antenna
from unfolded_vb.inference.factors.subcarrier_gain import SubcarrierGain
from unfolded_vb.inference.factors.symbol_gain import FreeSymbolGain, SymbolGain
from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.factor import disabled
from unfolded_vb.inference.model.information import Information
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER
from unfolded_vb.ofdm.steering import gain_couplings
from unfolded_vb.ofdm.tensors import apply, phasor, times, wrap
from unfolded_vb.sensing.estimate import Estimate
from unfolded_vb.sensing.paths import FittedPaths
from unfolded_vb.sensing.readout import Combined, read_out


def report(q: Posterior, obs: Observation, frames: Frames, num_layers: Tensor) -> Estimate:
    """Read out `q`. `frames` may hold data that `obs` left out, which is then detected here."""
    heard = obs.power.detach().any(2).any(1)
    channel = expectations.channel(q, obs, unit=obs.unit)
    noise_variance = obs.unit.square() / q.noise_precision * heard
    # With no path found, all that is known is that the channel is no stronger than what was received.
    variance = torch.where(q.paths.active.any(1), _channel_variance(q, obs), 1.0)
    variance = variance * obs.unit.square() * heard
    if obs.allocation.constellation is frames.constellation:
        matched = combined(q, obs)
    else:
        matched = Combined.of(
            _whitened(frames.y, q, obs), _whitened(channel, q, obs), noise_variance + variance
        )
    paths = fitted_paths(q, obs)
    estimate = read_out(
        frames,
        paths,
        channel,
        noise_variance,
        fitted_to=obs.allocation.used.expand_as(obs.power),
        channel_variance=variance[:, None, None].expand_as(obs.power),
        combined=matched,
    )
    estimate = replace(
        estimate,
        num_layers=num_layers,
        dense_share=_dense_share(q, obs),
        antenna_gain=_response(AntennaGain, q, obs),
        subcarrier_gain=_response(SubcarrierGain, q, obs),
        symbol_gain=_response(SymbolGain, q, obs),
        interference=_interference(q, obs),
    )
    free = q.factors.get(FreeSymbolGain)
    return estimate if free is None else _with_symbol_offsets(estimate, free, obs)


def _whitened(grid: Tensor, q: Posterior, obs: Observation) -> Tensor:
    """`grid` [frame, subcarrier, symbol, antenna] on the live antennas, scaled so that the noise is white."""
    spatial, spurs = q.factors.get(SpatialNoise), q.factors.get(Spurs)
    grid = apply(spatial.matrix if spatial else None, apply(obs.antennas, grid))
    return grid if spurs is None else grid * spurs.weight.sqrt()[..., None]


def _response(kind: type[Gain], q: Posterior, obs: Observation) -> Tensor:
    """[frame, index]: one of the radio's gains, exactly 1 where none was found."""
    gain = q.factors.get(kind)
    if gain is None:
        return obs.pilots.new_ones(len(obs), len(kind.indices(obs)))
    return torch.where(gain.freedom[:, None] > 0, gain.response(obs), 1.0).to(obs.dtype)


def _interference(q: Posterior, obs: Observation) -> Tensor:
    found = (q.factors.get(Spurs), q.factors.get(SpatialNoise))
    return reduce(torch.logical_or, (x.foreign for x in found if x), disabled(obs)[0])


def _channel_variance(q: Posterior, obs: Observation) -> Tensor:
    """[frame]. Uncertain symbols can mimic a change along the channel, so those parameters count for more.

    They are a common gain, delay and Doppler shift, or one in M of all parameters if that is more.
    """
    information = Information.of(q)
    common, total = 1 + obs.spanned[:, [DELAY, DOPPLER]].sum(1) / 2, expectations.freedom(q, obs)
    along = torch.maximum(common, total / obs.num_antennas)
    excess = along / total.clamp_min(1) * (information.across / information.along - 1)[:, 0]
    return expectations.channel_variance(q, obs) * (1 + excess)


def combined(q: Posterior, obs: Observation) -> Combined:
    """The statistics behind the LLRs. The channel's error counts as more noise."""
    error = expectations.channel_variance(q, obs)
    precision = (1 / (1 / q.noise_precision + error)).to(obs.power.dtype)[:, None, None]
    matched, energy = (
        q.carrier.conj() * q.response.matched,
        times(q.response.energy, q.factors.weighted_power),
    )
    return Combined(matched * precision, energy * precision, expectations.received(q, obs) * precision)


def path_parameters(q: Posterior, obs: Observation) -> tuple[Tensor, Tensor]:
    """Gains at the origin of the indices, and phase steps, with all that the paths share added in."""
    gain, frequency = q.paths.gain, q.paths.frequency + torch.nn.functional.pad(q.offsets.mean, (0, 2))
    for factor in q.factors.all(Gain):
        trend = factor.trend(obs)
        gain, frequency = gain * trend.log_gain.exp()[:, None], frequency + trend.slope[:, None]
    if q.factors.get(Squint) is not None:
        step, phase = at_first_antenna(q, obs)
        gain, frequency = gain * phasor(phase), frequency + torch.nn.functional.pad(step[..., None], (0, 3))
    return gain, frequency


@torch.no_grad()
def _widened(covariance: Tensor, q: Posterior, obs: Observation) -> Tensor:
    """The known-data `covariance` [frame, path, 4, path, 4], widened for dense multipath and symbols.

    Uncertain symbols cost every parameter a share of its information. They also mimic a change of all delays
    or all Doppler shifts together, which widens the offsets and cancels between paths.
    """
    information = Information.of(q)
    scale = ((1 + clutter(q, obs)) / information.across).sqrt()
    energy = q.noise_precision * (q.weight * q.response.energy).sum((1, 2))
    common = (1 / information.along - 1 / information.across) / (2 * energy[:, None] * obs.spread).clamp_min(
        1e-30
    )
    common = common * common.new_tensor([1, 1, 0, 0])
    common = torch.diag_embed(common * obs.spanned)[:, None, :, None]
    both = (q.paths.active[:, :, None] & q.paths.active[:, None])[:, :, None, :, None]
    return covariance * scale[:, :, None, None, None] * scale[:, None, None, :, None] + common * both


def fitted_paths(q: Posterior, obs: Observation) -> FittedPaths:
    gain, frequency = path_parameters(q, obs)
    weight, antennas = q.weight.double() * q.noise_precision[:, None, None], q.factors.aperture.weights(obs)
    # The information is that of the paths as they were fitted, before they took over the gains' trends.
    fitted = q.paths.gain, q.paths.frequency, q.paths.active
    with torch.no_grad():
        bound = FittedPaths.with_bound(obs.axes, *fitted, weight, antennas, _taken(q, obs, weight, antennas))
        shared = sum((x.trend(obs).variance for x in q.factors.all(Gain)), torch.zeros_like(obs.spread))
    gain = gain * phasor(-frequency @ obs.axes.origin) * obs.unit[:, None] * q.paths.active
    frequency = frequency * q.paths.active[..., None]
    return FittedPaths(gain, frequency, q.paths.active, _widened(bound.covariance, q, obs), shared)


def _taken(q: Posterior, obs: Observation, weight: Tensor, antennas: Tensor) -> Tensor | None:
    """The paths' information that the radio's gains use up, as where a gain could mimic a weak path."""
    if not (gains := q.factors.all(Gain)):
        return None
    couplings = gain_couplings(obs.axes, q.paths.gain, obs.axes.steering(q.paths.frequency), weight, antennas)
    parts = (torch.view_as_real(couplings[x.AXES[0]]).movedim(3, 1) for x in gains)
    return reduce(
        torch.add, (x.regression(q, obs).taken(x.enabled, part) for x, part in zip(gains, parts, strict=True))
    )


def _dense_share(q: Posterior, obs: Observation) -> Tensor:
    if (factor := q.factors.get(Dense)) is None:
        return torch.zeros_like(obs.unit)
    used = obs.allocation.used
    dense, whole = (
        (torch.linalg.vecdot(factor.mean, q.factors.aperture.load(factor.mean)).real * used).sum((1, 2)),
        (q.response.energy * used).sum((1, 2)),
    )
    return (dense / whole.clamp_min(1e-30)).double().clamp_max(1).detach()


def _with_symbol_offsets(estimate: Estimate, factor: SymbolGain, obs: Observation) -> Estimate:
    """Report each symbol's own timing and phase. A CFO cannot be told from a phase that is free.

    The paths take the mean timing, and the phase of symbol 0 at subcarrier 0.
    """
    per_second, per_hertz, _, _ = obs.allocation.geometry.phase_per_unit
    used, step, own = obs.allocation.used.any(0), factor.timing(obs), factor.response(obs)
    drift = (estimate.cfo.nan_to_num() * per_hertz)[:, None] * (obs.axes.time - obs.axes.time[0])
    phase = own.angle() + drift - step * sum(obs.allocation.band) / 2
    shown = torch.where(used & (estimate.num_paths > 0)[:, None], 1.0, torch.nan)
    unknown = torch.full_like(estimate.cfo, torch.nan)
    return replace(
        estimate,
        gain=estimate.gain * phasor(phase[:, :1]),
        timing_offset=estimate.timing_offset + step[:, used].mean(1) / per_second,
        symbol_timing_offset=(estimate.timing_offset[:, None] + step / per_second) * shown,
        symbol_phase=wrap(phase - phase[:, :1]) * shown,
        symbol_gain=(own.abs() * phasor(phase - phase[:, :1])).to(obs.dtype),
        cfo=unknown,
        cfo_std=unknown,
        ici_limited=torch.zeros_like(estimate.ici_limited),
    )
