"""An antenna array as a map from a direction to the phase at each antenna.

A direction is two `steps`. On a flat array they are direction cosines in its plane, scaled so that they
multiply the antennas' `indices`; on a uniform one these are its columns and rows. The antennas of a `group`
share a path's gain: a calibrated array is one group, and an unknown one has a group for each antenna.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from unfolded_vb.ofdm.tensors import cached_property, diagonalised, phasor, wrap

# Antennas within this many wavelengths of a line or a plane, rms, lie on it: under 0.4° of phase.
FLAT = 1e-3
# Steps per unit of direction cosine, off a uniform grid: no two real directions are then π apart.
PER_COSINE = math.pi / 2


def direction(azimuth: Tensor, elevation: Tensor) -> Tensor:
    """Unit vectors [..., 3]. Azimuth turns from +x towards +y, and elevation rises towards +z."""
    return torch.stack(
        [elevation.cos() * azimuth.cos(), elevation.cos() * azimuth.sin(), elevation.sin()], -1
    )


@dataclass(frozen=True)
class Manifold:
    """A flat array, or a line, or one of which nothing is known."""

    indices: Tensor  # [2, antenna]
    basis: Tensor  # [3, 3]: the unit vectors along both indices, and to the side that the array faces
    per_cosine: Tensor  # [2]
    group: Tensor  # [antenna], from 0 for antenna 0
    shape: tuple[int, int] | None = None  # (N_H, N_V), if it is uniform and one group

    @classmethod
    def uniform(cls, shape: tuple[int, int], per_cosine: Tensor) -> "Manifold":
        """Columns along y and rows along z, the column running fastest."""
        antenna = torch.arange(shape[0] * shape[1], device=per_cosine.device)
        indices = torch.stack([antenna % shape[0], antenna // shape[0]]).to(per_cosine)
        return cls(
            indices,
            torch.eye(3, device=antenna.device).roll(-1, 0).to(per_cosine),
            per_cosine,
            0 * antenna,
            shape,
        )

    @classmethod
    def at(cls, positions: Tensor, group: Tensor) -> "Manifold":
        """Antennas at `positions` [antenna, 3], in wavelengths."""
        member = torch.nn.functional.one_hot(group).to(positions)
        positions = positions - member @ (member.T @ positions / member.sum(0)[:, None])
        variance, axes = diagonalised(positions.T @ positions / len(positions))
        rank, per_cosine = int((variance > FLAT**2).sum()), positions.new_full((2,), PER_COSINE)
        if rank == 3:
            return Solid(2 * math.pi * positions.T, axes.T.flip(0), per_cosine, group)
        basis = _basis(axes.T, rank)
        indices = basis[:2] @ positions.T
        indices = indices * (indices.square().mean(1, keepdim=True) > FLAT**2)
        return cls(2 * math.pi / PER_COSINE * indices, basis, per_cosine, group)

    @cached_property
    def members(self) -> Tensor:
        """[group, antenna]: 1 or 0."""
        return torch.nn.functional.one_hot(self.group).T.to(self.indices)

    @property
    def num_groups(self) -> int:
        return len(self.members)

    @property
    def flat(self) -> bool:
        return len(self.indices) == 2

    @property
    def linear_indices(self) -> Tensor:
        """[antenna, 2]: the phase slopes over the array that would only turn every direction alike."""
        return self.indices.T

    @cached_property
    def squares(self) -> Tensor:
        """[2, antenna]: the typical square of the `slopes`."""
        return self.indices.square()

    @cached_property
    def spread(self) -> Tensor:
        return self.squares.mean(1)

    def centred(self, middle: Tensor | None = None) -> Self:
        middle = self.indices.mean(1) if middle is None else middle
        return replace(self, indices=self.indices - middle[:, None])

    def phase(self, steps: Tensor) -> Tensor:
        """[..., antenna] for `steps` [..., 2]."""
        return self.coordinates(steps) @ self.indices

    def coordinates(self, steps: Tensor) -> Tensor:
        """What the `indices` multiply."""
        return steps

    def slopes(self, steps: Tensor, of: Tensor | None = None) -> Tensor:
        """The `phase`'s derivatives [..., 2, antenna]; or others, from those `of` [..., coordinate, any]."""
        return self.indices if of is None else of

    def steps(self, direction: Tensor) -> Tensor:
        """[..., 2] for unit vectors [..., 3]."""
        return direction @ self.basis[:2].T * self.per_cosine

    def direction(self, steps: Tensor) -> tuple[Tensor, Tensor]:
        """The vectors [..., 3], and their derivatives [..., 2, 3]. Past endfire they stay in the plane."""
        cosines = wrap(steps) / self.per_cosine
        ahead = (1 - cosines.square().sum(-1, keepdim=True)).clamp_min(1e-24).sqrt()
        slope = (self.basis[:2] - (cosines / ahead)[..., None] * self.basis[2]) / self.per_cosine[:, None]
        return torch.cat([cosines, ahead], -1) @ self.basis, slope

    def spanned(self, antennas: Tensor) -> Tensor:
        """[frame, 2]: whether the live `antennas` [frame, antenna] of any group differ along each index."""
        live = (antennas[:, None] * self.members > 0)[:, :, None]
        high, low = (torch.where(live, x, -torch.inf).amax(3) for x in (self.indices, -self.indices))
        return (high + low > 1e-6).any(1)

    def names_angles(self, spanned: Tensor) -> Tensor:
        """[..., 2]: whether the `spanned` steps give an azimuth, and an elevation."""
        upright = self.basis[1, 2] > 1 - 1e-9
        return spanned & (upright | spanned.all(-1, keepdim=True))

    @cached_property
    def cell(self) -> Tensor:
        """[2]: the resolution, in steps."""
        if self.shape is not None:
            return 2 * math.pi / self.indices.new_tensor(self.shape)
        return 2 * math.pi / (12 * self.spread + 1).sqrt()

    def grid(self, per_cell: float) -> Tensor:
        """Steps [beam, 2] that cover all real directions, so many to a `cell`."""
        pitch = (self.cell / per_cell).clamp_max(self.per_cosine / 2)
        counts = ((self.per_cosine / pitch).ceil() * (self.spread > 0)).tolist()
        grid = torch.cartesian_prod(*(torch.arange(-n, n + 1, device=pitch.device) for n in counts)) * pitch
        return grid[((grid.abs() - pitch / 2).clamp_min(0) / self.per_cosine).square().sum(1) < 1]

    def beams(self, steps: Tensor) -> Tensor:
        """Each group's part of the steering vectors, [..., group, antenna]."""
        return phasor(self.phase(steps))[..., None, :] * self.members


@dataclass(frozen=True)
class Solid(Manifold):
    """An array with depth. Its `indices` are three coordinates, and its steps azimuth and elevation."""

    @property
    def linear_indices(self) -> Tensor:
        return torch.zeros_like(self.indices[:2].T)

    @cached_property
    def squares(self) -> Tensor:
        squares = self.indices.square()
        return (squares.sum(0) / squares.mean(1).sum() * squares.mean(1).max()).expand(2, -1)

    def coordinates(self, steps: Tensor) -> Tensor:
        return direction(*steps.unbind(-1))

    def slopes(self, steps: Tensor, of: Tensor | None = None) -> Tensor:
        return self.direction(steps)[1] @ (self.indices if of is None else of)

    def steps(self, direction: Tensor) -> Tensor:
        x, y, z = direction.unbind(-1)
        return torch.stack([y.atan2(x), z.clamp(-1, 1).asin()], -1)

    def direction(self, steps: Tensor) -> tuple[Tensor, Tensor]:
        azimuth, elevation = steps.unbind(-1)
        sideways = direction(azimuth + math.pi / 2, 0 * elevation) * elevation.cos()[..., None]
        upwards = direction(azimuth, elevation + math.pi / 2)
        return direction(azimuth, elevation), torch.stack([sideways, upwards], -2)

    def spanned(self, antennas: Tensor) -> Tensor:
        return super().spanned(antennas).any(1, keepdim=True).expand(-1, 2)

    def names_angles(self, spanned: Tensor) -> Tensor:
        return spanned

    def grid(self, per_cell: float) -> Tensor:
        """A Fibonacci lattice on the sphere."""
        count = math.ceil(4 * math.pi / min(float(self.cell[0]) / per_cell, 0.7) ** 2)
        point = torch.arange(count, dtype=self.indices.dtype, device=self.indices.device)
        return torch.stack([wrap(point * math.pi * (3 - 5**0.5)), ((2 * point + 1) / count - 1).asin()], 1)


def _basis(axes: Tensor, rank: int) -> Tensor:
    """From the principal `axes` [3, 3] of a flat array, the thinnest first. The first index is level."""
    x, y, z = torch.eye(3, dtype=axes.dtype, device=axes.device)
    normal = axes[0] if rank == 2 else x
    if rank == 1 and abs(axes[2, 2]) < 1 - 1e-9:  # a line: level, or else the second index runs along it
        level = torch.linalg.cross(z, axes[2])
        normal = level if abs(axes[2, 2]) < 1e-6 else torch.linalg.cross(level, axes[2])
    leading = next(value for value in normal[[0, 2, 1]] / normal.norm() if abs(value) > 1e-6)
    normal = normal * leading.sign() / normal.norm()
    first = torch.linalg.cross(z, normal)
    first = first / first.norm() if first.norm() > 1e-6 else y
    return torch.stack([first, torch.linalg.cross(normal, first), normal])
