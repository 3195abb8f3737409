"""Measured Wi-Fi packets: how many pass their FCS, how many show a moving path, and the gain in added noise.

    python -m benchmarks.wifi FOLDER [--noise] [--draws N]

FOLDER holds the `.ci16` recordings of openofdm, in which nothing moves. With `--noise`, white noise is added
to each until half of its data packets are lost. Every receiver gets the same frames and the same decoder.
"""

import argparse
import tempfile
import time
import warnings
from collections import Counter
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch
from scipy import ndimage, optimize, special

import unfolded_vb as uvb
from benchmarks.common.captures import CARRIER, packets
from benchmarks.common.tables import header, row
from unfolded_vb.waveforms.wifi.header import smoothed_channel

DATA_LENGTH = 138  # of the packets that a recording is named for; short control packets lie between them


def conventional(frames, smooth=False, span=1):
    """LLRs from the long training field's channel, and the pilots' phase over `span` symbols.

    With `smooth`, the channel is an LMMSE estimate for delays within the guard interval.
    """
    y, pilots = frames.y[0].numpy().astype(complex), frames.pilots[0].numpy()
    training = int((~frames.data_mask[0].any(0)).sum())
    measured = (y[:, :training] * pilots[:, :training, None].conj()).mean(1)
    channel = smoothed_channel(measured) if smooth else measured
    matched, energy = (y * channel[:, None].conj()).sum(2), (abs(channel) ** 2).sum(1, keepdims=True)
    turn = ndimage.uniform_filter1d((matched * pilots.conj()).sum(0), span, mode="constant")
    turn = np.exp(1j * np.angle(turn))
    error = (y - channel[:, None] * (pilots * turn)[..., None])[:, training:][pilots[:, training:] != 0]
    noise = np.mean(abs(error) ** 2)
    statistics = np.broadcast_arrays(matched * turn.conj() / noise, energy / noise)
    return SimpleNamespace(llr=frames.constellation.llr(*map(torch.tensor, statistics))[None])


RECEIVERS = {
    "least squares, phase of each symbol": conventional,
    "smoothed channel, phase of each symbol": partial(conventional, smooth=True),
    "smoothed channel, phase over 9 symbols": partial(conventional, smooth=True, span=9),
}


def as_recorded(paths):
    header(
        "recording", "packets", "pass their FCS", "with a moving path", "CPU ms a packet: front end", "in all"
    )
    total, receiver = Counter(), uvb.Receiver()
    for path in paths:
        counts, start = Counter(), time.process_time()
        batches = list(uvb.open_recording(path, waveform="wifi", carrier_frequency=CARRIER))
        front_end = time.process_time() - start
        for estimate in (batch.receive(receiver).estimate for batch in batches):
            moving = int(estimate.moving.any(1).sum())
            counts.update(packets=len(estimate), passed=int(estimate.crc_ok.sum()), moving=moving)
        counts.update(front_end=front_end, in_all=time.process_time() - start)
        row(f"`{path.parent.name}/{path.stem}`", *summary(counts))
        total.update(counts)
    row("all", *summary(total))


def summary(counts):
    shares = (f"{counts[x]} ({counts[x] / counts['packets']:.1%})" for x in ("passed", "moving"))
    return (
        counts["packets"],
        *shares,
        *(f"{1e3 * counts[x] / counts['packets']:.1f}" for x in ("front_end", "in_all")),
    )


class Noisy:
    """One recording with noise added, at an SNR over the whole 20 MHz that refers to its data packets."""

    def __init__(self, path, folder):
        self.samples = np.fromfile(path, "<i2").astype(np.float32).view(np.complex64)
        self.path = Path(folder) / "noisy.cf32"
        data = [batch for batch in packets(path) if batch.facts["psdu_length"] == DATA_LENGTH]
        self.rate = data[0].facts["bit_rate"][0]
        self.times = np.array([float(batch.frames.frame_times) for batch in data])
        spans = (self.samples[int(t * 20e6) : b.position] for t, b in zip(self.times, data, strict=True))
        self.power = np.mean([np.mean(abs(span) ** 2) for span in spans])

    def passed(self, receivers, snr_db, draws):
        """The share of the data packets that each receiver decodes. One that is not found is lost."""
        passed = np.zeros(len(receivers))
        for draw in range(draws):
            noise = np.random.default_rng([draw, round(10 * snr_db) + 1000]).normal(
                size=2 * len(self.samples)
            )
            noise = noise.view(complex) * np.sqrt(self.power / 2 * 10 ** (-snr_db / 10))
            (self.samples + noise).astype(np.complex64).tofile(self.path)
            try:
                found = list(packets(self.path))
            except uvb.InputError:
                continue
            for batch in found:
                if abs(self.times - float(batch.frames.frame_times)).min() < 2e-6:
                    passed += [bool(batch.decode(receiver(batch.frames)).crc_ok) for receiver in receivers]
        return passed / (draws * len(self.times))

    def halfway(self, receivers, start_db, draws):
        """The SNR at which each receiver loses half: whole dB steps until all have crossed it, then a fit."""
        shares = {start_db: self.passed(receivers, start_db, draws)}
        while shares[min(shares)].max() > 0.35:
            shares[min(shares) - 1] = self.passed(receivers, min(shares) - 1, draws)
        while shares[max(shares)].min() < 0.65:
            shares[max(shares) + 1] = self.passed(receivers, max(shares) + 1, draws)
        snr, curves = np.array(list(shares), float), np.array(list(shares.values())).T

        def misfit(x, curve):
            return special.expit((snr - x[0]) * x[1]) - curve

        return [optimize.least_squares(misfit, [snr.mean(), 1.5], args=(curve,)).x[0] for curve in curves]


def in_noise(paths, draws):
    header("recording", "Mb/s", *RECEIVERS, "ours")
    rows = []
    with tempfile.TemporaryDirectory() as folder, torch.no_grad():
        for path in paths:
            noisy = Noisy(path, folder)
            rows.append(noisy.halfway(list(RECEIVERS.values()), round(2 + noisy.rate / 3e6), draws))
            rows[-1] += noisy.halfway([uvb.Receiver()], round(rows[-1][-1] - 0.5), draws)
            row(
                f"`{path.parent.name}/{path.stem}`",
                f"{noisy.rate / 1e6:.3g}",
                *(f"{x:.1f}" for x in rows[-1]),
            )
    gains = np.array(rows)[:, :-1] - np.array(rows)[:, -1:]
    errors = gains.std(0) / np.sqrt(max(len(gains) - 1, 1))
    row(
        "our gain",
        "",
        *(f"{x:.1f} ± {error:.1f}" for x, error in zip(gains.mean(0), errors, strict=True)),
        "",
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--noise", action="store_true")
    parser.add_argument("--draws", type=int, default=3, help="of the noise at each SNR")
    parser.add_argument("--only", default="", help="any part of the recordings' paths")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    paths = [path for path in sorted(arguments.folder.rglob("*.ci16")) if arguments.only in str(path)]
    paths = [path for path in paths if path.parent.name != "simulated"]
    in_noise(paths, arguments.draws) if arguments.noise else as_recorded(paths)


if __name__ == "__main__":
    main()
