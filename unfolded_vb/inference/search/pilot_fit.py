"""Find and fit paths where all symbols are known: jointly, or greedily as Algorithm 1 does."""

from functools import partial

import torch
from torch import Tensor

from unfolded_vb.inference.factors.antenna_gain import update_antenna_gain
from unfolded_vb.inference.factors.gain import Gain
from unfolded_vb.inference.factors.joint_step import update_paths_jointly
from unfolded_vb.inference.factors.noise import update_noise, with_noise
from unfolded_vb.inference.factors.paths import update_gain_precisions, update_gains
from unfolded_vb.inference.factors.spatial_noise import SpatialNoise, with_spatial_noise
from unfolded_vb.inference.factors.spurs import update_spurs
from unfolded_vb.inference.factors.squint import update_squint
from unfolded_vb.inference.factors.subcarrier_gain import update_subcarrier_gain
from unfolded_vb.inference.factors.symbol_gain import update_symbol_gain
from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.gamma import analytic_priors
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior, on_frames
from unfolded_vb.inference.model.sweep import Sweep
from unfolded_vb.inference.search.convergence import movement, probe
from unfolded_vb.inference.search.peaks import find_paths
from unfolded_vb.inference.search.radio import (
    competing_factors,
    credible,
    enable,
    search,
)
from unfolded_vb.inference.search.revision import RICH, Need, add_paths, keep_level, prune, without_paths

MAX_ROUNDS, TRIAL_ROUNDS, MAX_REFINEMENTS = 12, 8, 8
# Newton steps converge fast: after one that moves less than this many times the error from noise, too little
# is left for the next search to mistake for a path.
SETTLED, SETTLED_NOISE, LINEAR_SETTLED = 30.0, 2.0, 0.1
# A peak below this SNR is too faint to speak against a fit; the search on the data will see it again.
FAINT = 100.0
# Paths are close when they inflate a gain's variance by this much. Two fits are compared only once at rest.
CLOSE, AT_REST, MAX_MERGES = 3.0, 0.1, 4


def fit_paths(
    q: Posterior, obs: Observation, max_paths: int | Tensor, radio: Tensor
) -> tuple[Posterior, Tensor]:
    """Take the paths that stand out from their surroundings, then try whether a few more explain the rest.

    If they do, the channel is a few close paths. If not, it is diffuse there: more paths would only split the
    strong ones at random, so the trial is undone and the frame is marked [frame] for the dense term.

    Args:
        radio: [frame, rival], the radio's factors that may be enabled in place of paths.
    """
    room = torch.zeros_like(q.paths.active.sum(1)) + max_paths
    q, leftover = _grow(q, obs, room, MAX_ROUNDS, radio, insist=False)
    tried = (leftover > 0) & (q.paths.active.sum(1) < room.clamp_max(RICH))

    def try_more(q: Posterior, obs: Observation) -> Posterior:
        trial, left = _grow(q, obs, room[tried], TRIAL_ROUNDS, radio[tried], insist=True)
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
    q = update_gain_precisions(update_gains(with_noise(q, obs), obs), obs, analytic_priors(obs.unit)[0])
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
    fewer = on_frames(chosen, lambda q, obs: settle(with_noise(q, obs), obs, AT_REST), fewer, obs)
    lost = obs.num_samples * (q.noise_precision / fewer.noise_precision).log()
    merged = chosen & (lost < keep_level(obs))
    return on_frames(merged, lambda _, obs: _merge(fewer[merged], obs, tries - 1), q, obs)


def _grow(
    q: Posterior, obs: Observation, room: Tensor, rounds: int, radio: Tensor, insist: bool
) -> tuple[Posterior, Tensor]:
    """Add the distinct peaks, and the highest if told to `insist`, refine all paths together, and repeat.

    Refining first matters: a greedy start leaves each path slightly off, and spare paths then fit that error.
    A round enables the `radio`'s factors instead if they explain more than the peaks.

    Returns:
        The posterior, and the SNR [frame] of the highest significant peak that is left.
    """
    growing, leftover = torch.ones_like(obs.unit, dtype=torch.bool), torch.zeros_like(obs.unit)
    renewed = ~growing

    def grow(q: Posterior, obs: Observation, last: bool) -> Posterior:
        q = on_frames(q.factors.enabled(SpatialNoise, obs), with_spatial_noise, _with_spurs(q, obs), obs)
        q, findings, whitened = search(q, obs)
        count = q.paths.active.sum(1)
        leftover[growing] = (findings.snr * findings.significant).amax(1)
        if last:
            return q
        wanted = credible(q, obs, findings)
        wanted[:, 0] |= findings.significant[:, 0] & (insist | (count == 0))
        left = findings.significant.any(1) | findings.diffuse
        winners = competing_factors(q, obs, findings, left[:, None] & radio[growing])
        by_radio = winners.any(1)
        renewed[growing] = changed = by_radio | (whitened & (count > 0))
        q = enable(add_paths(q, obs, findings, wanted & ~by_radio[:, None], room[growing]), obs, winners)
        return on_frames(changed | (q.paths.active.sum(1) > count), settle, q, obs)

    for remaining in reversed(range(rounds + 1)):
        before = q.paths.active.sum(1)
        q = on_frames(growing, partial(grow, last=remaining == 0), q, obs)
        growing = (q.paths.active.sum(1) > before) | renewed
        if not growing.any():
            break
    return q, leftover


def _with_spurs(q: Posterior, obs: Observation) -> Posterior:
    weighted = update_spurs(q, obs, settled=False)
    return q if weighted is q else with_noise(weighted, obs)


def settle(q: Posterior, obs: Observation, tolerance: float = SETTLED) -> Posterior:
    """Refine until the channel is at rest, and the noise level too, which the variances lag behind."""
    moving, old = torch.ones_like(obs.unit, dtype=torch.bool), probe(q, obs)
    # Steps that alternate between a gain and the paths converge only linearly.
    linear = q.factors.enabled(Gain, obs)
    limit = torch.where(linear, min(tolerance, LINEAR_SETTLED), tolerance)
    for _ in range(MAX_REFINEMENTS):
        precision = q.noise_precision
        q = on_frames(moving, _refine, q, obs)
        new = probe(q, obs)
        moving &= (movement(old, new, q, obs) > limit) | (q.noise_precision > SETTLED_NOISE * precision)
        old = new
        if not moving.any():
            break
    return prune(q, obs)


def _refine(q: Posterior, obs: Observation) -> Posterior:
    """A sweep without symbols, offsets or a dense term."""
    sweep = Sweep.exact(q)
    q = update_subcarrier_gain(update_symbol_gain(q, obs, sweep), obs, sweep)
    q = update_paths_jointly(q, obs, sweep.steps, sweep.gain_prior)
    return update_noise(update_squint(update_antenna_gain(q, obs, sweep), obs, sweep), obs, sweep)
