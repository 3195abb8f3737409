"""Between an array's own axes and the global ones, as in TR 38.901, section 7.1."""

import torch
from torch import Tensor


def rotation(orientation: Tensor) -> Tensor:
    """[..., 3, 3], whose columns are the array's axes: R_z(bearing) R_y(downtilt) R_x(slant), eq. 7.1-4.

    A bearing of π/2 turns the array to face +y, and a positive downtilt lowers its broadside.
    """
    matrix = torch.eye(3, dtype=orientation.dtype, device=orientation.device)
    for axis, angle in zip(matrix.flip(0), orientation[..., None, None].unbind(-3), strict=True):
        along = axis.outer(axis)
        across = torch.linalg.cross(torch.eye(3).to(axis), axis[None])
        matrix = matrix @ (along + angle.cos() * (torch.eye(3).to(axis) - along) + angle.sin() * across)
    return matrix


def to_global(vectors: Tensor, orientation: Tensor | None) -> Tensor:
    """`vectors` [..., any, 3] in the axes of an array with this `orientation` [..., 3], which may be None."""
    return vectors if orientation is None else vectors @ rotation(orientation).mT


def to_array(vectors: Tensor, orientation: Tensor | None) -> Tensor:
    """The inverse of `to_global`."""
    return vectors if orientation is None else vectors @ rotation(orientation)


def angles_of(towards: Tensor) -> Tensor:
    """Azimuth and elevation [..., 2] of vectors [..., 3]."""
    x, y, z = towards.unbind(-1)
    return torch.stack([y.atan2(x), z.atan2(x.hypot(y))], -1)
