"""Channel NMSE on Sionna's uplink CDL models, against Sionna's LMMSE estimator given the true covariances.

    python -m benchmarks.cdl default    # our receiver on the default grid and array
    python -m benchmarks.cdl lmmse      # both, at one point of the default grid
    python -m benchmarks.cdl sweep      # both, on CDL-A to E, on a smaller grid

Times are CPU seconds a frame. Options override the settings of the chosen table.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from benchmarks.common.cdl_frames import CdlChannel
from benchmarks.common.sionna_chains import lmmse
from unfolded_vb.inference.receiver import Receiver
from unfolded_vb.simulation.scenario import Scenario

DEFAULT_GRID = {"subcarriers": 1024, "array": (8, 8), "spreads": [30]}
TABLES = {
    "default": DEFAULT_GRID | {"models": "CDE", "snrs": [0, 20, 30, 40], "frames": 8, "orders": []},
    # Sionna's spatial step needs all antennas at once, and with it the default grid takes over 10 GB.
    "lmmse": DEFAULT_GRID | {"models": "C", "snrs": [20], "frames": 2, "orders": ["t-f"]},
    "sweep": {
        "subcarriers": 256,
        "array": (4, 4),
        "spreads": [30, 100],
        "models": "ABCDE",
        "snrs": [-10, 0, 10, 20, 30],
        "frames": 4,
        "orders": ["t-f-s"],
    },
}


def score(estimate: Callable[[], Tensor], channel: Tensor) -> tuple[float, float]:
    """Mean NMSE in dB and CPU seconds a frame. Every frame's channel has unit power."""
    start = time.process_time()
    with torch.no_grad():
        estimated = estimate()
    seconds = (time.process_time() - start) / len(channel)
    return float(10 * (estimated - channel).abs().square().mean().log10()), seconds


def compare(
    link: CdlChannel, snr_db: float, args: argparse.Namespace, covariances: tuple[Tensor, ...] | None
) -> list[tuple[float, float]]:
    """Our score, then that of each LMMSE filter order, on the same frames."""
    frames, channel = link.frames(snr_db, args.frames, args.seed)
    receiver = Receiver()
    scores = [score(lambda: receiver(frames).channel, channel)]
    for order in args.orders:
        chain = lmmse(frames, 10 ** (-snr_db / 10), covariances, order)
        scores.append(score(lambda chain=chain: chain()[0], channel))
    return scores


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("--models", help="letters from A to E")
    parser.add_argument("--spreads", type=float, nargs="+", help="delay spreads, ns")
    parser.add_argument("--snrs", type=float, nargs="+", help="dB")
    parser.add_argument("--frames", type=int, help="frames a point")
    parser.add_argument("--subcarriers", type=int)
    parser.add_argument("--array", type=int, nargs=2, metavar=("N_H", "N_V"))
    parser.add_argument("--orders", nargs="*", help="LMMSE filter orders over time, frequency and space")
    parser.add_argument("--speed", type=float, default=3.0, help="m/s")
    parser.add_argument("--pattern", choices=["omni", "38.901"], default="omni", help="of the elements")
    parser.add_argument("--seed", type=int, default=1)
    parser.set_defaults(**TABLES[parser.parse_args(argv).table])
    return parser.parse_args(argv)


def main(argv: list[str] | None = None) -> None:
    args = parse(argv)
    scenario = Scenario(num_subcarriers=args.subcarriers, array_shape=args.array)
    base = CdlChannel(speed=args.speed, scenario=scenario, pattern=args.pattern)
    names = ["ours", *(f"LMMSE {order}" for order in args.orders)]
    print(f"{'CDL':>3} {'ns':>4} {'SNR':>4}", *(f"{name + ' dB':>15} {'s':>6}" for name in names))
    for model, spread in product(args.models, args.spreads):
        link = replace(base, model=model, delay_spread=spread * 1e-9)
        covariances = link.covariances() if args.orders else None
        for snr in args.snrs:
            cells = (
                f"{nmse:15.1f} {seconds:6.2f}" for nmse, seconds in compare(link, snr, args, covariances)
            )
            print(f"{model:>3} {spread:4g} {snr:4g}", *cells, flush=True)


if __name__ == "__main__":
    main()
