"""Time, accuracy and peak memory of every receiver, in one run and on the same frames and threads.

    python -m benchmarks.speed [receivers] [layer] [trained] [rich] [scaling] [compiled]

The unit is one complex64 product [12×64]·[64×10240]. It is timed again beside every case, since a shared
machine drifts. Times are medians of wall-clock time. Memory is the peak of a fresh process, input and output
included, less what it held after its imports (Linux only).
"""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import torch
from torch import Tensor

from benchmarks import sionna_chains
from benchmarks.cdl_frames import CdlChannel
from benchmarks.tables import header, row
from unfolded_vb import Frames, Receiver, Scenario, simulate
from unfolded_vb.baselines.registry import make_estimator
from unfolded_vb.inference.layer import CaviLayer
from unfolded_vb.inference.methods import METHODS
from unfolded_vb.inference.search.start import start

BATCH, SEED = 16, 3000
# A case is repeated until it has run for this long.
SECONDS = 3.0
NR_SLOT = Scenario(
    num_subcarriers=3276,
    num_symbols=14,
    subcarrier_spacing=30e3,
    cyclic_prefix=2.34e-6,
    carrier_frequency=3.5e9,
    pilot_spacing=2,
    pilot_symbols=(2, 11),
    max_doppler=300,
    cfo=(-500, 500),
)

Build = Callable[[Frames], sionna_chains.Chain]


class Ours:
    """One of our estimators, with the methods of a Sionna `Chain`."""

    def __init__(self, frames: Frames, singly: bool = False, **options) -> None:
        self.estimator = make_estimator(**options)
        self.parts = [frames[i] for i in range(len(frames))] if singly else [frames]

    def run(self) -> list:
        return [self.estimator(part) for part in self.parts]

    def read(self, output: list) -> tuple[Tensor, Tensor]:
        return torch.cat([x.channel for x in output]), torch.cat([x.llr for x in output])


def timed(work: Callable[[], object], seconds: float = SECONDS) -> tuple[float, object]:
    """The median time of `work`, and its result. The first run counts only if it is the only one."""
    times: list[float] = []
    while sum(times) < seconds:
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return statistics.median(times[1:] or times), result


def in_products(work: Callable[[], object], frames: int) -> tuple[float, float, object]:
    """Milliseconds and products a frame, and the result."""
    product = partial(torch.mm, *(torch.randn(x, dtype=torch.complex64) for x in ((12, 64), (64, 10240))))
    before, (seconds, result), after = timed(product, 0.2)[0], timed(work), timed(product, 0.2)[0]
    return 1e3 * seconds / frames, 2 * seconds / frames / (before + after), result


def _peak_mb() -> float:
    status = Path("/proc/self/status")
    return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3 if status.exists() else torch.nan


def _memory_of(build: Build, path: Path) -> tuple[float, float]:
    imports = _peak_mb()
    build(torch.load(path, weights_only=False)).run()
    return _peak_mb() - imports, imports


def memory(build: Build, frames: Frames) -> tuple[float, float]:
    """MB that a fresh process needs for the frames, and for its imports."""
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, get_context("spawn")) as pool:
        frames = frames[torch.arange(len(frames))]  # a view would be saved with all that it is a view of
        torch.save(frames, path := Path(folder, "frames.pt"))
        return pool.submit(_memory_of, build, path).result()


def compare(
    title: str, cases: dict[str, tuple[Build, int]], frames: Frames, channel: Tensor, bits=None
) -> None:
    """A row for each receiver, on so many of the first frames."""
    header(title, "frames", "ms a frame", "products", "NMSE, dB", "BER", "peak MB")
    for name, (build, count) in cases.items():
        chain = build(part := frames[:count])
        ms, products, output = in_products(chain.run, count)
        estimated, llr = chain.read(output)
        nmse = 10 * ((estimated - channel[:count]).norm() / channel[:count].norm()).square().log10()
        ber = ""
        if llr is not None and bits is not None:
            ber = f"{((llr > 0) != bits[:count])[part.data_mask].double().mean():.3g}"
        row(name, count, f"{ms:.0f}", f"{products:.0f}", float(nmse), ber, f"{memory(build, part)[0]:.0f}")


def receivers() -> None:
    frames, truth = simulate(Scenario(), BATCH, SEED)
    noise = {"noise_variance": float(truth.noise_variance[0])}
    cases = {
        "`jed-vb`, as a batch": (Ours, BATCH),
        "`jed-vb`, a frame at a time": (partial(Ours, singly=True), BATCH),
        "checkpoint `default`": (partial(Ours, checkpoint="default"), BATCH),
        "checkpoint `paper`": (partial(Ours, checkpoint="paper"), BATCH),
        **{
            f"`{x}`": (partial(Ours, method=x), BATCH)
            for x in ("jed-vb-paper", "pilot-vb", "sage", "sbl", "ab2fm")
        },
        "Sionna LS-linear, estimate alone": (partial(sionna_chains.ls_linear, **noise), BATCH),
        "Sionna LS-linear, matched filter, demapper": (partial(sionna_chains.ls_to_llr, **noise), 4),
    }
    compare("default scenario, 10 dB", cases, frames, truth.channel, truth.bits)


def trained() -> None:
    frames, truth = simulate(Scenario(snr_db=-15), 3 * BATCH, SEED)
    cases = {
        f"checkpoint `default`, {n} layers": partial(Ours, checkpoint="default", layers=n) for n in (1, 2, 3)
    }
    cases |= {f"analytic, {n} layers": partial(Ours, layers=n) for n in (2, 3, 4, 6, 10)}
    cases |= {"analytic, until converged": Ours}
    compare("−15 dB", {k: (x, len(frames)) for k, x in cases.items()}, frames, truth.channel, truth.bits)


def rich() -> None:
    link = CdlChannel("C")
    lmmse = partial(sionna_chains.lmmse, noise_variance=0.01, covariances=link.covariances())
    compare("CDL-C, 20 dB", {"`jed-vb`": (Ours, 4), "Sionna LMMSE": (lmmse, 1)}, *link.frames(20, 4, SEED))


def one_layer(count: int, compiled: bool = False) -> Callable[[], object]:
    obs = Receiver().observe(simulate(Scenario(num_paths=12), count, SEED)[0])
    layer = torch.compile(CaviLayer()) if compiled else CaviLayer()
    return partial(layer, start(obs, METHODS["jed-vb"], False, 12), obs)


def layer() -> None:
    header("one layer with 12 paths", "ms a frame", "products")
    for count in (BATCH, 1):
        row(f"batch of {count}", *in_products(one_layer(count), count)[:2])


def compiled() -> None:
    header("one layer with 12 paths, batch of 16", "first call, s", "ms a frame", "products")
    for name, work in (("eager", one_layer(BATCH)), ("`torch.compile`", one_layer(BATCH, True))):
        row(name, timed(work, 1e-9)[0], *in_products(work, BATCH)[:2])


def scaling() -> None:
    base = Scenario()
    cases = {
        "default": base,
        "10240 subcarriers": replace(base, num_subcarriers=10240),
        "100 symbols": replace(base, num_symbols=100),
        "32×20 antennas": replace(base, array_shape=(32, 20)),
        "NR slot, 3276 × 14 × 64": NR_SLOT,
    }
    header("one frame at a time", "ms", "× default", "peak MB", "× default", "MB with imports")
    first = None
    for name, scenario in cases.items():
        frames = simulate(scenario, 3, SEED)[0]
        ms, (used, imports) = in_products(Ours(frames, True).run, len(frames))[0], memory(Ours, frames[0])
        first = first or (ms, used)
        cells = f"{ms:.0f}", f"{ms / first[0]:.1f}", f"{used:.0f}", f"{used / first[1]:.1f}"
        row(name, *cells, f"{used + imports:.0f}")


def main(argv: list[str] | None = None) -> None:
    tables = {table.__name__: table for table in (receivers, layer, trained, rich, scaling, compiled)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help="default: all but compiled")
    names = parser.parse_args(argv).tables or list(tables)[:-1]
    if unknown := set(names) - set(tables):
        parser.error(f"expected tables among {', '.join(tables)}, got {unknown.pop()}")
    print(f"PyTorch {torch.__version__} on {torch.get_num_threads()} threads")
    for name in names:
        tables[name]()


if __name__ == "__main__":
    main()
