"""The work of `infer`: chunks of frames go through an estimator to the files, the picture and the report."""

import argparse
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import torch

from unfolded_vb.baselines.registry import make_estimator
from unfolded_vb.cli.report import Report
from unfolded_vb.cli.running import progress_bar, stoppable, warn
from unfolded_vb.errors import InputError
from unfolded_vb.inference.receiver import MAX_PATHS, Receiver
from unfolded_vb.io.array_file import naming
from unfolded_vb.io.atomic import atomic_path, check_suffix
from unfolded_vb.io.frame_reader import FrameReader
from unfolded_vb.io.options import Options
from unfolded_vb.io.result_file import result_writer
from unfolded_vb.io.truth_reader import first_truth, has_truth
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.sensing.diagnosis import Diagnosis
from unfolded_vb.sensing.estimate import Estimate
from unfolded_vb.simulation.truth import Truth

IMAGE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def infer_file(arguments: argparse.Namespace, options: Options) -> None:
    if arguments.plot:
        check_suffix(arguments.plot, IMAGE_SUFFIXES)
    estimator = _estimator(arguments)
    diagnosis = Diagnosis(arguments.remove_ici)
    with stoppable(), torch.no_grad(), ExitStack() as stack:
        reader = FrameReader(arguments.frames, options, stack)
        for doubt in reader.doubts:
            warn(doubt)
        # The picture is opened first so that it is the last to appear, once the results are safe.
        image = stack.enter_context(atomic_path(arguments.plot)) if arguments.plot else None
        writers = [stack.enter_context(result_writer(path)) for path in arguments.out]
        report = Report(arguments.frames, len(reader))
        with progress_bar(len(reader), arguments.quiet) as bar:
            for frames in reader.chunks():
                shown = not report.done and (image or not arguments.quiet)
                truth = _truth(reader, frames) if shown else None
                with naming(arguments.frames):
                    estimate = estimator(frames)
                for write in writers:
                    write(estimate)
                if image and (not estimate.empty.all() or report.done + len(frames) == len(reader)):
                    _draw(image, Path(arguments.frames).name, report.done, frames, estimate, truth)
                    image = None
                diagnosis.add(frames, estimate)
                report.add(frames, estimate, truth)
                bar.update(len(frames))
    if not arguments.quiet:
        print(report.text())
        for path in filter(None, [*arguments.out, arguments.plot]):
            print(f"Wrote {path}", flush=True)
    for warning in diagnosis.warnings():
        warn(f"{arguments.frames}: {warning}")


def _estimator(arguments: argparse.Namespace) -> Callable[[Frames], Estimate]:
    """The chosen estimator on the chosen device, taking and returning tensors on the CPU."""
    device = _device(arguments.device)
    estimator = make_estimator(
        arguments.method,
        checkpoint=arguments.checkpoint,
        layers=arguments.layers,
        offsets=arguments.offsets,
        remove_ici=arguments.remove_ici,
    )
    if isinstance(estimator, Receiver):
        estimator.to(device)
        estimator.max_paths = arguments.max_paths or estimator.max_paths
    if arguments.max_paths and not (isinstance(estimator, Receiver) and arguments.max_paths <= MAX_PATHS):
        raise InputError(f"max_paths: expected at most {MAX_PATHS}, and only with a VB receiver")
    return lambda frames: estimator(frames.to(device)).map(torch.Tensor.cpu)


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


def _truth(reader: FrameReader, frames: Frames) -> Truth | None:
    """The truth of the first chunk, to show beside its estimates. A faulty one does not stop the work."""
    if not has_truth(reader):
        return None
    try:
        return first_truth(reader, frames)
    except InputError as error:
        warn(f"the truth is not shown: {error}")
        return None


def _draw(
    image: Path, name: str, first: int, frames: Frames, estimate: Estimate, truth: Truth | None
) -> None:
    from unfolded_vb.plots.frame import draw_frame

    index = int(estimate.empty.int().argmin())
    one = slice(index, index + 1)
    figure = draw_frame(frames[one], estimate[one], truth and truth[one], f"{name}, frame {first + index}")
    figure.savefig(image, dpi=130)
