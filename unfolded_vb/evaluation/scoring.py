"""The unit of work of a sweep: several methods on one batch of frames."""

import copy
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.evaluation.bounds import known_data_bound, perfect_channel, pilot_only_bound
from unfolded_vb.evaluation.detection import DETECTORS, by_stream, listed
from unfolded_vb.evaluation.journal import Record
from unfolded_vb.evaluation.methods import Method
from unfolded_vb.evaluation.metrics import Tally, score
from unfolded_vb.evaluation.sources import Batch
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.simulation.truth import Truth

# These stand in the tables beside the methods. They are the only ones that see the truth.
REFERENCES: dict[str, Callable[[Frames, Truth], dict[str, Tally]]] = {
    "known-data-bound": known_data_bound,
    "pilot-only-bound": pilot_only_bound,
    "perfect-channel": perfect_channel,
}


@dataclass(frozen=True)
class Job:
    batch: Batch
    methods: dict[str, Method | None]  # None stands for the reference or the detector of that name
    roc: bool = False  # also keep the scores of the listed paths


def run_job(job: Job) -> list[Record]:
    """Score each method on the batch.

    On one thread, sums are rounded alike on every worker, and the thread's clock sees all the work.
    """
    torch.set_num_threads(1)
    batch, records = job.batch, []
    frames, truth = batch.load()
    for name, method in job.methods.items():
        try:
            tallies, paths = _score(name, method, frames, truth, job.roc)
        except InputError as error:
            raise InputError(f"{name}: {error}") from error
        scores = {metric: [x.tolist() for x in vars(tally).values()] for metric, tally in tallies.items()}
        options, weights = ({}, "") if method is None else (method.options, method.weights())
        found = listed(paths, truth, frames) if job.roc else None
        records.append(Record(name, options, batch.value, batch.first, batch.count, scores, weights, found))
    return records


def run_method(method: Method, frames: Frames) -> tuple[Any, float]:
    """The method's result, and the processor time that it took. It gets a copy, which it may overwrite."""
    estimator, frames = method.build(), copy.deepcopy(frames)
    with torch.no_grad():
        start = time.thread_time()
        estimate = estimator(frames)
        return estimate, time.thread_time() - start


def _score(
    name: str, method: Method | None, frames: Frames, truth: Truth, roc: bool
) -> tuple[dict[str, Tally], list[dict[str, Tensor]]]:
    """The tallies, and for a `roc` the paths of each stream."""
    if method is None:
        return (REFERENCES[name](frames, truth), []) if name in REFERENCES else ({}, DETECTORS[name](frames))
    estimate, seconds = run_method(method, frames)
    per_frame = torch.full((len(frames),), seconds / len(frames))
    paths = by_stream(estimate, truth, frames) if roc else []
    return score(estimate, truth, frames) | {"cpu_time": Tally.of(per_frame)}, paths
