"""The state that the first layer gets: what the pilots alone tell."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vb.inference.diffuse.centre import prior_about, strongest_arrival
from unfolded_vb.inference.diffuse.spectra import MOST_NATS
from unfolded_vb.inference.diffuse.term import axes_for
from unfolded_vb.inference.factors.dense import Dense
from unfolded_vb.inference.factors.symbol_gain import SymbolGain, check_per_symbol, gain_of_offsets
from unfolded_vb.inference.methods import Method
from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.factor import Factors
from unfolded_vb.inference.model.pilots import despread
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.model.received import Received
from unfolded_vb.inference.search.aliases import with_common_alias
from unfolded_vb.inference.search.earlier import MISFIT
from unfolded_vb.inference.search.proposal import propose
from unfolded_vb.inference.search.revision import Need, keep_level
from unfolded_vb.inference.state import Channel, Messages, Noise, Rival, State, on_frames
from unfolded_vb.inference.steps.combine import combined
from unfolded_vb.inference.steps.detect import Statistics, detected, equalised
from unfolded_vb.inference.steps.diffuse import next_rival
from unfolded_vb.inference.steps.noise import next_noise
from unfolded_vb.inference.steps.radio import with_next_gains
from unfolded_vb.inference.steps.sites import of_pilots, views_of
from unfolded_vb.ofdm.tensors import abs2, phasor
from unfolded_vb.sensing.estimate import Estimate

# The noise is first taken as this share of what is received.
FIRST_NOISE = 0.2
# The passes over the pilots, and before each, the steps on the gains of streams that share their pilot tones.
PASSES, GAIN_STEPS = 2, 4
# Rays fade away below the search's threshold without a gap. A channel whose weakest path is this far above it
# is its paths. The fewer the antennas, the more a few paths can mimic: the gap for up to so many of them.
GAPS = {2: math.inf, 8: 40.0, math.inf: 3.0}
# A large array resolves its paths well enough in a frame of more values than this.
MANY_VALUES = 2**16


def start(obs: Received, method: Method, per_symbol: bool, max_paths: int, earlier: Estimate | None) -> State:
    """Several streams are parted by the diffuse term, before their paths are proposed."""
    if obs.num_streams == 1 and max_paths:
        link = propose(obs.fitted, method, per_symbol, max_paths, earlier and earlier.stream(0))

        def with_rival(q: State, obs: Received) -> State:
            return combined(
                replace(q, messages=fit_pilots(obs, per_symbol, q.links[0])), obs.pilots_alone(), obs
            )

        q = on_frames(_needs_rival(link, obs) & method.adaptive, with_rival, State((link,), None), obs)
    else:
        messages, pilots = fit_pilots(obs, per_symbol), obs.pilots_alone()
        views = views_of(messages, pilots) if max_paths else ()
        links = (
            propose(view, method, per_symbol, max_paths, earlier and earlier.stream(streams[0]))
            for view, streams in zip(views, obs.layout.transmitters, strict=False)
        )
        q = _without_aliases(combined(State(tuple(links), replace(messages, views=views)), pilots, obs), obs)
    return q if earlier is None else _resumed(q, obs, earlier)


def _without_aliases(q: State, obs: Received) -> State:
    """Move each transmitter to the timing offset and the CFO that its equalised data clearly prefers."""
    if not (q.links and obs.has_data):
        return q
    assert q.messages is not None
    rival, links = q.messages.rival, list(q.links)
    assert rival is not None
    with torch.no_grad():
        matched, energy, _ = equalised(Statistics.of(q.messages.channel, q.messages.noise, obs), obs)
        steps = obs.whole.unit.new_zeros(len(obs), obs.num_streams, 3)
        for index, (view, streams) in enumerate(zip(q.messages.views, obs.layout.transmitters, strict=True)):
            own, constellation = streams[0], obs.layout.constellations[streams[0]]
            symbols = matched[:, own] / (energy[:, own] + 1)
            links[index], step = with_common_alias(links[index].compacted(), view, symbols, constellation)
            steps[:, streams] = step[:, None]
    if not steps.any():
        return q
    axes, (array, delay, time) = obs.whole.axes, rival.prior.spectra
    ramp, turn = (phasor(steps[..., axis, None] * axes[axis]).to(obs.y.dtype) for axis in range(2))
    shift = (ramp[..., None] * turn[:, :, None] * phasor(steps[..., 2, None, None]).to(turn.dtype))[
        :, :, None
    ]
    first = obs.whole.allocation.hops.firsts[0]
    delay = replace(delay, steering=delay.steering * ramp[..., first : first + delay.steering.shape[2]])
    prior = replace(rival.prior, spectra=(array, delay, replace(time, steering=time.steering * turn)))
    channel = replace(rival.channel, mean=rival.channel.mean * shift, cavity=rival.channel.cavity * shift)
    messages = replace(q.messages, rival=replace(rival, prior=prior, channel=channel))
    return combined(State(tuple(links), messages), obs.pilots_alone(), obs)


def _resumed(q: State, obs: Received, earlier: Estimate) -> State:
    """Where an `earlier` estimate explains a frame's pilots, the first layer detects with its channel."""
    if q.messages is None or earlier.channel.shape[-3:] != obs.whole.grid.shape[1:]:
        return q
    old, unit = q.messages.channel, obs.whole.unit.view(-1, 1, 1, 1)
    mean = (earlier.channel.view(*obs.pilots.shape, -1).movedim(4, 2) / unit[..., None]).to(old.mean.dtype)
    variance = (earlier.channel_variance.view(obs.pilots.shape) / unit.square()).to(old.variance.dtype)
    pilots = obs.layout.is_pilot
    apart, expected = (
        (x * pilots).sum((1, 2, 3)) for x in (abs2(mean - old.mean).mean(2), old.variance + variance)
    )
    channel = Channel(mean, variance, mean, variance, variance, old.modes).where(
        apart < MISFIT * expected, old
    )
    return replace(q, messages=replace(q.messages, channel=channel))


def fit_pilots(obs: Received, per_symbol: bool = False, link: Posterior | None = None) -> Messages:
    """Fit the diffuse term to the pilots, by the layer's own updates."""
    level = obs.whole.power.sum((1, 2)) / obs.whole.num_samples
    level, sent = level.to(obs.power.dtype), obs.power.sum((1, 2, 3)) / obs.whole.used.sum((1, 2))
    noise = Noise((FIRST_NOISE * level).clamp_min(1e-7), Factors())
    power = ((1 - FIRST_NOISE) * level / sent).clamp_min(1e-7)[:, None].expand(-1, obs.num_streams)
    rival = _unfitted(power, noise, obs, _aligned(obs) if per_symbol else (), link)
    tones = obs.layout.has_tones
    if tones:
        rival, noise = _trained(rival, noise, obs)
    pilots = obs.pilots_alone()
    sites = of_pilots(pilots, power / noise.floor[:, None])
    for remaining in reversed(range(PASSES - tones)):
        for _ in range(GAIN_STEPS if tones and obs.layout.collides else tones):
            rival = with_next_gains(rival, sites, noise, pilots)
        rival = next_rival(rival, sites, noise, pilots, learn_gains=not remaining)
        symbols = detected(rival.channel, noise, pilots)
        noise = next_noise(noise, symbols, rival.channel, pilots, shaped=not remaining)
    return Messages(symbols, noise, sites, (), rival, torch.full_like(rival.cost, -math.inf), rival.channel)


def _trained(rival: Rival, noise: Noise, obs: Received) -> tuple[Rival, Noise]:
    """A few pilot tones can follow an oscillator, but not a whole channel, nor part several streams.

    So the channel is first taken as static and fitted to the training, and the tones are left to a gain.
    """
    pilots, axis = obs.pilots_alone(obs.layout.training), axes_for(obs.whole)[2]
    array, delay, time = rival.prior.spectra
    moving = (axis.widths > axis.widths[0]) | (axis.shifts != 0)
    time = replace(time, evidence=(-MOST_NATS * moving).to(time.evidence).flatten().expand_as(time.evidence))
    time = replace(time, powers=time.profile(axis, noise.floor.new_zeros(())))
    rival = replace(rival, prior=replace(rival.prior, spectra=(array, delay, time)))
    sites = of_pilots(pilots, rival.prior.power / noise.floor[:, None])
    for _ in range(PASSES):
        rival = next_rival(rival, sites, noise, pilots, learn_gains=False)
        if not obs.layout.trains_in_time:
            rival = replace(rival, prior=replace(rival.prior, spectra=(*rival.prior.spectra[:2], time)))
        noise = next_noise(noise, detected(rival.channel, noise, pilots), rival.channel, pilots, shaped=False)
    enabled = replace(SymbolGain.absent(obs.fitted), enabled=rival.enabled)
    return replace(rival, gains=rival.gains or (enabled,) * obs.num_streams), noise


def _aligned(obs: Received) -> tuple[SymbolGain, ...]:
    """Each symbol's timing and phase against those of the symbol with the most pilots."""
    gains = []
    for pilots, mask in zip(obs.pilots.unbind(1), obs.layout.is_pilot, strict=True):
        check_per_symbol(mask, obs.whole)
        heard = pilots.conj()[:, None] * obs.y
        eta = (heard[..., mask.sum(0).argmax(), None].conj() * heard).sum(1)
        gains.append(gain_of_offsets(eta, mask, obs.fitted))
    return tuple(gains)


def _unfitted(
    power: Tensor, noise: Noise, obs: Received, gains: tuple[SymbolGain, ...], link: Posterior | None
) -> Rival:
    layout, allocation, axes = obs.layout, obs.whole.allocation, axes_for(obs.whole)
    # A stream's own pilots place it best. If it has none to itself, a code must keep the others away.
    lone = layout.is_pilot & (layout.is_pilot.sum(0) == 1)
    coded = ~lone.flatten(1).any(1)
    pilots = obs.pilots * (lone | coded[:, None, None])
    pilots = pilots * torch.stack([x.mean for x in gains], 1) if gains else pilots
    strides = [
        (own.coarser(shared).subcarrier_stride, shared.symbol_stride)
        if shares
        else (own.subcarrier_stride, 1)
        for own, shared, shares in zip(layout.lattices, layout.shared, coded.tolist(), strict=True)
    ]
    # The peaks are judged as if all were noise, which only makes the priors count for more.
    drive = (
        pilots.conj()[:, :, None] * obs.y[:, None] * (FIRST_NOISE / noise.floor).sqrt().view(-1, 1, 1, 1, 1)
    )
    covered = zip(drive.unbind(1), layout.training, strides, strict=True)
    drive = torch.stack([despread(own, mask[0], stride) for own, mask, (_, stride) in covered], 1)
    band = allocation.hops
    centre = strongest_arrival(
        band.cut(drive),
        band.cut(abs2(pilots)),
        power.new_tensor(strides),
        axes,
        allocation.geometry,
        band,
        obs.known,
    )
    cfo = link is not None and layout.pilot_runs == 1
    if cfo and link is not None:
        # One symbol of pilots shows no CFO, but the paths have looked for one in the data.
        paths = expectations.channel(link, obs.fitted)
        centre[:, 0, 1] = torch.linalg.vecdot(paths[:, :, :-1], paths[:, :, 1:]).sum((1, 2)).angle()
    prior = prior_about(centre, power, axes, allocation.geometry, allocation.priors, cfo)
    mean, variance = torch.zeros_like(drive), power[..., None, None].expand_as(obs.power)
    channel = Channel(mean, variance, mean, variance, variance, torch.ones_like(power))
    return Rival(
        torch.ones_like(noise.floor, dtype=torch.bool),
        prior,
        gains,
        channel,
        torch.zeros_like(power).double(),
    )


def _needs_rival(link: Posterior, received: Received) -> Tensor:
    """[frame]. The evidence decides, but it is not asked where the paths are sure to win."""
    obs, antennas = received.fitted, received.whole.antennas.shape[1]
    gap = next(gap for most, gap in GAPS.items() if antennas <= most)
    weakest = torch.where(link.paths.active, link.remembered(Need.of, obs).snr, torch.inf).amin(1)
    sparse = link.paths.active.any(1) & (weakest > gap * keep_level(obs)) & ~link.factors.enabled(Dense, obs)
    pinned = not received.has_data or (not received.extrapolates and len(obs.allocation.hops.firsts) == 1)
    large = gap == GAPS[math.inf] and obs.grid[0].numel() > MANY_VALUES
    return obs.power.flatten(1).any(1) & ~(sparse & pinned) & (not large)
