"""The diffuse term: beside the paths, and as their rival without them."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vb.inference.diffuse.filter import Filter, Measurements, scaled
from unfolded_vb.inference.diffuse.spectra import modes_of
from unfolded_vb.inference.diffuse.term import Term, axes_for
from unfolded_vb.inference.factors.dense import update_dense
from unfolded_vb.inference.factors.symbol_gain import SymbolGain
from unfolded_vb.inference.model.band import Band
from unfolded_vb.inference.model.factor import ElementGain
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.received import Received
from unfolded_vb.inference.model.significance import SIGNIFICANT_EVIDENCE, surprise
from unfolded_vb.inference.state import Channel, Noise, Rival, Sites, State
from unfolded_vb.inference.steps.sites import measurements
from unfolded_vb.inference.steps.step import Step
from unfolded_vb.ofdm.tensors import abs2, some

# Steps of conjugate gradients: in a layer, which sets out from the last one's channel, and on the pilots.
STEPS, PILOT_STEPS = 2, 4
# No element is taken to have decided more of its own estimate than this.
MOST_LEVERAGE = 0.9


class Diffuse(Step):
    """The LMMSE estimate, under spectra that each layer shapes further by their evidence."""

    def forward(self, q: State, obs: Received) -> State:
        q = q.with_links(update_dense, obs)
        if (old := q.messages) is None or old.rival is None:
            return q
        rival = next_rival(old.rival, old.sites, old.noise, obs)
        return replace(q, messages=replace(old, rival=rival))


def next_rival(rival: Rival, sites: Sites, noise: Noise, obs: Received, *, learn_gains: bool = True) -> Rival:
    band, mean, cost = obs.whole.allocation.hops, rival.channel.mean, torch.zeros_like(rival.cost)
    gain = power = None
    if rival.gains:
        gain, power = (torch.stack([getattr(x, key) for x in rival.gains], 1) for key in ("mean", "power"))
        mean, cost = mean / gain[:, :, None], torch.stack([x.cost + x.freedom for x in rival.gains], 1)
    seen = _on_band(measurements(sites, noise, obs), band, gain, power)
    term = Term.fit(rival.prior, seen, band.cut(mean), obs.whole, STEPS if obs.has_data else PILOT_STEPS)
    slope, prior = seen.slope(term.mean), term.next_prior(seen.restated(term.mean), obs.whole)
    share = (sites.along.sum(2) + 1e-20) / (sites.precision.sum(2) + 1e-20)
    channel = _moments(term, slope, share, band, obs.whole)
    if gain is not None and power is not None:
        added = abs2(channel.mean).mean(2) * (power - abs2(gain)).relu()
        channel = Channel(
            channel.mean * gain[:, :, None],
            channel.variance * power + added,
            channel.cavity * gain[:, :, None],
            channel.cavity_variance * power + added,
            channel.along * power + added * mean.shape[2],
            channel.modes,
        )
    gains = _with_wandering(rival.gains, term, slope, obs) if learn_gains else rival.gains
    return replace(rival, prior=prior, gains=gains, channel=channel, cost=term.cost + cost)


@torch.no_grad()
def _with_wandering(
    gains: tuple[ElementGain, ...], term: Term, slope: Tensor, obs: Received
) -> tuple[ElementGain, ...]:
    """Enable a stream's gain where the symbols' gains differ from 1 by more than noise would make them."""
    seen = term.filter.seen
    beams = (seen.antennas @ term.mean.flatten(3)).view_as(term.mean).conj()
    energy = ((beams * term.mean).real.sum(2) * seen.precision).sum(2)
    slope, count = (beams * slope).sum((2, 3)), (energy > 0).sum(2).clamp_min(1)
    wanted = surprise((abs2(slope) / energy.clamp_min(1e-30)).sum(2) / count, count) > SIGNIFICANT_EVIDENCE
    if not some(wanted):
        return gains
    gains = gains or (SymbolGain.absent(obs.fitted),) * obs.num_streams
    return tuple(replace(x, enabled=x.enabled | own) for x, own in zip(gains, wanted.unbind(1), strict=True))


def _on_band(seen: Measurements, band: Band, gain: Tensor | None, power: Tensor | None) -> Measurements:
    """The measurements of the term before its `gain`."""
    precision, drive = seen.precision, seen.drive
    if gain is not None and power is not None:
        gain = gain[:, :, None]
        precision, drive = precision * power, drive * gain.conj()

    def coupling(channel: Tensor) -> Tensor:
        assert seen.coupling is not None
        whole = band.paste(channel)
        return band.cut(seen.coupling(whole) if gain is None else seen.coupling(whole * gain) * gain.conj())

    return Measurements(band.cut(precision), band.cut(drive), seen.antennas, seen.coupling and coupling)


def _moments(term: Term, slope: Tensor, share: Tensor, band: Band, obs: Observation) -> Channel:
    """The cavity is taken in each mode of the array, since a small frame knows some far better than others.

    Along the channel itself, each symbol has only a `share` [frame, stream, symbol] of its precision.
    """
    posterior, seen, shape = term.filter, term.filter.seen, term.mean.shape
    array, delay, _ = posterior.modes
    live, snr = obs.antennas.to(obs.dtype)[:, None, :, None], array.snr[..., None, None]
    variance, listen, vectors = posterior.variance(), posterior.listeners[0].mH, array.vectors * live
    widening = (1 - seen.precision[:, :, None] * snr * variance).clamp_min(1 - MOST_LEVERAGE).reciprocal()
    mean, slope = term.mean * live[..., None], (listen @ slope.flatten(3)).view(shape)
    cavity = mean - (vectors @ scaled(slope, variance * widening).flatten(3)).view(shape)

    time = modes_of(term.prior, 2, axes_for(obs)[2], seen.with_shares(share))
    along = Filter((array, delay, time), seen).variance()
    per_mode = (variance * snr).sum((3, 4))
    modes = (per_mode.sum(2) / per_mode.amax(2).clamp_min(1e-30)).clamp_min(1)
    variance = torch.lerp(variance, along, modes.reciprocal()[..., None, None, None])
    heard = abs2((listen @ cavity.flatten(3)).view(shape))
    along = (heard * along * widening).sum(2) / ((heard / snr.clamp_min(1e-30)).sum(2) + 1e-30)
    size, antennas = abs2(vectors).sum(2)[..., None, None], obs.num_antennas.to(snr.dtype).view(-1, 1, 1, 1)
    variances = (variance * size).mean(2), (variance * widening * snr).sum(2) / antennas, along
    variance, widened, along = (band.paste(x, 1.0) for x in variances)
    return Channel(band.paste(mean), variance, band.paste(cavity), widened, along, modes)
