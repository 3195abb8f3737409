"""How much of each CSI log's channel moves, with the defaults of `unfolded-vb infer`.

    python -m benchmarks.csi_activity DATA/csi/*.dat

The moving share is the power of the moving paths over that of all paths, as a mean over the frames.
"""

import sys
import warnings
from pathlib import Path

import numpy as np

from benchmarks.common.tables import header, row
from unfolded_vb import Receiver
from unfolded_vb.waveforms.opening import open_recording


def main():
    header("log", "frames", "with a moving path", "most moving paths", "moving share, dB")
    for path in sys.argv[1:]:
        counts, shares = [], []
        for batch in open_recording(path):
            estimate = batch.receive(Receiver(offsets="per-symbol")).estimate
            power = estimate.gain.abs().square().nan_to_num()
            counts.append(int(estimate.moving.sum()))
            shares.append(float(power[estimate.moving].sum() / power.sum()))
        share = f"{10 * np.log10(np.mean(shares)):.1f}" if any(counts) else "none"
        row(Path(path).name, len(counts), np.count_nonzero(counts), max(counts), share)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main()
