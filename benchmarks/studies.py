"""Long frames and near targets: a direct path and one target, whose lengths are exact at every sample.

    python -m benchmarks.studies [--frames N] [--seed N]

Errors are rms, of the target. "Held" is the share of its true values inside the 95% intervals.
"""

import argparse
from dataclasses import replace

import torch

from benchmarks.common.path_errors import Z95
from benchmarks.common.tables import header, row
from unfolded_vb import Receiver, Scenario, simulate
from unfolded_vb.evaluation.matching import match_paths, matched

TARGET = {"num_paths": 2, "num_moving": 1, "path_power_db": (-8, -6), "max_elevation": 0, "pilot_spacing": 2}
NEAR = Scenario(64, 4, 480e3, 1e-7, 28e9, (128, 1), near_field=True, snr_db=0, timing_offset=(0, 0), **TARGET)
# 492 MHz at 6 GHz for 26 ms: a length that grows by 24 m/s migrates by a delay cell.
WIDE = Scenario(64, 256, 7.68e6, 1e-4, 6e9, (4, 1), range_migration=True, **TARGET)
WIDE = replace(WIDE, timing_offset=(0, 0), cfo=(0, 0), ue_distance=100, excess_delay=(2e-8, 4e-8))
LONG = Scenario(32, 256, 960e3, 2e-4, 28e9, (4, 1), target_speed=(2, 5), cfo=(0, 0), **TARGET)
STUDIES = {
    **{f"{x} m from 128 antennas, 0 dB": replace(NEAR, target_distance=(x, x)) for x in (5, 8, 30)},
    "5 to 10 m/s for 26 ms in 492 MHz": replace(WIDE, target_speed=(5, 10)),
    "30 to 60 m/s, likewise": replace(WIDE, target_speed=(30, 60)),
    "5 to 10 m/s² for 51 ms at 28 GHz": replace(LONG, target_acceleration=(5, 10), timing_offset=(0, 0)),
}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--frames", type=int, default=40)
    parser.add_argument("--seed", type=int, default=7000)
    args = parser.parse_args(argv)
    header(
        "target",
        "most delay cells crossed",
        "exactly one path",
        "distance error, m",
        "held: delay, Doppler, azimuth, distance",
    )
    for name, scenario in STUDIES.items():
        frames, truth = simulate(scenario, args.frames, args.seed)
        estimate = Receiver()(frames)
        found, index = estimate.as_dict(), match_paths(estimate, truth, frames.geometry)
        keys = ["delay", "doppler", "azimuth", *["distance"] * scenario.near_field]
        errors = {key: (matched(found[key], index) - truth.as_dict()[key])[:, 1] for key in keys}
        held = (errors[key].abs() < Z95 * matched(found[f"{key}_std"], index)[:, 1] for key in keys)
        rate = torch.zeros(1) if truth.delay_rate is None else truth.delay_rate
        band = scenario.num_subcarriers * scenario.subcarrier_spacing
        row(
            name,
            float(rate.abs().max() * frames.geometry.symbol_times[-1] * band),
            f"{(estimate.num_paths == 2).double().mean():.0%}",
            float(errors["distance"].square().nanmean().sqrt()) if scenario.near_field else "–",
            ", ".join(f"{x.double().mean():.0%}" for x in held),
        )


if __name__ == "__main__":
    with torch.no_grad():
        main()
