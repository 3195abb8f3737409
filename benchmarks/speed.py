"""CPU time on one thread, as ratios within one run.

    python -m benchmarks.speed [NAME ...] [--seconds S]

A name is that of a table, or of a row of `release` or `pusch`. `release` compares with the default receiver
of commit 5f4c7f2, which it takes from git, and needs UNFOLDED_VB_DATA for its measured rows. `pusch` compares
whole `PUSCHReceiver`s with Sionna's default. A time is the least of several runs, and peak memory is that of
the whole process, with its imports.
"""

import argparse
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from sionna.phy import config
from sionna.phy.channel import OFDMChannel
from sionna.phy.channel.tr38901 import TDL
from torch import Tensor

from benchmarks.common import sionna_chains, speed_sides
from benchmarks.common.captures import CARRIER as WIFI_CARRIER
from benchmarks.common.cdl_frames import CdlChannel
from benchmarks.common.radios import ANTENNAS, CASES, FILTER
from benchmarks.common.speed_sides import (
    ROOT,
    Case,
    Side,
    compare,
    frames_work,
    pusch_transmitter,
    pusch_work,
    recording_work,
)
from benchmarks.common.tables import header, row
from benchmarks.common.two_users import EBNO_DB, TwoUsers
from unfolded_vb import Frames, Receiver, Scenario, load_frames, simulate
from unfolded_vb.baselines.registry import make_estimator
from unfolded_vb.interop.sionna_estimator import SionnaChannelEstimator

RELEASE, DATA = "5f4c7f2", os.environ.get("UNFOLDED_VB_DATA")
BATCH, SEED = 16, 3000
# A case of the tables that run in this process is repeated until it has run for this long.
SECONDS = 2.0
# The time of a small frame depends on its draw, so a row of single frames takes the mean of this many.
DRAWS = 4
# The PUSCH link's noise variance, which is an SNR of 10 dB.
PUSCH_NOISE = 0.1
OUR_SIDES = {"default": {}, "`max_paths=0`": {"max_paths": 0}}
# A row's name on the command line, its title, and what makes its case.
Rows = dict[str, tuple[str, Callable[[], Case]]]


def timed(work: Callable[[], object], seconds: float = SECONDS) -> tuple[float, object]:
    """Milliseconds, and the result."""
    times: list[float] = []
    while sum(times) < seconds:
        began = time.process_time()
        result = work()
        times.append(time.process_time() - began)
    return 1e3 * min(times), result


def singly(estimator: Callable[[Frames], object], frames: Frames) -> list:
    return [estimator(frames[i]) for i in range(len(frames))]


def nmse(channel: Tensor, true: Tensor) -> float:
    return float(20 * ((channel - true).norm() / true.norm()).log10())


def frames_case(frames: Frames, true: Tensor | None, batch: int) -> Case:
    """In calls of `batch` frames. Without a `true` channel, accuracy is the noise that the fit leaves."""
    calls = [_keys(frames[places]) for places in torch.arange(len(frames)).split(batch)]
    key = "noise_variance" if true is None else "channel"

    def accuracy(output: Tensor) -> str:
        return (
            f"noise {10 * output.log10().mean():.2f} dB" if true is None else f"{nmse(output, true):.2f} dB"
        )

    return Case(frames_work, (calls, key), len(frames), accuracy)


def _keys(frames: Frames) -> dict:
    """The arguments that make these frames in either commit's package."""
    names = "subcarrier_spacing", "carrier_frequency", "array_shape", "symbol_times"
    keys = {key: getattr(frames.geometry, key) for key in names}
    if frames.geometry.array_shape:
        keys["antenna_spacing"] = frames.geometry.antenna_spacing
    return keys | {
        key: getattr(frames, key) for key in ("y", "pilots", "data_mask", "modulation", "num_streams")
    }


def _pusch_slots(blocks: int, count: int) -> tuple[Any, Tensor, Tensor, Tensor]:
    """The transmitter, its bits, and Sionna's `y` and channel on TDL-C300, at four antennas."""
    config.seed, transmitter = SEED, pusch_transmitter(blocks)
    model = TDL("C300", 300e-9, 3.5e9, max_speed=3.0, num_rx_ant=4)
    x, bits = transmitter(count)
    y, channel = OFDMChannel(model, transmitter.resource_grid, return_channel=True)(x, PUSCH_NOISE)
    return transmitter, bits, y, channel


def slots_case(count: int, batch: int) -> Case:
    transmitter, _, y, channel = _pusch_slots(4, count)
    layout = SionnaChannelEstimator.for_pusch(transmitter).layout
    return frames_case(layout.frames(y), layout.channel(channel), batch)


def two_users_case(blocks: int, count: int) -> Case:
    link = TwoUsers(blocks)
    slots = link.draw(count, SEED)
    return frames_case(link.frames(slots, EBNO_DB), slots.channel, count)


def aerial_case() -> Case:
    return frames_case(load_frames(Path(DATA, "aerial", "narrow.npz"))[:1], None, 1)


def wifi_case() -> Case:
    path = Path(DATA, "openofdm", "conducted", "dot11a_12mbps.ci16").resolve()
    settings = {"waveform": "wifi", "sample_rate": 20e6, "carrier_frequency": WIFI_CARRIER}
    return Case(recording_work, (path, settings), 1, lambda passed: f"{passed.sum()} of {len(passed)} CRCs")


def cdl_case() -> Case:
    return frames_case(*CdlChannel("C").frames(20, DRAWS, SEED), 1)


def default_case() -> Case:
    frames, truth = simulate(Scenario(), BATCH, SEED)
    return frames_case(frames, truth.channel, BATCH)


def pusch_case(blocks: int, count: int, batch: int) -> Case:
    _, bits, y, _ = _pusch_slots(blocks, count)
    arguments = blocks, [x.clone() for x in y.split(batch)], torch.tensor(PUSCH_NOISE)
    return Case(pusch_work, arguments, count, lambda got: f"{(got == bits).all(-1).sum()} of {count} blocks")


RELEASE_ROWS: Rows = {
    "slot": ("one slot of 4 PRB", partial(slots_case, DRAWS, 1)),
    "slots": ("32 such slots", partial(slots_case, 32, 32)),
    "two-users": ("two users, 16 slots of 4 PRB", partial(two_users_case, 4, 16)),
    "two-users-132": ("two users, one slot of 132 PRB", partial(two_users_case, 132, 1)),
    "aerial": ("`aerial/narrow.npz`, alone", aerial_case),
    "wifi": ("a whole Wi-Fi recording, from samples to CRCs", wifi_case),
    "cdl": ("CDL-C at 20 dB", cdl_case),
    "default": ("16 default frames", default_case),
}
MEASURED_ROWS = {"aerial", "wifi"}
PUSCH_ROWS: Rows = {
    "pusch-4": ("one slot of 4 PRB", partial(pusch_case, 4, DRAWS, 1)),
    "pusch-4x32": ("32 slots of 4 PRB", partial(pusch_case, 4, 32, 32)),
    "pusch-106": ("one slot of 106 PRB", partial(pusch_case, 106, 1, 1)),
    "pusch-273": ("one slot of 273 PRB", partial(pusch_case, 273, 1, 1)),
}


def release(rows: Rows, seconds: float) -> None:
    if not DATA and (missing := rows.keys() & MEASURED_ROWS):
        print(f"\nUNFOLDED_VB_DATA is not set, so these rows are left out: {', '.join(sorted(missing))}")
        rows = {name: x for name, x in rows.items() if name not in missing}
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "unfolded_vb"], cwd=ROOT)
        subprocess.run(["tar", "-xC", folder], input=archive, check=True)
        _against((f"{RELEASE}, ms a frame", Path(folder), {}), [], rows, seconds)


def pusch(rows: Rows, seconds: float) -> None:
    _against(("Sionna's default, ms a slot", ROOT, None), ["sionna.phy.nr"], rows, seconds)


def _against(
    reference: tuple[str, Path, dict | None], modules: Sequence[str], rows: Rows, seconds: float
) -> None:
    """A table of our sides against the `reference`: its title, its package's folder and its options."""
    title, tree, options = reference
    beside = "accuracy", "peak MB"
    header("frames", title, *beside, *(x for name in OUR_SIDES for x in (f"{name}, ms", "ratio", *beside)))
    with ExitStack() as stack:
        settings = [(tree, options), *((ROOT, x) for x in OUR_SIDES.values())]
        sides = [stack.enter_context(Side(*x, modules)) for x in settings]
        for name, make_case in rows.values():
            first, *ours = compare(sides, make_case(), seconds)
            cells = [name, f"{first.ms:.1f}", first.accuracy, f"{first.peak_mb:.0f}"]
            for x in ours:
                cells += (
                    [f"{x.ms:.1f}", f"{x.ms / first.ms:.3f}", x.accuracy, f"{x.peak_mb:.0f}"]
                    if x
                    else "–" * 4
                )
            row(*cells)


def radios() -> None:
    errors = ANTENNAS | FILTER | CASES["phase noise 3°"]
    cases = {name: CASES[name] for name in ("clean", "interferer 0 dB", "interferer +30 dB")}
    header("a default frame", "ms", "× clean")
    first = None
    for name, settings in (cases | {"antennas, filter and phase noise": errors}).items():
        frames = simulate(Scenario(**settings), 8, SEED)[0]
        ms = timed(partial(singly, Receiver(), frames))[0] / len(frames)
        first = first or ms
        row(name, f"{ms:.0f}", f"{ms / first:.1f}")


def receivers() -> None:
    frames, truth = simulate(Scenario(), BATCH, SEED)
    header("16 default frames at 10 dB", "ms a frame", "NMSE, dB")
    options = {f"checkpoint `{x}`": {"checkpoint": x} for x in ("default", "paper")}
    options |= {f"`{x}`": {"method": x} for x in ("jed-vb-paper", "pilot-vb", "sage", "sbl", "ab2fm")}
    for name, settings in ({"`jed-vb`": {}} | options).items():
        ms, estimate = timed(partial(make_estimator(**settings), frames))
        row(name, f"{ms / BATCH:.0f}", nmse(estimate.channel, truth.channel))
    for name, kind in (("its default, nearest neighbour", "nn"), ("linear interpolation", "lin")):
        chain = sionna_chains.ls_linear(frames, float(truth.noise_variance[0]), kind)
        ms, output = timed(chain.run)
        row(
            f"Sionna's LS estimate alone: {name}",
            f"{ms / BATCH:.0f}",
            nmse(chain.read(output)[0], truth.channel),
        )


def scaling() -> None:
    cases = {
        "default": ({}, 4),
        "10240 subcarriers": ({"num_subcarriers": 10240}, 2),
        "100 symbols": ({"num_symbols": 100}, 2),
        "32×20 antennas": ({"array_shape": (32, 20)}, 2),
        "40 frames": ({}, 40),
    }
    header("ten times as large", "ms a frame", "× default")
    first = None
    for name, (settings, count) in cases.items():
        frames = simulate(replace(Scenario(), **settings), count, SEED)[0]
        ms = timed(partial(Receiver(), frames))[0] / count
        first = first or ms
        row(name, f"{ms:.0f}", f"{ms / first:.1f}")


@torch.no_grad()
def main(argv: list[str] | None = None) -> None:
    with_rows = {release: RELEASE_ROWS, pusch: PUSCH_ROWS}
    tables = {table.__name__: table for table in (*with_rows, radios, receivers, scaling)}
    listing = [f"tables: {', '.join(tables)} (default: all)"]
    listing += [f"rows of {table.__name__}: {', '.join(rows)}" for table, rows in with_rows.items()]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="\n".join(listing))
    parser.add_argument(
        "--seconds",
        type=float,
        default=speed_sides.SECONDS,
        metavar="S",
        help="of timed runs for each of those rows (default: %(default)g); 0 runs each side once, cold",
    )
    args = parser.parse_args(argv)
    names, known = args.names or list(tables), [*tables, *RELEASE_ROWS, *PUSCH_ROWS]
    if unknown := [name for name in names if name not in known]:
        parser.error(f"expected names among {', '.join(known)}, got {unknown[0]}")
    torch.set_num_threads(1)
    for name, table in tables.items():
        if rows := {key: x for key, x in with_rows.get(table, {}).items() if key in names or name in names}:
            table(rows, args.seconds)
        elif name in names:
            table()


if __name__ == "__main__":
    main()
