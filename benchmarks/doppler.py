"""`unfolded-vb doppler` against the ratio of two antennas with an STFT, on simulated logs.

    python -m benchmarks.doppler [ridge] [rhythm] [speed] [--seeds N]

The ratio gets every advantage that its users could give it. The strongest antenna is the denominator,
each subcarrier counts by how well it is measured, and each row shows the best of its variants.
"""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import ShortTimeFFT, fftconvolve
from scipy.signal.windows import hann

from benchmarks.common.tables import header, row
from benchmarks.common.wifi_room import CARRIER, Room, hand, to_and_fro, true_doppler, walker, write_log
from unfolded_vb import Spectrogram, doppler
from unfolded_vb.cli.main import main as command

# The course, and what else differs from the default room.
SCENES = {
    "walker": (walker, {}),
    "walker with limbs": (walker, {"limbs": True}),
    "walker, 1,000 packets a second": (walker, {"rate": 1000}),
    "walker at −3 dB": (walker, {"person_db": -3}),
    "walker at −30 dB, SNR 15 dB": (walker, {"person_db": -30, "snr_db": 15}),
    "walker at −30 dB, SNR 10 dB": (walker, {"person_db": -30, "snr_db": 10}),
    "hand at −25 dB": (hand, {"person_db": -25}),
}
RATIO_WINDOWS, STATIC_SECONDS, RATIO_STEP = (0.2, 0.4, 0.8), 1.6, 0.5  # s, s, Hz
# A ridge is lost where it is off by more than so many Hz. Half a second at either end is not scored.
LOST, MARGIN = 5.0, 0.5


def from_log(times: np.ndarray, csi: np.ndarray) -> Spectrogram:
    with tempfile.TemporaryDirectory() as folder:
        write_log(Path(folder) / "log.dat", times, csi)
        return doppler(Path(folder) / "log.dat", carrier_frequency=CARRIER)


def peaks(power: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The shift of each row's maximum, between the samples, so that neither method's grid counts."""
    index = power[:, 1:-1].argmax(1) + 1
    before, at, after = (np.log(power[np.arange(len(power)), index + side] + 1e-30) for side in (-1, 0, 1))
    move = (before - after) / (2 * (before - 2 * at + after)).clip(max=-1e-12)
    return shifts[index] + (shifts[1] - shifts[0]) * move.clip(-1, 1)


def ratio_ridges(times: np.ndarray, csi: np.ndarray, rate: float, at: np.ndarray) -> Iterator[np.ndarray]:
    """For each window, from the sum of the subcarriers' spectra and from their principal component."""
    second, strongest = np.argsort(np.mean(abs(csi) ** 2, (0, 1)))[-2:]
    ratio, level = csi[..., second] / csi[..., strongest], np.mean(abs(csi[..., strongest]) ** 2, 0)
    ratio *= np.sqrt(level / (1 + np.median(abs(ratio), 0) ** 2))
    even = CubicSpline(times, ratio)(np.arange(0, times[-1], 1 / rate))
    taper = hann(round(STATIC_SECONDS * rate))[:, None]
    even -= fftconvolve(even, taper, "same", 0) / fftconvolve(np.ones((len(even), 1)), taper, "same", 0)
    principal = even @ np.linalg.svd(even, full_matrices=False)[2][:1].conj().T
    for window, signals in product(RATIO_WINDOWS, (even, principal)):
        size, hop = round(rate / RATIO_STEP), round(rate * (at[1] - at[0]))
        stft = ShortTimeFFT(hann(round(window * rate), False), hop, rate, fft_mode="centered", mfft=size)
        power = stft.spectrogram(signals.T, p0=0).sum(0)
        yield peaks(power.T, stft.f)[np.round(at / stft.delta_t).astype(int)]


def ridge_errors(name: str, seed: int) -> np.ndarray:
    """[method, time] in Hz: ours, and then each variant of the ratio."""
    rng, (course, settings) = np.random.default_rng(seed), SCENES[name]
    room = Room(course(rng), **settings)
    times, csi = room.measured(rng)
    ours = from_log(times, csi)
    scored = (ours.time >= MARGIN) & (ours.time <= times[-1] - MARGIN)
    at, ridge = ours.time[scored].numpy(), peaks(ours.power[scored].numpy(), ours.doppler.numpy())
    return abs(np.stack([ridge, *ratio_ridges(times, csi, room.rate, at)]) - true_doppler(room.course, at))


def ridge(seeds: int) -> None:
    header("scene", "mean error, Hz", "of the ratio", "lost", "by the ratio")
    for name in SCENES:
        errors = np.concatenate([ridge_errors(name, seed) for seed in range(seeds)], 1)
        mean, lost = errors.mean(1), (errors > LOST).mean(1)
        row(name, f"{mean[0]:.3f}", f"{mean[1:].min():.3f}", f"{lost[0]:.1%}", f"{lost[1:].min():.1%}")


def breathing(rng: np.random.Generator, hertz: float, depth: float) -> Callable:
    """Each breath is longer or shorter by 8% rms, and moves the chest by `depth` metres."""
    starts = np.cumsum(rng.normal(1, 0.08, 200)) / hertz - 2 / hertz
    chest = to_and_fro(rng, depth / 2, 1.0)
    return lambda times: chest(np.interp(times, starts, np.arange(len(starts))))


def rhythm(seeds: int) -> None:
    header("40 s of", "packets a second", "times with a rhythm", "rms error, Hz")
    for name, rate, depth, person_db in (
        ("breaths of 5 mm at −25 dB", 100, 0.005, -25),
        ("breaths of 5 mm at −25 dB", 10, 0.005, -25),
        ("breaths of 5 mm at −35 dB", 10, 0.005, -35),
        ("breaths of 20 mm at −15 dB", 10, 0.02, -15),
        ("a still room", 10, 0, -15),
        ("a walker", 100, None, -15),
    ):
        errors = []
        for rng in map(np.random.default_rng, range(seeds)):
            hertz = rng.uniform(0.15, 0.5)
            course = walker(rng) if depth is None else breathing(rng, hertz, depth)
            errors += (from_log(*Room(course, rate, 40, 25, person_db).measured(rng)).rhythm - hertz).tolist()
        found = np.isfinite(errors)
        error = f"{np.sqrt(np.nanmean(np.square(errors))):.3f}" if depth and found.any() else ""
        row(name, rate, f"{found.mean():.0%}", error)


def speed(_: int) -> None:
    header("log, s", "packets", "CPU, s", "packets a CPU second", "peak of NumPy's and Python's memory, MB")
    rng = np.random.default_rng(0)
    times, csi = Room(walker(rng), 1050, 10).measured(rng)
    for repeats in (4, 12):
        with tempfile.TemporaryDirectory() as folder:
            log, out = Path(folder) / "log.dat", Path(folder) / "out.npz"
            for index in range(repeats):
                write_log(log, times + 10 * index, csi)
            arguments = [
                "doppler",
                str(log),
                "--out",
                str(out),
                "--carrier-frequency",
                str(CARRIER),
                "--quiet",
            ]
            start = time.process_time()
            command(arguments)
            seconds, count = time.process_time() - start, repeats * len(times)
            tracemalloc.start()
            command(arguments)
            row(
                10 * repeats, count, seconds, round(count / seconds), tracemalloc.get_traced_memory()[1] / 1e6
            )
            tracemalloc.stop()


def main(argv: list[str] | None = None) -> None:
    parts = {"ridge": ridge, "rhythm": rhythm, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seeds", type=int, default=12)
    args = parser.parse_args(argv)
    for part in args.parts:
        parts[part](args.seeds)


if __name__ == "__main__":
    main()
