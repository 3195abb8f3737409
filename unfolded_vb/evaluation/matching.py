"""Pair estimated paths with true ones by optimal assignment."""

import math
from typing import Protocol

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from unfolded_vb.ofdm.geometry import HORIZONTAL, Geometry
from unfolded_vb.ofdm.tensors import wrap

# An estimate more than this many resolution cells from a path, over all four axes, is not of that path.
GATE = 1.0


class PathTable(Protocol):
    """What matching reads of an Estimate or a Truth. Paths [frame, path] are padded with NaN."""

    @property
    def gain(self) -> Tensor: ...
    @property
    def azimuth(self) -> Tensor: ...
    @property
    def elevation(self) -> Tensor: ...
    @property
    def delay(self) -> Tensor: ...
    @property
    def doppler(self) -> Tensor: ...
    @property
    def timing_offset(self) -> Tensor: ...
    @property
    def cfo(self) -> Tensor: ...


def match_paths(estimate: PathTable, truth: PathTable, geometry: Geometry) -> Tensor:
    """For each true path the index [frame, true path] of its estimate, or −1 where it is missed.

    Paths are compared with the offsets included, so a wrong anchor shows as an error and not as a miss.
    The relative error in amplitude adds to the cost, so that a faint spare path does not displace the real
    estimate. An axis on which either side has NaN is left out.
    """
    array = geometry.manifold()
    extent = (geometry.num_subcarriers, geometry.symbol_times[-1] / geometry.symbol_duration + 1)
    samples = array.cell.new_tensor(extent)
    spanned = torch.cat([samples > 1, array.spanned(torch.ones(1, geometry.num_antennas))[0]])
    gap = wrap(_phase_steps(truth, geometry)[:, :, None] - _phase_steps(estimate, geometry)[:, None])
    distance = (gap * spanned / torch.cat([2 * math.pi / samples, array.cell])).square().nansum(-1)
    true, found = truth.gain.detach().cpu().abs()[:, :, None], estimate.gain.detach().cpu().abs()[:, None]
    mismatch = ((true - found) / torch.maximum(true, found).clamp_min(1e-30)).square()
    return assign(torch.where(distance <= GATE**2, distance + mismatch, torch.nan)).to(truth.gain.device)


def assign(cost: Tensor) -> Tensor:
    """The column [frame, row] given to each row of `cost` [frame, row, column], or −1.

    A pair whose cost is not finite is barred. As many pairs as possible are made, at the least total cost.

    >>> assign(torch.tensor([[[1.0, 2.0], [1.0, torch.nan], [torch.nan, torch.nan]]]))
    tensor([[ 1,  0, -1]])
    """
    index = torch.full(cost.shape[:2], -1)
    for frame, matrix in enumerate(cost.detach().cpu().double()):
        allowed = matrix.isfinite()
        barred = 1 + 2 * matrix[allowed].abs().sum()
        rows, columns = map(torch.from_numpy, linear_sum_assignment(torch.where(allowed, matrix, barred)))
        index[frame, rows] = torch.where(allowed[rows, columns], columns, -1)
    return index.to(cost.device)


def matched(values: Tensor, index: Tensor) -> Tensor:
    """Estimated `values` [frame, path, ...] in the order of the true paths, with NaN at a miss."""
    padded = torch.cat([values, values.new_full((len(values), 1, *values.shape[2:]), torch.nan)], 1)
    return padded[torch.arange(len(index), device=index.device)[:, None], index]


def _phase_steps(table: PathTable, geometry: Geometry) -> Tensor:
    delay = table.delay + table.timing_offset.nan_to_num()[:, None]
    doppler = table.doppler + table.cfo.nan_to_num()[:, None]
    # A level line reports no elevation, and an upright one no azimuth. Any other array needs both.
    angles = torch.stack([table.azimuth, table.elevation], -1).detach().cpu().double()
    on_grid = (x.detach().cpu().double() for x in (delay, doppler))
    steps, array = geometry.frequency(*on_grid, *angles.nan_to_num().unbind(-1)), geometry.manifold()
    steps[..., HORIZONTAL:].masked_fill_(~array.names_angles(angles.isfinite()), torch.nan)
    return steps
