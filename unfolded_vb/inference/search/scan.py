"""The beams in which a search listens."""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from unfolded_vb.ofdm.geometry import Geometry
from unfolded_vb.ofdm.tensors import phasor, squared_norm

# Beams a resolution cell off a uniform array.
COARSE = 1.5
NEIGHBOURS = 9


@dataclass(frozen=True)
class Scan:
    steps: Tensor  # [beam, 2]
    cell: Tensor  # [2]: from one beam to the next
    matrices: tuple[Tensor, ...]  # applied one after another, they take the antennas to [group, beam]
    neighbours: Tensor  # [beam, any]: itself, and those around it
    freedom: float  # the independent values in all beams and groups together


@lru_cache(16)
@torch.inference_mode(False)
def scan_of(geometry: Geometry, device: torch.device) -> Scan:
    """A uniform array has orthogonal beams, which part into columns and rows."""
    array = geometry.detached().manifold(device).centred()
    if array.shape is None:
        steps = array.grid(COARSE)
        matrix = array.beams(steps).transpose(0, 1).flatten(0, 1).conj().resolve_conj()
        towards = array.direction(steps)[0]
        nearest = torch.cdist(towards, towards).topk(min(NEIGHBOURS, len(steps)), largest=False)
        freedom = squared_norm(matrix.flatten()).square() / squared_norm((matrix.mH @ matrix).flatten())
        return Scan(steps, array.cell / COARSE, (matrix,), nearest.indices, float(freedom))
    counts = [torch.arange(size, device=device) for size in array.shape]
    across, up = (2 * math.pi * torch.fft.fftfreq(len(n), dtype=torch.float64, device=device) for n in counts)
    matrices = tuple(phasor(-grid[:, None] * n) for grid, n in zip((across, up), counts, strict=True))
    column, row = ((n[:, None] + n[:3] - len(n[:3]) // 2) % len(n) for n in counts)
    neighbours = (row[:, None, :, None] * len(column) + column[:, None]).flatten(2).flatten(0, 1)
    return Scan(torch.cartesian_prod(up, across).flip(1), array.cell, matrices, neighbours, len(neighbours))
