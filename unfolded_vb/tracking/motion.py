"""How a path may move between frames, and how well frames may measure it. Each pair of the two is a mode.

A path's state is its length beyond the reference path's, its azimuth and its elevation, each with two
derivatives; and the phase, as the length that it has gained since its phase was last measured.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

LENGTH, GROWTH, ACCELERATION, AZIMUTH, ELEVATION, PHASE, SIZE = 0, 1, 2, 3, 6, 9, 10
MEASURED = [LENGTH, GROWTH, AZIMUTH, ELEVATION]


class Motion(NamedTuple):
    speed: float  # m/s, rms, before it is measured
    acceleration: float  # m/s², likewise
    jerk: float  # m²/s⁵, the density of white jerk
    shaking: float  # m²/s³, that of white acceleration
    distance: float  # m, which turns these into angles
    prior: float


class Quality(NamedTuple):
    inflation: float  # of the variances that the receiver reports
    blur: float  # a further error, in resolution cells
    coherent: bool  # the phase follows the length
    prior: float


MOTIONS = (
    Motion(0.03, 0.01, 1e-4, 0, 30, 0.25),  # at rest
    Motion(30, 3, 3e-2, 0, 30, 0.35),  # on a straight line, far away; and then ever nearer, or turning harder
    Motion(30, 10, 1, 0, 30, 0.14),
    Motion(30, 10, 30, 0, 30, 0.03),
    Motion(30, 30, 3e3, 0, 30, 0.02),
    Motion(30, 3, 1, 10, 30, 0.06),  # on a rough road
    Motion(1, 1, 1, 1, 3, 0.1),  # a person in a room
    Motion(30, 30, 3e3, 1e4, 30, 0.05),  # a sudden change of course
)
QUALITIES = (
    Quality(1, 0, True, 0.6),
    Quality(1, 0, False, 0.15),  # a scatterer whose own phase changes
    Quality(10, 0, True, 0.1),  # a path that a neighbour or the radio disturbs
    Quality(10, 0.1, False, 0.15),  # several rays in one cell
)
# Seconds for which a mode lasts.
MODE_TIME = 2.0
# Whatever the mode: the most by which a speed changes from one frame to the next, in m/s rms.
MAX_CHANGE = 10.0

# Each of these is [mode].
_speed, _acceleration, _jerk, _shaking, _distance, _motion_prior = np.repeat(MOTIONS, len(QUALITIES), 0).T
INFLATION, BLUR, COHERENT, _quality_prior = np.tile(QUALITIES, (len(MOTIONS), 1)).T
PRIOR = _motion_prior * _quality_prior


def first_variances() -> np.ndarray:
    """[mode, state], before a path's first measurement. Lengths and angles may be anything."""
    line = np.stack([np.zeros_like(_speed), _speed**2, _acceleration**2], 1)
    angle = line / _distance[:, None] ** 2 + [np.pi**2, 0, 0]
    return np.concatenate([line + np.array([1e6, 0, 0]), angle, angle, np.ones_like(line[:, :1])], 1)


@lru_cache(128)
def transition(step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Over `step` seconds: the state's matrix, its noise [mode, state, state], and P(mode to mode)."""
    block = np.array([[1, step, step**2 / 2], [0, 1, step], [0, 0, 1]])
    matrix = np.eye(SIZE)
    matrix[:PHASE, :PHASE] = np.kron(np.eye(3), block)
    matrix[PHASE, GROWTH:AZIMUTH] = block[LENGTH, GROWTH:]

    line = _jerk[:, None, None] * _integrated(step, 2) + _shaking[:, None, None] * _integrated(step, 1)
    line *= (MAX_CHANGE**2 / line[:, GROWTH, GROWTH].clip(MAX_CHANGE**2))[:, None, None]
    noise = np.zeros((len(PRIOR), SIZE, SIZE))
    for first, scale in ((LENGTH, np.ones(1)), (AZIMUTH, _distance), (ELEVATION, _distance)):
        noise[:, first : first + 3, first : first + 3] = line / scale[:, None, None] ** 2
    noise[:, PHASE] = noise[:, LENGTH]
    noise[:, :, PHASE] = noise[:, :, LENGTH]

    stays = np.exp(-step / MODE_TIME)
    return matrix, noise, stays * np.eye(len(PRIOR)) + (1 - stays) * PRIOR


def _integrated(step: float, order: int) -> np.ndarray:
    """[3, 3]: the covariance of a value and two derivatives, if derivative `order` walks at unit rate."""
    times = np.arange(order, -1, -1)
    power, factorial = times[:, None] + times + 1, np.maximum(times, 1)
    return np.pad(step**power / (power * np.outer(factorial, factorial)), (0, 2 - order))
