"""An interacting-multiple-model Kalman filter, for the state and modes of `motion`."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from unfolded_vb.tracking.motion import (
    AZIMUTH,
    BLUR,
    COHERENT,
    INFLATION,
    MEASURED,
    PHASE,
    PRIOR,
    SIZE,
    first_variances,
    transition,
)

# A mode counts the whole turns of a phase only if half a turn is so many standard deviations of its
# prediction: it is then wrong once in 150,000 frames.
SURE_TURNS = 4.5
Z95, _HALVINGS = 1.959964, 12
_IS_AZIMUTH, _TINY = np.equal(MEASURED, AZIMUTH), 1e-300


@dataclass(frozen=True)
class Belief:
    """A mixture of Gaussians: while filtering, one for each mode."""

    weight: np.ndarray  # [mode]
    mean: np.ndarray  # [mode, state]
    covariance: np.ndarray  # [mode, state, state]
    modes: np.ndarray

    @classmethod
    def around(cls, value: np.ndarray) -> "Belief":
        """Knowing nothing yet of a path that is about to be measured at `value` [4]."""
        mean = np.zeros((len(PRIOR), SIZE))
        mean[:, MEASURED] = np.nan_to_num(value) * [1, 0, 1, 1]
        return cls(PRIOR, mean, first_variances()[:, None] * np.eye(SIZE), np.arange(len(PRIOR)))

    def __getitem__(self, index: np.ndarray) -> "Belief":
        return Belief(self.weight[index], self.mean[index], self.covariance[index], self.modes[index])

    def collapsed(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean [state] and covariance [state, state] over all modes."""
        whole = self.mixed(self.weight[:, None])
        return whole.mean[0], whole.covariance[0]

    def interval(self, states: list[int] = MEASURED) -> tuple[np.ndarray, np.ndarray]:
        """The mean of these `states`, and the std of a Gaussian with the same 95% interval.

        The true std would be that of the wildest mode, however unlikely.
        """
        mean, std = self.mean[:, states], np.sqrt(self.covariance[:, states, states].clip(_TINY))
        centre = self.weight @ mean
        offset = abs(mean - centre)
        low, high = np.log(Z95 * std[self.weight > 0].min(0)), np.log((offset + Z95 * std).max(0))
        for _ in range(_HALVINGS):
            half = np.exp((low + high) / 2)
            short = self.weight @ (ndtr((half - offset) / std) - ndtr((-half - offset) / std)) < 0.95
            low, high = np.where(short, np.log(half), low), np.where(short, high, np.log(half))
        return centre, np.exp((low + high) / 2) / Z95

    def mixed(self, joint: np.ndarray) -> "Belief":
        """The Gaussians of other modes, given the probabilities [mode, other] of each pair."""
        weight = joint.sum(0)
        share, centre = (joint / np.maximum(weight, _TINY)).T, self.weight @ self.mean
        offset = self.mean - centre
        second = self.covariance + offset[:, :, None] * offset[:, None]
        mean, second = share @ offset, (share @ second.reshape(len(second), -1)).reshape(-1, SIZE, SIZE)
        return Belief(weight, mean + centre, second - mean[:, :, None] * mean[:, None], np.arange(len(mean)))

    def predicted(self, step: float) -> "Belief":
        return self.mixed(self.weight[:, None] * transition(step)[2]).followed(self.modes, step)

    def followed(self, modes: np.ndarray, step: float) -> "Belief":
        """`step` seconds later, if each Gaussian moves in one of these `modes`."""
        matrix, noise, _ = transition(step)
        return Belief(
            self.weight, self.mean @ matrix.T, matrix @ self.covariance @ matrix.T + noise[modes], modes
        )

    def log_density(self, value: np.ndarray, variance: np.ndarray, cell: np.ndarray) -> np.ndarray:
        """[path], of measurements [path, 4] with these variances. NaN is what was not measured."""
        total = self.covariance[:, MEASURED, MEASURED] + self._noise(variance[:, None], cell)
        terms = _log_normal(difference(value[:, None], self.mean[:, MEASURED]), total)
        return np.logaddexp.reduce(np.nansum(terms, 2) + np.log(self.weight + _TINY), 1)

    def updated(self, value: np.ndarray, variance: np.ndarray, cell: np.ndarray) -> "Belief":
        """After one measurement [4]."""
        belief, noise = self, self._noise(variance, cell)
        for axis in np.flatnonzero(np.isfinite(value + variance)):
            innovation = difference(value, belief.mean[:, MEASURED])[:, axis]
            belief = belief._corrected(MEASURED[axis], innovation, noise[:, axis])
        return belief

    def with_phase(
        self, gained: float, variance: float, wavelength: float
    ) -> tuple["Belief", np.ndarray, np.ndarray]:
        """After measuring that the path has `gained` so much length, modulo a `wavelength`; NaN at first.

        Only a mode that predicts the phase well enough to count its whole turns learns from it. The state's
        phase then counts from this measurement.

        Returns:
            The belief; and for each mode, what that took off its phase, and whether it was locked.
        """
        noise = INFLATION[self.modes] * variance
        sure = SURE_TURNS**2 * (self.covariance[:, PHASE, PHASE] + noise) < (wavelength / 2) ** 2
        locked = sure & (COHERENT[self.modes] > 0) & np.isfinite(gained)
        free, gained = ~locked, np.nan_to_num(gained)
        shift = gained + wavelength * np.round((self.mean[:, PHASE] - gained) / wavelength)
        mean, covariance = self.mean.copy(), self.covariance.copy()
        mean[:, PHASE] = (mean[:, PHASE] - shift) * locked
        covariance[free, PHASE] = covariance[free, :, PHASE] = 0
        # This variance has the density of a uniform phase.
        covariance[free, PHASE, PHASE] = np.maximum(wavelength**2 / (2 * np.pi) - noise[free], 0)
        belief = replace(self, mean=mean, covariance=covariance)._corrected(PHASE, -mean[:, PHASE], noise)
        belief.covariance[free, PHASE, PHASE] = noise[free]
        return belief, shift, locked

    def smoothed(self, later: "Belief", step: float, shift: np.ndarray, locked: np.ndarray) -> "Belief":
        """Rauch–Tung–Striebel for each Gaussian, given the next frame's and what befell the phase there."""
        ahead = self.followed(later.modes, step)
        ahead.mean[:, PHASE] -= shift
        # The variances span twenty decades, so the system is solved as one of correlations.
        scale = 1 / np.sqrt(np.einsum("mii->mi", ahead.covariance).clip(_TINY))[..., None]
        scale[~locked, PHASE] = 0
        correlation = scale * ahead.covariance * scale.mT + 1e-12 * np.eye(SIZE)
        gain = (scale * np.linalg.solve(correlation, scale * transition(step)[0] @ self.covariance)).mT
        mean = self.mean + (gain @ (later.mean - ahead.mean)[..., None])[..., 0]
        covariance = self.covariance + gain @ (later.covariance - ahead.covariance) @ gain.mT
        return Belief(later.weight, mean, covariance, self.modes)

    def _noise(self, variance: np.ndarray, cell: np.ndarray) -> np.ndarray:
        return INFLATION[self.modes, None] * variance + (BLUR[self.modes, None] * cell) ** 2

    def _corrected(self, index: int, innovation: np.ndarray, noise: np.ndarray) -> "Belief":
        column = self.covariance[:, index]
        total = column[:, index] + noise
        gain = column / total[:, None]
        covariance = self.covariance - gain[:, :, None] * column[:, None]
        covariance[:, index] = covariance[:, :, index] = (
            gain * noise[:, None]
        )  # the same, without cancellation
        evidence = np.log(self.weight + _TINY) + _log_normal(innovation, total)
        weight = np.exp(evidence - evidence.max())
        return Belief(weight / weight.sum(), self.mean + gain * innovation[:, None], covariance, self.modes)


def difference(value: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Of measurements [..., 4], the short way round in azimuth."""
    gap = value - other
    return gap - _IS_AZIMUTH * 2 * np.pi * np.round(gap / (2 * np.pi))


def _log_normal(innovation: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return -0.5 * (innovation**2 / variance + np.log(2 * np.pi * variance))
