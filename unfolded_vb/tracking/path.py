"""One path through time: its filter, the recent past that a smoother needs, and its record."""

import numpy as np

from unfolded_vb.tracking.belief import Belief
from unfolded_vb.tracking.motion import GROWTH, MEASURED, PHASE
from unfolded_vb.tracking.sighting import Sighting
from unfolded_vb.tracking.smoother import Step

# A path that has been seen so often is believed in.
CONFIRMING_HITS = 3
# It outlives as many misses in a row as it has had hits, up to this.
MOST_MISSES = 32
# A frame in which a target is hidden counts as this much of a miss.
HIDDEN_MISS = 0.25


class Path:
    """A static path or a target. It takes a step in every frame from its first.

    Attributes:
        value, variance: [4], its present length, growth and angles; NaN for what no frame has shown.
        column: its number among the targets, once it has been listed as one.
        hidden: it is a target that was missed, in the cell of another path.
        moved: the last time at which it was sure to be moving.
    """

    def __init__(self, value: np.ndarray) -> None:
        self.steps = [Step(Belief.around(value), 0.0)]
        self.shown = np.zeros(4, bool)
        self.hits = self.misses = 0
        self.moving_run = self.last_growth = 0.0
        self.phase, self.gain, self.share, self.pointing = np.nan, 0j, 0.0, np.zeros(2)
        self.distance = np.nan
        self.column: int | None = None
        self.moved, self.hidden, self._absence = -np.inf, False, 0.0
        self.value, self.variance = value, 0 * value

    @property
    def belief(self) -> Belief:
        return self.steps[-1].belief

    @property
    def confirmed(self) -> bool:
        return self.hits >= CONFIRMING_HITS

    @property
    def lost(self) -> bool:
        return self._absence > min(self.hits, MOST_MISSES)

    def predict(self, seconds: float) -> None:
        self.steps.append(Step(self.belief.predicted(seconds), seconds))
        self.misses, self._absence = self.misses + 1, self._absence + (HIDDEN_MISS if self.hidden else 1)
        self.hidden = False
        self._summarise()

    def update(self, value: np.ndarray, variance: np.ndarray, cell: np.ndarray) -> None:
        step = self.steps[-1]
        step.belief, step.measured = self.belief.updated(value, variance, cell), (value, variance, cell)
        self.shown |= np.isfinite(value) | [False, self.hits > 0, False, False]
        self.hits, self.misses, self._absence = self.hits + 1, 0, 0.0
        self._summarise()

    def update_phase(self, phase: float, variance: float, wavelength: float) -> None:
        """Take in a phase, as a length. The first one only starts the count."""
        step = self.steps[-1]
        step.phase, self.phase = (phase - self.phase, variance, wavelength), phase
        step.belief = self.belief.with_phase(*step.phase)[0]
        self._summarise()

    def saw(self, sighting: Sighting, index: int) -> None:
        """Remember what is not filtered."""
        self.gain, self.pointing = sighting.gain[index], np.nan_to_num(sighting.pointing[index])
        self.share, self.last_growth = sighting.share[index], sighting.value[index, GROWTH]
        self.steps[-1].distance, self.distance = sighting.distance[index], float(sighting.distance[index, 0])

    def expected_phase(self) -> tuple[float, float]:
        """As a length, and its variance."""
        mean, covariance = self.belief.collapsed()
        return self.phase + mean[PHASE], covariance[PHASE, PHASE]

    def _summarise(self) -> None:
        mean, covariance = self.belief.collapsed()
        self.value, self.variance = np.where(
            self.shown, [mean[MEASURED], covariance[MEASURED, MEASURED]], np.nan
        )
