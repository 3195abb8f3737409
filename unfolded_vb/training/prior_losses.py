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


def profile_surprise(obs: Observation) -> Tensor:
    """−ln p(y) in nats, over that of the best profiles; 0 for a frame too large to be fitted by profiles."""
    if not is_small(obs):
        return torch.zeros_like(obs.unit)
    return torch.stack([fit_diffuse(obs[frame : frame + 1]).surprise for frame in range(len(obs))])


def profile_nmse_db(obs: Observation, truth: Truth) -> Tensor:
    """The channel's error under the profiles alone, without paths; 0 for a frame too large for that."""
    if not is_small(obs):
        return torch.zeros_like(obs.unit)
    channel = torch.stack([fit_diffuse(obs[frame : frame + 1]).channel for frame in range(len(obs))])
    nmse = channel_nmse(channel * obs.unit.view(-1, 1, 1, 1), truth.channel, obs.allocation.used)
    return 10 * nmse.clamp_min(LEAST_ERROR).log10()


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
