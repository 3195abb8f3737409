"""Time several receivers on one case, each in a process of its own, in turns.

A process for each lets one side run an earlier commit's package, and gives each its own peak memory. This
module is also what those processes run, so it may import only what that commit has as well.
"""

import importlib
import os
import pickle
import resource
import subprocess
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import unfolded_vb as uvb

ROOT = Path(__file__).parents[2]
# After one run to warm up, the sides take turns until together they have run for this many seconds.
SECONDS = 6.0
# A first run of this many times as long is not repeated, since warming up is a negligible part of it.
LONG_RUN = 3
# macOS counts `ru_maxrss` in bytes, and Linux in KiB.
RSS_BYTES = 1 if sys.platform == "darwin" else 1024
# A case's work, which returns its output in parts.
Work = Callable[[], list[Tensor]]


def frames_work(options: dict, calls: list[dict], key: str) -> Work:
    """The estimate's field `key` for the frames of each call, which are given as arguments of `Frames`."""
    receiver, batches = uvb.Receiver(**options), [uvb.Frames(**keys) for keys in calls]
    return lambda: [getattr(receiver(frames), key) for frames in batches]


def recording_work(options: dict, path: Path, settings: dict) -> Work:
    """From a recording's samples to its CRCs."""
    receiver = uvb.Receiver(**options)
    return lambda: [batch.receive(receiver).estimate.crc_ok for batch in uvb.open_recording(path, **settings)]


def pusch_work(options: dict | None, blocks: int, calls: list[Tensor], noise: Tensor) -> Work:
    """The bits from a whole `PUSCHReceiver`, which is Sionna's default if there are no `options`."""
    from sionna.phy import nr  # only this work should count Sionna's memory

    from unfolded_vb.interop.sionna_estimator import SionnaChannelEstimator, SionnaDetector

    transmitter, parts = pusch_transmitter(blocks), {}
    if options is not None:
        estimator = SionnaChannelEstimator.for_pusch(transmitter, receiver=uvb.Receiver(**options))
        parts = {"channel_estimator": estimator, "mimo_detector": SionnaDetector(estimator)}
    receiver = nr.PUSCHReceiver(transmitter, **parts)
    return lambda: [receiver(y, noise) for y in calls]


def pusch_transmitter(blocks: int) -> Any:
    """One layer of MCS 14 at 30 kHz, with two DMRS symbols."""
    from sionna.phy import nr

    grant = nr.PUSCHConfig()
    grant.carrier.subcarrier_spacing, grant.carrier.n_size_grid = 30, blocks
    grant.dmrs.additional_position, grant.tb.mcs_index = 1, 14
    return nr.PUSCHTransmitter(grant)


@dataclass(frozen=True)
class Case:
    """What every side is given: a function above that makes the work, and its arguments after `options`."""

    work: Callable[..., Work]
    arguments: tuple
    count: int  # the frames, slots or recordings among which the time is shared
    accuracy: Callable[[Tensor], str]  # of the whole output


@dataclass(frozen=True)
class Measured:
    ms: float  # for one of the case's `count`, the least of all rounds
    accuracy: str
    peak_mb: float


class Side:
    """A `Receiver(**options)` of the package in the folder `tree`, whose process first loads `modules`."""

    def __init__(self, tree: Path, options: dict | None, modules: Sequence[str]) -> None:
        self.options = options
        self._process = subprocess.Popen(
            [sys.executable, "-m", "benchmarks.common.speed_sides", *modules],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=tree,
            env=os.environ | {"PYTHONPATH": f"{tree}{os.pathsep}{ROOT}", "OMP_NUM_THREADS": "1"},
        )

    def __enter__(self) -> "Side":
        return self

    def __exit__(self, *_: object) -> None:
        self._process.communicate()

    def ask(self, request: object) -> Any:
        pickle.dump(request, self._process.stdin)
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)


def compare(sides: Sequence[Side], case: Case, seconds: float = SECONDS) -> list[Measured | None]:
    """None for a side whose package refuses its options."""
    first: dict[Side, float] = {}
    for side in sides:
        if refusal := side.ask((case.work.__name__, side.options, case.arguments)):
            warnings.warn(f"a side is left out: {refusal}", stacklevel=1)
        else:
            first[side] = side.ask("run")
    times: dict[Side, list[float]] = {side: [] for side in first if first[side] < LONG_RUN * seconds}
    order = list(times)
    while order and sum(map(sum, times.values())) < seconds:
        for side in order:
            times[side].append(side.ask("run"))
        order.reverse()  # a load that drifts then favours no side
    results = {}
    for side, cold in first.items():
        output, peak = side.ask("finish")
        least = min(times.get(side, [cold]))
        results[side] = Measured(1e3 * least / case.count, case.accuracy(output), peak / 1e6)
    return [results.get(side) for side in sides]


def _serve() -> None:
    """Fork for each case, so that the imports are paid once and yet the peak memory starts anew."""
    if not Path(uvb.__file__).parents[1].samefile(Path.cwd()):
        raise SystemExit(f"expected the package in {Path.cwd()}, got {uvb.__file__}")
    replies, sys.stdout = sys.stdout.buffer, sys.stderr
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    for module in sys.argv[1:]:
        importlib.import_module(module)

    def reply(value: object) -> None:
        pickle.dump(value, replies)
        replies.flush()

    while sys.stdin.buffer.peek(1):
        request = pickle.load(sys.stdin.buffer)
        if not os.fork():
            status = 1
            try:
                _run_case(*request, reply)
                status = 0
            except Exception:
                traceback.print_exc()
            finally:
                os._exit(status)
        if os.wait()[1]:
            raise SystemExit("a side's case failed")


def _run_case(name: str, options: dict | None, arguments: tuple, reply: Callable[[object], None]) -> None:
    try:
        uvb.Receiver(**options or {})
    except uvb.InputError as error:
        return reply(str(error))
    work, output = globals()[name](options, *arguments), []
    reply(None)
    while pickle.load(sys.stdin.buffer) == "run":
        output.clear()
        began = time.process_time()
        output = work()
        reply(time.process_time() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * RSS_BYTES
    return reply((torch.cat(output), peak))


if __name__ == "__main__":
    _serve()
