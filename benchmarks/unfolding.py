"""What training wins: the shipped checkpoints against the analytic receiver and the hand-set damping rule.

    python -m benchmarks.unfolding time     # NMSE and processor time against the converged analytic receiver
    python -m benchmarks.unfolding depth    # NMSE against depth in the hard cases
    python -m benchmarks.unfolding snr      # at equal depth, from -20 to 40 dB
    python -m benchmarks.unfolding off      # off the training distribution
    python -m benchmarks.unfolding rich     # clustered channels, and Sionna's CDL models
    python -m benchmarks.unfolding paper    # 5 trained layers of Algorithm 1 against 15 analytic ones

All receivers get the same frames, which training never draws. NMSE is the mean over frames, in dB. A
difference comes with its 95% interval from a paired bootstrap, and is negative where training wins.
"""

import argparse
import hashlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch

from benchmarks.common.intervals import decibels, difference, interval
from benchmarks.common.tables import header, row
from unfolded_vb import Frames, Receiver, Scenario, simulate
from unfolded_vb.evaluation.metrics import channel_nmse
from unfolded_vb.inference.reading import channel_of
from unfolded_vb.inference.receiver import chunks
from unfolded_vb.io.atomic import atomic_path
from unfolded_vb.ofdm.tensors import squared_norm
from unfolded_vb.training.losses import bit_cross_entropy

BATCH = 4
NMSE, CROSS_ENTROPY = range(2)
HARD = (("qpsk", -20), ("qpsk", -15), ("16qam", -10), ("64qam", 0))


@dataclass(frozen=True)
class Case:
    name: str
    scenario: Scenario
    cdl: str | None = None  # the model whose channel replaces the scenario's

    @classmethod
    def of(
        cls, modulation: str, snr_db: float, label: str = "", cdl: str | None = None, **settings
    ) -> "Case":
        name = f"{label}, " * bool(label) + f"{modulation.upper()} at {snr_db} dB"
        return cls(name, Scenario(modulation=modulation, snr_db=snr_db, **settings), cdl)

    def batch(self, seed: int, first: int):
        """Frames, their channel, and the rest of their truth if the simulator made them."""
        if self.cdl is None:
            frames, truth = simulate(self.scenario, BATCH, seed, first=first)
            return frames, truth.channel, truth
        from benchmarks.common.cdl_frames import CdlChannel

        link = CdlChannel(self.cdl, 30e-9, 3.0, self.scenario)
        return *link.frames(self.scenario.snr_db, BATCH, seed + first), None


@torch.no_grad()
def by_depth(receiver: Receiver, frames: Frames, channel: torch.Tensor, truth) -> np.ndarray:
    """NMSE and bit cross-entropy [frame, layer, 2] after every layer of one run."""
    parts, first = [], 0
    for chunk in chunks(frames):
        rows, first = slice(first, first + len(chunk)), first + len(chunk)
        obs, true, layers = receiver.observe(chunk), channel[rows].flatten(1), []
        for q, _ in receiver.unroll(obs):
            error = channel_of(q, obs).flatten(1) - true
            nmse = (squared_norm(error) / squared_norm(true)).double()
            bits = (
                torch.full_like(nmse, torch.nan)
                if truth is None
                else bit_cross_entropy(q, obs, truth[rows], chunk)
            )
            layers.append(torch.stack([nmse, bits], 1))
        parts.append(torch.stack(layers, 1))
    return torch.cat(parts).numpy()


def measure(case: Case, receivers: dict[str, Receiver], args: argparse.Namespace) -> dict[str, np.ndarray]:
    """`by_depth` of each receiver, over the same frames."""
    parts: dict[str, list[np.ndarray]] = {name: [] for name in receivers}
    for first in range(0, args.frames, BATCH):
        batch = cache(partial(case.batch, args.seed, first))
        for name, receiver in receivers.items():
            weights = [parameter.tolist() for parameter in receiver.parameters()]
            key = repr((case, args.seed, first, receiver.method, receiver.depth, weights))
            parts[name].append(kept(args.keep, key, lambda r=receiver, b=batch: by_depth(r, *b())))
    return {name: np.concatenate(values)[: args.frames] for name, values in parts.items()}


def kept(folder: Path | None, key: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
    if folder is None:
        return compute()
    path = folder / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.npy"
    if not path.exists():
        with atomic_path(path) as temporary:
            np.save(temporary, compute())
    return np.load(path)


def depth_table(trained: Receiver, cases: list[Case], deep: int, args: argparse.Namespace) -> None:
    """NMSE after each layer, then the trained receiver's last layer against the others."""
    last = len(trained.layers)
    receivers = {"analytic": Receiver(trained.method, layers=deep), "trained": trained}
    rivals = [("analytic", last), ("analytic", deep)]
    if trained.method == "jed-vb":
        receivers = {**receivers, "hand-set": Receiver(layers=last, damping="confidence")}
        rivals.append(("hand-set", last))
    depths = sorted({1, 2, 3, 4, 5, 10, deep})
    header("case", "receiver", *depths)
    results = []
    for case in cases:
        results.append(measure(case, receivers, args))
        for place, (name, values) in enumerate(results[-1].items()):
            curve = decibels(values[..., NMSE].T)
            row("" if place else case.name, name, *(curve[n - 1] if n <= len(curve) else "" for n in depths))

    header(f"trained at {last} layers, less", *(f"{name} at {layers}" for name, layers in rivals))
    groups = {case.name: [result] for case, result in zip(cases, results, strict=True)} | {"mean": results}
    for label, group in groups.items():
        ours = np.stack([result["trained"][:, -1, NMSE] for result in group])
        others = (np.stack([result[name][:, n - 1, NMSE] for result in group]) for name, n in rivals)
        row(label, *(interval(difference(ours, theirs)) for theirs in others))


def equal_depth_table(trained: Receiver, cases: list[Case], args: argparse.Namespace) -> None:
    """The trained receiver against as many analytic layers."""
    receivers = {"analytic": Receiver(trained.method, layers=len(trained.layers)), "trained": trained}
    header(
        "case", "analytic NMSE, dB", "trained less analytic", "analytic millibits", "trained less analytic"
    )
    for case in cases:
        theirs, ours = (values[:, -1] for values in measure(case, receivers, args).values())
        nmse = decibels(theirs[:, NMSE]), interval(difference(ours[:, NMSE], theirs[:, NMSE]))
        ours, theirs = 1000 * ours[:, CROSS_ENTROPY], 1000 * theirs[:, CROSS_ENTROPY]
        bits = theirs.mean(), interval(difference(ours, theirs, partial(np.mean, axis=-1)))
        row(case.name, *nmse, *(("", "") if case.cdl else bits))


def time_table(checkpoint: str, cases: list[Case], args: argparse.Namespace) -> None:
    """Whole receivers, from grid to estimate, taking turns on each batch."""
    depths = (2, 3)
    receivers = [Receiver(), *(Receiver.from_checkpoint(checkpoint, layers=n) for n in depths)]
    columns = (x for n in depths for x in (f"{n} trained layers less that", "share of its time"))
    header("case", "converged NMSE, dB", *columns)
    for case in cases:
        errors, seconds = [[] for _ in receivers], np.zeros(len(receivers))
        for first in range(0, args.frames, BATCH):
            frames, channel, _ = case.batch(args.seed, first)
            for index, receiver in enumerate(receivers):
                begun = time.process_time()
                estimate = receiver(frames)
                seconds[index] += time.process_time() - begun
                errors[index] += channel_nmse(estimate.channel, channel).tolist()
        analytic, *trained = np.array(errors)
        cells = zip(
            (interval(difference(x, analytic)) for x in trained), seconds[1:] / seconds[0], strict=True
        )
        row(case.name, float(decibels(analytic)), *(x for pair in cells for x in pair))


def cases_of(table: str) -> list[Case]:
    hard = [Case.of(*case) for case in HARD]
    if table == "depth":
        return hard
    if table == "time":
        return [*hard, Case.of("qpsk", 10), Case.of("qpsk", 10, "3° of phase noise", phase_noise=0.052)]
    if table == "snr":
        return [*hard, *(Case.of("qpsk", snr) for snr in (-10, 0, 10, 25, 40))]
    if table == "off":
        return [
            Case.of("qpsk", -10, "4×4 array", array_shape=(4, 4)),
            Case.of("16qam", -4, "4×4 array", array_shape=(4, 4)),
            Case.of("qpsk", -15, "14 symbols", num_symbols=14),
            Case.of("qpsk", -15, "10 paths", num_paths=10),
        ]
    if table == "rich":
        points = (("qpsk", -10), ("16qam", 10))
        clusters = [Case.of(*point, "clusters of 10 rays", rays_per_path=10) for point in points]
        return [*clusters, *(Case.of("qpsk", snr, f"CDL-{x}", x) for x in "CD" for snr in (-10, 20))]
    return [Case.of("qpsk", snr) for snr in (-15, -5, 10)]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("table", choices=["time", "depth", "snr", "off", "rich", "paper"])
    parser.add_argument("--checkpoint", help="in place of the shipped one")
    parser.add_argument("--frames", type=int, default=200, help="a point (default: 200)")
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument(
        "--keep", type=Path, help="a folder that keeps scores for later runs; empty it when the code changes"
    )
    args = parser.parse_args(argv)
    checkpoint = args.checkpoint or ("paper" if args.table == "paper" else "default")
    trained = Receiver.from_checkpoint(checkpoint)
    if args.table == "time":
        time_table(checkpoint, cases_of(args.table), args)
    elif args.table in ("depth", "paper"):
        depth_table(trained, cases_of(args.table), 15 if args.table == "paper" else 10, args)
    else:
        equal_depth_table(trained, cases_of(args.table), args)


if __name__ == "__main__":
    main()
