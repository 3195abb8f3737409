"""How much each listed path is worth, so that users can set a threshold of their own."""

import torch
from torch import Tensor

from unfolded_vb.inference.factors.dense import share_left
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.model.terms import bends
from unfolded_vb.inference.search.revision import pilots_excess
from unfolded_vb.ofdm.steering import Axes, free_parameters, invert_information, path_information
from unfolded_vb.ofdm.tensors import abs2

# A path that a search has found has lost less than this factor of its gain to the prior.
MOST_SHRUNK = 4.0


@torch.no_grad()
def path_evidence(q: Posterior, obs: Observation) -> Tensor:
    """[frame, path]: the nats by which the frame is likelier with each path than without, at its noise level.

    Without it the other paths are refitted, or the dense term takes what it can, whichever loses less.
    """
    paths, gamma = q.paths, q.noise_precision[:, None]
    weight = q.known_weight.double() * gamma[..., None]
    # The prior on a gain, and the doubt about its phase steps, have shrunk it from the likeliest one.
    whole = (gamma * q.weight.sum((1, 2))[:, None] * q.beams.energy).clamp_min(1e-30)
    blur = (paths.variance * obs.spread[:, None]).sum(2).clamp_max(1) / 2
    gain = (
        paths.gain * (1 + obs.num_groups * paths.gain_precision / whole).clamp_max(MOST_SHRUNK) * blur.exp()
    )
    antennas, bent = q.factors.aperture.weights(obs), bends(paths.frequency, paths.terms, obs)
    by_paths = lost_without(
        obs.axes, gain, paths.frequency, paths.active, weight, antennas, paths.signature, bent
    )
    by_dense = abs2(gain) * weight.sum((1, 2))[:, None] * q.beams.energy * q.remembered(share_left, obs)
    return (by_paths.minimum(by_dense) + pilots_excess(q, obs)).clamp_min(0)


def lost_without(
    axes: Axes,
    gain: Tensor,
    frequency: Tensor,
    active: Tensor,
    weight: Tensor,
    antennas: Tensor,
    signature: Tensor | None = None,
    bent: tuple[Tensor, Tensor] | None = None,
) -> Tensor:
    """[frame, path]: the nats that a best fit loses without each path, if all the others may then move.

    This is Wald's test of the path's gain. The arguments are those of `FittedPaths.with_bound`.
    """
    live = antennas if antennas.ndim == 2 else antennas.diagonal(dim1=1, dim2=2).real
    free = free_parameters(active, axes.spanned(weight, live))
    information = path_information(axes, gain, frequency, weight, antennas, signature, bent)
    covariance = invert_information(information * (free[:, :, None] & free[:, None]))
    own = covariance.unflatten(1, (-1, 6)).unflatten(3, (-1, 6)).diagonal(dim1=1, dim2=3).movedim(3, 1)
    parts = torch.view_as_real(gain)
    return (parts[..., None] * invert_information(own)[..., :2, :2] * parts[..., None, :]).sum((2, 3)) / 2
