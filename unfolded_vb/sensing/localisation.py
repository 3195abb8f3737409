"""Localisation: a direction at the array and an excess delay fix a point, and their errors an ellipsoid."""

import math

import torch
from torch import Tensor

from unfolded_vb.ofdm.geometry import SPEED_OF_LIGHT
from unfolded_vb.ofdm.manifold import direction
from unfolded_vb.ofdm.orientation import to_global

# A Gaussian in three dimensions lies within so many standard deviations of its mean 95% of the time.
RADIUS_95 = 2.7955


def locate(
    azimuth: Tensor,
    elevation: Tensor,
    delay: Tensor,
    ue: Tensor,
    bs: Tensor,
    orientation: Tensor | None = None,
) -> Tensor:
    """Scatterer positions [frame, path, 3], for single bounces from `ue` to `bs` [frame, 3].

    The scatterer lies on the ray u from the array, at the range r = (s² − d²) / (2 (s − u·b)), where b is the
    baseline, d its length and s = d + c·delay. A path with no positive excess delay has no such point: NaN.
    The angles are in the axes of an array with this `orientation` [frame, 3].
    """
    # NaN stays out of the arithmetic, where it would reach the other paths' gradients.
    known = (delay > 0) & azimuth.isfinite() & elevation.isfinite()
    ray = to_global(direction(azimuth.where(known, 0.0), elevation.where(known, 0.0)), orientation)
    baseline = (ue - bs)[:, None]
    distance = baseline.norm(dim=-1)
    length = distance + torch.where(known, SPEED_OF_LIGHT * delay, 1.0)
    reach = (length.square() - distance.square()) / (2 * (length - (ray * baseline).sum(-1)))
    return torch.where(known[..., None], bs[:, None] + reach[..., None] * ray, torch.nan)


def in_plane(azimuth: Tensor, elevation: Tensor) -> tuple[Tensor, Tensor]:
    """With 0 for the one angle that a linear array cannot see, which puts its paths into its own plane."""
    blind = azimuth.isnan() & elevation.isnan()
    return azimuth.where(blind | azimuth.isfinite(), 0.0), elevation.where(blind | elevation.isfinite(), 0.0)


@torch.no_grad()
def position_covariance(
    values: Tensor, covariance: Tensor, ue: Tensor, bs: Tensor, orientation: Tensor | None = None
) -> Tensor:
    """[frame, path, 3, 3] of where `locate` puts paths that are `in_plane`.

    A delay is often far surer than an angle, and the error then lies on a thin, curved shell, which a
    tangent's ellipsoid would miss. So this one is spanned by chords to the edge of the 95% region.
    Across a linear array's plane nothing is known, and the variance is that of any direction at that range.

    Args:
        values: [frame, path, 3]: azimuth, elevation and delay, with NaN for an angle that is not seen.
        covariance: [frame, path, 3, 3] of the `values`.
    """
    seen = values.isfinite()
    covariance = covariance.where(seen[..., None] & seen[..., None, :], 0.0)
    std = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(1e-100).sqrt()
    # The ridge lets values without an error, and those that are fully correlated, be factored.
    correlation = covariance / (std[..., None] * std[..., None, :]) + 1e-9 * torch.eye(3, device=std.device)
    # A step of more than a quarter turn would lead back towards where it began.
    reach = (RADIUS_95 * std).minimum(std.new_tensor([math.pi / 2, math.pi / 2, math.inf]))
    steps = torch.linalg.cholesky_ex(correlation).L.mT * reach[..., None, :]
    points = values[..., None, :] + torch.cat([0 * steps[..., :1, :], steps, -steps], -2)
    azimuth, elevation, delay = points.flatten(1, 2).unbind(-1)
    shortest = 1e-6 * values[..., 2].repeat_interleave(points.shape[2], 1)  # no path beats the direct one
    places = locate(*in_plane(azimuth, elevation), delay.maximum(shortest), ue, bs, orientation).view_as(
        points
    )
    chords = (places[..., 1:, :] - places[..., :1, :]) / (RADIUS_95 * math.sqrt(2))
    normal = to_global(torch.nn.functional.pad((~seen[..., :2]).to(std), (1, 0)), orientation)
    across = normal * (places[..., 0, :] - bs[:, None]).norm(dim=-1, keepdim=True) / math.sqrt(3)
    return chords.mT @ chords + across[..., None] * across[..., None, :]
