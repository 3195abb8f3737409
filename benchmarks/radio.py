"""The analytic receiver on frames from an imperfect radio, with no option set.

    python -m benchmarks.radio [CASE ...] [--frames N] [--grid default|small|line]

A case is any part of a row's name. "Held" is the share of true values inside the 95% intervals, of the
quantity for which that is least.
"""

import argparse
import math
import time
from dataclasses import replace

import torch
from torch import Tensor

from benchmarks.common.path_errors import Z95, errors
from benchmarks.common.radios import CASES, GRIDS
from benchmarks.common.tables import header, row
from unfolded_vb import Estimate, Receiver, Scenario, Truth, simulate
from unfolded_vb.evaluation.matching import match_paths
from unfolded_vb.ofdm.tensors import squared_norm

BATCH = 8


def measure(scenario: Scenario, count: int, seed: int, receiver: Receiver | None = None) -> dict[str, float]:
    """Mean figures over `count` frames."""
    receiver, parts, held, speeds, seconds = receiver or Receiver(), [], [], [], 0.0
    for first in range(0, count, BATCH):
        frames, truth = simulate(scenario, min(BATCH, count - first), seed, first=first)
        begun = time.process_time()
        estimate = receiver(frames)
        seconds += time.process_time() - begun
        parts.append(scores(estimate, truth, scenario))
        found = errors(estimate, truth, scenario)
        speeds.append(found["velocity"][0][truth.moving].abs().nan_to_num(math.inf))
        if scenario.array_shape[1] == 1:  # a line of antennas sees the angle from broadside, not the azimuth
            del found["azimuth"]
        held.append({key: (e.abs() <= Z95 * std)[std.isfinite()] for key, (e, std) in found.items()})
    nmse, paths, false, flagged = torch.cat(parts).mean(0).tolist()
    shares = {key: torch.cat([x[key] for x in held]).double().mean().nan_to_num(1).item() for key in held[0]}
    return {
        "nmse": 10 * math.log10(nmse),
        "paths": paths,
        "false": false,
        "velocity": torch.cat(speeds).median().item(),
        "held": min(shares.values()),
        "flagged": flagged,
        "seconds": seconds / count,
    } | {f"held {key}": share for key, share in shares.items()}


def scores(estimate: Estimate, truth: Truth, scenario: Scenario) -> Tensor:
    """[frame, 4]: NMSE, paths, paths called moving that match no true mover, and the interference flag."""
    nmse = squared_norm((estimate.channel - truth.channel).flatten(1)) / squared_norm(
        truth.channel.flatten(1)
    )
    index = match_paths(estimate, truth, scenario.geometry)
    real = (estimate.moving.gather(1, index.clamp_min(0)) & truth.moving & (index >= 0)).sum(1)
    return torch.stack(
        [nmse, estimate.num_paths, estimate.moving.sum(1) - real, estimate.interference], 1
    ).double()


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE")
    parser.add_argument("--frames", type=int, default=64)
    parser.add_argument("--seed", type=int, default=3000)
    parser.add_argument("--grid", choices=GRIDS, default="default")
    args = parser.parse_args(argv)
    header("radio", "NMSE, dB", "paths", "false movers", "velocity, m/s", "held", "`interference`", "CPU s")
    for name, settings in CASES.items():
        if not args.cases or any(part in name for part in args.cases):
            x = measure(replace(GRIDS[args.grid], **settings), args.frames, args.seed)
            worst = min((key for key in x if key.startswith("held ")), key=x.get).removeprefix("held ")
            cells = x["nmse"], x["paths"], x["false"], x["velocity"], f"{x['held']:.0%} (`{worst}`)"
            row(name, *cells, f"{x['flagged']:.0%}", x["seconds"])


if __name__ == "__main__":
    main()
