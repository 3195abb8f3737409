"""Detection against false alarms: each listed path with its score, and the curve that a threshold traces."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vb.baselines.periodogram import periodogram
from unfolded_vb.evaluation.matching import match_paths
from unfolded_vb.evaluation.metrics import checked_fields, one_stream, path_fields
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.simulation.truth import Truth

# Which paths count, among the true and the listed ones alike.
KINDS = ("moving", "all")
# The periodogram lists its peaks down to this chance of a false alarm, which is where its curve ends.
BOLDEST = 0.9

# Of one frame: the number of true paths, the scores of those that were found, and those of false ones.
Listed = tuple[int, list[float], list[float]]


def _periodogram(frames: Frames, remove_clutter: bool) -> list[dict[str, Tensor]]:
    """The peaks of each stream, scored by how rarely noise gives as high a one."""
    streams = (frames.stream(index) for index in range(frames.num_streams or 1))
    found = (periodogram(own, BOLDEST, remove_clutter=remove_clutter) for own in streams)
    return [vars(x) | {"path_evidence": -x.false_alarm.clamp_min(1e-300).log()} for x in found]


# These stand beside the methods on a curve of detection, and have no other score.
DETECTORS: dict[str, Callable[[Frames], list[dict[str, Tensor]]]] = {
    "periodogram": partial(_periodogram, remove_clutter=False),
    "periodogram-clutter-removed": partial(_periodogram, remove_clutter=True),
}


def by_stream(estimate: Any, truth: Truth, frames: Frames) -> list[dict[str, Tensor]]:
    """A method's result as a detector gives its own; nothing if it lists no paths."""
    fields = checked_fields(estimate, truth, frames, ("moving", "path_evidence"))
    streams = range(frames.num_streams or 1) if "gain" in fields else ()
    return [one_stream(fields, truth, frames, index)[0] for index in streams]


def listed(streams: Sequence[Mapping[str, Tensor]], truth: Truth, frames: Frames) -> dict[str, list[Listed]]:
    """For each of the `KINDS`, what each frame lists in all its `streams`.

    Without `path_evidence` a path is scored by its power, and without `moving` it moves if its Doppler shift
    is over half a resolution cell.
    """
    geometry, result = frames.geometry, {}
    cell = 1 / (geometry.symbol_times[-1] + geometry.symbol_duration)
    for kind in KINDS if streams else ():
        rows: list[Listed] = [(0, [], []) for _ in range(len(frames))]
        for index, fields in enumerate(streams):
            true = truth.stream(index)
            table = SimpleNamespace(**path_fields(fields, true))
            score = fields.get("path_evidence", table.gain.abs().square()).nan_to_num()
            if kind == "moving":
                moving = fields.get("moving", table.doppler.abs() > cell / 2) > 0
                table.gain = table.gain.where(moving, torch.nan)
                true = replace(true, gain=true.gain.where(true.moving, torch.nan))
            partners = match_paths(table, true, geometry)
            found = (partners[..., None] == torch.arange(score.shape[1], device=score.device)).any(1)
            false, targets = table.gain.isfinite() & ~found, true.gain.isfinite().sum(1).tolist()
            rows = [
                (count + targets[i], hits + score[i, found[i]].tolist(), others + score[i, false[i]].tolist())
                for i, (count, hits, others) in enumerate(rows)
            ]
        result[kind] = rows
    return result


@dataclass(frozen=True)
class Curve:
    """One method at one value of the varied setting, as the least score that is accepted falls."""

    method: str
    value: Any
    frames: int
    targets: int
    threshold: np.ndarray
    false_alarms: np.ndarray  # a frame
    detection: np.ndarray  # the share of the true paths

    @classmethod
    def of(cls, method: str, value: Any, frames: Sequence[Listed]) -> "Curve":
        """
        >>> Curve.of("a", 0, [(1, [9.0], [5.0]), (1, [3.0], [])]).detection.tolist()
        [0.0, 0.5, 0.5, 1.0]
        """
        targets = sum(frame[0] for frame in frames)
        hits = np.sort([score for frame in frames for score in frame[1]])
        false = np.sort([score for frame in frames for score in frame[2]])
        threshold = np.unique(np.concatenate([hits, false, [np.inf]]))[::-1]
        false, hits = (len(x) - np.searchsorted(x, threshold) for x in (false, hits))
        return cls(
            method, value, len(frames), targets, threshold, false / len(frames), hits / max(targets, 1)
        )
