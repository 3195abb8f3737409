"""Block errors on the measured PUSCH slots of NVIDIA Aerial with added noise, against Sionna's receivers.

    python -m benchmarks.pusch_capture DATA/aerial/pusch.npz

All receivers see the same noise and share the decoder. Sionna's are told the noise variance and the timing
offset, and its LMMSE estimator the covariances of these very channels, measured before the noise is added.
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
import torch
from scipy.linalg import toeplitz
from sionna import phy

from benchmarks.common.tables import header, row
from unfolded_vb import Receiver
from unfolded_vb.interop.sionna_layout import SionnaLayout
from unfolded_vb.waveforms.opening import open_recording

# The SNRs in dB on each antenna, by the grants' resource blocks.
SNRS = {5: (2, 2.5, 3, 4, 5), 253: (3, 3.5, 4, 5, 6), 248: (15, 16, 17, 18, 20)}
# One DMRS symbol, two more positions, and two CDM groups without data.
DMRS = 1, 2, 2


def covariances(channels):
    """Over symbols and subcarriers, as functions of the lag alone."""
    matrices = []
    for axis in (2, 1):
        lines = (channels / channels.square().abs().mean((1, 2, 3), keepdim=True).sqrt()).movedim(axis, -1)
        count = lines.shape[-1]
        lags = [complex((lines[..., lag:] * lines[..., : count - lag].conj()).mean()) for lag in range(count)]
        values, vectors = torch.linalg.eigh(torch.tensor(toeplitz(lags)))
        matrices.append(vectors * values.clamp_min(0) @ vectors.mH)
    return matrices


def timed(grid, known):
    """Without the phase slope of the `known` estimate's timing offset."""
    turns = 30e3 * float(known.timing_offset) * torch.arange(grid.shape[1])
    return grid * torch.exp(2j * torch.pi * turns)[:, None, None]


def sionna_llr(frames, known, noise, statistics):
    layout = SionnaLayout.of(frames)
    grid, y = layout.resource_grid, layout.sionna_grid(timed(frames.y, known))
    if statistics is None:
        estimator = phy.nr.PUSCHLSChannelEstimator(grid, *DMRS, interpolation_type="lin")
    else:
        estimator = phy.nr.PUSCHLMMSEChannelEstimator(grid, *DMRS, *statistics, order="f-t")
    streams = phy.mimo.StreamManagement(np.ones((1, 1), int), 1)
    bits = frames.constellation.bits_per_symbol
    detector = phy.ofdm.LinearDetector("lmmse", "bit", "app", grid, streams, "qam", bits)
    return layout.llr(detector(y, *estimator(y, noise), noise))


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("capture")
    parser.add_argument("--draws", type=int, default=2, help="of the noise, for each grant")
    parser.add_argument("--blocks", type=int, nargs="+", default=list(SNRS), help="the grants' sizes")
    args = parser.parse_args()
    with warnings.catch_warnings(action="ignore"):
        grants = list(open_recording(args.capture, waveform="nr-pusch", carrier_frequency=3.75e9))
    torch.manual_seed(0)
    for blocks in args.blocks:
        batches = [batch for batch in grants if batch.frames.y.shape[1] == 12 * blocks]
        clean = [Receiver()(batch.frames) for batch in batches]
        peers = {"Sionna, LS": None}
        if blocks == 5:  # Sionna's LMMSE estimator inverts a matrix of all pilots, for each antenna
            peers["Sionna, LMMSE"] = covariances(torch.cat([timed(x.channel, x) for x in clean]))
        errors = {name: np.zeros(len(SNRS[blocks]), int) for name in ("unfolded-vb", *peers)}
        for batch, known in zip(batches, clean, strict=True):
            scale = known.channel.abs().square().mean().sqrt()
            for draw in torch.randn(args.draws, *batch.frames.y.shape, dtype=torch.complex64):
                for index, snr_db in enumerate(SNRS[blocks]):
                    added = 10 ** (-snr_db / 10)
                    frames = batch.frames.with_grid(batch.frames.y / scale + added**0.5 * draw)
                    noise = torch.tensor(added + float(known.noise_variance / scale**2))
                    llr = {name: sionna_llr(frames, known, noise, peer) for name, peer in peers.items()}
                    for name, values in (llr | {"unfolded-vb": Receiver()(frames).llr}).items():
                        errors[name][index] += not batch.decode(replace(known, llr=values)).crc_ok
        header(f"{blocks} PRB: errors in {len(batches) * args.draws} blocks, at dB", *map(str, SNRS[blocks]))
        for name, counts in errors.items():
            row(name, *counts.tolist())


if __name__ == "__main__":
    main()
