"""Where paths and the radio or the dense term could stand in for each other, fit both and compare ELBOs."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from unfolded_vb.inference.factors.dense import Dense
from unfolded_vb.inference.factors.elbo import elbo
from unfolded_vb.inference.factors.noise import with_noise
from unfolded_vb.inference.factors.spurs import Spurs, update_spurs
from unfolded_vb.inference.factors.symbol_gain import SymbolGain
from unfolded_vb.inference.model.expectations import with_paths, with_response
from unfolded_vb.inference.model.gamma import analytic_priors
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior, on_frames
from unfolded_vb.inference.search.pilot_fit import LINEAR_SETTLED, Fit, fit_paths, merged, settle
from unfolded_vb.inference.search.revision import RICH, keep_level
from unfolded_vb.inference.search.rule import FAINT_GHOST, RIVALS, STATIC, among, enable, mimicked_factors

# No more paths than this are tried in place of a factor.
MAX_RIVAL_PATHS = 8
# A symbol gain that more paths than this share is no Doppler shift of one of them.
FEW_PATHS = 3
GHOST_ROUNDS = 2


def fit_jointly(first: Posterior, obs: Observation, max_paths: int) -> Fit:
    """Fit paths and the radio's factors, and then try the fit with fewer factors, and with fewer paths."""
    fit = fit_paths(first, obs, max_paths, among(obs, *RIVALS).expand(len(obs), -1))
    fit = _without_gains(fit, obs, max_paths)
    # A fit that has shed ghosts may have grown new ones, while its gain was still far off.
    fewer = torch.ones_like(fit.unexplained)
    for _ in range(GHOST_ROUNDS):
        count, fit = fit.q.paths.active.sum(1), _without_ghosts(fit, obs, max_paths, fewer)
        fewer = fit.q.paths.active.sum(1) < count
    # Many paths overlap, and so converge only linearly. What they leave would go to the dense term for good.
    rich = fit.q.paths.active.sum(1) >= RICH
    q = on_frames(rich, partial(settle, tolerance=LINEAR_SETTLED), fit.q, obs)
    return replace(fit, q=on_frames(~fit.unexplained, merged, q, obs))


def _without_gains(fit: Fit, obs: Observation, max_paths: int) -> Fit:
    """A gain stays only if it beats as many more paths as its cost would pay for.

    Those go on from where the search first preferred the radio.
    """
    factors, count = fit.q.factors, fit.q.paths.active.sum(1)
    cost = sum((x.cost for kind in STATIC for x in factors.all(kind)), torch.zeros_like(obs.unit))
    banned = among(obs, *STATIC).repeat(len(obs), 1)
    if (symbols := factors.get(SymbolGain)) is not None:
        doubted = (cost <= 0) & (count <= FEW_PATHS) & ~fit.fork.factors.enabled(SymbolGain, obs)
        cost, banned = cost + symbols.cost * doubted, banned | (doubted[:, None] & among(obs, SymbolGain))
    if not (frames := cost > 0).any():
        return fit
    room = (count + (cost / keep_level(obs)).ceil().long().clamp_max(MAX_RIVAL_PATHS)).clamp_max(max_paths)
    to_beat = fit.q.noise_precision * (-cost / obs.num_samples).exp()
    rival = fit_paths(fit.fork[frames].in_use(), obs[frames], room[frames], ~banned[frames], to_beat[frames])
    return _better(fit, frames, rival, obs)


def _without_ghosts(fit: Fit, obs: Observation, max_paths: int, tried: Tensor) -> Fit:
    """All that may be ghosts go at once: together they can undo a part of a gain, so each seems needed."""
    if not tried.any():
        return fit
    suspects = mimicked_factors(fit.q, obs, fit.unexplained | fit.q.diffuse)
    if not (frames := tried & suspects.any(1)).any():
        return fit
    part = obs[frames]
    q = enable(fit.q[frames], part, suspects[frames], 1.0)
    strong = q.paths.power > FAINT_GHOST * q.paths.power.amax(1, keepdim=True)
    q = settle(with_noise(with_paths(q, part, q.paths.keep(strong).compacted()), part), part)
    return _better(fit, frames, fit_paths(q, part, max_paths, torch.ones_like(suspects[frames])), obs)


def without_dense(q: Posterior, obs: Observation) -> Posterior:
    """The dense term can take up the misfit of close paths, which then stop short. Try them without it."""
    rival = with_response(replace(q, factors=q.factors.excluding(Dense)), obs)
    rival = settle(with_noise(rival, obs), obs, LINEAR_SETTLED)
    better = _merit(rival, obs) > _merit(q, obs)
    return on_frames(better, lambda *_: rival[better], q, obs)


def _better(fit: Fit, frames: Tensor, rival: Fit, obs: Observation) -> Fit:
    """In the `frames` that the `rival` is of, the one of the two with the higher ELBO."""
    better = _merit(rival.q, obs[frames]) > _merit(fit.q[frames], obs[frames])
    wins = frames.masked_scatter(frames, better)
    q = on_frames(wins, lambda *_: rival.q[better], fit.q, obs).in_use()
    return replace(fit, q=q, unexplained=fit.unexplained.masked_scatter(wins, rival.unexplained[better]))


@torch.no_grad()
def _merit(q: Posterior, obs: Observation) -> Tensor:
    """The ELBO. A start weighs only gross spurs, and each fit other ones, so first all are weighed."""
    q = on_frames(q.factors.enabled(Spurs, obs), lambda q, obs: with_noise(update_spurs(q, obs), obs), q, obs)
    return elbo(q, obs, *analytic_priors(obs.unit))
