"""A simulated Wi-Fi link in a room with one person, written as the log of an Intel 5300.

Each packet has its own timing, phase and gain. Packets are late by up to a third of their step, and one in
twenty is lost.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from unfolded_vb.io.recordings.csi.intel5300 import CSI_CODE, HEADER, IN_ORDER, TONES, matrix_size
from unfolded_vb.io.recordings.csi.tones import WIFI_SPACING
from unfolded_vb.ofdm.geometry import SPEED_OF_LIGHT

CARRIER, ANTENNAS, STATIC_PATHS = 5.32e9, 3, 12
WAVELENGTH = SPEED_OF_LIGHT / CARRIER
FREQUENCIES = CARRIER + WIFI_SPACING * np.array(TONES[20])
TRANSMITTER = np.array([4.0, 0.0])  # m; the receiver is at the origin, with its antennas along y
# From times [packet] to places [packet, 2] in m.
Course = Callable[[np.ndarray], np.ndarray]


def to_and_fro(rng: np.random.Generator, reach: float, period: float) -> Course:
    """Along a line beside the link, by `reach` metres either way."""
    middle = np.array([rng.uniform(0, 4), rng.uniform(1.5, 3) + reach])
    heading, start = rng.uniform(0.25, 0.75) * np.pi, rng.uniform(0, 2 * np.pi)
    way = reach * np.array([np.cos(heading), np.sin(heading)])
    return lambda times: middle + way * np.sin(2 * np.pi * times / period + start)[:, None]


def walker(rng: np.random.Generator) -> Course:
    """At up to about 1 m/s."""
    return to_and_fro(rng, rng.uniform(0.8, 1.3), rng.uniform(7, 9))


def hand(rng: np.random.Generator) -> Course:
    return to_and_fro(rng, 0.15, rng.uniform(1.8, 2.5))


def path_length(places: np.ndarray) -> np.ndarray:
    return np.linalg.norm(places, axis=1) + np.linalg.norm(places - TRANSMITTER, axis=1)


def true_doppler(course: Course, times: np.ndarray) -> np.ndarray:
    return (path_length(course(times - 1e-4)) - path_length(course(times + 1e-4))) / 2e-4 / WAVELENGTH


@dataclass(frozen=True)
class Room:
    course: Course
    rate: float = 200.0  # packets a second
    seconds: float = 8.0
    snr_db: float = 25.0
    person_db: float = -15.0  # against the static paths
    limbs: bool = False  # two more echoes, each 10 dB below the body's, swing about it at 1.8 Hz

    def measured(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The packets' times in s from the first, and their CSI [packet, tone, antenna]."""
        count = round(self.seconds * self.rate)
        times = ((np.arange(count) + rng.uniform(0, 1 / 3, count)) / self.rate)[rng.random(count) > 0.05]
        times = (times - times[0]).round(6)
        excess = np.r_[0, rng.exponential(12, STATIC_PATHS)]
        gains = np.r_[1, 0.35 * _normal(rng, STATIC_PATHS) * np.exp(-excess[1:] / 30)]
        static = np.tensordot(gains, _paths(4 + excess, np.r_[0, rng.uniform(-1, 1, STATIC_PATHS)]), 1)
        places = self.course(times)
        sines, length = places[:, 1] / np.linalg.norm(places, axis=1), path_length(places)
        person = _paths(length, sines)
        for side in (-1, 1) if self.limbs else ():
            person += 0.3 * _paths(length + side * (0.3 + 0.08 * np.sin(2 * np.pi * 1.8 * times)), sines)
        csi = static / np.sqrt(np.mean(abs(static) ** 2)) + 10 ** (self.person_db / 20) * person
        csi += 10 ** (-self.snr_db / 20) * _normal(rng, *csi.shape)
        late, phase, gain_db = rng.uniform([0, 0, -2], [200e-9, 1, 2], (len(times), 3)).T[..., None]
        offsets = 10 ** (gain_db / 20) * np.exp(2j * np.pi * (phase - late * (FREQUENCIES - CARRIER)))
        return times, csi * offsets[..., None]


def write_log(path: Path, times: np.ndarray, csi: np.ndarray) -> None:
    values = np.stack([csi.real, csi.imag], 3).reshape(*csi.shape[:2], -1)
    values = (values * 120 / abs(values).max()).round().astype(np.int8).view(np.uint8)
    # Each tone's values follow three unused bits.
    bits = np.pad(np.unpackbits(values, 2, bitorder="little"), ((0, 0), (0, 0), (3, 0)))
    matrices, size = np.packbits(bits.reshape(len(csi), -1), 1, bitorder="little"), matrix_size(ANTENNAS, 1)
    with path.open("ab") as file:
        for time, matrix in zip(times, matrices, strict=True):
            head = HEADER.pack(CSI_CODE, round(1e6 * time), ANTENNAS, 1, 40, 40, 40, 30, IN_ORDER, size, 0)
            file.write((len(head) + size).to_bytes(2) + head + matrix.tobytes())


def _paths(lengths: np.ndarray, sines: np.ndarray) -> np.ndarray:
    """[path, tone, antenna], for antennas half a wavelength apart."""
    over_tones = np.exp(-2j * np.pi * lengths[:, None] * FREQUENCIES / SPEED_OF_LIGHT)
    return over_tones[..., None] * np.exp(1j * np.pi * sines[:, None] * np.arange(ANTENNAS))[:, None]


def _normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.normal(0, 0.5**0.5, (*shape, 2)) @ [1, 1j]
