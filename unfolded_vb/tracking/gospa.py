"""GOSPA, the generalised optimal sub-pattern assignment metric between two sets of points."""

from typing import NamedTuple

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from unfolded_vb.errors import InputError


class Gospa(NamedTuple):
    distance: Tensor  # [frame], in the points' unit
    missed: Tensor  # [frame]: true targets with no track within the cutoff
    false: Tensor  # [frame]: the reverse
    match: Tensor  # [frame, true target]: its track, or −1


def gospa(estimated: Tensor, true: Tensor, cutoff: float, order: float = 2) -> Gospa:
    """GOSPA with α = 2, between points [frame, target, coordinate]. A point with a NaN does not exist.

    Its `order`-th power sums that of each pair's distance, and half that of `cutoff` for each other point.
    The result has the `distance` and the numbers of `missed` and `false` targets, each [frame], and `match`
    [frame, true target], which is the target's track or −1.

    >>> true = torch.tensor([[[0.0, 4], [50, 50]]])
    >>> float(gospa(torch.tensor([[[3.0, 0]]]), true, cutoff=10, order=1).distance)
    10.0
    """
    if estimated.ndim != 3 or true.ndim != 3 or estimated.shape[::2] != true.shape[::2]:
        shapes = f"{list(estimated.shape)} and {list(true.shape)}"
        raise InputError(f"estimated, true: expected two sets [frame, target, coordinate], got {shapes}")
    if not (cutoff > 0 and order >= 1):
        raise InputError(f"cutoff, order: expected over 0 and at least 1, got {cutoff} and {order}")
    gaps = (true[:, :, None] - estimated[:, None]).norm(dim=3).nan_to_num(cutoff).clamp_max(cutoff)
    match, total = torch.full(true.shape[:2], -1), gaps.new_zeros(len(gaps))
    for frame, gap in enumerate(gaps):
        for row, column in zip(*linear_sum_assignment(gap**order), strict=True):
            if gap[row, column] < cutoff:
                match[frame, row] = int(column)
                total[frame] += gap[row, column] ** order
    missed, false = (x.isfinite().all(2).sum(1) - (match >= 0).sum(1) for x in (true, estimated))
    return Gospa((total + cutoff**order / 2 * (missed + false)) ** (1 / order), missed, false, match)
