"""From the phase steps over an array to directions, and whether another direction would do as well."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_vb.ofdm.geometry import HORIZONTAL, Geometry, fine_beams
from unfolded_vb.ofdm.manifold import Manifold
from unfolded_vb.ofdm.tensors import phasor, root, squared_norm, wrap
from unfolded_vb.sensing.offsets import SIGNIFICANT
from unfolded_vb.sensing.paths import FittedPaths
from unfolded_vb.sensing.site import POINTING_TOLERANCE

# A lobe with this share of the main one's power is a grating lobe.
GRATING_LOBE = 0.97


@dataclass(frozen=True)
class Angles:
    """Azimuth and elevation, in the array's own axes."""

    values: Tensor  # [frame, path, 2], NaN for an angle that the array cannot name
    covariance: Tensor  # [frame, path, 2, 2], to first order
    chain: Tensor  # [frame, path, 2, 2]: their derivatives by the two phase steps

    @classmethod
    def of(cls, paths: FittedPaths, array: Manifold, shown: Tensor) -> "Angles":
        shown = shown[:, None, HORIZONTAL:]
        covariance = paths.covariance.diagonal(dim1=1, dim2=3).movedim(-1, 1)[..., HORIZONTAL:, HORIZONTAL:]
        if paths.shared is not None:
            covariance = covariance + torch.diag_embed(paths.shared[:, None, HORIZONTAL:])
        # Noise can push a direction past endfire; it is then reported at endfire, with a wide interval.
        towards, slope = array.direction(paths.frequency[..., HORIZONTAL:] * shown)
        x, y, z = towards.unbind(-1)
        level = (x.square() + y.square()).clamp_min(1e-24)
        sideways = torch.stack([-y, x, 0 * z], -1) / level[..., None]
        upwards = torch.stack([-x * z, -y * z, level], -1) * level.rsqrt()[..., None]
        chain = torch.stack([sideways, upwards], -2) @ slope.mT
        values = torch.stack([y.atan2(x), z.atan2(level.sqrt())], -1)
        return cls(values.where(array.names_angles(shown), torch.nan), chain @ covariance @ chain.mT, chain)

    def columns(self) -> dict[str, Tensor]:
        """The fields of an Estimate."""
        std = root(self.covariance.diagonal(dim1=-2, dim2=-1).clamp_max(math.pi**2))
        columns = (*self.values.unbind(-1), *std.where(self.values.isfinite(), torch.nan).unbind(-1))
        return dict(zip(("azimuth", "elevation", "azimuth_std", "elevation_std"), columns, strict=True))


def gain_at_origin(paths: FittedPaths, geometry: Geometry, array: Manifold) -> Tensor:
    """That of antenna 0's group, where the antennas' positions are zero."""
    gain = paths.gain if paths.signature is None else paths.gain * paths.signature[..., 0]
    if geometry.antenna_positions is None:
        return gain
    towards = array.direction(paths.frequency[..., HORIZONTAL:])[0]
    return gain * phasor(-2 * math.pi / geometry.wavelength * towards @ geometry.positions(gain.device)[0])


def points_at(array: Manifold, baseline: Tensor, paths: FittedPaths) -> Tensor:
    """[frame, path]: whether a path comes along the `baseline` [frame, 3], in the angles that are shown."""
    expected = array.steps(torch.nn.functional.normalize(baseline, dim=1))[:, None]
    std, seen = paths.variance[..., HORIZONTAL:].sqrt(), paths.frequency[..., HORIZONTAL:]
    if not array.flat:  # azimuth and elevation have two values for one direction
        seen = array.steps(array.direction(seen)[0])
    near = wrap(seen - expected).abs() <= SIGNIFICANT * std + POINTING_TOLERANCE * array.per_cosine
    return (near | (std == 0)).all(2)


@torch.no_grad()
def angle_aliased(paths: FittedPaths, geometry: Geometry) -> Tensor:
    """[frame]: whether another real direction, a grating lobe, has the steering vector of a path."""
    steps, shown = paths.frequency[..., None, HORIZONTAL:], paths.variance[..., None, HORIZONTAL:] > 0
    if (array := geometry.manifold(steps.device)).shape is not None:
        turns = steps.new_tensor([-1, 0, 1])
        shifts = torch.cartesian_prod(turns, turns)
        cosines = (wrap(steps) + 2 * math.pi * shifts) / array.per_cosine * shown
        other = shifts.any(1) & (shown | (shifts == 0)).all(3) & (cosines.square().sum(3) < 1 - 1e-6)
    else:
        grid, beams = fine_beams(geometry, steps.device)
        own, spread = (
            phasor(array.phase(steps[:, :, 0])).to(torch.complex64),
            array.indices.cov(correction=0).nan_to_num(),
        )
        lobes = []
        for vectors, place in zip(own, array.coordinates(steps), strict=True):
            power = squared_norm((vectors @ beams.flatten(0, 1).mH).unflatten(1, beams.shape[:2]))
            apart = place - array.coordinates(grid)
            high = power > GRATING_LOBE * power.amax(1, keepdim=True)
            lobes.append((high & (((apart @ spread) * apart).sum(2) > 1)).any(1, keepdim=True))
        other = torch.stack(lobes) & shown.any(3)
    return (other & paths.active[..., None]).flatten(1).any(1)
