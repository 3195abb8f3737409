"""Find and fit paths where all symbols are known: jointly, or greedily as Algorithm 1 does."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_vb.inference.factors.antenna_gain import update_antenna_gain
from unfolded_vb.inference.factors.gain import Gain
from unfolded_vb.inference.factors.joint_step import update_paths_jointly
from unfolded_vb.inference.factors.noise import update_noise, with_noise
from unfolded_vb.inference.factors.paths import update_gain_precisions, update_gains
from unfolded_vb.inference.factors.second_order import update_second_order
from unfolded_vb.inference.factors.spatial_noise import SpatialNoise, with_spatial_noise
from unfolded_vb.inference.factors.spurs import update_spurs
from unfolded_vb.inference.factors.squint import update_squint
from unfolded_vb.inference.factors.subcarrier_gain import update_subcarrier_gain
from unfolded_vb.inference.factors.symbol_gain import update_symbol_gain
from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.gamma import analytic_priors
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior, on_frames, put
from unfolded_vb.inference.model.sweep import Sweep
from unfolded_vb.inference.search.focus import focused
from unfolded_vb.inference.search.peaks import find_paths
from unfolded_vb.inference.search.revision import (
    RICH,
    Need,
    add_paths,
    keep_level,
    lasting,
    prune,
    without_paths,
)
from unfolded_vb.inference.search.rule import (
    competing_factors,
    credible,
    enable,
    search,
)
from unfolded_vb.ofdm.tensors import Batched

MAX_ROUNDS, MAX_REFINEMENTS = 16, 8
# Real paths are found in fewer steps than this in all. A fit that takes more is crawling after something that
# paths only mimic, and the dense term takes that at once.
MAX_STEPS = 24
# Newton steps converge fast: after one that wins under this many nats a parameter, too little is left for the
# next search to mistake for a path. Steps that alternate between a gain and the paths converge only linearly.
SETTLED, LINEAR_SETTLED = 30.0, 0.3
# Nor is a step worth repeating once it wins under this share of what paths not yet found will.
LEFT_SHARE = 0.1
# A peak below this SNR is too faint to speak against a fit; the search on the data will see it again.
FAINT = 100.0
# Paths are close when they inflate a gain's variance by this much. Two fits are compared only once at rest.
CLOSE, AT_REST, MAX_MERGES = 3.0, 0.1, 4
# Once it is refined with its neighbours, a path takes at most about so many times the energy of its peak.
PROMISE = 4.0


@dataclass(frozen=True)
class Fit(Batched):
    q: Posterior
    unexplained: Tensor  # [frame]: it needs the dense term
    fork: Posterior  # as it was when the search first preferred the radio to more paths


@dataclass(frozen=True)
class _Growth(Batched):
    """[frame] each."""

    room: Tensor
    radio: Tensor
    to_beat: Tensor
    growing: Tensor
    forked: Tensor  # it has enabled one of the radio's factors
    trying: Tensor  # it has taken a peak that was not distinct
    diffuse: Tensor
    leftover: Tensor  # the SNR of the highest significant peak
    steps: Tensor  # so far


def fit_paths(
    q: Posterior, obs: Observation, max_paths: int | Tensor, radio: Tensor, to_beat: Tensor | float = 0.0
) -> Fit:
    """Take the paths that stand out from their surroundings, then try whether a few more explain the rest.

    If they do, the channel is a few close paths. If not, it is diffuse there: more paths would only split the
    strong ones at random, so the trial is undone and the frame is marked for the dense term.

    Args:
        radio: [frame, rival], the radio's factors that may be enabled in place of paths.
        to_beat: [frame], a noise precision. The fit is given up once it cannot get there.
    """
    zero, cautious, fork = torch.zeros_like(obs.unit), q, q
    no = zero != 0
    state = _Growth(max_paths + zero.long(), radio, zero + to_beat, ~no, no, no, no, zero, zero.long())
    for remaining in reversed(range(MAX_ROUNDS + 1)):
        frames = state.growing
        part, after = _grow(q[frames].in_use(), obs[frames], state[frames], last=not remaining)
        after = state.put(frames, after)
        if (began := after.trying & ~state.trying).any():
            cautious = put(began, q[began], cautious, obs)
        if (began := after.forked & ~state.forked).any():
            fork = put(began, q[began], fork, obs)
        q, state = put(frames, part, q, obs), after
        if not state.growing.any():
            break
    failed = state.trying & (state.leftover > FAINT)
    q = on_frames(failed, lambda *_: cautious[failed], q, obs)
    return Fit(replace(q, diffuse=state.diffuse), failed | (~state.trying & (state.leftover > 0)), fork)


def _grow(q: Posterior, obs: Observation, state: _Growth, last: bool) -> tuple[Posterior, _Growth]:
    """Add the distinct peaks, or else the highest, and refine all paths together.

    Refining first matters: a greedy start leaves each path slightly off, and spare paths then fit that error.
    The radio's factors are enabled instead if they explain more than the peaks.
    """
    q = on_frames(q.factors.enabled(SpatialNoise, obs), with_spatial_noise, _with_spurs(q, obs), obs)
    q, findings, whitened = search(q, obs)
    q, merged = focused(q, obs, findings, settle)
    if merged.any():
        q, findings, _ = search(q, obs)
    count, significant = q.paths.active.sum(1), findings.significant
    best, leftover = (findings.nats * significant).amax(1), (findings.snr * significant).amax(1)
    deficit = obs.num_samples * (1 - q.noise_precision / state.to_beat).clamp_min(0)
    hopeful = deficit <= PROMISE * (state.room - count) * best + keep_level(obs)
    left = (significant.any(1) | findings.diffuse) & hopeful & (state.steps < MAX_STEPS) & (not last)
    state = replace(state, growing=left, diffuse=findings.diffuse, leftover=leftover)
    if not left.any():
        return q, state

    winners = competing_factors(q, obs, findings, (left & ~whitened)[:, None] & state.radio)
    wanted, renewed = credible(q, findings), winners.any(1) | (whitened & (count > 0))
    clear = (wanted & lasting(findings, obs)).any(1)
    stuck = left & significant.any(1) & ~clear & ~renewed & (count < state.room.clamp_max(RICH))
    wanted[:, 0] |= significant[:, 0] & (stuck | state.trying | (count == 0))
    wanted = (wanted | significant & (stuck & (leftover < FAINT))[:, None]) & (left & ~renewed)[:, None]
    precision = q.noise_precision
    white = findings.white / precision
    q = enable(add_paths(q, obs, findings, wanted, state.room), obs, winners)
    changed = renewed | (q.paths.active.sum(1) > count)
    if changed.any():
        own = obs[changed]
        part, steps = _settled(with_noise(q[changed].in_use(), own), own, SETTLED, white[changed])
        q = put(changed, part, q, obs)
        state = replace(state, steps=state.steps + torch.zeros_like(count).masked_scatter(changed, steps))
    growing = renewed | (q.paths.active.sum(1) > count)
    # Or one path has taken the place of another.
    growing |= obs.num_samples * (q.noise_precision / precision).log() > keep_level(obs)
    trying = state.trying | (stuck & (count > 0))
    return q, replace(state, growing=growing, forked=state.forked | winners.any(1), trying=trying)


def fit_greedily(q: Posterior, obs: Observation, candidates: int) -> Posterior:
    """Algorithm 1's start: take the highest peak of the residual, over and over, then refit the gains."""
    for _ in range(candidates):
        best = find_paths(q, obs)
        first = torch.arange(best.snr.shape[1], device=best.snr.device) == 0
        q = add_paths(q, obs, best, first & (best.snr > 0), candidates)
    q = update_gain_precisions(update_gains(with_noise(q, obs), obs), obs, analytic_priors(obs.unit)[0])
    return with_noise(expectations.with_response(q, obs), obs)


def merged(q: Posterior, obs: Observation, tries: int = MAX_MERGES) -> Posterior:
    """Try the fit without the least needed of the paths that lie close together, and keep it if as good.

    Three paths can fit two close ones almost exactly, and Newton steps hardly move along that valley.
    """
    need = q.remembered(Need.of, obs)
    close = q.paths.active & (need.inflation > CLOSE)
    if not tries or not close.any():
        return q
    least = torch.where(close, need.snr, torch.inf)
    chosen, fewer = close.any(1), without_paths(q, obs, close & (least == least.amin(1, keepdim=True)), need)
    fewer = on_frames(chosen, lambda q, obs: settle(with_noise(q, obs), obs, AT_REST), fewer, obs)
    lost = obs.num_samples * (q.noise_precision / fewer.noise_precision).log()
    as_good = chosen & (lost < keep_level(obs))
    return on_frames(as_good, lambda _, obs: merged(fewer[as_good], obs, tries - 1), q, obs)


def _with_spurs(q: Posterior, obs: Observation) -> Posterior:
    weighted = update_spurs(q, obs, settled=False)
    return q if weighted is q else with_noise(weighted, obs)


def settle(q: Posterior, obs: Observation, tolerance: float = SETTLED) -> Posterior:
    """Refine until a step wins under `tolerance` nats a parameter, and prune."""
    return _settled(q, obs, tolerance, torch.inf)[0]


def _settled(
    q: Posterior, obs: Observation, tolerance: float, white: Tensor | float
) -> tuple[Posterior, Tensor]:
    """Also the number of steps [frame]. `white` is the noise that would be left if all paths were found."""
    moving, samples = torch.ones_like(obs.unit, dtype=torch.bool), obs.num_samples
    # A rich channel's paths would win as much from further steps, and a gain must not take the credit.
    linear = q.factors.enabled(Gain, obs) & (q.paths.active.sum(1) < RICH)
    limit = torch.where(linear, min(tolerance, LINEAR_SETTLED), tolerance)
    rounding = 2 * expectations.rounding_error(q, obs)
    steps = torch.zeros_like(moving, dtype=torch.long)
    for _ in range(MAX_REFINEMENTS):
        precision, steps = q.noise_precision, steps + moving
        q = on_frames(moving, _refine, q, obs)
        won = samples * (q.noise_precision / precision).log()
        left = samples * (1 - white * q.noise_precision).clamp_min(0)
        # The variances lag behind the noise level, so that must be at rest too.
        enough = (limit * expectations.freedom(q, obs) + LEFT_SHARE * left).minimum(samples / 2)
        moving &= won > enough + rounding * q.noise_precision
        if not moving.any():
            break
    return prune(q, obs), steps


def _refine(q: Posterior, obs: Observation) -> Posterior:
    """A sweep without symbols, offsets or a dense term."""
    sweep = Sweep.exact(q)
    q = update_subcarrier_gain(update_symbol_gain(q, obs, sweep), obs, sweep)
    q = update_second_order(update_paths_jointly(q, obs, sweep.steps, sweep.gain_prior), obs)
    return update_noise(update_squint(update_antenna_gain(q, obs, sweep), obs, sweep), obs, sweep)
