"""A path that moves a lot or comes from nearby is smeared over several cells, which first-order paths fill.

Where a path has such neighbours, they are added back to it, and a grid search finds the second-order terms
that focus the sum. The result is fitted in their place, and kept if it has more evidence.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_vb.inference.factors.noise import with_noise
from unfolded_vb.inference.factors.second_order import SecondOrder, with_second_order
from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.measurement import Measurement, antenna_patterns
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Paths, Posterior, put
from unfolded_vb.inference.model.significance import SIGNIFICANT_EVIDENCE
from unfolded_vb.inference.model.terms import (
    ACCELERATION,
    CURVATURE,
    LIKELY,
    LIMIT,
    MIGRATION,
    Patterns,
    sweeps,
)
from unfolded_vb.inference.search.peaks import Findings
from unfolded_vb.inference.search.revision import RICH, Need, keep_level
from unfolded_vb.inference.search.rule import excess
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER, HORIZONTAL
from unfolded_vb.ofdm.tensors import abs2, phasor, wrap

# The search sums the grid into at most so many bands and spans of time. A quarter as many cells of smear fit.
BINS = 32, 512
# What stands in for a term lies within so many cells of the smear along its axes, and of the path elsewhere.
FRINGE, BESIDE = 2.5, 0.5
# So many of a frame's strongest paths are searched, and their best fits get so many of Newton's steps.
AT_ONCE, NEWTON_STEPS = 8, 4
# A focused path is worth fitting once it explains this share of what it would replace.
MOSTLY = 0.9


@dataclass(frozen=True)
class Samples:
    """A few paths' own signals, [path, time or 1, subcarrier or antenna], over the noise."""

    values: Tensor
    weight: Tensor
    patterns: Tensor  # [path, parameter, ...]: of the constant, the two phase steps, and the terms


@dataclass(frozen=True)
class Smear:
    """One way in which a path spreads."""

    axes: slice
    terms: list[int]
    cells: Tensor  # [term, 2]: how far a coefficient of 1 spreads it along each of the `axes`
    most: float  # the largest coefficient that is sought
    share: float  # of a path's energy that a smear of one cell takes. It goes with the square of the smear
    samples: Callable[[Posterior, Observation, Tensor, Tensor], Samples]


def focused(
    q: Posterior, obs: Observation, findings: Findings, settle: Callable[[Posterior, Observation], Posterior]
) -> tuple[Posterior, Tensor]:
    """Also tell the frames that have changed, of which the `findings` are then out of date."""
    changed = torch.zeros_like(q.diffuse)
    # Among many rays any freedom wins something, so the terms must explain more than they leave.
    least, large = excess(findings, obs) / 2, bool(obs.remembered(Patterns.of).large.any())
    # Nor does a short frame on a small array smear its paths into as many as a rich channel has.
    least = least.where(large | (q.paths.active.sum(1) < RICH), torch.inf)

    def keep_if_better(frames: Tensor, trial: Posterior, bar: Tensor) -> None:
        nonlocal q, changed
        own = obs[frames]
        trial = with_second_order(settle(with_noise(trial, own), own), own)
        won = _merit(trial, own) - _merit(q[frames], own)
        if (better := (won > bar[frames]) & trial.factors.enabled(SecondOrder, own)).any():
            wins = frames.masked_scatter(frames, better)
            q, changed = put(wins, trial[better], q, obs), changed | wins

    for smear in obs.remembered(_smears):
        if (proposal := _proposal(q, obs, findings, smear, least)) is None:
            continue
        paths, frames, bar = proposal
        if (frames := frames & ~changed).any():
            own = obs[frames]
            trial = q[frames].in_use().including(replace(SecondOrder.absent(own), enabled=frames[frames]))
            keep_if_better(frames, expectations.with_paths(trial, own, paths[frames].compacted()), bar)
    # Where terms are to be expected, they may be clear before they leave a peak, or the radio takes them.
    untried = q.paths.active.any(1) & ~q.factors.enabled(SecondOrder, obs)
    if (untried := untried & large).any():
        seen, bar = Measurement.of(q, obs, untried[:, None]), (findings.nats * findings.significant).amax(1)
        promising = seen.admitted.flatten(1).any(1) & (seen.evidence.relu().sum(1) > bar.maximum(least))
        if (frames := untried & promising).any():
            keep_if_better(frames, with_second_order(q[frames].in_use(), obs[frames]), bar)
    return q, changed


def _merit(q: Posterior, obs: Observation) -> Tensor:
    cost = sum(x.cost for x in q.factors.all(SecondOrder)) + keep_level(obs) * q.paths.active.sum(1)
    return obs.num_samples * q.noise_precision.log() - cost


def _smears(obs: Observation) -> tuple[Smear, Smear]:
    migration, acceleration, curvature = sweeps(obs)
    motion = obs.unit.new_tensor([[migration, migration], [0, acceleration]])
    wavefront = obs.unit.new_tensor([curvature])
    return (
        Smear(slice(0, HORIZONTAL), [MIGRATION, ACCELERATION], motion, LIMIT, math.pi**2 / 36, _on_grid),
        Smear(slice(HORIZONTAL, 4), [CURVATURE], wavefront, LIKELY, math.pi**2 / 180, _on_array),
    )


@torch.no_grad()
def _proposal(
    q: Posterior, obs: Observation, findings: Findings, smear: Smear, least: Tensor
) -> tuple[Paths, Tensor, Tensor] | None:
    """The paths with some focused, the frames in which any is, and what the `findings` there would win."""
    paths, count = q.paths, q.paths.gain.shape[1]
    own = abs2(paths.gain) * (q.noise_precision * expectations.known_energy(q, obs))[:, None]
    nats, reach = torch.cat([own, findings.nats * findings.significant], 1), smear.most * smear.cells.sum(0)
    most = own * (smear.share * reach.max().square()).clamp_max(1)
    weaker = (nats[:, None] < most[..., None]) & (nats[:, None] > 0)
    weaker &= (most.sum(1) > least)[:, None, None]
    if not weaker.any():
        return None
    others = torch.cat([paths.frequency, findings.frequency], 1)
    gap = wrap(others[:, None] - paths.frequency[:, :, None]) / obs.cell[:, None, None]

    def within(gap: Tensor, cells: Tensor) -> Tensor:
        limit = torch.full_like(gap, BESIDE)
        limit[..., smear.axes] = cells[..., None, :] + FRINGE
        return (gap.abs() <= limit).all(-1)

    near = weaker & within(gap, reach)
    chosen = near.any(2)
    if not (chosen := chosen & (chosen.cumsum(1) <= AT_ONCE)).any():
        return None
    cell = obs.cell[:, None, smear.axes].expand(-1, count, -1)[chosen]
    fit = _coarse(smear.samples(q, obs, near[..., :count], chosen), smear, cell)
    gap[..., smear.axes][chosen] -= (fit[:, 1:3] / cell)[:, None]
    width = torch.zeros_like(paths.frequency[..., :2])
    width[chosen] = (paths.terms[chosen][:, smear.terms] + fit[:, 3:]).abs() @ smear.cells / 2
    ghosts = weaker & within(gap, width) & chosen[..., None]
    samples = smear.samples(q, obs, ghosts[..., :count], chosen)
    fit, gain, explained = _refined(samples, fit)
    won = explained - _refined(samples, 0 * fit[:, :3])[2]

    # The focus must explain most of what it replaces, and all of a frame's together the `least`.
    nats[:, :count] /= q.remembered(Need.of, obs).inflation
    enough = MOSTLY * (ghosts * nats[:, None]).sum(2)[chosen]
    good = (won > enough.clamp_min(SIGNIFICANT_EVIDENCE)) & (enough > 0)
    total = torch.zeros_like(own).masked_scatter(chosen, won * good).sum(1)
    good &= (total > least)[chosen.nonzero()[:, 0]]
    chosen, fit = chosen.masked_scatter(chosen, good), fit[good]
    change = own.new_zeros(*own.shape, fit.shape[1]).masked_scatter(chosen[..., None], fit)
    frequency, terms = paths.frequency.clone(), paths.terms.clone()
    frequency[..., smear.axes] += change[..., 1:3]
    terms[..., smear.terms] += change[..., 3:]
    gain = paths.gain.masked_scatter(chosen, gain[good])
    moved = replace(paths, gain=gain, frequency=frequency, terms=terms)
    replaced = (ghosts & chosen[..., None]).any(1)
    peaks = (nats * replaced)[:, count:]
    bar = (peaks - keep_level(obs)[:, None]).relu().sum(1).maximum(peaks.amax(1))
    return moved.keep(paths.active & ~replaced[:, :count]), chosen.any(1), bar


def _on_grid(q: Posterior, obs: Observation, added: Tensor, chosen: Tensor) -> Samples:
    """The `chosen` paths' beams, with the paths `added` [frame, path, path] back to each."""
    frame, gamma = chosen.nonzero()[:, 0], q.noise_precision[:, None].expand_as(chosen)[chosen].view(-1, 1, 1)
    values = (expectations.beam_residual(q, spared=added) * q.beams.conjugate)[chosen]
    weight, middles = q.weight[frame] * q.beams.energy[chosen].view(-1, 1, 1), []
    for axis in (DELAY, DOPPLER):
        index = obs.axes[axis]
        share = (index - index[0]) / (index[-1] - index[0] + 1)
        _, bins, counts = (share * BINS[axis]).long().unique(return_inverse=True, return_counts=True)
        values, weight, middle = (
            x.new_zeros(*x.shape[:dim], len(counts), *x.shape[dim + 1 :]).index_add_(dim, bins, x)
            for x, dim in ((values, 1 + axis), (weight, 1 + axis), (index, 0))
        )
        middles.append(middle / counts)
    (t, n), scale = torch.meshgrid(*middles[::-1], indexing="ij"), obs.remembered(Patterns.of).scale
    patterns = torch.stack([n * 0 + 1, n, t, scale[MIGRATION] * n * t, scale[ACCELERATION] * t * t])
    return Samples(gamma * values.mT, gamma * weight.mT, patterns.expand(len(frame), -1, -1, -1))


def _on_array(q: Posterior, obs: Observation, added: Tensor, chosen: Tensor) -> Samples:
    overlap, gamma = q.remembered(expectations.overlap) * ~added, q.noise_precision[:, None, None]
    values = expectations.antenna_residual(q, obs, q.remembered(expectations.gathered, obs), overlap)
    live = q.factors.aperture.diagonal(obs) * q.weight.sum((1, 2))[:, None]
    values, weight = gamma * values * q.beams.array.conj(), gamma * live[:, None] * abs2(q.beams.array)
    patterns = q.remembered(antenna_patterns, obs)[chosen][:, :4]
    return Samples(values[chosen][:, None], weight[chosen][:, None], patterns[:, :, None])


def _coarse(samples: Samples, smear: Smear, cell: Tensor) -> Tensor:
    """The parameters [path, parameter] of the best focus on a grid of half cells, a term at a time.

    Migration is sought first, by the power over time, which an acceleration does not change.
    """
    patterns = samples.patterns
    fit, slack = cell.new_zeros(patterns.shape[:2]), cell.new_zeros(len(cell), 1, 1)
    for index, (term, cells) in enumerate(zip(smear.terms, smear.cells, strict=True), 3):
        values, own = samples.values * phasor(-torch.einsum("pa,patn->ptn", fit, patterns)), patterns
        axes = {MIGRATION: [0], ACCELERATION: [1], CURVATURE: [0, 1]}[term]
        if term == ACCELERATION:
            values, own = values.sum(2)[:, None], patterns[..., 0][:, :, None]
        along = min(values.shape[2], 2 * math.pi / float(cell[:, axes].min()))
        widest = min(smear.most * float(cells.max()), along / 4)
        if not (steps := math.floor(2 * widest)):
            continue
        trials = torch.arange(-steps, steps + 1, device=cell.device) / (2 * cells.max())
        halves = [math.ceil(widest * float(cells[x] / cells.max()) + 2 * float(slack.max())) for x in axes]
        shifts = torch.cartesian_prod(*(cell.new_tensor(range(-x, x + 1)) / 2 for x in halves))
        shifts = shifts.view(-1, len(axes))
        lines = own[:, 1:3, 0][:, axes] * cell[:, axes, None]
        turned = values[:, None] * phasor(-trials[:, None, None] * own[:, None, index])
        heard = turned.flatten(1, 2).to(torch.complex64) @ phasor(-shifts @ lines).mT.to(torch.complex64)
        power = abs2(heard).unflatten(1, turned.shape[1:3]).sum(2)
        # The path itself must lie in the smear.
        covers = (shifts.abs() <= trials.abs()[:, None, None] * cells[axes] / 2 + slack[..., None]).all(3)
        best = (power * covers).flatten(1).argmax(1)
        fit[:, index] = trials[best // len(shifts)]
        fit[:, 1:3][:, axes] += shifts[best % len(shifts)] * cell[:, axes]
        slack = (fit[:, index].abs() * cells.max() / 2).view_as(slack)
    return fit


def _refined(samples: Samples, fit: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Newton's steps from a `fit`. Also the gain there, and the nats that it explains."""
    values, weight = samples.values.flatten(1), samples.weight.flatten(1)
    patterns = samples.patterns[:, : fit.shape[1]].flatten(2)
    total, gram = weight.sum(1), (patterns * weight[:, None]) @ patterns.mT
    prior = (torch.arange(fit.shape[1], device=fit.device) > 2) + 1e-12
    for remaining in reversed(range(NEWTON_STEPS + 1)):
        turned = values * phasor(-(fit[:, None] @ patterns)[:, 0])
        gain = turned.sum(1) / total
        if remaining:
            slope = 2 * (patterns @ (gain.conj()[:, None] * turned).imag[..., None])[..., 0]
            hessian = 2 * abs2(gain)[:, None, None] * gram + prior.diag()
            fit = fit + torch.linalg.solve_ex(hessian, slope - prior * fit).result
            fit[:, 0], fit[:, 3:] = 0, fit[:, 3:].clamp(-LIMIT, LIMIT)
    return fit, gain, abs2(gain) * total
