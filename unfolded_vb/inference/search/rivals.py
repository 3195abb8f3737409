"""Compare whole fits to the pilots by their ELBO: the radio's factors against the paths that mimic them."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_vb.inference.factors.elbo import elbo
from unfolded_vb.inference.factors.noise import with_noise
from unfolded_vb.inference.factors.symbol_gain import SymbolGain
from unfolded_vb.inference.model.expectations import with_paths
from unfolded_vb.inference.model.gamma import analytic_priors
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior, on_frames
from unfolded_vb.inference.search.pilot_fit import fit_paths, settle
from unfolded_vb.inference.search.radio import GHOST_SHARE, RIVALS, STATIC, among, enable, haunted
from unfolded_vb.inference.search.revision import keep_level

# No more paths than this are tried in place of a factor.
MAX_RIVAL_PATHS = 8
# A symbol gain that more paths than this share is no Doppler shift of one of them.
FEW_PATHS = 3


@dataclass(frozen=True)
class Fit:
    q: Posterior
    unexplained: Tensor  # [frame]: it needs the dense term

    def challenged(self, frames: Tensor, obs: Observation, rival: Callable[[Observation], "Fit"]) -> "Fit":
        """In the `frames`, the better of this and the `rival` fit."""
        if not frames.any():
            return self
        part, priors = obs[frames], analytic_priors(obs.unit)
        other, wins = rival(part), frames.clone()
        wins[frames] = better = elbo(other.q, part, *priors) > elbo(self.q[frames], part, *priors)
        q = on_frames(wins, lambda *_: other.q[better], self.q, obs).in_use()
        return Fit(q, self.unexplained.masked_scatter(wins, other.unexplained[better]))


def fit_jointly(empty: Posterior, obs: Observation, max_paths: int) -> Fit:
    """Fit paths and the radio's factors, and then try the fit with fewer paths, and with fewer factors."""
    every = among(obs, *RIVALS).expand(len(obs), -1)
    fit = Fit(*fit_paths(empty, obs, max_paths, every))
    return _without_gains(_without_ghosts(fit, obs, max_paths), empty, obs, max_paths)


def _without_ghosts(fit: Fit, obs: Observation, max_paths: int) -> Fit:
    """All that may be ghosts go at once: together they can undo a part of a gain, so each seems needed."""
    suspects = haunted(fit.q, obs, fit.unexplained)
    frames = suspects.any(1)

    def rival(obs: Observation) -> Fit:
        q = enable(fit.q[frames], obs, suspects[frames], 1.0)
        strong = q.paths.power > GHOST_SHARE * q.paths.power.amax(1, keepdim=True)
        q = settle(with_noise(with_paths(q, obs, q.paths.keep(strong).compacted()), obs), obs)
        return Fit(*fit_paths(q, obs, max_paths, torch.ones_like(suspects[frames])))

    return fit.challenged(frames, obs, rival)


def _without_gains(fit: Fit, empty: Posterior, obs: Observation, max_paths: int) -> Fit:
    """A gain stays only if it beats as many more paths as its cost would pay for."""
    factors, count = fit.q.factors, fit.q.paths.active.sum(1)
    cost = sum((x.cost for kind in STATIC for x in factors.all(kind)), torch.zeros_like(obs.unit))
    banned, symbols = among(obs, *STATIC).repeat(len(obs), 1), factors.get(SymbolGain)
    if symbols is not None and empty.factors.get(SymbolGain) is None:
        doubted = (cost <= 0) & (count <= FEW_PATHS)
        cost, banned = cost + symbols.cost * doubted, banned | (doubted[:, None] & among(obs, SymbolGain))
        empty = empty.including(symbols.absent(obs).where(doubted, symbols))
    frames = cost > 0
    room = (count + (cost / keep_level(obs)).ceil().long().clamp_max(MAX_RIVAL_PATHS)).clamp_max(max_paths)
    return fit.challenged(
        frames, obs, lambda obs: Fit(*fit_paths(empty[frames].in_use(), obs, room[frames], ~banned[frames]))
    )
