"""The unit of work of a sweep: several methods on one batch of frames."""

import copy
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from unfolded_vb.errors import InputError
from unfolded_vb.evaluation.bounds import known_data_bound, perfect_channel, pilot_only_bound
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
    methods: dict[str, Method | None]  # None stands for the reference of that name


def run_job(job: Job) -> list[Record]:
    """Score each method on the batch.

    On one thread, sums are rounded alike on every worker, and the thread's clock sees all the work.
    """
    torch.set_num_threads(1)
    batch, records = job.batch, []
    frames, truth = batch.load()
    for name, method in job.methods.items():
        try:
            tallies = REFERENCES[name](frames, truth) if method is None else _score(method, frames, truth)
        except InputError as error:
            raise InputError(f"{name}: {error}") from error
        scores = {metric: [x.tolist() for x in vars(tally).values()] for metric, tally in tallies.items()}
        options, weights = ({}, "") if method is None else (method.options, method.weights())
        records.append(Record(name, options, batch.value, batch.first, batch.count, scores, weights))
    return records


def run_method(method: Method, frames: Frames) -> tuple[Any, float]:
    """The method's result, and the processor time that it took. It gets a copy, which it may overwrite."""
    estimator, frames = method.build(), copy.deepcopy(frames)
    with torch.no_grad():
        start = time.thread_time()
        estimate = estimator(frames)
        return estimate, time.thread_time() - start


def _score(method: Method, frames: Frames, truth: Truth) -> dict[str, Tally]:
    estimate, seconds = run_method(method, frames)
    per_frame = torch.full((len(frames),), seconds / len(frames))
    return score(estimate, truth, frames) | {"cpu_time": Tally.of(per_frame)}
