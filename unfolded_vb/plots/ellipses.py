"""The outlines of positions' 95% ellipsoids."""

import numpy as np

from unfolded_vb.sensing.localisation import RADIUS_95

POINTS = 49


def outline(position: np.ndarray, covariance: np.ndarray, plane: np.ndarray) -> np.ndarray:
    """[point, 3]: the ellipsoid's shadow on the plane through it that two unit vectors [2, 3] span."""
    variance, directions = np.linalg.eigh(np.nan_to_num(plane @ covariance @ plane.T))
    angle = np.linspace(0, 2 * np.pi, POINTS)
    circle = RADIUS_95 * np.stack([np.cos(angle), np.sin(angle)], 1)
    return position + (circle * np.sqrt(variance.clip(0))) @ directions.T @ plane
