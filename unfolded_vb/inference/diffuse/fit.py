"""Fit the diffuse model to a frame: the LMMSE estimate from the pilots, and then from the data too.

A symbol is detected with the channel that all other elements give, and tells the channel only as much as a
symbol of its SNR can. That is expectation propagation, and it keeps wrong decisions from confirming
themselves. Hops are fitted apart, since their phases need not be continuous.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_vb.inference.diffuse.filter import Filtered, filtered, learnt_roots, prior_gradient
from unfolded_vb.inference.diffuse.priors import Axis, array_axis, delay_axis, time_axis
from unfolded_vb.inference.model.information import information_along
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.ofdm.constellation import Constellation
from unfolded_vb.ofdm.lattice import Lattice
from unfolded_vb.ofdm.tensors import abs2, phasor, squared_norm
from unfolded_vb.sensing.readout import Combined

# Rounds on the pilots alone, and the most with the data. They end at a gain of under so many nats.
PILOT_ROUNDS, MAX_ROUNDS, SETTLED = 2, 12, 1.0
DAMPING = 0.75
# No link works below this SNR, so a weaker channel is none.
LEAST_SNR = 0.03
# Nor is the noise under this share of the signal, which complex64 could not show.
LEAST_NOISE = 1e-7
MAX_HOPS = 4


@dataclass(frozen=True)
class DiffuseFit:
    """Of one frame, at the scale of its `Observation`."""

    channel: Tensor  # [subcarrier, symbol, antenna]
    variance: Tensor  # [subcarrier, symbol], the mean over the antennas
    combined: Combined  # [subcarrier, symbol], with the channel that the other elements give
    noise: Tensor
    score: Tensor  # the log-likelihood of each element given the others, summed
    freedom: Tensor
    evidence: Tensor  # of the pilots, against no channel at all
    surprise: Tensor  # nats: how little the priors of the axes expected this channel. Training lowers it


def fit_diffuse(obs: Observation) -> DiffuseFit:
    """`obs` holds one frame. Outside the hops, the channel is 0 and its variance that of the prior."""
    y, live = obs.rows(slice(None))[0].to(torch.complex128), obs.antennas[0] > 0
    used, real = obs.allocation.used, y.real[..., 0]
    channel, variance = torch.zeros_like(y), torch.ones_like(real)
    matched, energy, received = torch.zeros_like(y[..., 0]), torch.zeros_like(real), torch.zeros_like(real)
    fits, counts = [], []
    for symbols in hops(obs):
        first, last = used[:, symbols].any(1).nonzero()[[0, -1], 0].tolist()
        rows = torch.arange(first, last + 1, device=y.device)
        at = rows[:, None], symbols.nonzero()[:, 0]
        fit = _fit_block(_Block.of(obs, y[at][..., live], at, live))
        channel = channel.index_put((at[0][..., None], at[1][:, None], live.nonzero()[:, 0]), fit.channel)
        variance, matched = variance.index_put(at, fit.variance), matched.index_put(at, fit.combined.matched)
        energy, received = (
            energy.index_put(at, fit.combined.energy),
            received.index_put(at, fit.combined.received),
        )
        fits.append(fit)
        counts.append(used[at].sum() / used.sum())
    noise, *sums = (
        torch.stack([getattr(fit, key) for fit in fits])
        for key in ("noise", "score", "freedom", "evidence", "surprise")
    )
    totals = (noise * torch.stack(counts)).sum(), *(x.sum() for x in sums)
    return DiffuseFit(channel, variance, Combined(matched, energy, received), *totals)


def hops(obs: Observation) -> Tensor:
    """[hop, symbol]: runs of symbols that share no subcarrier with the run before, if each has pilots."""
    used, runs, band = obs.allocation.used, [0], obs.allocation.used[:, 0]
    for column in used.unbind(1)[1:]:
        hopped = bool(column.any() and band.any() and not _span(band)[column].any())
        runs.append(runs[-1] + hopped)
        band = column if hopped else band | column
    label = torch.tensor(runs, device=used.device)
    members = label == label.unique()[:, None]
    apart = len(members) <= MAX_HOPS and (members & obs.allocation.pilot_mask.any(0)).any(1).all()
    return members if apart else members.any(0, keepdim=True)


def _span(mask: Tensor) -> Tensor:
    return (mask.cumsum(0) > 0) & (mask.flip(0).cumsum(0).flip(0) > 0)


@dataclass(frozen=True)
class _Block:
    y: Tensor  # [subcarrier, symbol, antenna]
    pilots: Tensor  # [subcarrier, symbol]
    data: Tensor
    constellation: Constellation | None
    axes: tuple[Axis, Axis, Axis]
    level: Tensor  # the mean power of y
    sent: Tensor  # and of x
    prior: Tensor | None  # [subcarrier, symbol, bit]

    @classmethod
    def of(cls, obs: Observation, y: Tensor, at: tuple[Tensor, Tensor], live: Tensor) -> "_Block":
        allocation = obs.allocation
        pilots, data, used = (
            obs.pilots[0][at].to(y.dtype).detach(),
            allocation.data_mask[at],
            allocation.used[at],
        )
        level = abs2(y.detach())[used].mean().clamp_min(1e-20)
        # The peaks are judged as if all were noise, which only makes the priors count for more.
        drive = y.detach() * pilots.conj()[..., None] / level.sqrt()
        energy, rows, times = abs2(pilots), at[0][:, 0].double(), obs.axes.time[at[1]]
        per_symbol = (drive / energy.sum(0).clamp_min(1e-30).sqrt()[:, None]).flatten(1)
        stride = Lattice.of(pilots != 0).subcarrier_stride
        delay = delay_axis(rows, per_symbol, allocation.geometry, stride, allocation.priors)
        strongest = torch.tensordot(phasor(-delay.centres[0, 3, 0] * rows), drive, 1) / energy.sum().sqrt()
        time = time_axis(times, strongest, allocation.geometry, allocation.priors)
        array = array_axis(obs.axes.array, live, strongest.T, allocation.priors)
        power = (
            1.0 if allocation.constellation is None else float(abs2(allocation.constellation.points).mean())
        )
        return cls(
            y,
            pilots,
            data,
            allocation.constellation,
            (delay, time, array),
            level,
            (energy + power * data)[used].mean(),
            None if obs.prior is None else obs.prior[0][at].detach(),
        )

    @property
    def used(self) -> Tensor:
        return self.data | (self.pilots != 0)

    def power(self, noise: Tensor) -> Tensor:
        return (self.level - noise).maximum(LEAST_SNR * noise) / self.sent


@dataclass(frozen=True)
class _Messages:
    """What the elements tell the channel, each judged with the channel that the others give."""

    precision: Tensor  # [subcarrier, symbol]
    drive: Tensor  # [subcarrier, symbol, antenna]
    cautious: Tensor  # the precision that gives the right variance, where `precision` gives a safe step
    combined: Combined
    misfit: Tensor  # [subcarrier, symbol]: the residual's power over what is expected
    noise_share: Tensor  # [subcarrier, symbol]: of that expectation
    score: Tensor


def _fit_block(block: _Block) -> DiffuseFit:
    with torch.no_grad():
        roots, noise, precision, drive, cautious, evidence, by_axis = _learn(block)
        power = block.power(noise)
        variance = filtered(roots, power, cautious, drive)
    # With the symbols and the prior fixed the estimate is linear in y, which gives it a gradient.
    if block.y.requires_grad:
        drive = drive + (block.y - block.y.detach()) * (block.pilots.conj() / noise)[..., None]
    fit = filtered(roots, power, precision, drive)
    messages = _messages(block, fit, noise, precision, drive, variance.variance - fit.variance)
    freedom = (precision[..., None] * fit.variance).sum()
    total = (variance.variance + variance.left_out).mean(2)
    surprise = torch.stack([axis.surprise(x) for axis, x in zip(block.axes, by_axis, strict=True)]).sum()
    scores = messages.score.detach(), freedom, evidence, surprise
    channel = fit.mean @ fit.modes.T
    if surprise.requires_grad:  # the profiles are being learnt
        correlations = [x.correlation(x.log_prior + own) for x, own in zip(block.axes, by_axis, strict=True)]
        channel = channel + prior_gradient(
            correlations, roots, power, precision, drive - precision[..., None] * channel
        )
    return DiffuseFit(channel, total, messages.combined, noise, *scores)


def _learn(block: _Block) -> tuple[list[Tensor], Tensor, Tensor, Tensor, Tensor, Tensor, list[Tensor]]:
    """The prior's roots, the noise, three of the `_Messages`, the pilots' evidence, and each axis's."""
    roots, noise = [axis.mixture(axis.log_prior) for axis in block.axes], block.level / 4
    known, is_pilot = block.y * block.pilots.conj()[..., None], block.pilots != 0
    evidence = None
    for _ in range(PILOT_ROUNDS):
        for _ in range(2):
            precision, drive = abs2(block.pilots) / noise, known / noise
            fit = filtered(roots, block.power(noise), precision, drive)
            channel, fitted = fit.mean @ fit.modes.T, (precision[..., None] * fit.variance).sum()
            residual = squared_norm(block.y - block.pilots[..., None] * channel)[is_pilot].sum()
            # One more sample at the level so far steadies a frame with next to no pilots.
            used_noise, noise = noise, (residual + noise) / (is_pilot.sum() * known.shape[2] - fitted + 1)
            noise = noise.clamp(LEAST_NOISE * block.level, block.level)
        evidence = fit.evidence if evidence is None else evidence
        score = (drive - precision[..., None] * channel) * (used_noise / noise)
        roots, by_axis = learnt_roots(
            block.axes, roots, block.power(noise), abs2(block.pilots) / noise, channel, score
        )
    assert evidence is not None
    cautious = precision = abs2(block.pilots) / noise
    drive, best = known / noise, -math.inf
    for done in range(MAX_ROUNDS if block.data.any() else 0):
        fit = filtered(roots, block.power(noise), precision, drive)
        new = _messages(block, fit, noise, precision, drive)
        if done > 2 and new.score < best + SETTLED:
            break
        best = max(best, float(new.score))
        if done % 2:
            channel = fit.mean @ fit.modes.T
            roots, by_axis = learnt_roots(
                block.axes,
                roots,
                block.power(noise),
                precision,
                channel,
                drive - precision[..., None] * channel,
            )
        pairs = (precision, new.precision), (drive, new.drive), (cautious, new.cautious)
        precision, drive, cautious = (old + DAMPING * (value - old) for old, value in pairs)
        weight = new.noise_share * block.used
        noise = (noise * (new.misfit * weight).sum() / weight.sum()).clamp(
            LEAST_NOISE * block.level, block.level
        )
    return roots, noise, precision, drive, cautious, evidence, by_axis


def _messages(
    block: _Block, fit: Filtered, noise: Tensor, precision: Tensor, drive: Tensor, extra: Tensor | float = 0.0
) -> _Messages:
    """`extra` is added to the variance of the `fit`."""
    y, others = block.y @ fit.modes.conj(), (1 - precision[..., None] * fit.variance).clamp_min(1e-3)
    channel = (fit.mean - fit.variance * (drive @ fit.modes.conj())) / others
    variance = (fit.variance + extra).clamp_min(0) / others + fit.left_out
    expected = torch.where(block.data, 1.0, abs2(block.pilots))
    sharpness = 1 / (noise + expected[..., None] * variance)
    terms = channel.conj() * y, abs2(channel), abs2(y)
    combined = Combined(*((x * sharpness).sum(2) for x in terms))
    x, power, along = block.pilots, abs2(block.pilots), abs2(block.pilots)
    fitted = 2 * (x.conj() * combined.matched).real - power * combined.energy
    if block.constellation is not None:
        statistics, data = (combined.matched, combined.energy, block.prior), block.data
        x, power = (
            torch.where(data, a, b)
            for a, b in zip(block.constellation.moments(*statistics), (x, power), strict=True)
        )
        blind = information_along(block.constellation, combined.energy)
        if block.prior is not None:  # what the decoder knows of a symbol, it tells as a pilot would
            mean, spread = block.constellation.moments(0 * combined.matched, 0 * combined.energy, block.prior)
            blind = blind + abs2(mean) / spread * (power - blind)
        along = torch.where(data, blind, along)
        fitted = torch.where(data, block.constellation.evidence(*statistics), fitted)
    score = ((fitted - combined.received + (sharpness / math.pi).log().sum(2)) * block.used).sum()
    misfit = (combined.received - 2 * (x.conj() * combined.matched).real + power * combined.energy) / y.shape[
        2
    ]

    # A change along the channel can pass for another symbol, and one across it cannot.
    count = (fit.variance.sum((0, 1)) / fit.variance.sum((0, 1)).max().clamp_min(1e-300)).sum().clamp_min(1)
    across = abs2(x).maximum(along)
    harmonic = count / ((count - 1) / across.clamp_min(1e-12) + 1 / along.clamp_min(1e-12))
    mean_variance = variance.mean(2)

    def site(information: Tensor) -> Tensor:
        information = information * block.used / (noise + expected * mean_variance)
        return information / (1 - (information * mean_variance).clamp_max(1 - 1e-9)).maximum(
            noise / (noise + expected * mean_variance)
        )

    new = site(((count - 1) * across + along) / count)
    slope = (x.conj()[..., None] * y - power[..., None] * channel) * sharpness * block.used[..., None]
    drive = (new[..., None] * channel + (1 + new[..., None] * variance) * slope) @ fit.modes.T
    return _Messages(new, drive, site(harmonic), combined, misfit, (noise * sharpness).mean(2), score)
