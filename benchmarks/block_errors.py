"""Block errors on the two-user link of `benchmarks.common.two_users`, with Sionna's LDPC decoder.

    python -m benchmarks.block_errors [--slots 48] [--resource-blocks 132] [--journal FILE] [--plot IMAGE]

All receivers see the same slots and noise. Each block is tried at rising Eb/N0 until it decodes, and counts
as decoded above that. No receiver tries a block before perfect CSI has decoded it. With `--journal`, a run
can be stopped, resumed and extended.
"""

import argparse
import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from sionna.phy import mimo, ofdm
from torch import Tensor

from benchmarks.common.crossings import PERFECT, TARGET, error_rates, print_table
from benchmarks.common.two_users import QAM, Slots, TwoUsers
from unfolded_vb import Receiver

FIRST_DB, STEP_DB, STEPS = 1.0, 0.25, 13
GRID = FIRST_DB + STEP_DB * np.arange(STEPS)
OURS, LMMSE = "unfolded-vb", "LMMSE estimate, K-best"
COLOURS = {PERFECT: "black", OURS: "tab:blue", LMMSE: "tab:orange"}
# Eb/N0 at 10% block errors on 132 PRB, as NVIDIA's neural_rx publishes it.
PUBLISHED = {
    "perfect CSI, K-best": (1.72, "black"),
    "large network": (2.27, "tab:green"),
    LMMSE: (2.43, "tab:orange"),
    "real-time network": (2.95, "tab:purple"),
}
K = 64

# The codewords' LLRs [slot, user, bit] at an Eb/N0.
Detector = Callable[[Slots, float], Tensor]


def lmmse_k_best(link: TwoUsers) -> Detector:
    """Sionna's K-best detector after the LMMSE estimate of `TwoUsers.lmmse`."""
    streams = mimo.StreamManagement(np.ones((1, len(link.configs)), int), 1)
    detector = ofdm.KBestDetector("bit", len(link.configs), K, link.grid, streams, "qam", QAM.bits_per_symbol)

    def detect(slots: Slots, ebno_db: float) -> Tensor:
        noise = link.noise_variance(ebno_db)
        y = slots.received(noise).permute(0, 3, 2, 1)[:, None]
        channel, variance = (
            x.permute(0, 4, 1, 3, 2)[:, None, :, :, None] for x in link.lmmse(slots, ebno_db)
        )
        return detector(y, channel, variance, torch.tensor(noise))[:, :, 0]

    return detect


def first_decoded(link: TwoUsers, slot: Slots, detect: Detector, not_before: list[int]) -> list[int]:
    """For each user, the first step of the GRID at which its block decodes; STEPS if none."""
    found = [STEPS] * len(not_before)
    for step, ebno_db in enumerate(GRID):
        if users := [user for user, first in enumerate(not_before) if first <= step < found[user]]:
            right = (link.decode(detect(slot, float(ebno_db))[0, users]) == slot.payload[0, users]).all(1)
            for user, decoded in zip(users, right, strict=True):
                found[user] = step if decoded else STEPS
    return found


def plot(steps: dict[str, np.ndarray], path: str) -> None:
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    for name, x in steps.items():
        rates = error_rates(x, GRID)
        axes.plot(GRID[rates > 0], rates[rates > 0], "o-", color=COLOURS[name], markersize=4, label=name)
    for name, (ebno_db, colour) in PUBLISHED.items():
        axes.plot(ebno_db, TARGET, "D", color=colour, fillstyle="none", label=f"published: {name}")
    axes.set(yscale="log", xlabel="Eb/N0 (dB)", ylabel="block error rate", ylim=(0.01, 1))
    axes.set_title(f"Two users, {steps[PERFECT].size} blocks")
    axes.grid(alpha=0.3, which="both")
    axes.legend(fontsize=8, ncols=2)
    figure.savefig(path, dpi=110)


@torch.no_grad()
def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--slots", type=int, default=48)
    parser.add_argument("--resource-blocks", type=int, default=132)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--receivers", nargs="*", choices=(OURS, LMMSE), default=[OURS, LMMSE])
    parser.add_argument("--journal", type=Path, metavar="FILE")
    parser.add_argument("--plot", metavar="IMAGE")
    args = parser.parse_args(argv)

    link, receiver = TwoUsers(args.resource_blocks), Receiver()
    detectors: dict[str, Detector] = {PERFECT: lambda slot, x: link.codewords(link.ideal_llr(slot, x))}
    if OURS in args.receivers:
        detectors[OURS] = lambda slot, x: link.codewords(receiver(link.frames(slot, x)).llr)
    if LMMSE in args.receivers:
        detectors[LMMSE] = lmmse_k_best(link)
    journal = json.loads(args.journal.read_text()) if args.journal and args.journal.exists() else {}
    results = [
        journal.setdefault(f"{args.resource_blocks} PRB, seed {args.seed + i}", {}) for i in range(args.slots)
    ]
    for seed, found in enumerate(results, args.seed):
        slot = None
        for name in (name for name in detectors if name not in found):
            slot = slot or link.draw(1, seed)
            found[name] = first_decoded(link, slot, detectors[name], found.get(PERFECT, [0, 0]))
            if args.journal:
                args.journal.write_text(json.dumps(journal))
    steps = {name: np.array([found[name] for found in results]) for name in detectors}
    print_table(steps, GRID)
    if args.plot:
        plot(steps, args.plot)


if __name__ == "__main__":
    main()
