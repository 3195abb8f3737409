"""CPU time on one thread, as ratios within one run.

    python -m benchmarks.speed [release] [radios] [pusch] [receivers] [scaling] [compiled]

`release` compares with commit 8a6f23a, which it takes from git, and needs UNFOLDED_VB_DATA for its measured
frames. A time is the least of several runs.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from sionna.phy import config, nr
from sionna.phy.channel import OFDMChannel
from sionna.phy.channel.tr38901 import TDL
from torch import Tensor

from benchmarks import radio, sionna_chains
from benchmarks.cdl_frames import CdlChannel
from benchmarks.tables import header, row
from unfolded_vb import Frames, Receiver, Scenario, load_frames, simulate
from unfolded_vb.baselines.registry import make_estimator
from unfolded_vb.inference.layer import CaviLayer
from unfolded_vb.inference.methods import METHODS
from unfolded_vb.inference.search.start import start
from unfolded_vb.interop.sionna_estimator import SionnaChannelEstimator, SionnaDetector

RELEASE, ROOT = "8a6f23a", Path(__file__).parents[1]
BATCH, SEED = 16, 3000
# A case is repeated until it has run for this long.
SECONDS = 2.0
# Runs in a process of its own, on the package in its working folder.
WORKER = """
import sys, time, torch
from unfolded_vb import Frames, Receiver
torch.set_num_threads(1)
calls, times = [Frames(**keys) for keys in torch.load(sys.argv[1])], []
while sum(times) < float(sys.argv[2]):
    began = time.process_time()
    estimates = [Receiver()(frames) for frames in calls]
    times.append(time.process_time() - began)
parts = [(x.channel, x.noise_variance) for x in estimates]
torch.save((min(times), *map(torch.cat, zip(*parts))), sys.argv[1] + ".out")
"""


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


def release() -> None:
    cases = {}
    if data := os.environ.get("UNFOLDED_VB_DATA"):
        for name, count in (("aerial/narrow", 1), ("aerial/wide", 1), ("openofdm/cable", 4)):
            cases[f"`{name}.npz`"] = load_frames(Path(data, f"{name}.npz"))[:count], None, 1
    frames, truth = simulate(Scenario(), BATCH, SEED)
    cases["CDL-C at 20 dB"] = *CdlChannel("C").frames(20, 4, SEED)[:2], 1
    cases |= {
        "a default frame": (frames, truth.channel, 1),
        "16 default frames": (frames, truth.channel, BATCH),
    }
    header("frames", "release, ms a frame", "now", "ratio", "NMSE or noise in dB: release", "now")
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", RELEASE, "unfolded_vb"], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-xC", folder], input=archive.stdout, check=True)
        for name, (frames, true, batch) in cases.items():
            calls = [_keys(frames[torch.arange(i, i + batch)]) for i in range(0, len(frames), batch)]
            torch.save(calls, path := str(Path(folder, "frames.pt")))
            times, errors = [], []
            for tree in (folder, ROOT):
                subprocess.run([sys.executable, "-c", WORKER, path, str(2 * SECONDS)], cwd=tree, check=True)
                seconds, channel, noise = torch.load(path + ".out")
                times.append(1e3 * seconds / len(frames))
                errors.append(float(10 * noise.log10().mean()) if true is None else nmse(channel, true))
            row(name, *(f"{x:.0f}" for x in times), times[1] / times[0], *errors)


def _keys(frames: Frames) -> dict:
    names = "subcarrier_spacing", "carrier_frequency", "array_shape", "symbol_times", "antenna_spacing"
    grids = {key: getattr(frames, key) for key in ("y", "pilots", "data_mask", "modulation")}
    return grids | {key: getattr(frames.geometry, key) for key in names}


def radios() -> None:
    errors = radio.ANTENNAS | radio.FILTER | radio.CASES["phase noise 3°"]
    cases = {name: radio.CASES[name] for name in ("clean", "interferer 0 dB", "interferer +30 dB")}
    header("a default frame", "ms", "× clean")
    first = None
    for name, settings in (cases | {"antennas, filter and phase noise": errors}).items():
        frames = simulate(Scenario(**settings), 8, SEED)[0]
        ms = timed(partial(singly, Receiver(), frames))[0] / len(frames)
        first = first or ms
        row(name, f"{ms:.0f}", f"{ms / first:.1f}")


def pusch() -> None:
    """One layer of MCS 14 on TDL-C300 at 10 dB, to four antennas that are not described."""
    header("PRB", "slots at once", "Sionna's default, ms a slot", "ours", "ratio")
    for blocks, batch in ((4, 1), (4, 16), (24, 1), (24, 8), (106, 1), (106, 4), (273, 1), (273, 2)):
        config.seed, grant = SEED, nr.PUSCHConfig()
        grant.carrier.subcarrier_spacing, grant.carrier.n_size_grid = 30, blocks
        grant.dmrs.additional_position, grant.tb.mcs_index = 1, 14
        transmitter = nr.PUSCHTransmitter(grant)
        model = TDL("C300", 300e-9, 3.5e9, max_speed=3.0, num_rx_ant=4)
        noise, estimator = torch.tensor(0.1), SionnaChannelEstimator.for_pusch(transmitter)
        y = OFDMChannel(model, transmitter.resource_grid)(transmitter(batch)[0], noise)
        ours = nr.PUSCHReceiver(
            transmitter, channel_estimator=estimator, mimo_detector=SionnaDetector(estimator)
        )
        times = [timed(partial(x, y, noise))[0] / batch for x in (nr.PUSCHReceiver(transmitter), ours)]
        row(blocks, batch, *(f"{x:.0f}" for x in times), f"{times[1] / times[0]:.1f}")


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


def compiled() -> None:
    obs = Receiver().observe(simulate(Scenario(), BATCH, SEED)[0])
    q = start(obs, METHODS["jed-vb"], False, 12)
    header("one layer, 16 default frames", "first call, s", "ms a frame")
    for name, layer in (("eager", CaviLayer()), ("`torch.compile`", torch.compile(CaviLayer()))):
        work = partial(layer, q, obs)
        row(name, timed(work, 1e-9)[0] / 1e3, timed(work)[0] / BATCH)


@torch.no_grad()
def main(argv: list[str] | None = None) -> None:
    tables = {table.__name__: table for table in (release, radios, pusch, receivers, scaling, compiled)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help="default: all but compiled")
    names = parser.parse_args(argv).tables or list(tables)[:-1]
    if unknown := set(names) - set(tables):
        parser.error(f"expected tables among {', '.join(tables)}, got {unknown.pop()}")
    torch.set_num_threads(1)
    for name in names:
        tables[name]()


if __name__ == "__main__":
    main()
