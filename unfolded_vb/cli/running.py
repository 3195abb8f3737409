"""What the commands that work through frames have in common."""

import argparse
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from tqdm import tqdm

if TYPE_CHECKING:
    from unfolded_vb.io.source import Batch, Source

# Seconds before a progress bar appears.
PATIENCE = 2.0


def whole_number(least: int) -> Callable[[str], int]:
    """An argparse type for whole numbers from `least` up."""

    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"expected a whole number from {least} up, got {text!r}")
        return int(text)

    return parse


def chance(text: str) -> float:
    """An argparse type for a probability that is neither 0 nor 1."""
    with suppress(ValueError):
        if 0 < float(text) < 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a chance between 0 and 1, such as 0.001, got {text!r}")


def progress_bar(total: int, quiet: bool, unit: str = "frame") -> tqdm:
    """A bar on standard error that only appears if the work turns out to be long."""
    live = sys.stderr.isatty()
    return tqdm(
        total=total,
        unit=unit,
        unit_scale=unit in ("sample", "byte"),
        delay=PATIENCE,
        mininterval=0.1 if live else PATIENCE,
        leave=not live,
        disable=quiet or total == 1,
    )


def shown(source: "Source", quiet: bool) -> Generator["Batch", None, None]:
    """The batches of `source`, with its warnings and a progress bar on standard error."""
    warned = 0

    def warn_of_new_doubts() -> None:
        nonlocal warned
        for doubt in source.doubts[warned:]:
            if bar.n and bar.format_dict["elapsed"] > PATIENCE:  # the bar may be on the line
                bar.clear()
            warn(doubt)
        warned = len(source.doubts)

    with progress_bar(source.total, quiet, source.unit) as bar:
        try:
            for batch in source.batches:
                warn_of_new_doubts()
                yield batch
                bar.update(batch.position - bar.n)
            bar.update(source.total - bar.n)
        finally:
            warn_of_new_doubts()


@contextmanager
def stoppable() -> Iterator[None]:
    """Let SIGTERM from a job scheduler, or SIGHUP from a closed terminal, unwind the block as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    previous = {
        number: signal.signal(number, lambda number, _: sys.exit(128 + number))
        for number in numbers
        if signal.getsignal(number) != signal.SIG_IGN  # as under nohup
    }
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def add_resume_option(add: Callable[..., object]) -> None:
    add("--resume", action="store_true", help="go on from what a stopped run of the same command kept")


def warn(message: str) -> None:
    print(f"unfolded-vb: warning: {message}", file=sys.stderr)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
