"""Compare whole fits to the pilots by their ELBO: the radio's factors against the paths that mimic them."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from unfolded_vb.inference.factors.antenna_gain import AntennaGain
from unfolded_vb.inference.factors.elbo import elbo
from unfolded_vb.inference.factors.noise import with_noise
from unfolded_vb.inference.factors.spurs import Spurs, update_spurs
from unfolded_vb.inference.factors.symbol_gain import SymbolGain
from unfolded_vb.inference.model.expectations import with_paths
from unfolded_vb.inference.model.gamma import analytic_priors
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior, on_frames
from unfolded_vb.inference.search.pilot_fit import LINEAR_SETTLED, Fit, fit_paths, merged, settle
from unfolded_vb.inference.search.radio import GHOST_SHARE, RIVALS, STATIC, among, enable, haunted
from unfolded_vb.inference.search.revision import RICH, keep_level
from unfolded_vb.ofdm.tensors import abs2

# No more paths than this are tried in place of a factor.
MAX_RIVAL_PATHS = 8
# A symbol gain that more paths than this share is no Doppler shift of one of them.
FEW_PATHS = 3
# Antenna errors in a rich channel must explain this share of their own power better than paths can.
OWN_SHARE = 0.05


def fit_jointly(first: Posterior, obs: Observation, max_paths: int) -> Fit:
    """Fit paths and the radio's factors, and then try the fit with fewer paths, and with fewer factors."""
    fit = fit_paths(first, obs, max_paths, among(obs, *RIVALS).expand(len(obs), -1))
    fit = _without_ghosts(fit, obs, max_paths, torch.ones_like(fit.unexplained))
    had = _has_static_gain(fit.q, obs)
    fit = _without_gains(fit, first, obs, max_paths)
    if had.any():  # a wrong gain may have been hiding the ghosts of the right one
        fit = _without_ghosts(fit, obs, max_paths, had & ~_has_static_gain(fit.q, obs))
    # Many paths overlap, and so converge only linearly. What they leave would go to the dense term for good.
    rich = fit.q.paths.active.sum(1) >= RICH
    q = on_frames(rich, partial(settle, tolerance=LINEAR_SETTLED), fit.q, obs)
    return replace(fit, q=on_frames(~fit.unexplained, merged, q, obs))


def _has_static_gain(q: Posterior, obs: Observation) -> Tensor:
    return torch.stack([q.factors.enabled(kind, obs) for kind in STATIC]).any(0)


def _without_ghosts(fit: Fit, obs: Observation, max_paths: int, chosen: Tensor) -> Fit:
    """All that may be ghosts go at once: together they can undo a part of a gain, so each seems needed."""
    if not chosen.any():
        return fit
    suspects = haunted(fit.q, obs, fit.unexplained | fit.q.diffuse) & chosen[:, None]
    if not (frames := suspects.any(1)).any():
        return fit
    part = obs[frames]
    q = enable(fit.q[frames], part, suspects[frames], 1.0)
    strong = q.paths.power > GHOST_SHARE * q.paths.power.amax(1, keepdim=True)
    q = settle(with_noise(with_paths(q, part, q.paths.keep(strong).compacted()), part), part)
    return _better(fit, frames, fit_paths(q, part, max_paths, torch.ones_like(suspects[frames])), obs)


def _without_gains(fit: Fit, first: Posterior, obs: Observation, max_paths: int) -> Fit:
    """A gain stays only if it beats as many more paths as its cost would pay for."""
    factors, count = fit.q.factors, fit.q.paths.active.sum(1)
    cost = sum((x.cost for kind in STATIC for x in factors.all(kind)), torch.zeros_like(obs.unit))
    banned, symbols = among(obs, *STATIC).repeat(len(obs), 1), factors.get(SymbolGain)
    if symbols is not None and first.factors.get(SymbolGain) is None:
        doubted = (cost <= 0) & (count <= FEW_PATHS)
        cost, banned = cost + symbols.cost * doubted, banned | (doubted[:, None] & among(obs, SymbolGain))
        first = first.including(symbols.absent(obs).where(doubted, symbols))
    if not (frames := cost > 0).any():
        return fit
    room = (count + (cost / keep_level(obs)).ceil().long().clamp_max(MAX_RIVAL_PATHS)).clamp_max(max_paths)
    handicap = _handicap(fit, obs)
    to_beat = fit.q.noise_precision * (-(cost + handicap) / obs.num_samples).exp()
    rival = fit_paths(first[frames].in_use(), obs[frames], room[frames], ~banned[frames], to_beat[frames])
    return _better(fit, frames, rival, obs, handicap[frames])


def _handicap(fit: Fit, obs: Observation) -> Tensor:
    """[frame]: the nats that antenna errors must win in a rich channel, where they could be a cluster's rays.

    Real ones act on every cluster, so fewer paths than antennas cannot take much of their place.
    """
    q, count = fit.q, fit.q.paths.active.sum(1)
    if (gain := q.factors.get(AntennaGain)) is None:
        return torch.zeros_like(obs.unit)
    deviation = (abs2(gain.response(obs) - 1) * obs.antennas).sum(1) / obs.num_antennas
    rich = gain.enabled & fit.unexplained & (count >= RICH) & (count < obs.num_antennas)
    return rich * OWN_SHARE * deviation * q.noise_precision * obs.num_samples


def _better(fit: Fit, frames: Tensor, rival: Fit, obs: Observation, handicap: Tensor | float = 0.0) -> Fit:
    """In the `frames` that the `rival` is of, the one of the two with the higher ELBO."""
    better = _merit(rival.q, obs[frames]) + handicap > _merit(fit.q[frames], obs[frames])
    wins, rival = frames.masked_scatter(frames, better), rival[better]
    return Fit(
        on_frames(wins, lambda *_: rival.q, fit.q, obs).in_use(),
        fit.unexplained.masked_scatter(wins, rival.unexplained),
    )


def _merit(q: Posterior, obs: Observation) -> Tensor:
    """The ELBO. A start weighs only gross spurs, and each fit other ones, so first all are weighed."""
    q = on_frames(q.factors.enabled(Spurs, obs), lambda q, obs: with_noise(update_spurs(q, obs), obs), q, obs)
    return elbo(q, obs, *analytic_priors(obs.unit))
