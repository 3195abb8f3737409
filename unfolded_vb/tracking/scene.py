"""All paths of one transmitter: the static scene, and the targets that move in it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.geometry import SPEED_OF_LIGHT
from unfolded_vb.sensing.estimate import Estimate
from unfolded_vb.tracking.association import ROUGHLY, assign, blending, find_pivot, turned_round, unresolved
from unfolded_vb.tracking.belief import Belief
from unfolded_vb.tracking.bodies import with_bodies_joined
from unfolded_vb.tracking.ends import Ends
from unfolded_vb.tracking.motion import GROWTH, LENGTH
from unfolded_vb.tracking.path import CONFIRMING_HITS, MOST_MISSES, Path
from unfolded_vb.tracking.sighting import Sighting, centre_frequency
from unfolded_vb.tracking.smoother import smoothed
from unfolded_vb.tracking.verdict import moving

# A target that has rested for so many seconds is part of the static scene, until it moves again.
REST = 2.0
# Unless it is found again, a target is listed for only so many frames after it was last seen.
COASTING = 2
# A path may be turning round, so a frame without sure motion undoes only this much of one with it.
TURNING_FRAME = 0.5
# An obstructed direct path still has this share of the amplitude.
DIRECT_SHARE = 0.1
# A path that stands in for the reference is taken to be static to within this many m/s.
STILLNESS = 1e-3


@dataclass(frozen=True)
class Moment:
    """What it takes to list the targets of a frame."""

    time: float  # the frame's start
    ends: Ends
    wavelength: float
    reference: np.ndarray  # the reference path's `Ends.static_velocity`


class Scene:
    """Lengths, their growth and phases count from the reference path, which shares a frame's offsets."""

    def __init__(self, min_speed: float) -> None:
        self.min_speed = min_speed
        self.paths: list[Path] = []
        self.reference: Path | None = None
        self.moments: list[Moment] = []  # of the frames that are not yet listed
        self.clock: float | None = None  # the time of the beliefs
        self.cell: np.ndarray | None = None  # the latest frame's resolution
        self.doubts: set[str] = set()  # keys of the tracker's warnings
        self.ends: Ends | None = None
        self._ended: list[tuple[Path, int]] = []  # lost targets, and how many `moments` they lived to see
        self._frequency: float | None = None
        self._origin = np.zeros(4)  # the reference path's length after the direct path, if it is another
        self._unmatched, self._matched = (
            0,
            0.0,
        )  # frames in a row without a pivot, and the time of the last one

    def add(self, frame: Frames, estimate: Estimate, time: float) -> None:
        """Take in one frame of one of the transmitter's streams."""
        if self._frequency is None and estimate.num_paths:
            self._frequency = centre_frequency(frame)
        ends = Ends.of(frame, self.ends)
        sighting = with_bodies_joined(Sighting.of(frame, estimate, self._frequency or 0.0, ends))
        if (
            frame.ue_velocity is None
            and self.ends
            and np.linalg.norm(ends.ue_position - self.ends.ue_position) > 0
        ):
            self.doubts.add("unstated")
        if ends.speed and len(sighting) and np.isnan(ends.ue_position.sum() + sighting.value[-1, 2:].sum()):
            self.doubts.add("unlocated")
        self.ends, self.cell = ends, sighting.cell
        before = time if self.clock is None else self.clock
        self.clock = max(time + sighting.middle, before)
        for path in self.paths:
            path.predict(self.clock - before)
        if len(sighting) and (pivot := self._pivot(sighting, time)):
            self._matched = time
            self._measure(sighting, *pivot, ends)
        moment = Moment(time, ends, frame.geometry.wavelength, self._reference_velocity(ends))
        self.moments.append(moment)
        self._judge(moment, sighting.cell)
        self._end(
            [path for path in self.paths if path.lost and path is not self.reference], len(self.moments)
        )

    def release(self, count: int) -> Iterator[tuple[Path, dict[int, dict[str, np.ndarray]]]]:
        """The targets of the oldest `count` frames, each with its rows by frame. Those frames are let go."""
        total = len(self.moments)
        for path, end in [*self._ended, *((path, total) for path in self.paths)]:
            if path.moved + REST < self.moments[0].time:
                continue
            beliefs, seen = smoothed(path.steps[-end:]), end - path.misses
            coasting = end == total and not path.lost and (path.hidden or path.misses <= COASTING)
            frames = range(end - len(beliefs), min(end if coasting else seen, count))
            rows = {
                frame: _row(path, belief, step.distance, self.moments[frame])
                for frame, belief, step in zip(frames, beliefs, path.steps[-end:], strict=False)
                if self.moments[frame].time <= path.moved + REST
            }
            if rows:
                yield path, rows
        del self.moments[:count]
        self._ended = [(path, end - count) for path, end in self._ended if end > count]
        for path in self.paths:
            del path.steps[: -max(len(self.moments), 1)]

    def _pivot(self, sighting: Sighting, time: float) -> tuple[Path, int] | None:
        """A known path that the frame shows, and its index there. If there is none for long, start anew."""
        if self.reference is not None:
            self.reference.value[:2], self.reference.variance[:2] = self._origin[:2], 0
            if sighting.synchronised and not self._origin[LENGTH]:
                self._unmatched = 0
                return self.reference, sighting.still
            static = [x for x in self.paths if x.confirmed and x.moved == -np.inf and x is not self.reference]
            static = [x for x in static if not x.variance[0] > (ROUGHLY * sighting.cell[0]) ** 2]
            trusted = [self.reference, *sorted(static, key=lambda path: -path.share)]
            pivot = find_pivot(sighting, self.paths, trusted)
            self._unmatched = 0 if pivot else self._unmatched + 1
            patient = (
                self._unmatched <= min(self.reference.hits - 1, MOST_MISSES) and time < self._matched + REST
            )
            if pivot or patient:
                return pivot
            if self.reference.confirmed:
                self.doubts.add("restarted")
        self._end(self.paths, len(self.moments) + 1)
        self._origin[0], self._unmatched = np.nan_to_num(sighting.value[sighting.still, 0]), 0
        self.reference = Path(sighting.value[sighting.still])
        self.paths = [self.reference]
        return self.reference, sighting.still

    def _measure(self, sighting: Sighting, pivot: Path, index: int, ends: Ends) -> None:
        """Take the frame's offsets out through the `pivot`, and update, miss or begin each path."""
        base, doubt, phase, phase_doubt = self._origin[:2], np.zeros(2), 0.0, 0.0
        own = sighting.value[index].copy(), sighting.variance[index].copy()
        if pivot is self.reference:
            own[0][:2] = base + 0 * own[0][:2]
        else:  # The frame tells nothing of its length. That it is static tells of the growth.
            static = ends.static_velocity(pivot.value[None], pivot.variance[None])[:, 0]
            reference = self._reference_velocity(ends)
            own[0][:2] = np.nan, reference[0] - static[0]
            own[1][1] = static[1] + (static[2] + reference[2]) ** 2 + STILLNESS**2
        pivot.update(*own, sighting.cell)
        if pivot is not self.reference:
            base, doubt, (phase, phase_doubt) = pivot.value[:2], pivot.variance[:2], pivot.expected_phase()
        tied = replace(
            sighting,
            value=sighting.value + np.r_[base - sighting.value[index, :2], 0, 0],
            variance=sighting.variance + np.r_[doubt + sighting.variance[index, :2], 0, 0],
            phase=sighting.phase - sighting.phase[index] + phase,
            phase_variance=sighting.phase_variance + sighting.phase_variance[index] + phase_doubt,
        )

        rest = np.delete(np.arange(len(tied)), index)
        others = [path for path in self.paths if path is not pivot and path is not self.reference]
        found = assign(others, tied.value[rest], tied.variance[rest], tied.share[rest], tied.cell)
        pairs = {path: int(rest[i]) for path, i in found.items()}
        # The frame of a turn may show both directions, and so have begun a path that is no other target.
        free = np.setdiff1d(rest, [i for path, i in pairs.items() if path.hits > 1]).tolist()
        turned = turned_round([x for x in others if x not in pairs], tied.value, free, tied.share, tied.cell)
        pairs = {path: i for path, i in pairs.items() if i not in turned.values()} | turned
        missed = [path for path in others if path.confirmed and path not in pairs]
        for i in np.setdiff1d(rest, list(pairs.values())):
            # Where paths cross, a frame shows one that is neither of them.
            if not any(unresolved(path, tied.value[i], tied.cell) for path in missed):
                self.paths.append(Path(tied.value[i]))
                pairs[self.paths[-1]] = i
        for path, i in pairs.items():
            hidden = [x for x in missed if unresolved(x, tied.value[i], tied.cell)]
            blur, turn = blending(path, hidden)
            path.update(tied.value[i], tied.variance[i] + blur, tied.cell)
            path.update_phase(
                tied.phase[i], tied.phase_variance[i] + (turn * tied.wavelength) ** 2, tied.wavelength
            )
            if not hidden or not path.share:
                path.saw(tied, i)
        for path in missed:
            path.hidden = any(unresolved(path, x, tied.cell) for x in tied.value) and path.moved > -np.inf
        pivot.saw(tied, index)

    def _reference_velocity(self, ends: Ends) -> np.ndarray:
        if self.reference is None:
            return np.zeros(3)
        value, variance = self.reference.value[2:], self.reference.variance[2:] + self.reference.pointing
        return ends.static_velocity(np.r_[self._origin[:2], value][None], np.r_[0, 0, variance][None])[:, 0]

    def _judge(self, moment: Moment, cell: np.ndarray) -> None:
        seen = [path for path in self.paths if not path.misses and path is not self.reference]
        # Nothing arrives before the direct path. What seems to is the radio's own doing.
        strong = [x.value[LENGTH] for x in self.paths if x.confirmed and x.share > DIRECT_SHARE]
        earliest = min(0, *strong, self._origin[LENGTH]) - cell[LENGTH]
        verdicts = moving(seen, moment.ends, moment.reference, self.min_speed)
        for path, moves in zip(seen, verdicts, strict=True):
            moves = moves and not path.value[LENGTH] < earliest
            path.moving_run = max(path.moving_run + (1 if moves else -TURNING_FRAME), 0)
            if moves and path.moving_run >= CONFIRMING_HITS:
                path.moving_run = CONFIRMING_HITS
                path.moved = moment.time

    def _end(self, paths: list[Path], lived: int) -> None:
        self._ended += [(path, lived) for path in paths if path.moved > -np.inf]
        self.paths = [path for path in self.paths if path not in paths]


def _row(path: Path, belief: Belief, distance: np.ndarray | None, moment: Moment) -> dict[str, np.ndarray]:
    """A target in one frame."""
    value, std = (np.where(path.shown, x, np.nan) for x in belief.interval())
    reference, spread, bound = moment.reference
    velocity = reference - value[GROWTH]
    # A reference path that left in an unknown direction has any velocity up to the transmitter's speed.
    unknown = bound**2 / 3 * (bound >= moment.ends.speed)
    std = np.sqrt(std**2 + np.r_[0, spread + unknown + moment.ends.shaking(value), path.pointing])
    velocity_std = std[GROWTH]
    angles, spread = (x[0] for x in moment.ends.turned(value[None, 2:], std[None, 2:] ** 2, back=True))
    value[2:], std[2:] = angles, np.sqrt(spread)
    ends, length = moment.ends, np.r_[value[LENGTH], std[LENGTH]]
    if distance is not None and np.isnan(ends.ue_position).any():  # it places a path as a radar's delay would
        ends, length = replace(ends, ue_position=ends.bs_position), 2 * distance
    position, covariance = ends.region(
        *(np.r_[x[2:], own / SPEED_OF_LIGHT] for x, own in zip((value, std), length, strict=True))
    )
    return {
        "delay": value[0] / SPEED_OF_LIGHT,
        "delay_std": std[0] / SPEED_OF_LIGHT,
        "azimuth": (value[2] + np.pi) % (2 * np.pi) - np.pi,
        "azimuth_std": std[2],
        "elevation": value[3],
        "elevation_std": std[3],
        "velocity": velocity,
        "velocity_std": velocity_std,
        "doppler": velocity / moment.wavelength,
        "doppler_std": velocity_std / moment.wavelength,
        "position": position,
        "position_covariance": covariance,
    }
