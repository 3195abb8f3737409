"""Block error rate of single-layer 5G NR PUSCH, with unfolded-vb as the channel estimator in Sionna.

    python examples/pusch_bler.py --out pusch_bler.png

All receivers see the same blocks, channels and noise, and differ only in their channel estimate.
"""

import argparse
import math
import time
from dataclasses import dataclass, field
from itertools import product

import torch
from matplotlib.figure import Figure
from sionna.phy import config, nr
from sionna.phy.channel import GenerateOFDMChannel
from sionna.phy.channel.tr38901 import CDL, Antenna, AntennaArray
from sionna.phy.mapping import Demapper
from sionna.phy.utils import complex_normal
from torch import Tensor

from unfolded_vb.interop.sionna_estimator import SionnaChannelEstimator

CARRIER, DELAY_SPREAD, SPEED = 3.5e9, 100e-9, 3.0
MODELS, ARRAYS = "CD", ((8, 8), (4, 2))
BATCH, COVARIANCE_DRAWS = 16, 512
# The sweep starts where perfect CSI still loses most blocks, as an SNR after combining all antennas.
FIRST_SNR_DB, STEP_DB, MAX_STEPS = 6.5, 0.5, 24
TARGET = 0.1
STYLES = {
    "LS": ("tab:gray", "s-"),
    "LMMSE": ("tab:orange", "^-"),
    "LMMSE, spatial too": ("tab:red", "v-"),
    "unfolded-vb": ("tab:blue", "o-"),
    "perfect CSI": ("black", ".--"),
}


class CombiningDetector:
    """What Sionna's LMMSE detector computes for one stream, without its antenna × antenna matrices."""

    def __init__(self, transmitter: nr.PUSCHTransmitter, bits_per_symbol: int) -> None:
        self.is_data = transmitter.pilot_pattern.mask[0, 0] == 0
        self.demapper = Demapper("maxlog", "qam", bits_per_symbol)

    def __call__(self, y: Tensor, h_hat: Tensor, err_var: Tensor, no: Tensor) -> Tensor:
        weight = (h_hat.conj() / (no + err_var))[:, :, :, 0, 0]
        matched, energy = (weight * y).sum(2), (weight * h_hat[:, :, :, 0, 0]).real.sum(2)
        return self.demapper((matched / energy)[..., self.is_data], 1 / energy[..., self.is_data])[:, None]


class Link:
    """16QAM at rate 0.54 (MCS 14) on 30 kHz subcarriers, with DMRS in two of the 14 symbols."""

    def __init__(self, model: str, shape: tuple[int, int], resource_blocks: int) -> None:
        pusch = nr.PUSCHConfig()
        pusch.carrier.subcarrier_spacing = 30
        pusch.carrier.n_size_grid = resource_blocks
        pusch.dmrs.additional_position = 1
        pusch.tb.mcs_index = 14
        self.transmitter = nr.PUSCHTransmitter(pusch)
        self.detector = CombiningDetector(self.transmitter, int(pusch.tb.num_bits_per_symbol))
        grid = self.transmitter.resource_grid

        array = AntennaArray(shape[1], shape[0], "single", "V", "38.901", CARRIER)
        handset = Antenna("single", "V", "omni", CARRIER)
        cdl = CDL(model, DELAY_SPREAD, CARRIER, handset, array, "uplink", min_speed=SPEED, max_speed=SPEED)
        self.channel = GenerateOFDMChannel(cdl, grid, normalize_channel=True)

        dmrs = grid, pusch.dmrs.length, pusch.dmrs.additional_position, pusch.dmrs.num_cdm_groups_without_data
        covariances = self.covariances()
        self.estimators = {
            "LS": nr.PUSCHLSChannelEstimator(*dmrs, interpolation_type="lin"),
            "LMMSE": nr.PUSCHLMMSEChannelEstimator(*dmrs, *covariances, order="t-f"),
            "LMMSE, spatial too": nr.PUSCHLMMSEChannelEstimator(*dmrs, *covariances, order="t-f-s"),
            "unfolded-vb": SionnaChannelEstimator.for_pusch(self.transmitter, array, CARRIER),
            "perfect CSI": "perfect",
        }

    def covariances(self) -> list[Tensor]:
        """The channel's true covariances over symbols, subcarriers and antennas."""
        sums = [0, 0, 0]
        for _ in range(COVARIANCE_DRAWS // BATCH):
            h = self.channel(BATCH)[:, 0, :, 0, 0].to(torch.complex128)
            for i, axis in enumerate((2, 3, 1)):
                rows = h.movedim(axis, 0).flatten(1)
                sums[i] += rows @ rows.mH / rows.shape[1]
        return [total / (COVARIANCE_DRAWS // BATCH) for total in sums]

    def draw(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """A batch of bits, channels, noiseless received grids, and noise of unit variance."""
        x, bits = self.transmitter(BATCH)
        h = self.channel(BATCH)
        clean = h[:, :, :, 0, 0] * x
        return bits, h, clean, complex_normal(clean.shape)


@dataclass
class Curve:
    snr_db: list[float] = field(default_factory=list)
    bler: list[float] = field(default_factory=list)
    seconds: float = 0.0  # CPU time a block of the whole receiver, decoder included

    def crossing(self) -> float:
        """The SNR from which on the block error rate is below the target, interpolated; NaN if not seen."""
        above = [i for i, rate in enumerate(self.bler) if rate > TARGET]
        if not above or above[-1] == len(self.bler) - 1:
            return math.nan
        i = above[-1]
        high, low = self.bler[i : i + 2]
        # A point with no errors has no logarithm; the straight line then errs on the late side.
        share = math.log(high / TARGET) / math.log(high / low) if low else 1 - TARGET / high
        return self.snr_db[i] + share * STEP_DB


def sweep(link: Link, name: str, batches: list, first_db: float, max_errors: int) -> Curve:
    """Raise the SNR until the block error rate is a quarter of the target."""
    receiver = nr.PUSCHReceiver(link.transmitter, link.estimators[name], link.detector)
    curve, total, start = Curve(), 0, time.process_time()
    for step in range(MAX_STEPS):
        snr_db = first_db + step * STEP_DB
        no, errors, blocks = 10 ** (-snr_db / 10), 0, 0
        for bits, h, clean, noise in batches:
            errors += int((receiver(clean + no**0.5 * noise, no, h) != bits).any(-1).sum())
            blocks += len(bits)
            if errors >= max_errors or errors == blocks:
                break
        curve.snr_db.append(snr_db)
        curve.bler.append(errors / blocks)
        total += blocks
        if errors <= TARGET / 4 * blocks:
            break
    curve.seconds = (time.process_time() - start) / total
    return curve


def plot(results: dict[str, dict[str, Curve]], path: str) -> None:
    figure = Figure(figsize=(9, 6.4), layout="constrained")
    panels = figure.subplots(len(MODELS), len(ARRAYS), sharex="col", sharey=True, squeeze=False)
    for axes, (title, curves) in zip(panels.flat, results.items(), strict=True):
        axes.axhline(TARGET, color="0.6", linewidth=0.8)
        for name, curve in curves.items():
            colour, style = STYLES[name]
            axes.plot(curve.snr_db, curve.bler, style, color=colour, markersize=4, label=name)
        axes.set(title=title, yscale="log", ylim=(0.01, 1.2))
        axes.set(xlabel="SNR per antenna (dB)", ylabel="block error rate")
        axes.grid(alpha=0.3)
        axes.label_outer()
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=len(STYLES))
    figure.savefig(path, dpi=110)


@torch.no_grad()
def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", default="pusch_bler.png", help="the plot")
    parser.add_argument("--blocks", type=int, default=160, help="most blocks a point")
    parser.add_argument("--errors", type=int, default=30, help="block errors that end a point early")
    parser.add_argument("--resource-blocks", type=int, default=4)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args(argv)

    results = {}
    for model, (columns, rows) in product(MODELS, ARRAYS):
        config.seed = args.seed
        link = Link(model, (columns, rows), args.resource_blocks)
        batches = [link.draw() for _ in range(math.ceil(args.blocks / BATCH))]
        first_db = round((FIRST_SNR_DB - 10 * math.log10(columns * rows)) / STEP_DB) * STEP_DB
        title = f"CDL-{model}, {columns}×{rows} antennas"
        print(f"{title}: SNR at {TARGET:.0%} block errors, and CPU time a block")
        results[title] = {}
        for name in STYLES:
            curve = results[title][name] = sweep(link, name, batches, first_db, args.errors)
            print(f"  {name:20} {curve.crossing():6.2f} dB {1e3 * curve.seconds:6.0f} ms", flush=True)
    plot(results, args.out)


if __name__ == "__main__":
    main()
