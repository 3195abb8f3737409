"""Find and fit paths where all symbols are known: jointly, or greedily as Algorithm 1 does."""

from functools import partial

import torch
from torch import Tensor

from unfolded_vb.inference.factors.joint_step import update_paths_jointly
from unfolded_vb.inference.factors.noise import with_noise
from unfolded_vb.inference.factors.offsets import update_offset
from unfolded_vb.inference.factors.paths import update_gain_precisions, update_gains
from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.gamma import analytic_priors
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior, on_frames
from unfolded_vb.inference.model.sweep import Steps
from unfolded_vb.inference.search.convergence import movement, probe
from unfolded_vb.inference.search.peaks import find_paths
from unfolded_vb.inference.search.revision import RICH, Need, add_paths, keep_level, prune, without_paths
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER

MAX_ROUNDS, TRIAL_ROUNDS, MAX_REFINEMENTS = 12, 8, 8
# Newton steps converge fast: after one that moves less than this many times the error from noise, too little
# is left for the next search to mistake for a path.
SETTLED, SETTLED_NOISE = 30.0, 2.0
# A peak below this SNR is too faint to speak against a fit; the search on the data will see it again.
FAINT = 100.0
# Paths are close when they inflate a gain's variance by this much. Two fits are compared only once at rest.
CLOSE, AT_REST, MAX_MERGES = 3.0, 0.1, 4


def fit_jointly(q: Posterior, obs: Observation, max_paths: int) -> tuple[Posterior, Tensor]:
    """Take the paths that stand out from their surroundings, then try whether a few more explain the rest.

    If they do, the channel is a few close paths. If not, it is diffuse there: more paths would only split the
    strong ones at random, so the trial is undone and the frame is marked for the dense term.
    """
    q, leftover = _grow(q, obs, max_paths, MAX_ROUNDS, insist=False)
    tried = (leftover > 0) & (q.paths.active.sum(1) < min(RICH, max_paths))

    def try_more(q: Posterior, obs: Observation) -> Posterior:
        trial, left = _grow(q, obs, max_paths, TRIAL_ROUNDS, insist=True)
        failed = left > FAINT
        leftover[tried] = left * failed
        return on_frames(failed, lambda *_: q[failed], trial, obs)

    q = on_frames(tried, try_more, q, obs)
    return on_frames(leftover == 0, _merge, q, obs), leftover > 0


def fit_greedily(q: Posterior, obs: Observation, candidates: int) -> Posterior:
    """Algorithm 1's start: take the highest peak of the residual, over and over, then refit the gains."""
    for _ in range(candidates):
        best = find_paths(q, obs)
        first = torch.arange(best.snr.shape[1], device=best.snr.device) == 0
        q = add_paths(q, obs, best, first & (best.snr > 0), candidates)
    q = update_gain_precisions(update_gains(with_noise(q, obs), obs), analytic_priors(obs.unit)[0])
    return with_noise(expectations.with_response(q, obs), obs)


def _merge(q: Posterior, obs: Observation, tries: int = MAX_MERGES) -> Posterior:
    """Try the fit without the least needed of the paths that lie close together, and keep it if as good.

    Three paths can fit two close ones almost exactly, and Newton steps hardly move along that valley.
    """
    need = Need.of(q, obs)
    close = q.paths.active & (need.inflation > CLOSE)
    if not tries or not close.any():
        return q
    least = torch.where(close, need.snr, torch.inf)
    chosen, fewer = close.any(1), without_paths(q, obs, close & (least == least.amin(1, keepdim=True)), need)
    fewer = on_frames(chosen, lambda q, obs: _settle(with_noise(q, obs), obs, AT_REST), fewer, obs)
    lost = obs.num_samples * (q.noise_precision / fewer.noise_precision).log()
    merged = chosen & (lost < keep_level(obs))
    return on_frames(merged, lambda _, obs: _merge(fewer[merged], obs, tries - 1), q, obs)


def _grow(
    q: Posterior, obs: Observation, max_paths: int, rounds: int, insist: bool
) -> tuple[Posterior, Tensor]:
    """Add the distinct peaks, and the highest if told to `insist`, refine all paths together, and repeat.

    Refining first matters: a greedy start leaves each path slightly off, and spare paths then fit that error.

    Returns:
        The posterior, and the SNR [frame] of the highest significant peak that is left.
    """
    growing, leftover = torch.ones_like(obs.unit, dtype=torch.bool), torch.zeros_like(obs.unit)

    def grow(q: Posterior, obs: Observation, last: bool) -> Posterior:
        findings, count = find_paths(q, obs), q.paths.active.sum(1)
        leftover[growing] = (findings.snr * findings.significant).amax(1)
        wanted = findings.distinct.clone()
        wanted[:, 0] |= findings.significant[:, 0] & (insist | (count == 0))
        q = add_paths(q, obs, findings, wanted & (not last), max_paths)
        return on_frames(q.paths.active.sum(1) > count, _settle, q, obs)

    for remaining in reversed(range(rounds + 1)):
        before = q.paths.active.sum(1)
        q = on_frames(growing, partial(grow, last=remaining == 0), q, obs)
        growing = q.paths.active.sum(1) > before
        if not growing.any():
            break
    return q, leftover


def _settle(q: Posterior, obs: Observation, tolerance: float = SETTLED) -> Posterior:
    """Refine until the channel is at rest, and the noise level too, which the variances lag behind."""
    moving, old = torch.ones_like(obs.unit, dtype=torch.bool), probe(q, obs)
    for _ in range(MAX_REFINEMENTS):
        precision = q.noise_precision
        q = on_frames(moving, _refine, q, obs)
        new = probe(q, obs)
        moving &= (movement(old, new, q, obs) > tolerance) | (q.noise_precision > SETTLED_NOISE * precision)
        old = new
        if not moving.any():
            break
    return prune(q, obs)


def _refine(q: Posterior, obs: Observation) -> Posterior:
    if q.offsets.per_symbol:
        q = update_offset(update_offset(q, obs, DELAY), obs, DOPPLER)
    q = update_paths_jointly(q, obs, Steps.exact(q), analytic_priors(obs.unit)[0])
    return with_noise(expectations.with_response(q, obs), obs)
