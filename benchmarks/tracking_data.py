"""The tracker on a ray-traced drive at 73 GHz, and on measured Wi-Fi CSI.

    UNFOLDED_VB_DATA=folder python -m benchmarks.tracking_data [drive] [csi] [--frames N]

The rays are Yun Chen's (WiSeCom-Lab, UC San Diego; MIT licence; github.com/WiSeCom-Lab/F-MOMP). Nothing moves
in them but the transmitter, so one target is added. The CSI logs are Glenn Forbes's (MIT licence;
github.com/Gi-z/CSIKit), and have no truth but the label of the activity.
"""

import argparse
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from benchmarks.common.path_errors import Z95
from benchmarks.common.rays import CHUNK, load_rays, transmit
from benchmarks.common.tables import header, row
from unfolded_vb import Frames, Tracker, Tracks, gospa
from unfolded_vb.cli.main import main as command
from unfolded_vb.ofdm.geometry import SPEED_OF_LIGHT
from unfolded_vb.tracking.sighting import angles_of

# A cyclist who rides beyond the road, in the axes of its array.
TARGET_START, TARGET_VELOCITY, TARGET_DB = (48.0, -12.0, -4.0), (-3.0, 4.0, 0.0), -15.0
HALF_BAND, CUTOFF = 50e6, 1.0


def drive(path: Path, array: int, times: np.ndarray) -> Iterator[tuple[Frames, Tensor, Tensor]]:
    """Frames at 0 dB, a few at a time, with the target's position and velocity."""
    with np.load(path) as file:
        step, rng = float(file["dt"]), np.random.default_rng(array)
        x, y, z = np.gradient(file["ue_pos"][:, array], step, axis=0).T
    for first in range(0, len(times), CHUNK):
        part = times[first : first + CHUNK]
        rays, seconds = load_rays(path, array, part, rng), torch.from_numpy(step * part)
        ue, ue_velocity = rays.ue_position, torch.from_numpy(np.stack([y, -x, z], 1)[part])
        course = ue.new_tensor(TARGET_VELOCITY)
        position = ue.new_tensor(TARGET_START) + seconds[:, None] * course
        out, back = position - ue, position.norm(dim=1)
        flight = (out.norm(dim=1) + back) / SPEED_OF_LIGHT
        velocity = ((ue_velocity - course) * out).sum(1) / out.norm(dim=1) - position @ course / back
        phase = -2 * torch.pi * (rays.carrier_frequency - HALF_BAND) * flight
        target = {
            "gain": 10 ** (TARGET_DB / 20) * torch.exp(1j * phase),
            **dict(zip(("azimuth", "elevation"), angles_of(position).T, strict=True)),
            "arrival": rays.timing_offset + flight - ue.norm(dim=1) / SPEED_OF_LIGHT,
            "doppler": velocity * rays.carrier_frequency / SPEED_OF_LIGHT,
        }
        rays = replace(
            rays, **{key: torch.cat([getattr(rays, key), x[:, None]], 1) for key, x in target.items()}
        )
        frames = transmit(rays, 0.0, rng)[1]
        frames.frame_times, frames.ue_velocity = seconds, ue_velocity
        yield frames, position, velocity


def report(name: str, tracks: Tracks, position: Tensor, velocity: Tensor) -> None:
    score = gospa(tracks.position, position[:, None], CUTOFF)
    frame = (score.match[:, 0] >= 0).nonzero()[:, 0]
    found = frame, score.match[frame, 0]
    error, own = tracks.velocity[found] - velocity[frame], found[1].unique()
    row(
        name,
        f"{len(frame)} of {len(tracks)}, in {len(own)}",
        f"{error.square().mean().sqrt():.2g}",
        f"{(error.abs() < Z95 * tracks.velocity_std[found]).double().mean():.0%}",
        f"{100 * (tracks.position[found] - position[frame]).square().sum(1).mean().sqrt():.1f}",
        len(tracks.track) - len(own),
        float(tracks.exists.sum() - len(frame)) / len(tracks),
    )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["drive", "csi"])
    parser.add_argument("--frames", type=int, default=357, help="of the drive")
    args = parser.parse_args(argv)
    data = Path(os.environ.get("UNFOLDED_VB_DATA", ""))
    if not (data / "fmomp" / "rays.npz").is_file():
        parser.error("set UNFOLDED_VB_DATA to the folder that holds fmomp/ and csi/")
    if "drive" in args.parts:
        columns = ("velocity, m/s", "held", "position, cm", "false tracks", "false targets a frame")
        header("vehicle array", "target: frames, in tracks", *columns)
        for array, name in ((2, "2, direct path"), (3, "3, none")):
            tracker = Tracker()
            sequence = drive(data / "fmomp" / "rays.npz", array, np.arange(args.frames))
            parts, *truth = zip(*((tracker.update(frames), *true) for frames, *true in sequence), strict=True)
            report(name, Tracks.concatenate([*parts, tracker.finish()]), *map(torch.cat, truth))
    if "csi" in args.parts:
        for activity in ("walking", "sleeping"):
            print()
            command(["track", str(data / "csi" / f"intel5300-{activity}.dat"), "--format", "intel5300"])


if __name__ == "__main__":
    main()
