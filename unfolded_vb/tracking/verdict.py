"""Whether a path is surely not static: its length changes too fast for that, or its direction does."""

from collections.abc import Sequence

import numpy as np

from unfolded_vb.tracking.ends import Ends
from unfolded_vb.tracking.motion import AZIMUTH, ELEVATION, GROWTH, LENGTH, MEASURED
from unfolded_vb.tracking.path import Path

# Standard deviations: once in 16,000 frames by chance.
SURELY = 4.0
# Rays in one cell wander in angle as they fade. So many m/s across the line of sight are allowed for that.
WANDER = 1.0


def moving(paths: Sequence[Path], ends: Ends, reference: np.ndarray, min_speed: float) -> np.ndarray:
    """[path], given the `Ends.static_velocity` of the `reference` path."""
    if not paths:
        return np.zeros(0, bool)
    mean, std = np.array(
        [x.belief.interval([*MEASURED, AZIMUTH + 1, ELEVATION + 1]) for x in paths]
    ).swapaxes(0, 1)
    value = np.array([path.value for path in paths])
    variance = std[:, :4] ** 2 + [np.r_[0, 0, path.pointing] for path in paths]
    static, spread, bound = ends.static_velocity(value, variance)
    own = reference[0] - value[:, GROWTH] - static
    doubt = SURELY * np.sqrt(variance[:, GROWTH] + spread + reference[1])
    along = abs(own) > doubt + bound + reference[2] + min_speed

    # Static mirrors show an image of the transmitter, a path's whole length away, and just as fast.
    level = np.c_[np.cos(np.nan_to_num(value[:, 3])), np.ones(len(paths))]
    turning = (abs(mean[:, 4:]) - SURELY * std[:, 4:]).clip(0) * level * np.isfinite(value[:, 2:])
    whole = value[:, LENGTH] + np.nan_to_num(np.linalg.norm(ends.ue_position - ends.bs_position))
    radial = (abs(own + static) - doubt - reference[2]).clip(0, ends.speed)
    across = np.sqrt(ends.speed**2 - radial**2) + max(WANDER, min_speed)
    return along | (whole * np.linalg.norm(turning, axis=1) > across)
