"""From the posterior to an Estimate in the caller's units."""

from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from unfolded_vb.inference.diffuse.contest import Verdict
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
from unfolded_vb.inference.search.revision import keep_level
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER
from unfolded_vb.ofdm.steering import gain_couplings
from unfolded_vb.ofdm.tensors import abs2, apply, phasor, squared_norm, times, wrap
from unfolded_vb.sensing.doubts import may_have_slipped
from unfolded_vb.sensing.estimate import Estimate
from unfolded_vb.sensing.paths import FittedPaths
from unfolded_vb.sensing.readout import Combined, read_out

# A path is barely found under this many times the SNR that it needs to stay.
BARELY = 5.0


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
    variance = torch.where(q.paths.active.any(1), _channel_variance(q, obs), 1.0) * heard
    colour = _colour(q, obs)[:, None, None]
    variance, dense_share = (variance[:, None, None] * colour).expand_as(obs.power), _dense_share(q, obs)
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
        total = noise + (variance / colour)[:, frames.used[0]].mean(1)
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


def _channel_variance(q: Posterior, obs: Observation) -> Tensor:
    """[frame]. Uncertain symbols can mimic a change along the channel, so those parameters count for more.

    They are a common gain, delay and Doppler shift, or one in M of all parameters if that is more.
    """
    information = Information.of(q)
    common, total = 1 + obs.spanned[:, [DELAY, DOPPLER]].sum(1) / 2, expectations.freedom(q, obs)
    along = torch.maximum(common, total / obs.num_antennas)
    excess = along / total.clamp_min(1) * (information.across / information.along - 1)[:, 0]
    # Rays fade away without a gap, so each that was barely found stands for another that barely was not.
    level = keep_level(obs)
    snr = abs2(q.paths.gain) * (q.noise_precision * expectations.known_energy(q, obs))[:, None]
    barely = (q.paths.active & (snr < BARELY * level[:, None])).sum(1)
    missed = barely * level / (1 + q.factors.enabled(Dense, obs))
    return expectations.channel_variance(q, obs) * (1 + excess + missed / total.clamp_min(1))


def _colour(q: Posterior, obs: Observation) -> Tensor:
    """[frame]: the factor on the channel's error: what is free at each antenna hears an interferer."""
    if (noise := q.factors.get(SpatialNoise)) is None:
        return torch.ones_like(obs.unit)
    power = (squared_norm(torch.linalg.inv_ex(noise.matrix).inverse) * obs.antennas).sum(1) / obs.num_antennas
    free = q.paths.active.sum(1) * obs.num_antennas * (obs.num_groups[:, 0] == obs.num_antennas)
    free = free + sum(x.freedom for kind in (Dense, AntennaGain) for x in q.factors.all(kind))
    return 1 + (power - 1).clamp_min(0) * free / expectations.freedom(q, obs).clamp_min(1)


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
        bound = FittedPaths.with_bound(
            obs.axes, *fitted, weight, antennas, _taken(q, obs, weight, antennas), q.paths.signature
        )
        shared = sum((x.trend(obs).variance for x in q.factors.all(Gain)), torch.zeros_like(obs.spread))
    gain = gain * phasor(-obs.axes.turn(frequency)) * obs.unit[:, None] * q.paths.active
    frequency = frequency * q.paths.active[..., None]
    return FittedPaths(
        gain, frequency, q.paths.active, _widened(bound.covariance, q, obs), shared, q.paths.signature
    )


def _taken(q: Posterior, obs: Observation, weight: Tensor, antennas: Tensor) -> Tensor | None:
    """The paths' information that the radio's gains use up, as where a gain could mimic a weak path."""
    if not (gains := q.factors.all(Gain)):
        return None
    couplings = gain_couplings(obs.axes, q.paths.gain, q.paths.frequency, weight, antennas, q.paths.signature)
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
