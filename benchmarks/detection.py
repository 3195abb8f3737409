"""Detection of a weak moving target beside the direct path against false alarms, now and in an earlier tree.

    python -m benchmarks.detection [--before FOLDER] [--out IMAGE]

The target lies one to two resolution cells from the direct path in delay or in angle, and shares the other.
A curve is traced by a threshold on the power of the paths that are reported as moving. FOLDER is a checkout
of another commit, whose receiver gets the same frames in a process of its own.
"""

import argparse
import math
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks.common.radios import CASES, GRIDS
from benchmarks.common.tables import header, row
from unfolded_vb import Estimate, Frames, Receiver, Scenario, load_result, save_frames, simulate
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER, HORIZONTAL
from unfolded_vb.ofdm.tensors import wrap
from unfolded_vb.simulation.channel import ray_channel
from unfolded_vb.simulation.radio import radio_response

Estimator = Callable[[Frames], Estimate]
RADIOS = ("clean", "antennas 5°, 0.5 dB", "phase noise 3°", "the first five together")
# The settings that `with_target` applies itself, once the target is in.
FOLLOWS_THE_SCENE = (
    "antenna_phase_error",
    "antenna_gain_error_db",
    "filter_ripple",
    "filter_droop_db",
    "filter_phase",
    "phase_noise",
)
DOPPLER_RANGE = (0.3, 0.6)  # in resolution cells, either sign


def with_target(scenario: Scenario, power_db: float, frame: int, seed: int) -> tuple[Frames, Tensor]:
    """A frame with one more path, and the phase steps [path, 4] of its movers, the new one first."""
    geometry, rng = scenario.geometry, np.random.default_rng([seed, frame])
    frames, truth = simulate(replace(scenario, **dict.fromkeys(FOLLOWS_THE_SCENE, 0)), 1, seed, first=frame)
    steps = geometry.frequency(
        truth.delay + truth.timing_offset[:, None],
        truth.doppler + truth.cfo[:, None],
        truth.azimuth,
        truth.elevation,
    )[0]
    target, cells = steps[0].clone(), rng.uniform(1, 2) * 2 * math.pi
    target[DOPPLER] += rng.choice([-1, 1]) * rng.uniform(*DOPPLER_RANGE) * 2 * math.pi / geometry.num_symbols
    if frame % 2:
        target[DELAY] -= cells / geometry.num_subcarriers
    else:
        axis = int(target[HORIZONTAL:].abs().argmax())  # towards broadside, so that it stays a real direction
        target[HORIZONTAL + axis] -= target[HORIZONTAL + axis].sign() * cells / geometry.array_shape[axis]
    gain = truth.gain[0, :1].abs() * 10 ** (power_db / 20) * np.exp(2j * np.pi * rng.random())
    delay, doppler = (target / target.new_tensor(geometry.phase_per_unit))[:HORIZONTAL, None]
    phase = geometry.manifold().phase(target[None, HORIZONTAL:])
    echo = ray_channel(geometry, gain[None], delay, doppler, phase, scenario.beam_squint)
    y = frames.y[0] + truth.symbols[0, ..., None] * echo
    # The radio acts on the whole grid, the target included. It hardly changes the noise.
    response = radio_response(scenario, rng)
    y = y if response is None else y * response.to(y.dtype)
    return frames.with_grid(y[None]), torch.cat([target[None], steps[truth.moving[0]]])


def detections(
    scenario: Scenario, power_db: float, count: int, seed: int, receiver: Estimator | None = None
) -> tuple[Tensor, Tensor]:
    """The power in dB at which each frame's target is reported, or NaN; and those of all false movers."""
    parts = [with_target(scenario, power_db, frame, seed) for frame in range(count)]
    frames = parts[0][0][[0] * count]
    frames.y, frames.pilots = (torch.cat([getattr(x, key) for x, _ in parts]) for key in ("y", "pilots"))
    x, geometry = (receiver or Receiver())(frames), scenario.geometry
    steps = geometry.frequency(
        x.delay + x.timing_offset[:, None], x.doppler + x.cfo[:, None], x.azimuth, x.elevation
    )
    sizes = steps.new_tensor([geometry.num_subcarriers, geometry.num_symbols, *geometry.array_shape])
    found, false = [], []
    for (_, movers), own, gain, moving in zip(parts, steps, x.gain, x.moving, strict=True):
        level = 20 * (gain[moving].abs() / gain.abs().nan_to_num().max()).log10()
        near = (wrap(own[moving, None] - movers) * sizes / (2 * math.pi)).norm(dim=2) < 0.5
        # One path at most is the target, or any other mover.
        taken = near & (near.cumsum(0) == 1)
        found.append(level[taken[:, 0]].max() if taken[:, 0].any() else level.new_tensor(math.nan))
        false.append(level[~taken.any(1)])
    return torch.stack(found), torch.cat(false)


def receiver_in(folder: str) -> Estimator:
    def run(frames: Frames) -> Estimate:
        with tempfile.TemporaryDirectory() as work:
            save_frames(f"{work}/own.npz", frames)
            with np.load(f"{work}/own.npz") as file:  # an earlier release refuses a later version's number
                np.savez(f"{work}/frames.npz", **{key: file[key] for key in file if key != "format_version"})
            command = [sys.executable, "-m", "unfolded_vb.cli.main", "infer", f"{work}/frames.npz", "--quiet"]
            subprocess.run(
                [*command, "--out", f"{work}/result.npz"], cwd=folder, check=True, capture_output=True
            )
            return load_result(f"{work}/result.npz")

    return run


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--before", metavar="FOLDER")
    parser.add_argument("--out", default="detection.png", metavar="IMAGE")
    parser.add_argument("--power", type=float, default=-45, help="dB against the direct path (default: -45)")
    parser.add_argument("--frames", type=int, default=40)
    parser.add_argument("--seed", type=int, default=4000)
    args = parser.parse_args(argv)
    receivers = {"before": receiver_in(args.before)} if args.before else {}
    figure = Figure(figsize=(12, 3.2), layout="constrained")
    header("radio", "receiver", "target found", "false movers a frame")
    for axes, radio in zip(figure.subplots(1, len(RADIOS), sharey=True), RADIOS, strict=True):
        for name, receiver in (receivers | {"now": Receiver()}).items():
            scenario = replace(GRIDS["default"], **CASES[radio])
            found, false = detections(scenario, args.power, args.frames, args.seed, receiver)
            row(radio, name, f"{found.isfinite().double().mean():.0%}", len(false) / args.frames)
            levels = torch.linspace(0, -80, 801)[:, None]
            curve = (false > levels).sum(1) / args.frames, (found > levels).double().mean(1)
            axes.plot(*curve, "-o", markevery=[-1], label=name, clip_on=False)
        axes.set(title=radio, xlabel="False movers a frame", ylim=(0, 1))
        axes.set_xscale("symlog", linthresh=0.1)
        axes.set_xlim(0, 30)
    figure.axes[0].set_ylabel(f"Target at {args.power:g} dB found")
    figure.axes[0].legend(loc="lower right")
    figure.savefig(args.out, dpi=90)


if __name__ == "__main__":
    main()
