"""Take the batches of an input through the chosen receiver, for `infer` and `track`."""

import argparse
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass

import torch

from unfolded_vb.baselines.registry import make_estimator
from unfolded_vb.cli.running import progress_bar, warn
from unfolded_vb.errors import InputError
from unfolded_vb.inference.receiver import MAX_PATHS, Receiver
from unfolded_vb.io.array_file import naming
from unfolded_vb.io.source import Batch, Reception, Source
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.sensing.estimate import Estimate


@dataclass(frozen=True)
class OnDevice:
    """An estimator that works on `device`, and takes and returns tensors on the CPU."""

    estimator: Callable[[Frames], Estimate]
    device: torch.device

    def __call__(self, frames: Frames) -> Estimate:
        return self.estimator(frames.to(self.device)).map(torch.Tensor.cpu)

    @property
    def removes_ici(self) -> bool:
        return isinstance(self.estimator, Receiver) and self.estimator.remove_ici


def chosen_estimator(arguments: argparse.Namespace) -> OnDevice:
    """What the flags of `add_receiver_options` ask for."""
    device = _device(arguments.device)
    estimator = make_estimator(
        arguments.method,
        checkpoint=arguments.checkpoint,
        layers=arguments.layers,
        offsets=arguments.offsets or "constant",
        remove_ici=arguments.remove_ici,
    )
    if isinstance(estimator, Receiver):
        estimator.to(device)
        estimator.max_paths = arguments.max_paths or estimator.max_paths
    if arguments.max_paths and not (isinstance(estimator, Receiver) and arguments.max_paths <= MAX_PATHS):
        raise InputError(f"max_paths: expected at most {MAX_PATHS}, and only with a VB receiver")
    return OnDevice(estimator, device)


def received(
    source: Source, estimator: OnDevice, arguments: argparse.Namespace
) -> Generator[tuple[Batch, Reception], None, None]:
    """Each batch with what the receiver and its decoder make of it, in order."""
    if arguments.offsets is None and source.offsets != "constant":
        estimator = chosen_estimator(argparse.Namespace(**vars(arguments) | {"offsets": source.offsets}))
    with naming(arguments.frames):
        for batch in shown(source, arguments.quiet):
            yield batch, batch.receive(estimator)


def shown(source: Source, quiet: bool) -> Iterator[Batch]:
    """The batches of `source`, with its warnings and a progress bar on standard error."""
    warned = 0
    with progress_bar(source.total, quiet, source.unit) as bar:
        try:
            for batch in source.batches:
                for doubt in source.doubts[warned:]:
                    warn(doubt)
                warned = len(source.doubts)
                yield batch
                bar.update(batch.position - bar.n)
            bar.update(source.total - bar.n)
        finally:
            for doubt in source.doubts[warned:]:
                warn(doubt)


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
