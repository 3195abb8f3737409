"""From the posterior to an Estimate in the caller's units."""

from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from unfolded_vb.inference.diffuse.contest import Verdict
from unfolded_vb.inference.factors.antenna_gain import AntennaGain
from unfolded_vb.inference.factors.dense import Dense
from unfolded_vb.inference.factors.gain import Gain
from unfolded_vb.inference.factors.spatial_noise import SpatialNoise
from unfolded_vb.inference.factors.spurs import Spurs
from unfolded_vb.inference.factors.squint import Squint, at_first_antenna
from unfolded_vb.inference.factors.subcarrier_gain import SubcarrierGain
from unfolded_vb.inference.factors.symbol_gain import FreeSymbolGain, SymbolGain
from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.factor import disabled
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.uncertainty import channel_error, colour, path_covariance
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.tensors import abs2, apply, phasor, times, wrap
from unfolded_vb.sensing.doubts import may_have_slipped
from unfolded_vb.sensing.estimate import Estimate
from unfolded_vb.sensing.paths import FittedPaths
from unfolded_vb.sensing.readout import Combined, read_out


def report(q: Posterior, obs: Observation, frames: Frames, num_layers: Tensor, verdict: Verdict) -> Estimate:
    """Read out `q`, but take the channel from the diffuse fit where the `verdict` says so.

    `frames` may hold data that `obs` left out, which is then detected here.
    """
    heard = obs.power.detach().any(2).any(1)
    channel, noise, statistics = (
        expectations.channel(q, obs, unit=obs.unit),
        heard / q.noise_precision,
        combined(q, obs),
    )
    # With no path found, all that is known is that the channel is no stronger than what was received.
    variance = torch.where(q.paths.active.any(1), channel_error(q, obs), 1.0) * heard
    coloured = colour(q, obs)[:, None, None]
    variance, dense_share = (variance[:, None, None] * coloured).expand_as(obs.power), _dense_share(q, obs)
    interference = _interference(q, obs)
    for frame, doubt in verdict.doubts.items():
        variance = _put(variance, frame, variance[frame] + doubt)
    for frame, fit in verdict.winners.items():
        own = (fit.channel * obs.unit[frame]).to(channel.dtype)
        rest = abs2(own - channel[frame]).detach()[obs.allocation.used].sum() / abs2(
            own
        ).detach().sum().clamp_min(1e-300)
        dense_share = _put(dense_share, frame, (dense_share[frame] + rest).clamp_max(1))
        channel, variance = _put(channel, frame, own), _put(variance, frame, fit.variance)
        noise, interference = (
            _put(noise, frame, fit.noise),
            _put(interference, frame, interference.new_zeros(())),
        )
        statistics = Combined(
            *(_put(x, frame, vars(fit.combined)[key]) for key, x in vars(statistics).items())
        )
    noise, variance = noise * obs.unit.square(), variance * obs.unit.square()[:, None, None]
    if obs.allocation.constellation is not frames.constellation:
        total = noise + (variance / coloured)[:, frames.used[0]].mean(1)
        statistics = Combined.of(_whitened(frames.y, q, obs), _whitened(channel, q, obs), total)
    fitted_to = obs.allocation.used.expand_as(obs.power)
    estimate = read_out(
        frames,
        fitted_paths(q, obs),
        channel,
        noise,
        fitted_to=fitted_to,
        channel_variance=variance,
        combined=statistics,
    )
    assert estimate.interference is not None
    assert estimate.data_doubtful is not None
    symbol_gain = _response(SymbolGain, q, obs)
    slipped = may_have_slipped(frames, symbol_gain)
    slipped[list(verdict.winners)] = False
    estimate = replace(
        estimate,
        num_layers=num_layers,
        dense_share=dense_share,
        antenna_gain=_response(AntennaGain, q, obs),
        subcarrier_gain=_response(SubcarrierGain, q, obs),
        symbol_gain=symbol_gain,
        interference=interference | estimate.interference,
        data_doubtful=estimate.data_doubtful | slipped,
    )
    free = q.factors.get(FreeSymbolGain)
    return estimate if free is None else _with_symbol_offsets(estimate, free, obs)


def _put(whole: Tensor, frame: int, value: Tensor) -> Tensor:
    return torch.cat([whole[:frame], value.to(whole.dtype)[None], whole[frame + 1 :]])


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


def fitted_paths(q: Posterior, obs: Observation) -> FittedPaths:
    (gain, frequency), active = path_parameters(q, obs), q.paths.active
    gain = gain * phasor(-obs.axes.turn(frequency)) * obs.unit[:, None] * active
    return FittedPaths(
        gain, frequency * active[..., None], active, *path_covariance(q, obs), q.paths.signature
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
