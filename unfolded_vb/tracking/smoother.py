"""What later frames tell of earlier ones.

The filter's mixing cannot be undone, and smoothers that try can end up less sure than the filter. So this one
finds the likeliest history that ends in each mode, as Viterbi's algorithm does, and smooths each one exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from unfolded_vb.tracking.belief import Belief
from unfolded_vb.tracking.motion import transition


@dataclass
class Step:
    """One frame of one path."""

    belief: Belief  # filtered
    seconds: float  # since the step before
    measured: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None  # the arguments of `Belief.updated`
    phase: tuple[float, float, float] | None = None  # and those of `Belief.with_phase`
    distance: np.ndarray | None = None  # by the wavefront, and its standard deviation; it is not filtered


def smoothed(steps: Sequence[Step]) -> list[Belief]:
    """The belief at each step, given all of them."""
    belief, forward = steps[0].belief, []
    each = belief.modes
    modes = np.r_[each, each]
    for step in steps[1:]:
        # A mode goes on from its own history, or branches off the best one.
        parents = np.r_[each, np.full(len(each), belief.weight.argmax())]
        chance = belief.weight[parents] * transition(step.seconds)[2][parents, modes]
        later = replace(belief[parents].followed(modes, step.seconds), weight=chance)
        shift, locked = np.zeros(len(modes)), np.ones(len(modes), bool)
        if step.measured:
            later = later.updated(*step.measured)
        if step.phase:
            later, shift, locked = later.with_phase(*step.phase)
        best = each + len(each) * later.weight.reshape(2, -1).argmax(0)
        forward.append((belief, step.seconds, parents[best], shift[best], locked[best]))
        belief = replace(later[best], weight=later.weight[best] / later.weight[best].sum())
    beliefs = [belief]
    for belief, seconds, parents, shift, locked in reversed(forward):
        at = beliefs[-1].modes
        beliefs.append(belief[parents[at]].smoothed(beliefs[-1], seconds, shift[at], locked[at]))
    return beliefs[::-1]
