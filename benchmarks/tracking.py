"""The tracker on simulated sequences of 32 default frames at 0 dB, with two targets.

    python -m benchmarks.tracking [CASE ...] [--seeds N] [--lag N] [--cold]
    python -m benchmarks.tracking --start

A case is any part of a row's name. Errors are rms over the last 16 frames, of targets with a track within
the cutoff. "Held" is the share of true values inside the 95% intervals. GOSPA is of positions, in all frames.
"""

import argparse
import time
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from benchmarks.common.path_errors import Z95
from benchmarks.common.radios import CASES as RADIOS
from benchmarks.common.tables import header, row
from unfolded_vb import Receiver, Scenario, Tracker, Tracks, Truth, gospa, simulate, track
from unfolded_vb.sensing.localisation import RADIUS_95

SEQUENCE, FRAMES, SCORED = Scenario(snr_db=0, frame_interval=2e-3), 32, slice(16, None)
CASES = {
    "transmitter still": {},
    "transmitter at 10 m/s": {"ue_speed": 10},
    "the same, real radio": {"ue_speed": 10, **RADIOS["the first five together"]},
    "turning at 1 rad/s from frame 15": {"turn_rate": 1, "turn_time": 0.03},
    "targets come and go": {"target_birth": (0, 0.02), "target_lifetime": (0.03, 0.04)},
    "crossing, frames 20 ms apart": {"frame_interval": 0.02, "crossing_time": 0.32, "target_speed": (10, 20)},
    "frames 10 ms apart": {"frame_interval": 0.01},
    "frames 200 ms apart": {"frame_interval": 0.2, "target_speed": (1, 3), "turn_rate": 0.5},
}
KEYS = ("velocity", "delay", "azimuth", "elevation")
HELD = (*KEYS, "position")
CUTOFF = 1.0  # m


def errors(tracks: Tracks, truth: Truth) -> dict[str, Tensor]:
    """Of each true target in each scored frame; and each frame's GOSPA."""
    targets = truth.position.where(truth.moving[..., None], torch.nan)
    # Where two targets cross, only their velocities tell which is which.
    states = (
        torch.cat([x, y.velocity[..., None] / 100], 2)
        for x, y in ((tracks.position, tracks), (targets, truth))
    )
    match = gospa(*states, CUTOFF).match
    frame, path = (match >= 0).nonzero().T
    complete = match[truth.num_paths == truth.num_paths.max()]
    unswapped = all(len(x[x >= 0].unique()) <= 1 for x in complete.T)
    late = frame >= SCORED.start
    true, found = (frame[late], path[late]), (frame[late], match[frame, path][late])
    values = {key: getattr(tracks, key)[found] - getattr(truth, key)[true] for key in (*KEYS, "position")}
    held = {f"{key}_held": values[key].abs() < Z95 * getattr(tracks, f"{key}_std")[found] for key in KEYS}
    assert tracks.position_covariance is not None
    scaled = torch.linalg.solve(tracks.position_covariance[found], values["position"])
    held["position_held"] = (values["position"] * scaled).sum(1) < RADIUS_95**2
    return (
        values
        | held
        | {
            "gospa": gospa(tracks.position, targets, CUTOFF).distance,
            "right": torch.tensor([len(tracks.track) == 2 and unswapped]),
        }
    )


def measure(scenario: Scenario, seeds: range, **options: Any) -> dict[str, Tensor]:
    parts = []
    for seed in seeds:
        frames, truth = simulate(scenario, FRAMES, seed)
        parts.append(errors(track(frames, **options), truth))
    return {key: torch.cat([part[key] for part in parts]) for key in parts[0]}


def accuracy(names: list[str], seeds: range, **options: Any) -> None:
    header(
        "sequence",
        "two tracks, unswapped",
        "velocity, m/s",
        "position, cm",
        "GOSPA, cm",
        "held: " + ", ".join(HELD),
    )
    for name, settings in CASES.items():
        if not names or any(part in name for part in names):
            x = measure(replace(SEQUENCE, **settings), seeds, **options)
            row(
                name,
                f"{x['right'].sum()} of {len(seeds)}",
                f"{x['velocity'].square().mean().sqrt():.2g}",
                f"{100 * x['position'].square().sum(1).mean().sqrt():.1f}",
                f"{100 * x['gospa'].mean():.1f}",
                ", ".join(f"{x[f'{key}_held'].double().mean():.0%}" for key in HELD),
            )


@torch.no_grad()
def start(seeds: range) -> None:
    """What the prediction saves in time, and how much more often a faint target is in a frame's paths."""
    header("start", "frames a call", "CPU time of the receiver", "layers")
    seconds, layers = torch.zeros(2, 2), torch.zeros(2, 2)
    for seed in seeds:
        frames = simulate(SEQUENCE, FRAMES, seed)[0]
        for index, size in enumerate((1, 8)):
            tracker = Tracker()
            tracker.update(frames[:8])
            for first in range(8, FRAMES, size):
                group, before = frames[first : first + size], time.process_time()
                cold = tracker.receiver(group)
                between = time.process_time()
                ((_, begun),) = tracker.receive(group)
                seconds[index] += torch.tensor([between - before, time.process_time() - between])
                layers[index] += torch.stack([cold.num_layers.sum(), begun.num_layers.sum()])
                tracker.update(group, begun)
    for index, size in enumerate((1, 8)):
        for kind, name in enumerate(("cold", "predicted")):
            share, mean = (
                seconds[index, kind] / seconds[0, 0],
                layers[index, kind] / len(seeds) / (FRAMES - 8),
            )
            row(name, size, float(share), f"{mean:.1f}")

    header(
        "target against the direct path, dB",
        "in a frame's paths: cold",
        "predicted",
        "tracked: cold",
        "predicted",
    )
    for level in (-43, -44, -45):
        scenario = replace(SEQUENCE, num_paths=2, num_moving=1, path_power_db=level, target_speed=(15, 20))
        counts = torch.zeros(2, 2)
        for seed in seeds:
            frames, truth = simulate(scenario, FRAMES, seed)
            for warm in (False, True):
                tracker, parts = Tracker(Receiver(), warm=warm), []
                for group, estimate in tracker.receive(frames):
                    parts.append(tracker.update(group, estimate))
                    counts[0, int(warm)] += (estimate.num_paths > 1).sum()
                tracks = Tracks.concatenate([*parts, tracker.finish()])
                counts[1, int(warm)] += ((tracks.delay - truth.delay[:, 1:]).abs() < 3e-9).any(1).sum()
        row(level, *(f"{x:.0%}" for x in counts.flatten() / len(seeds) / FRAMES))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--lag", type=int, default=32)
    parser.add_argument("--cold", action="store_true", help="no frame starts from a prediction")
    parser.add_argument("--start", action="store_true", help="compare a predicted start with a cold one")
    args = parser.parse_args(argv)
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    if args.start:
        start(seeds)
    else:
        accuracy(args.cases, seeds, lag=args.lag, warm=not args.cold)


if __name__ == "__main__":
    main()
