"""The errors of an estimate's offsets and paths, beside the deviations that it reports."""

import torch
from torch import Tensor

from unfolded_vb import Estimate, Scenario, Truth
from unfolded_vb.evaluation.matching import match_paths, matched

Z95 = 1.959964


def errors(estimate: Estimate, truth: Truth, scenario: Scenario) -> dict[str, tuple[Tensor, Tensor]]:
    """Each quantity's errors and reported standard deviations. A missed path makes its error NaN."""
    index = match_paths(estimate, truth, scenario.geometry)
    found = {
        key: (getattr(estimate, key) - getattr(truth, key), getattr(estimate, f"{key}_std"))
        for key in ("timing_offset", "cfo")
    }
    for key in ("azimuth", "elevation", "delay", "doppler"):
        value, std = (matched(getattr(estimate, name), index) for name in (key, f"{key}_std"))
        first = int(key == "delay")  # the direct path's delay is 0 by convention
        found[key] = (value - getattr(truth, key))[:, first:], std[:, first:]
    found["velocity"] = tuple(x * scenario.geometry.wavelength for x in found["doppler"])
    distance = (matched(estimate.position, index) - truth.position).norm(dim=2)[:, 1:]
    return found | {"position": (distance, torch.full_like(distance, torch.nan))}
