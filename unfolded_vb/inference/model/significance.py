"""Tell signal from noise in a spectrum of the residual, at a constant false-alarm rate."""

import math

import numpy as np
import torch
from scipy.special import gammainccinv
from torch import Tensor

from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.ofdm.geometry import DELAY, HORIZONTAL, VERTICAL

# The chance that one search of pure noise reports a path, or dense multipath.
FALSE_ALARM_RATE = 1e-3
# The nats by which a factor must raise the evidence: noise does so more rarely than that.
SIGNIFICANT_EVIDENCE = -math.log(FALSE_ALARM_RATE)


def threshold(cells: int, obs: Observation) -> Tensor:
    """The SNR that the highest peak of a continuous search over `cells` of noise exceeds at FALSE_ALARM_RATE.

    By Rice's formula that chance is about cells · T^(dimensions/2) · e^−T. The noise floor is itself
    estimated from the cells, which raises T in a small frame. An SNR is summed over the groups of antennas.
    """
    base = math.log(cells / FALSE_ALARM_RATE)
    level = base + obs.spanned.sum(1).cpu().numpy() / 2 * math.log(base + 2)
    level = gammainccinv(obs.num_groups[:, 0].cpu().numpy(), np.exp(-level))
    return obs.unit.new_tensor(level * (1 + level / (2 * cells)).clip(max=2))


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
