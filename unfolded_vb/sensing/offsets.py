"""Split the timing offset and the CFO from the paths' delays and Doppler shifts.

The likelihood only sees their sums, so the split is a convention: the direct path has no excess delay, and
the static paths have no Doppler shift.
"""

import torch
from torch import Tensor

from unfolded_vb.ofdm.geometry import DELAY, DOPPLER, HORIZONTAL
from unfolded_vb.ofdm.tensors import abs2, wrap
from unfolded_vb.sensing.paths import FittedPaths

# A path within 10 dB of the strongest is strong enough to be the direct one.
STRONG = 0.1
# A direct path is taken on trust when it has twice the power of any other, and a third of the total.
DOMINANCE, MIN_SHARE = 2.0, 1 / 3
# Two values differ when they are this many standard deviations apart: once in 2,000 by chance.
SIGNIFICANT = 3.5
# A transmitter that stands still has a static direct path, so that path's cluster counts for this much more.
DIRECT_VOTE = 1.5


def direct_path(paths: FittedPaths, resolution: float) -> tuple[Tensor, Tensor]:
    """The index [frame] of the earliest strong path, and whether it is doubtful that it is the direct one.

    A weaker path only displaces the strongest if it comes first by more than its own uncertainty and a
    quarter of the delay `resolution` (a phase step): any nearer, the two are parts of one arrival.
    """
    power = abs2(paths.gain)
    peak, strongest = power.max(1, keepdim=True)
    theta = paths.frequency[..., DELAY]
    lead = wrap(theta - theta.gather(1, strongest))  # θ falls with delay
    margin = (SIGNIFICANT * paths.variance[..., DELAY].sqrt()).clamp_min(resolution / 4)
    earlier = paths.active & (lead > margin)
    best, first = torch.where(earlier & (power >= STRONG * peak), lead, 0.0).max(1, keepdim=True)
    anchor = torch.where(best > 0, first, strongest)

    together = wrap(theta - theta.gather(1, anchor)).abs() <= resolution / 4
    own, rival = (power * together).sum(1, keepdim=True), (power * ~together).amax(1, keepdim=True)
    # Filter ripple shows as echoes on both sides of a strong path, 20 dB or more below it.
    preceded = (earlier & (power >= STRONG**2 * peak)).any(1, keepdim=True)
    doubtful = preceded | (own < DOMINANCE * rival) | (own < MIN_SHARE * power.sum(1, keepdim=True))
    return anchor[:, 0], doubtful[:, 0]


def static_cluster(
    paths: FittedPaths, anchor: Tensor, beamwidth: float, resolution: float
) -> tuple[Tensor, Tensor]:
    """Weights [frame, path] whose mean of the Doppler shifts is the CFO, and whether it is doubtful.

    Of the sets of paths that agree with one of them, the cluster is that whose scatterers have the highest
    sum of amplitudes. A count of paths would let a target win that the fit has split into many weak ones, and
    a sum of powers one strong target against many witnesses. The members then count by precision. With no two
    paths in agreement, the direct path stands alone.

    `beamwidth` is the step of ω that makes another bearing, and `resolution` that of θ for another delay.
    """
    phi, variance = paths.frequency[..., DOPPLER], paths.variance[..., DOPPLER]
    precision = paths.active / variance.clamp_min(1e-100)
    is_anchor = torch.arange(phi.shape[1], device=phi.device) == anchor[:, None]
    gap = wrap(phi[:, None, :] - phi[:, :, None])  # [frame, seed, member]
    agree = gap.square() <= SIGNIFICANT**2 * (variance[:, None, :] + variance[:, :, None])
    # An uncertain path agrees with everything, so it may only gather paths that are no more precise.
    member = agree & (precision[:, None, :] <= precision[:, :, None]) & paths.active[:, None, :]
    # A vote is worth less from a path that would also agree with rival clusters.
    power = abs2(paths.gain)
    claimed = member * power[:, None] / member.sum(1, keepdim=True).clamp_min(1)
    # Paths that the frame cannot resolve are one scatterer, whose amplitude is the root of their power.
    apart = wrap(paths.frequency[:, None] - paths.frequency[:, :, None]).abs()
    together = (apart[..., DELAY] < resolution) & (apart[..., HORIZONTAL:].norm(dim=-1) <= beamwidth)
    votes = (claimed / (claimed @ together.double()).clamp_min(1e-300).sqrt()).sum(2)
    score = votes * torch.where((member & is_anchor[:, None]).any(2), DIRECT_VOTE, 1) * paths.active
    frame, seed = torch.arange(len(phi), device=phi.device), score.argmax(1)
    cluster = member[frame, seed]
    size = cluster.sum(1)
    weights = torch.where(size[:, None] > 1, cluster * precision, is_anchor.double())

    # Echoes off the ground leave a moving transmitter in the direct path's direction and share its Doppler
    # shift, and faint paths agree with anything. So a cluster needs a witness from another bearing.
    bearing = wrap(paths.frequency[..., HORIZONTAL] - paths.frequency[frame, seed, HORIZONTAL, None]).abs()
    unanimous = (cluster == paths.active).all(1, keepdim=True)
    credible = unanimous | (power >= STRONG**2 * power.amax(1, keepdim=True))
    alone = ~(cluster & credible & (bearing >= beamwidth)).any(1)
    doubtful = (size < 2) | (2 * size < paths.active.sum(1)) | alone
    return weights.detach() / weights.detach().sum(1, keepdim=True), doubtful
