"""Take the batches of an input through the chosen receiver, for `infer` and `track`."""

import argparse
import os
import secrets
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import torch

from unfolded_vb.cli.running import shown
from unfolded_vb.errors import InputError
from unfolded_vb.evaluation.cluster import job_runner
from unfolded_vb.evaluation.methods import Method, estimator_of
from unfolded_vb.evaluation.user_code import name_in
from unfolded_vb.inference.methods import METHODS
from unfolded_vb.inference.receiver import Receiver
from unfolded_vb.io.containers.array_file import naming
from unfolded_vb.io.shared_batches import groups, read_ahead, receive_together
from unfolded_vb.io.source import Batch, Reception, Source
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.sensing.diagnosis import Diagnosis
from unfolded_vb.sensing.estimate import Estimate


@dataclass(frozen=True)
class OnDevice:
    """An estimator that works on `device`, and takes and returns tensors on the CPU."""

    estimator: Callable[[Frames], Estimate]
    device: torch.device
    recipe: Method | None = None  # of a user's receiver, whose class a worker must import for itself

    def __reduce__(self) -> tuple[Any, ...]:
        return (
            (_built, (self.recipe, self.device)) if self.recipe else (OnDevice, (self.estimator, self.device))
        )

    def __call__(self, frames: Frames, *start: Estimate) -> Estimate:
        start = tuple(estimate.map(lambda x: x.to(self.device)) for estimate in start)
        return self.estimator(frames.to(self.device), *start).map(torch.Tensor.cpu)

    def diagnosis(self) -> Diagnosis:
        """An empty one, which knows what this estimator does with the frames."""
        if not isinstance(receiver := self.estimator, Receiver):
            return Diagnosis()
        return Diagnosis(
            receiver.remove_ici,
            pilots_only=not METHODS[receiver.method].use_data,
            per_symbol=receiver.offsets == "per-symbol",
        )


def chosen_estimator(arguments: argparse.Namespace) -> OnDevice:
    """What the flags of `add_receiver_options` ask for."""
    device = _device(arguments.device)
    flags = ("method", "checkpoint", "layers", "offsets", "remove_ici", "max_paths", "false_alarm")
    options = {key: value for key in flags if (value := getattr(arguments, key)) is not None}
    recipe = Method(options, sweep=secrets.token_hex(8)).located(Path())
    estimator = estimator_of(**options, sweep=recipe.sweep)
    if isinstance(estimator, Receiver):
        estimator.to(device)
    return OnDevice(estimator, device, recipe if name_in(arguments.method) else None)


def _built(recipe: Method, device: torch.device) -> OnDevice:
    receiver = recipe.build()
    assert isinstance(receiver, Receiver)
    return OnDevice(receiver.to(device), device, recipe)


def suited(estimator: OnDevice, source: Source, arguments: argparse.Namespace) -> OnDevice:
    """With the offsets that the source needs, unless the flags name others."""
    if arguments.offsets is None and source.offsets != "constant":
        return chosen_estimator(argparse.Namespace(**vars(arguments) | {"offsets": source.offsets}))
    return estimator


def received(
    source: Source, estimator: OnDevice, arguments: argparse.Namespace
) -> Generator[list[tuple[Batch, Reception]], None, None]:
    """Each batch with what the receiver and its decoder make of it, in order.

    A list holds the batches that were read ahead together. Which of them share a call decides the rounding,
    so only a run that resumes after a whole list gives the same bits.
    """
    estimator = suited(estimator, source, arguments)
    scheduler, workers = arguments.scheduler, arguments.workers
    if workers and scheduler not in (None, "local"):
        raise InputError("workers: expected none with a scheduler's address, whose cluster has its own")
    if workers:
        scheduler = "local" if workers > 1 else None
    waiting: deque[dict[int, Batch]] = deque()

    def jobs(batches: Iterator[Batch]) -> Iterator[_Job]:
        numbers = count()
        for stretch in read_ahead(batches, source.interleaved and isinstance(estimator.estimator, Receiver)):
            own = [next(numbers) for _ in stretch]
            waiting.append(dict(zip(own, stretch, strict=True)))
            for group in groups(stretch):
                yield _Job({own[place]: stretch[place] for place in group}, estimator, os.getpid())

    with (
        job_runner(scheduler, workers) as run,
        naming(arguments.frames),
        closing(shown(source, arguments.quiet)) as batches,
    ):
        finished: dict[int, Reception] = {}
        for receptions in run(_Job.run, jobs(batches)):
            finished |= receptions
            while waiting and waiting[0].keys() <= finished.keys():
                yield [(batch, finished.pop(number)) for number, batch in waiting.popleft().items()]


@dataclass(frozen=True)
class _Job:
    batches: dict[int, Batch]  # by their numbers; they share one call
    estimator: OnDevice
    home: int

    def run(self) -> dict[int, Reception]:
        if os.getpid() != self.home:  # the other cores have workers of their own
            torch.set_num_threads(1)
        return dict(
            zip(self.batches, receive_together([*self.batches.values()], self.estimator), strict=True)
        )


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.ones(1, dtype=torch.complex128, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).split(". ")[0].splitlines()[0][:120]
        raise InputError(
            f"device: expected cpu, or a GPU with double precision such as cuda:0, got {name!r} ({reason})"
        ) from error
    return device
