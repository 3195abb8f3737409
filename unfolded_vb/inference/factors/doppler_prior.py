"""A learnable prior that draws Doppler shifts together."""

from dataclasses import replace

import torch

from unfolded_vb.inference.factors.paths import retune
from unfolded_vb.inference.model.expectations import ALL
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.model.sweep import Sweep
from unfolded_vb.ofdm.geometry import DOPPLER
from unfolded_vb.ofdm.tensors import wrap


def pool_dopplers(q: Posterior, obs: Observation, sweep: Sweep) -> Posterior:
    """A prior that paths share Doppler shifts, as static ones do. With no pull it is the uniform prior.

    Each φ moves towards the mean, by precision, of those from which the frame cannot tell it.
    """
    if sweep.pooling is None:
        return q
    paths, (pull, reach) = q.paths, sweep.pooling
    phi, variance = paths.frequency[..., DOPPLER], paths.variance[..., DOPPLER]
    known = paths.active & (variance > 0)
    variance, gap = torch.where(known, variance, 1.0), wrap(phi[:, None] - phi[..., None])
    distance = gap.square() / (2 * reach * (variance[:, None] + variance[..., None]))
    weight = (-distance).clamp_min(-60).exp() * (known / variance)[:, None]
    phi = phi + pull * known * (weight * gap).sum(2) / weight.sum(2).clamp_min(1e-30)
    paths = replace(paths, frequency=paths.frequency.select_scatter(phi, -1, DOPPLER))
    return retune(replace(q, paths=paths), obs, ALL)
