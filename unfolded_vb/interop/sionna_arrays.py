"""Sionna's antenna arrays as the keys of a frame."""

import math
from typing import Any

import torch
from torch import Tensor

from unfolded_vb.errors import InputError

# Sionna keeps positions in float32. A thousandth of a step is far above that, and 0.2° of phase at most.
POSITION_TOLERANCE = 1e-3
# The slants of the two polarisations, by Sionna's `polarization_type`.
SLANTS = {"VH": (0.0, math.pi / 2), "cross": (-math.pi / 4, math.pi / 4)}


def array_keys(array: Any) -> tuple[Tensor, dict[str, Any]]:
    """Sionna's index of each of our antennas, and the keys that describe them.

    Evenly spaced rows and columns of one polarisation become an `array_shape`, counted along each row from
    the bottom. Any other array keeps Sionna's order.
    """
    if not hasattr(array, "ant_pos") or not hasattr(array, "polarization"):
        raise InputError(
            "array: expected an AntennaArray or PanelArray of sionna.phy.channel.tr38901, or None, "
            f"got {type(array).__name__}"
        )
    positions = array.ant_pos.detach().cpu().double()
    order, keys = torch.arange(len(positions)), {"antenna_positions": positions}
    if array.polarization == "single":
        return _panel(positions - positions.amin(0)) or (order, keys)
    first, second = SLANTS[array.polarization_type]
    slants = positions.new_full(order.shape, first).index_fill(0, array.ant_ind_pol2.cpu().long(), second)
    return order, keys | {"antenna_polarisation": slants}


def _panel(position: Tensor) -> tuple[Tensor, dict[str, Any]] | None:
    (column, across), (row, up) = _steps(position[:, 1]), _steps(position[:, 2])
    columns, rows = int(column.max()) + 1, int(row.max()) + 1
    index = row * columns + column
    lattice = torch.stack([torch.zeros(len(index)), column * across, row * up], 1)
    even = (position - lattice).abs().max() <= POSITION_TOLERANCE * max(across, up)
    if not even or len(index) != columns * rows or len(index.unique()) != len(index):
        return None
    return index.argsort(), {"array_shape": (columns, rows), "antenna_spacing": (across, up)}


def _steps(coordinate: Tensor) -> tuple[Tensor, float]:
    """Each antenna's rank along one axis, and the mean step. An axis with one rank has a step of 0."""
    extent = float(coordinate.max())
    ranks = int((coordinate.sort().values.diff() > POSITION_TOLERANCE * extent / len(coordinate)).sum())
    if not ranks:
        return torch.zeros(len(coordinate), dtype=torch.long), 0.0
    return (coordinate * ranks / extent).round().long(), extent / ranks
