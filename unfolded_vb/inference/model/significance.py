"""Tell signal from noise in a spectrum of the residual, at a constant false-alarm rate."""

import math

import numpy as np
import torch
from scipy.special import gammainccinv, ndtr, zeta
from torch import Tensor

from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.ofdm.geometry import DELAY, HORIZONTAL, VERTICAL

# The chance that one test of pure noise reports dense multipath, or one of the radio's factors.
FALSE_ALARM_RATE = 1e-3
# The nats by which a factor must raise the evidence: noise does so more rarely than that.
SIGNIFICANT_EVIDENCE = -math.log(FALSE_ALARM_RATE)
# A peak δ cells from the nearest one loses π²δ²/3 nepers of power there. This is the mean along one axis, for
# a cell of unit volume, and the variance is 0.8 times its square.
SCALLOPING = math.pi / 12


def threshold(
    cells: int, obs: Observation, volume: Tensor | float = 1.0, refined: Tensor | float = math.inf
) -> Tensor:
    """[frame]: the SNR T, summed over the G groups of antennas, that noise exceeds in `false_paths` peaks.

    By Rice's formula a continuous search over d axes meets cells · volume · hᵈ · P(Gamma(G) > T) of them,
    where h = √T − (G − ½)/√T. The noise floor is itself estimated from the cells, which raises T in a small
    frame.

    Args:
        volume: of one cell: the product over those axes of its width and √(variance of the index / π).
        refined: only so many of the highest cells are refined, so a peak between cells may be passed over.
    """
    groups, axes = obs.num_groups[:, 0].cpu().numpy(), obs.spanned.sum(1).cpu().numpy().clip(1)
    size, most = (torch.as_tensor(x, device="cpu").numpy() for x in (volume, refined))
    # What a cell needs over the mean noise to be refined, and the scalloping loss of cells of this size.
    needed = (gammainccinv(groups, (most / cells).clip(max=1)) - groups).clip(1e-9)
    loss, level = SCALLOPING * size ** (2 / axes), groups + 10
    for _ in range(3):
        excess = (level - groups).clip(1)
        met = ndtr((np.log(excess / needed) / loss - axes) / (0.8 * axes) ** 0.5)
        # The axes are refined in turn, and noise lets each move shift the top along the others.
        met = met * (1 + loss * met) ** (axes * (1 - axes) / 4)
        peaks = cells * size * met * ((excess + 0.5) ** 2 / level).clip(1) ** (axes / 2)
        level = gammainccinv(groups, (obs.allocation.false_paths / peaks.clip(1)).clip(1e-300, 0.1))
    # The variance of the floor's logarithm, less what the peak itself adds to that in two cells.
    doubt = (level - groups) * zeta(2, groups) / 2 - 2 * np.log(level / groups)
    return obs.unit.new_tensor(level * (1 + doubt / cells).clip(1, 2))


def surprise(mean: Tensor, cells: Tensor | float) -> Tensor:
    """Chernoff's bound on −ln of the chance that so many `cells` of unit noise have this `mean` power."""
    excess = mean.clamp_min(1)
    return cells * (excess - 1 - excess.log())


def exceeds_noise(total: Tensor, cells: Tensor, q: Posterior, obs: Observation) -> Tensor:
    """[frame]: whether the `total` power of the `cells` around the paths is more than unit noise would leave.

    The paths have fitted some of the noise there: a gain's worth, and half as much for a delay or an angle.
    """
    fitted = q.paths.active.sum(1) * (
        obs.num_groups[:, 0] + obs.spanned[:, [DELAY, HORIZONTAL, VERTICAL]].sum(1) / 2
    )
    left = torch.maximum(cells - fitted, cells / 2).double().clamp_min(1)
    return torch.special.gammaincc(left, total.double()) < FALSE_ALARM_RATE
