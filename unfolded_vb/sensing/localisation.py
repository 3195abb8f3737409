"""Bistatic localisation: a direction at the array and an excess delay fix a point."""

import torch
from torch import Tensor

from unfolded_vb.ofdm.geometry import SPEED_OF_LIGHT
from unfolded_vb.ofdm.manifold import direction


def locate(azimuth: Tensor, elevation: Tensor, delay: Tensor, ue: Tensor, bs: Tensor) -> Tensor:
    """Scatterer positions [frame, path, 3], for single bounces from `ue` to `bs` [frame, 3].

    The scatterer lies on the ray u from the array, at the range r = (s² − d²) / (2 (s − u·b)), where b is the
    baseline, d its length and s = d + c·delay. A path with no positive excess delay has no such point: NaN.
    """
    # NaN stays out of the arithmetic, where it would reach the other paths' gradients.
    known = (delay > 0) & azimuth.isfinite() & elevation.isfinite()
    ray, baseline = direction(azimuth.where(known, 0.0), elevation.where(known, 0.0)), (ue - bs)[:, None]
    distance = baseline.norm(dim=-1)
    length = distance + torch.where(known, SPEED_OF_LIGHT * delay, 1.0)
    reach = (length.square() - distance.square()) / (2 * (length - (ray * baseline).sum(-1)))
    return torch.where(known[..., None], bs[:, None] + reach[..., None] * ray, torch.nan)
