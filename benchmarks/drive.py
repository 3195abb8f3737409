"""Paths, channel, data and warning flags on a ray-traced drive at 73 GHz.

    UNFOLDED_VB_DATA=folder python -m benchmarks.drive

The rays are Yun Chen's (WiSeCom-Lab, UC San Diego; MIT licence; github.com/WiSeCom-Lab/F-MOMP, data/ds2),
read from fmomp/rays.npz. The vehicle's array 2 always has a direct path, and its array 3 never.
"""

import argparse
import math
import os
import time
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from benchmarks.common.rays import CHUNK, Rays, load_rays, transmit
from unfolded_vb.evaluation.matching import assign
from unfolded_vb.inference.receiver import Receiver
from unfolded_vb.ofdm.manifold import direction
from unfolded_vb.sensing.estimate import Estimate

# Rays within 20 dB of the strongest are scored. One is found if a path is this near it, a path to a ray.
SCORED_POWER, FOUND_ANGLE, FOUND_DELAY = 0.01, math.radians(5), 5e-9
# An offset is wrong past 30 cm of range, or 0.4 m/s at 73 GHz.
WRONG_TIMING, WRONG_CFO = 1e-9, 100.0


def ray_errors(rays: Rays, estimate: Estimate) -> Tensor:
    """[scored ray, 3]: errors in direction and arrival time (inf if it is not found), and its power rank."""
    rows = []
    for frame, count in enumerate(estimate.num_paths.tolist()):
        power, order = rays.gain[frame].abs().square().sort(descending=True)
        scored = order[power >= SCORED_POWER * power[0]]
        true = direction(rays.azimuth[frame, scored], rays.elevation[frame, scored])
        seen = direction(estimate.azimuth[frame, :count], estimate.elevation[frame, :count])
        arrival = estimate.timing_offset[frame] + estimate.delay[frame, :count]
        angle = 2 * ((true[:, None] - seen).norm(dim=-1) / 2).asin()
        delay = (rays.arrival[frame, scored, None] - arrival).abs()
        distance = torch.maximum(angle / FOUND_ANGLE, delay / FOUND_DELAY)
        errors = torch.full((len(scored), 3), torch.inf, dtype=torch.float64)
        errors[:, 2] = torch.arange(len(scored))
        for ray, path in enumerate(assign(torch.where(distance < 1, distance, torch.nan)[None])[0].tolist()):
            if path >= 0:
                errors[ray, 0], errors[ray, 1] = angle[ray, path], delay[ray, path]
        rows.append(errors)
    return torch.cat(rows)


@torch.no_grad()
def measure(path: Path, array: int, times: np.ndarray, snr_db: float, seed: int) -> dict[str, Tensor]:
    """Errors and flags, a row for each frame; under "rays", a row for each scored ray."""
    rng, receiver, parts = np.random.default_rng([seed, array]), Receiver(), []
    for first in range(0, len(times), CHUNK):
        rays = load_rays(path, array, times[first : first + CHUNK], rng)
        frames, located, channel, symbols = transmit(rays, snr_db, rng)
        start = time.process_time()
        estimate = receiver(frames)
        seconds = (time.process_time() - start) / len(frames)
        helped = receiver(located)
        ideal = frames.constellation.decide(
            torch.linalg.vecdot(channel, frames.y), channel.abs().square().sum(-1)
        )
        data = frames.data_mask[0]
        parts.append(
            {
                "rays": ray_errors(rays, estimate),
                "nmse": (estimate.channel - channel).abs().square().mean((1, 2, 3)),
                "ser": ((estimate.symbols - symbols)[:, data].abs() > 1e-3).double().mean(1),
                "ideal_ser": ((ideal - symbols)[:, data].abs() > 1e-3).double().mean(1),
                "seconds": torch.full((len(frames),), seconds),
                "timing_error": (estimate.timing_offset - rays.timing_offset).abs(),
                "timing_doubtful": estimate.timing_doubtful,
                "located_timing_error": (helped.timing_offset - rays.timing_offset).abs(),
                "located_timing_doubtful": helped.timing_doubtful,
                "cfo_error": (estimate.cfo - rays.cfo).abs(),
                "cfo_doubtful": estimate.cfo_doubtful,
                "located_cfo_error": (helped.cfo - rays.cfo).abs(),
                "located_cfo_doubtful": helped.cfo_doubtful,
            }
        )
    return {key: torch.cat([part[key] for part in parts]) for key in parts[0]}


def report(result: dict[str, Tensor]) -> None:
    print(
        f"  NMSE {10 * result['nmse'].mean().log10():.1f} dB, SER {result['ser'].mean():.2e} "
        f"(true channel: {result['ideal_ser'].mean():.2e}), {result['seconds'].mean():.2f} CPU s a frame"
    )
    rays, levels = result["rays"], torch.tensor([0.5, 0.9], dtype=torch.float64)
    for name, chosen in (("strongest ray", rays[rays[:, 2] == 0]), ("rays within 20 dB", rays)):
        found = chosen[chosen[:, 0].isfinite()]
        print(f"  {name}: found {len(found)} of {len(chosen)}")
        if len(found):
            angle, delay = found[:, 0].rad2deg().quantile(levels), (1e9 * found[:, 1]).quantile(levels)
            print(f"    median, 90%: {angle[0]:.3f}°, {angle[1]:.3f}°; {delay[0]:.3f} ns, {delay[1]:.3f} ns")
    columns = ("raised", "offset wrong", "missed", "false alarm", "flag right")
    print(f"  {'frames':34}", *(f"{column:>12}" for column in columns))
    for key, limit in (("timing", WRONG_TIMING), ("cfo", WRONG_CFO)):
        for prefix, note in (("", ""), ("located_", ", with ue_position")):
            raised, wrong = result[f"{prefix}{key}_doubtful"], ~(result[f"{prefix}{key}_error"] <= limit)
            counts = (f"{x.sum():12}" for x in (raised, wrong, wrong & ~raised, raised & ~wrong))
            print(f"  {key + '_doubtful' + note:34}", *counts, f"{(raised == wrong).double().mean():12.0%}")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--snr", type=float, default=0.0, help="dB")
    parser.add_argument("--every", type=int, default=3, help="take every Nth of the 357 times")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args(argv)
    path = Path(os.environ.get("UNFOLDED_VB_DATA", ""), "fmomp", "rays.npz")
    if not path.is_file():
        parser.error(f"{path} not found: set UNFOLDED_VB_DATA to the folder that holds fmomp/rays.npz")
    with np.load(path) as file:
        times = np.arange(0, len(file["rays"]), args.every)
    for array, name in ((2, "direct path"), (3, "no direct path")):
        print(f"Array {array} ({name}), {len(times)} frames at {args.snr:g} dB", flush=True)
        report(measure(path, array, times, args.snr, args.seed))


if __name__ == "__main__":
    main()
