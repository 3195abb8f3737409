"""What the learnt priors are scored by. Every function gives one value a frame; lower is better.

A surprise is empirical Bayes: it rests on the evidence that the receiver's own fit finds for each hypothesis,
and needs no truth.
"""

import torch
from torch import Tensor

from unfolded_vb.evaluation.bounds import joint_llr
from unfolded_vb.evaluation.metrics import channel_nmse
from unfolded_vb.inference.diffuse.contest import is_small
from unfolded_vb.inference.diffuse.fit import fit_diffuse
from unfolded_vb.inference.factors.gain import Gain
from unfolded_vb.inference.model.learnt import LearntPriors
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.streams.detector import EP_DAMPING
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.simulation.truth import Truth
from unfolded_vb.training.losses import LEAST_ERROR, cross_entropy


def profile_terms(obs: Observation, truth: Truth | None) -> dict[str, Tensor]:
    """The surprise −ln p(y) in nats, over that of the best profiles; with a `truth`, also the NMSE in dB.

    Both are of the fit without paths, and 0 for a frame that is too large for it.
    """
    surprise = nmse_db = torch.zeros_like(obs.unit)
    if is_small(obs):
        fits = [fit_diffuse(obs[frame : frame + 1]) for frame in range(len(obs))]
        surprise = torch.stack([fit.surprise for fit in fits])
        if truth is not None:
            channel = torch.stack([fit.channel for fit in fits]) * obs.unit.view(-1, 1, 1, 1)
            nmse_db = (
                10 * channel_nmse(channel, truth.channel, obs.allocation.used).clamp_min(LEAST_ERROR).log10()
            )
    return {"profile_surprise": surprise} | ({} if truth is None else {"profile_nmse_db": nmse_db})


def radio_surprise(q: Posterior, obs: Observation) -> Tensor:
    """−ln p in nats of the rms deviations of the gains that were found, each under its exponential prior."""
    total = torch.zeros_like(obs.unit)
    for gain in q.factors.all(Gain):
        with torch.no_grad():
            weight = gain.regression(q, obs).precision[:, :2]
            deviation = torch.view_as_real(gain.response(obs).log()).movedim(2, 1)
            rms = ((weight * deviation.square()).sum(2) / weight.sum(2).clamp_min(1e-30)).sqrt()
        analytic = gain.family(obs).typical[:2]
        # A phase that is free has no prior to learn.
        found, analytic = (
            (gain.profile.freedom[:, :2] > 0) & analytic.isfinite(),
            analytic.nan_to_num(posinf=1.0),
        )
        typical = obs.allocation.priors.radio(gain.AXES[0], analytic)
        total = total + ((rms / typical + (typical / analytic).log()) * found).sum(1)
    return total


def detector_cross_entropy(priors: LearntPriors, frames: Frames, truth: Truth) -> Tensor:
    """Of the joint detector with the true channels, in bits a data bit; 0 for one stream or no data."""
    if len(frames.constellations) < 2:
        return torch.zeros_like(truth.noise_variance)
    return cross_entropy(joint_llr(frames, truth, priors.damping(EP_DAMPING)), frames, truth)
