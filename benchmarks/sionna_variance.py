"""The real error of `SionnaChannelEstimator` over its `err_var`, on Sionna's CDL and TDL channels.

    python -m benchmarks.sionna_variance

Each cell is the median over the frames, in dB; 0 is honest.
"""

import argparse
import math

from sionna import phy

from benchmarks.common.tables import header, row
from unfolded_vb.interop.sionna_estimator import SionnaChannelEstimator
from unfolded_vb.interop.sionna_layout import SionnaLayout
from unfolded_vb.ofdm.tensors import abs2

CARRIER, SNRS = 3.5e9, (0, 10, 20)


def excess_db(model: str, subcarriers: int, shape: tuple[int, int], snr_db: float, frames: int) -> float:
    """On an NR-like slot of 16QAM with two pilot symbols, 100 ns of delay spread and 3 m/s."""
    phy.config.seed = 1
    models = phy.channel.tr38901
    grid = phy.ofdm.ResourceGrid(
        14,
        subcarriers,
        30e3,
        cyclic_prefix_length=round(0.07 * subcarriers),
        pilot_pattern="kronecker",
        pilot_ofdm_symbol_indices=[2, 11],
    )
    array, single = (
        models.AntennaArray(*size, "single", "V", "omni", CARRIER) for size in (shape[::-1], (1, 1))
    )
    if model.startswith("CDL"):
        rays = models.CDL(model[-1], 100e-9, CARRIER, single, array, "uplink", min_speed=3.0)
    else:
        rays = models.TDL(model[-1], 100e-9, CARRIER, min_speed=3.0, num_rx_ant=math.prod(shape))
    bits = phy.mapping.BinarySource()([frames, 1, 1, 4 * int(grid.num_data_symbols)])
    x = phy.ofdm.ResourceGridMapper(grid)(phy.mapping.Mapper("qam", 4)(bits))
    no = 10 ** (-snr_db / 10)
    y, h = phy.channel.OFDMChannel(rays, grid, normalize_channel=True, return_channel=True)(x, no)
    h_hat, err_var = SionnaChannelEstimator(SionnaLayout(grid, array, CARRIER, "16qam"))(y, no)
    return float(10 * (abs2(h_hat - h).flatten(1).mean(1) / err_var.flatten(1).mean(1)).log10().quantile(0.5))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--frames", type=int, default=6)
    args = parser.parse_args(argv)
    header("channel, subcarriers, array", *(f"{snr} dB" for snr in SNRS))
    links = [
        ("TDL-A", 48, (1, 1)),
        ("TDL-C", 144, (4, 1)),
        ("CDL-B", 72, (4, 2)),
        ("CDL-D", 72, (4, 4)),
        ("CDL-C", 384, (4, 4)),
    ]
    for model, subcarriers, shape in links:
        cells = (f"{excess_db(model, subcarriers, shape, snr, args.frames):.1f}" for snr in SNRS)
        row(f"{model}, {subcarriers}, {shape[0]}×{shape[1]}", *cells)


if __name__ == "__main__":
    main()
