"""From the last layer's state to an Estimate in the caller's units."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vb.inference.diffuse.centre import timing_odds
from unfolded_vb.inference.factors.antenna_gain import AntennaGain
from unfolded_vb.inference.factors.gain import Gain
from unfolded_vb.inference.factors.spurs import LEAST_EXCESS
from unfolded_vb.inference.factors.subcarrier_gain import SubcarrierGain
from unfolded_vb.inference.factors.symbol_gain import FreeSymbolGain, SymbolGain
from unfolded_vb.inference.model.factor import Factors, disabled
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.model.received import Received
from unfolded_vb.inference.origin import at_origin
from unfolded_vb.inference.reading import (
    Reading,
    channel_of,
    link_of,
    path_parameters,
    readings,
    statistics,
    statistics_of,
    symbols_of,
)
from unfolded_vb.inference.search.evidence import path_evidence
from unfolded_vb.inference.state import State
from unfolded_vb.inference.steps.combine import shortfalls
from unfolded_vb.inference.steps.detect import joint_llr
from unfolded_vb.inference.steps.noise import misfit
from unfolded_vb.inference.uncertainty import path_covariance
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.tensors import abs2, phasor, times, wrap
from unfolded_vb.sensing.doubts import may_have_slipped
from unfolded_vb.sensing.estimate import Estimate
from unfolded_vb.sensing.paths import FittedPaths
from unfolded_vb.sensing.readout import read_out

# An alias is ruled out by its prior alone at these log odds: twenty to one.
RULED_OUT = 3.0


def report(q: State, obs: Received, frames: Frames, num_layers: Tensor) -> Estimate:
    """`frames` are those of `obs`."""
    if obs.num_streams > 1:
        return replace(_of_streams(q, obs, frames), num_layers=num_layers)
    alone = frames.stream(0)
    estimate = _of_stream(q, obs, 0, alone.upright(), channel_of(q, obs)[:, 0], readings(q, obs)[0])
    estimate = replace(estimate, symbols=times(estimate.symbols, alone.data_turn), num_layers=num_layers)
    return Estimate.of_streams([estimate]) if frames.num_streams else estimate


def _of_stream(
    q: State,
    obs: Received,
    stream: int,
    frames: Frames,
    channel: Tensor,
    reading: Reading,
    across: Tensor | None = None,
) -> Estimate:
    """`frames` hold this stream alone, upright."""
    link, view, layer = link_of(q, obs, stream) if q.links else (None, obs.fitted, 0)
    antennas, paths = obs.whole.antennas.shape[1], None
    if link is not None:
        paths, groups = link.remembered(fitted_paths, view), link.paths.signature.shape[2]
        paths = replace(
            paths, signature=link.paths.signature[..., layer * groups * antennas // view.antennas.shape[1] :]
        )
        if q.messages is not None and obs.num_streams > 1:
            paths = _widened(paths, q, obs, stream)
    estimate = read_out(
        frames,
        paths,
        channel,
        reading.noise,
        fitted_to=(frames.used if obs.use_data else frames.pilot_mask),
        channel_variance=reading.variance,
        combined=statistics_of(q, obs, stream),
        across=across,
        array=view.allocation.geometry,
    )
    assert estimate.interference is not None
    assert estimate.data_doubtful is not None
    factors, rival = Factors() if link is None else link.factors, q.messages and q.messages.rival
    of_rival = Factors().including(rival.gains[stream]) if rival and rival.gains else Factors()
    symbol_gain, rivals_gain = (
        _response(SymbolGain, factors, view),
        _response(SymbolGain, of_rival, obs.fitted),
    )
    in_channel = torch.where(reading.share[:, None] > 0.5, symbol_gain, rivals_gain)
    estimate = replace(
        estimate,
        dense_share=reading.dense_share,
        antenna_gain=_response(AntennaGain, factors, view)[:, :antennas],
        subcarrier_gain=_response(SubcarrierGain, factors, view),
        symbol_gain=rivals_gain if link is None else symbol_gain,
        interference=reading.interference | estimate.interference,
        data_doubtful=estimate.data_doubtful | may_have_slipped(frames, in_channel) | _is_lost(q, obs),
        delay_aliased=estimate.delay_aliased | _has_rival_alias(channel, obs, stream),
    )
    free = factors.get(FreeSymbolGain)
    return estimate if free is None else _with_symbol_offsets(estimate, free, view)


def _of_streams(q: State, obs: Received, frames: Frames) -> Estimate:
    """Each stream is read out with the others taken out of y, and then gets the joint detector's LLRs."""
    assert q.messages is not None
    channel, noise, whole = q.messages.channel, q.messages.noise, obs.whole
    seen, parts = q.messages.remembered(statistics, obs), []
    llr, channels = joint_llr(seen, obs), channel_of(q, obs)
    with torch.no_grad():
        x = q.messages.remembered(symbols_of, obs)
        across = misfit(noise, x, channel) / seen.level * (noise.floor * whole.unit.square())[:, None, None]
        unit = whole.unit.to(seen.level.dtype).view(-1, 1, 1, 1)
    for stream, reading in enumerate(readings(q, obs)):
        own = ((x.residual + x.mean[:, stream, None] * channel.cavity[:, stream]) * unit).permute(0, 2, 3, 1)
        alone = frames.stream(stream).with_grid(own)
        parts.append(_of_stream(q, obs, stream, alone.upright(), channels[:, stream], reading, across))
        if (constellation := alone.constellation) is not None:
            bits = llr[:, stream] > (0 if alone.prior_llr is None else -alone.prior_llr)
            points = constellation.modulate(bits[..., : constellation.bits_per_symbol]).to(own.dtype)
            symbols = torch.where(alone.data_mask, times(points, alone.data_turn), alone.pilots)
            parts[-1] = replace(parts[-1], symbols=symbols)
    estimate, received = Estimate.of_streams(parts), whole.power.detach().sum((1, 2)).double()
    left = abs2(obs.y - (estimate.symbols[:, :, None] * channel.mean).sum(1)).detach().sum((1, 2, 3))
    # Each transmitter's paths have found the receiver's gains by themselves. The strongest know them best.
    best = (
        (abs2(channel.mean.detach()).sum(2) * obs.power).sum((2, 3)).argmax(1),
        torch.arange(len(obs), device=llr.device),
    )
    shared = {
        key: torch.stack([getattr(x, key) for x in parts]) for key in ("antenna_gain", "subcarrier_gain")
    }
    return replace(
        estimate,
        llr=llr,
        explained=((received - left) / received.clamp_min(1e-300)).clamp(0, 1),
        empty=received == 0,
        interference=torch.stack([x.as_dict()["interference"] for x in parts]).any(0),
        **{key: x[best] for key, x in shared.items()},
    )


def _widened(paths: FittedPaths, q: State, obs: Received, stream: int) -> FittedPaths:
    """A view is fitted as if its symbols were known. Uncertain ones mimic above all what the paths share."""
    overall, along = (x[:, stream].double() for x in shortfalls(q, obs))
    best = torch.where(paths.active[..., None], paths.variance, torch.inf).amin(1).nan_to_num(posinf=0)
    shared = best * (along - overall).clamp_min(0)[:, None] * best.new_tensor([1, 1, 0, 0])
    assert paths.shared is not None
    return replace(
        paths, covariance=paths.covariance * overall.view(-1, 1, 1, 1, 1), shared=paths.shared + shared
    )


@torch.no_grad()
def _has_rival_alias(channel: Tensor, obs: Received, stream: int) -> Tensor:
    """[frame]. A shift that the pilots do not see, and that turns the data's constellation onto itself, fits
    just as well. Only the prior on the timing offset speaks against it.
    """
    layout, geometry = obs.layout, obs.whole.allocation.geometry
    symmetry = layout.constellations[stream].symmetry if layout.is_data[stream].any() else 1
    if (turns := math.gcd(layout.lattices[stream].subcarrier_stride, symmetry)) == 1:
        return disabled(obs.whole)[0]
    column = channel[:, :, int(layout.is_data[stream].sum(0).argmax())]
    column = column * (1 / obs.whole.unit).to(column.dtype)[:, None, None]
    step = (column[:, :-1].flatten(1)[:, None].conj() @ column[:, 1:].flatten(1)[..., None]).flatten()
    theta = step.angle()[:, None] + obs.whole.unit.new_tensor([0, -1, 1]) * (2 * math.pi / turns)
    odds = timing_odds(wrap(theta), geometry)
    return (step != 0) & (odds[:, 0] - odds[:, 1:].amax(1) < RULED_OUT)


def _is_lost(q: State, obs: Received) -> Tensor:
    """[frame]. An extrapolated channel that has gone astray shows as a burst of noise on whole symbols."""
    if not (obs.extrapolates and q.messages) or (weight := q.messages.noise.factors.weight) is None:
        return disabled(obs.whole)[0]
    data = obs.layout.is_data.any(0)
    return q.with_rival(obs) & (LEAST_EXCESS * (weight * data).sum(1) < data.sum(0)).any(1)


def _response(kind: type[Gain], factors: Factors, obs: Observation) -> Tensor:
    """[frame, index]: one of the radio's gains, exactly 1 where none was found."""
    gain = factors.get(kind)
    if gain is None:
        return obs.pilots.new_ones(len(obs), len(kind.indices(obs)))
    return torch.where(gain.freedom[:, None] > 0, gain.response(obs), 1.0).to(obs.dtype)


def fitted_paths(q: Posterior, obs: Observation) -> FittedPaths:
    (gain, frequency), active = path_parameters(q, obs), q.paths.active
    gain = gain * phasor(-obs.axes.turn(frequency)) * obs.unit[:, None] * active
    errors = path_covariance(q, obs)
    paths = FittedPaths(
        gain, frequency * active[..., None], active, *errors, q.paths.signature, path_evidence(q, obs)
    )
    return at_origin(paths, q, obs)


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
