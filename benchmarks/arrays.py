"""Default scenes at 10 dB on other arrays, against each one's own known-data bound.

python -m benchmarks.arrays [--frames 48] [--seed S]
"""

import argparse
import math

from benchmarks.common.path_errors import Z95
from benchmarks.common.tables import header, row
from unfolded_vb import Receiver, Scenario, simulate
from unfolded_vb.evaluation.bounds import known_data_bound
from unfolded_vb.evaluation.matching import match_paths, matched
from unfolded_vb.evaluation.metrics import channel_nmse
from unfolded_vb.ofdm.tensors import wrap

HALF = Scenario().geometry.wavelength / 2
RADIUS = HALF / 2 / math.sin(math.pi / 16)
ARRAYS = {
    "a level ring of 16": {
        "antenna_positions": [
            (RADIUS * math.cos(i * math.pi / 8), RADIUS * math.sin(i * math.pi / 8), 0) for i in range(16)
        ]
    },
    "an L of 11": {
        "antenna_positions": [(0, i * HALF, 0) for i in range(6)] + [(0, 0, i * HALF) for i in range(1, 6)]
    },
    "two 4×2 panels, four columns apart": {
        "antenna_positions": [(0, (i + i // 4 * 4) * HALF, j * HALF) for i in range(8) for j in range(2)]
    },
    "4×4 slanted pairs": {"array_shape": (4, 4), "antenna_polarisation": (math.pi / 4, -math.pi / 4)},
    "8 unknown antennas": {"array_shape": (8, 1), "unknown_array": True},
}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--frames", type=int, default=48)
    parser.add_argument("--seed", type=int, default=3000)
    args = parser.parse_args(argv)
    header("array", "NMSE, dB", "above the bound", "paths", "median azimuth error", "in its 95% interval")
    for name, settings in ARRAYS.items():
        frames, truth = simulate(Scenario(**settings), args.frames, args.seed)
        estimate, bound = Receiver()(frames), known_data_bound(frames, truth)["channel_nmse"]
        nmse = channel_nmse(estimate.channel, truth.channel, frames.used).mean()
        index = match_paths(estimate, truth, frames.geometry)
        error = wrap(matched(estimate.azimuth, index) - truth.azimuth).abs()
        held = (error <= Z95 * matched(estimate.azimuth_std, index)).double().mean()
        angles = (
            (f"{error.nanmedian().rad2deg():.3f}°", f"{held:.0%}") if error.isfinite().any() else ("NaN", "")
        )
        gap = nmse * bound.count.sum() / bound.total.sum()
        row(
            name,
            *(float(10 * x.log10()) for x in (nmse, gap)),
            float(estimate.num_paths.double().mean()),
            *angles,
        )


if __name__ == "__main__":
    main()
