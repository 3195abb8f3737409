"""What later frames tell of earlier ones.

The filter's mixing cannot be undone, and smoothers that try can end up less sure than the filter. So this one
draws whole histories of modes, backwards from the filter's weights, and smooths each one exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from unfolded_vb.tracking.belief import Belief
from unfolded_vb.tracking.motion import transition

HISTORIES = 32


@dataclass
class Step:
    """One frame of one path."""

    belief: Belief  # filtered
    seconds: float  # since the step before
    measured: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None  # the arguments of `Belief.updated`
    phase: tuple[float, float, float] | None = None  # and those of `Belief.with_phase`


def smoothed(steps: Sequence[Step]) -> list[Belief]:
    """The belief at each step, given all of them."""
    if len(steps) == 1:
        return [steps[0].belief]
    first, *histories = _histories(steps)
    start, even = steps[0].belief, np.full(HISTORIES, 1 / HISTORIES)
    belief, forward = Belief(even, start.mean[first], start.covariance[first], first), []
    for step, modes in zip(steps[1:], histories, strict=True):
        later, shift, locked = belief.followed(modes, step.seconds), 0 * even, even > 0
        if step.measured:
            later = later.updated(*step.measured)
        if step.phase:
            later, shift, locked = later.with_phase(*step.phase)
        forward.append((belief, step.seconds, shift, locked))
        belief = later
    beliefs = [replace(belief, weight=even)]
    for belief, *onward in reversed(forward):
        beliefs.append(belief.smoothed(beliefs[-1], *onward))
    return beliefs[::-1]


def _histories(steps: Sequence[Step]) -> np.ndarray:
    """Modes [step, history]. The draws are stratified, and the same on every run."""
    rng, drawn, onward = np.random.default_rng(0), [], np.ones((HISTORIES, 1))
    for step in reversed(steps):
        total = (step.belief.weight * onward).cumsum(1)
        level = (rng.permutation(HISTORIES) + 0.5) / HISTORIES * total[:, -1]
        drawn.append((total < level[:, None]).sum(1))
        onward = transition(step.seconds)[2].T[drawn[-1]]
    return np.array(drawn[::-1])
