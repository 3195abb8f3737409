"""The analytic receiver against a pilot-only LMMSE receiver on random ordinary links.

    python -m benchmarks.links [--links 200] [--seed S] [--max-paths N] [--plot IMAGE] [--list]

`--plot` draws the LLRs' reliability curve, and `--list` names the links that fall short.
"""

import argparse
import time
from dataclasses import dataclass

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks.common.random_links import Link, draw_link, information, lmmse_llr
from benchmarks.common.tables import header, row
from unfolded_vb import Receiver
from unfolded_vb.inference.receiver import DEFAULT_MAX_PATHS
from unfolded_vb.ofdm.tensors import abs2

# We are behind with this many bits less, and overconfident at this many times the claimed error.
BEHIND, OVERCONFIDENT = 0.03, 10.0


@dataclass(frozen=True)
class Outcome:
    name: str
    ours: float  # bits a coded bit
    peer: float
    error: float  # of the channel on the used elements, over `channel_variance`
    nmse: float  # on the same elements
    doubtful: bool
    llr: Tensor
    bits: Tensor
    seconds: float

    @property
    def behind(self) -> bool:
        return self.ours < self.peer - BEHIND

    @property
    def silently_wrong(self) -> bool:
        return self.error > OVERCONFIDENT and not self.doubtful


def outcome(link: Link, max_paths: int = DEFAULT_MAX_PATHS) -> Outcome:
    begun = time.process_time()
    estimate, used = Receiver(max_paths=max_paths)(link.frames), link.frames.used[0]
    seconds, llr = time.process_time() - begun, estimate.llr[link.frames.data_mask]
    error = abs2(estimate.channel[0] - link.channel)[used].mean()
    ratios = (float(error / x.mean()) for x in (estimate.channel_variance[0, used], abs2(link.channel)[used]))
    scores = information(llr, link.bits), information(lmmse_llr(link), link.bits), *ratios
    return Outcome(link.name, *scores, bool(estimate.data_doubtful), llr, link.bits, seconds)


def reliability(llr: Tensor, bits: Tensor) -> tuple[Tensor, Tensor]:
    """The error rates that the LLRs claim and that they have, in bins of |LLR| one wide."""
    place = llr.abs().long().flatten().clamp_max(12)
    values = (-llr.abs()).sigmoid(), (llr > 0) != bits
    claimed, real = (place.bincount(x.double().flatten()) / place.bincount() for x in values)
    return claimed[:12], real[:12]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--links", type=int, default=200)
    parser.add_argument("--seed", type=int, default=5000)
    parser.add_argument("--max-paths", type=int, default=DEFAULT_MAX_PATHS, metavar="N")
    parser.add_argument("--plot", metavar="IMAGE")
    parser.add_argument("--list", action="store_true")
    args = parser.parse_args(argv)
    results = [outcome(draw_link(args.seed, number), args.max_paths) for number in range(args.links)]
    for number, x in enumerate(results):
        if args.list and (x.behind or x.error > OVERCONFIDENT or x.doubtful):
            flag = ", doubtful" * x.doubtful
            print(f"{number}: {x.name}: {x.ours:.3f} against {x.peer:.3f} bit, {x.error:.1f} × claimed{flag}")
    header(f"of {args.links} links", "")
    row(f"behind the peer by {BEHIND} bit", sum(x.behind for x in results))
    row("ten times the claimed error, with no flag", sum(x.silently_wrong for x in results))
    row("`data_doubtful`", sum(x.doubtful for x in results))
    decibels = 10 * np.log10(np.quantile([x.error for x in results], [0.1, 0.5, 0.9]))
    row("error over `channel_variance` in dB, at 10, 50 and 90%", ", ".join(f"{x:.1f}" for x in decibels))
    row("mean NMSE, dB", float(np.mean([10 * np.log10(x.nmse) for x in results])))
    row("mean bits a coded bit, ours", f"{np.mean([x.ours for x in results]):.3f}")
    row("the peer's", f"{np.mean([x.peer for x in results]):.3f}")
    row("CPU seconds a link", float(np.mean([x.seconds for x in results])))
    claimed, real = reliability(
        *(torch.cat([getattr(x, key).flatten() for x in results]) for key in ("llr", "bits"))
    )
    row(
        "real over claimed bit errors at \\|LLR\\| of 1, 3, 5 and 7",
        ", ".join(f"{x:.2f}" for x in (real / claimed)[1:8:2]),
    )
    if args.plot:
        figure = Figure(figsize=(4.6, 4.2), layout="constrained")
        axes = figure.subplots()
        axes.loglog([1e-5, 1], [1e-5, 1], color="0.7", label="calibrated")
        axes.loglog(claimed, real, "o-", label=f"all bits of {args.links} links")
        axes.set(xlabel="Error rate that the LLR claims", ylabel="Measured error rate", title="Reliability")
        axes.legend()
        figure.savefig(args.plot, dpi=100)


if __name__ == "__main__":
    main()
