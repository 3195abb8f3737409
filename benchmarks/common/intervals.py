"""Differences between two receivers on the same frames, with 95% intervals from a paired bootstrap."""

from collections.abc import Callable

import numpy as np

from unfolded_vb.evaluation.summary import paired_interval


def decibels(values: np.ndarray) -> np.ndarray:
    """Of the mean over the last axis."""
    return 10 * np.log10(values.mean(-1))


def difference(ours: np.ndarray, theirs: np.ndarray, statistic: Callable = decibels) -> np.ndarray:
    """The difference in `statistic` of [case?, frame] values, averaged over the cases, and its interval."""
    ours, theirs = np.atleast_2d(ours, theirs)

    def gap(frames: np.ndarray, axis: int = -1) -> np.ndarray:
        # Cases share their scenes, so one draw of frames serves them all.
        return (statistic(ours[:, frames.astype(int)]) - statistic(theirs[:, frames.astype(int)])).mean(0)

    frames = np.arange(ours.shape[1])
    return np.array([gap(frames), *paired_interval(gap, frames)])


def interval(values: np.ndarray, digits: int = 2) -> str:
    return "{} [{}, {}]".format(*(f"{x:+.{digits}f}" for x in values))
