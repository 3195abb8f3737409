"""Choose, frame by frame, between the fitted paths and the diffuse model."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from unfolded_vb.inference.diffuse.fit import DiffuseFit, fit_diffuse, hops
from unfolded_vb.inference.factors import noise
from unfolded_vb.inference.factors.dense import Dense
from unfolded_vb.inference.factors.symbols import divergence, update_symbols
from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.factor import ElementWeight, Whitening
from unfolded_vb.inference.model.gamma import analytic_priors, gamma_factor
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.model.significance import SIGNIFICANT_EVIDENCE
from unfolded_vb.inference.search.revision import Need, keep_level
from unfolded_vb.ofdm.tensors import abs2

# Larger frames resolve their paths well enough, and the diffuse model's cost grows faster than they do.
MAX_SAMPLES, MAX_SUBCARRIERS, MAX_SYMBOLS = 2**16, 1024, 64
# The search fits a path to noise more than its parameters alone would; each counts for this many.
SEARCH_FREEDOM = 1.15
# The dense term shares some of its directions with the paths, so each of its parameters counts for less.
DENSE_FREEDOM = 0.85
# Two fits tell different stories when they are this many times their errors apart.
APART = 8.0
# Rays fade away below the search's threshold without a gap. A channel whose weakest path is this far above it
# is its paths. The fewer the antennas, the more a few paths can mimic: the gap for up to so many of them.
GAPS = {2: math.inf, 8: 40.0, math.inf: 3.0}


@dataclass(frozen=True)
class Verdict:
    winners: dict[int, DiffuseFit] = field(default_factory=dict)  # the frames that take the diffuse fit
    overruled: list[int] = field(default_factory=list)  # those of them whose paths need other symbols
    doubts: dict[int, Tensor] = field(default_factory=dict)  # of the others: variance for a narrow win


def contest(q: Posterior, obs: Observation) -> Verdict:
    """Find the frames in which the diffuse model predicts an element from the others better than the paths.

    Where the two are far apart and yet explain the frame equally well, one is an alias. The diffuse model
    then wins, because only its prior knows that delays and Doppler shifts are small.
    """
    if not is_small(obs):
        return Verdict()
    used = obs.allocation.used
    if not (doubted := obs.power.flatten(1).any(1) & ~_is_sparse(q, obs)).any():
        return Verdict()
    with torch.no_grad():
        likelihood, freedom = _log_likelihood(q, obs), expectations.freedom(q, obs)
        channel, error = expectations.channel(q, obs), expectations.channel_variance(q, obs)
        in_dense = sum(x.freedom for x in q.factors.all(Dense))
        optimism = SEARCH_FREEDOM * (freedom - in_dense) + DENSE_FREEDOM * in_dense
    verdict = Verdict()
    for frame in doubted.nonzero()[:, 0].tolist():
        fit, found = fit_diffuse(obs[frame : frame + 1]), bool(q.paths.active[frame].any())
        # Either side estimates the likelihood at the true channel, and so does that of new data.
        at_truth = likelihood[frame] - optimism[frame]
        predictive = at_truth - optimism[frame]
        distance = abs2(fit.channel - channel[frame])[used].mean() / (
            fit.variance[used].mean() + error[frame]
        )
        slack = SIGNIFICANT_EVIDENCE + 3 * (fit.freedom + freedom[frame]).sqrt()
        overruled = bool(found and distance > APART and fit.score + fit.freedom > at_truth - slack)
        if overruled or (fit.score > predictive if found else fit.evidence > -SIGNIFICANT_EVIDENCE):
            verdict.winners[frame] = fit
            verdict.overruled.extend([frame] * overruled)
        elif found:
            # The difference of the two scores is itself this uncertain.
            chance = ((fit.score - predictive) / (fit.freedom + freedom[frame]).sqrt()).sigmoid()
            if_diffuse = abs2(fit.channel - channel[frame]).mean(2) + fit.variance
            verdict.doubts[frame] = (chance * (if_diffuse - error[frame]).clamp_min(0) * used).detach()
    return verdict


def is_small(obs: Observation) -> bool:
    """Whether the diffuse model is tried on such frames."""
    used, antennas, (first, last) = obs.allocation.used, obs.antennas.shape[1], obs.allocation.band
    short = last - first < MAX_SUBCARRIERS and max(used.shape[1], antennas) <= MAX_SYMBOLS
    return short and bool(used.sum() * antennas <= MAX_SAMPLES)


def _is_sparse(q: Posterior, obs: Observation) -> Tensor:
    """[frame]: a few strong paths explain it, and the pilots leave no Doppler shift or hop to be guessed."""
    allocation = obs.allocation
    gap = next(gap for most, gap in GAPS.items() if obs.antennas.shape[1] <= most)
    weakest = torch.where(q.paths.active, q.remembered(Need.of, obs).snr, torch.inf).amin(1)
    strong = q.paths.active.any(1) & (weakest > gap * keep_level(obs))
    pinned = allocation.constellation is None or (
        allocation.pilot_mask.any(0).sum() > 1 and len(hops(obs)) == 1
    )
    return strong & ~q.factors.enabled(Dense, obs) & pinned


def _log_likelihood(q: Posterior, obs: Observation) -> Tensor:
    """[frame]: ln p(y | ĥ), with the symbols summed out. The ELBO's likelihood also pays for ĥ's variance."""
    symbols = update_symbols(q, obs)
    value = noise.likelihood(symbols, obs, analytic_priors(obs.unit)[1]) - divergence(symbols, obs)
    shapes = (*q.factors.all(ElementWeight), *q.factors.all(Whitening))
    _, noise_cost = gamma_factor(obs.num_samples, q.noise_precision, analytic_priors(obs.unit)[1])
    # Weights of the noise are parameters too.
    weights = (
        0
        if q.factors.weight is None
        else (q.factors.weight.amax(2) < 1).sum(1) + (q.factors.weight.amax(1) < 1).sum(1)
    )
    return value + noise_cost + expectations.freedom(q, obs) - sum(x.cost for x in shapes) - weights
