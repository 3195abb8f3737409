"""The links of Sionna's tutorials with several streams, received with Sionna's defaults and with ours.

    python -m benchmarks.sionna_tutorials

It prints what a coded bit's LLR tells of that bit, from 0 to 1. A code needs a little more than its rate.
"""

import argparse
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from sionna import phy
from sionna.phy.channel import tr38901

from benchmarks.common.tables import header, row
from unfolded_vb.interop.sionna_estimator import SionnaChannelEstimator, SionnaDetector
from unfolded_vb.interop.sionna_layout import SionnaLayout

CARRIER = 3.5e9


@dataclass
class Link:
    grid: Any
    array: Any
    model: Any
    bits: int
    snr_db: float
    downlink: bool = False


def array_of(rows, columns, polarisation="dual"):
    kind = "cross" if polarisation == "dual" else "V"
    return tr38901.AntennaArray(rows, columns, polarisation, kind, "38.901", CARRIER)


def grid_of(size, spacing, users, layers, **options):
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
    return phy.ofdm.ResourceGrid(14, size, spacing, users, layers, **pilots, **options)


def cdl(direction, snr_db):
    grid = grid_of(76, 15e3, 1, 4, cyclic_prefix_length=6, num_guard_carriers=(5, 6), dc_null=True)
    handset, station = array_of(1, 2), array_of(1, 4)
    model = tr38901.CDL("B", 300e-9, CARRIER, handset, station, direction, min_speed=10.0, max_speed=10.0)
    downlink = direction == "downlink"
    return Link(grid, None if downlink else station, model, 2, snr_db, downlink)


def street(batch, size, array, bits, snr_db):
    handset = tr38901.Antenna("single", "V", "omni", CARRIER)
    model = tr38901.UMi(CARRIER, "low", handset, array, "uplink", False, False)
    model.set_topology(*phy.channel.gen_single_sector_topology(batch, 4, "umi", max_ut_velocity=3.0))
    return Link(grid_of(size, 30e3, 4, 1), array, model, bits, snr_db)


LINKS = {
    "CDL-B uplink, 4 layers of QPSK, 8 polarised antennas, 0 dB": lambda _: cdl("uplink", 0),
    "CDL-B downlink, zero forcing, 4 unknown antennas, 10 dB": lambda _: cdl("downlink", 10),
    "UMi, 4 users of QPSK, 8 polarised antennas, −3 dB": lambda n: street(n, 128, array_of(1, 4), 2, -3),
    "UMi, 4 users of 16QAM, 16 polarised antennas, 0 dB": lambda n: street(n, 48, array_of(4, 2), 4, 0),
}


def information(llr, bits):
    return 1 - float(torch.nn.functional.softplus(llr * (1 - 2 * bits)).mean()) / math.log(2)


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--slots", type=int, default=4)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    header(
        "link", "LS, LMMSE", "our estimate, LMMSE", "ours alone", "perfect CSI, LMMSE", "perfect CSI, joint"
    )
    for name, make in LINKS.items():
        phy.config.seed = args.seed
        link = make(args.slots)
        grid, noise = link.grid, torch.tensor(10 ** (-link.snr_db / 10))
        streams = phy.mimo.StreamManagement(np.ones((1, grid.num_tx), int), grid.num_streams_per_tx)
        shape = [args.slots, grid.num_tx, grid.num_streams_per_tx, link.bits * grid.num_data_symbols]
        bits = phy.mapping.BinarySource()(shape)
        x = phy.ofdm.ResourceGridMapper(grid)(phy.mapping.Mapper("qam", link.bits)(bits))
        h = phy.channel.GenerateOFDMChannel(link.model, grid, normalize_channel=True)(args.slots)
        true = phy.ofdm.RemoveNulledSubcarriers(grid)(h)
        if link.downlink:
            x, true = phy.ofdm.RZFPrecoder(grid, streams, return_effective_channel=True)(x, h)
        y = phy.channel.ApplyOFDMChannel()(x, h, noise)

        modulation = "qpsk" if link.bits == 2 else "16qam"
        ours = SionnaChannelEstimator(SionnaLayout(grid, link.array, CARRIER, modulation))
        linear = phy.ofdm.LinearDetector("lmmse", "bit", "app", grid, streams, "qam", link.bits)
        if link.bits == 2:
            joint = phy.ofdm.MaximumLikelihoodDetector("bit", "app", grid, streams, "qam", link.bits)
        else:  # too many hypotheses to enumerate
            joint = phy.ofdm.EPDetector("bit", grid, streams, link.bits)
        results = (
            linear(y, *phy.ofdm.LSChannelEstimator(grid, "lin")(y, noise), noise),
            linear(y, *ours(y), noise),
            SionnaDetector(ours)(y),
            linear(y, true, 0.0, noise),
            joint(y, true, 0.0, noise),
        )
        row(name, *(f"{information(llr, bits):.3f}" for llr in results))


if __name__ == "__main__":
    main()
