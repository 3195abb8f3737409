"""Small simulated frames, each with one kind of fault. They are built by hand, apart from the simulator."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from unfolded_vb import Frames
from unfolded_vb.ofdm.constellation import Constellation
from unfolded_vb.ofdm.geometry import SPEED_OF_LIGHT

CARRIER = 3.5e9


@dataclass(frozen=True)
class Link:
    """Rayleigh rays to a line of antennas. By default it is an NR slot with DMRS in two symbols."""

    frames: int = 8
    subcarriers: int = 48
    symbols: int = 14
    antennas: int = 2
    spacing: float = 30e3
    duration: float = 0.5e-3 / 14
    modulation: str = "16qam"
    snr_db: float = 20
    rays: int = 4
    first_delay: tuple[float, float] = (150e-9, 350e-9)
    longest_excess: float = 300e-9
    max_cfo: float = 100
    max_doppler: float = 0
    antenna_wavelengths: float = 0.5
    first_azimuth: float | None = None

    def channel(self, rng):
        """[frame, subcarrier, symbol, antenna], of unit power on average. The first ray is the strongest."""
        shape, later = (self.frames, self.rays), np.arange(self.rays) > 0
        power = 0.3 ** np.arange(self.rays)
        gain = np.where(later, gaussian(rng, shape), turns(rng, shape)) * np.sqrt(power / power.sum())
        delay = rng.uniform(*self.first_delay, (self.frames, 1))
        delay = delay + later * rng.uniform(0, self.longest_excess, shape)
        shift = rng.uniform(-self.max_cfo, self.max_cfo, (self.frames, 1))
        shift = shift + rng.uniform(-self.max_doppler, self.max_doppler, shape)
        azimuth = rng.uniform(-1, 1, shape)
        if self.first_azimuth is not None:
            azimuth[:, 0] = self.first_azimuth
        steps = -delay * self.spacing, shift * self.duration, np.sin(azimuth) * self.antenna_wavelengths
        sizes = self.subcarriers, self.symbols, self.antennas
        waves = (np.exp(2j * np.pi * x[..., None] * np.arange(n)) for x, n in zip(steps, sizes, strict=True))
        return np.einsum("fr,frn,frk,fri->fnki", gain, *waves)

    def dmrs(self, *symbols):
        """The masks of pilots and data, with pilots on every other subcarrier and no data between them."""
        has_pilots = np.isin(np.arange(self.symbols), symbols or (2, 11))
        comb = np.arange(self.subcarriers)[:, None] % 2 == 0
        return comb & has_pilots, np.tile(~has_pilots, (self.subcarriers, 1))

    def data(self, rng, mask):
        return points(rng, self.modulation, (self.frames, *mask.shape)) * mask

    def heard(self, rng, channel, masks, added=0):
        """The frames and their true channel. Without `masks` they are channel measurements."""
        keys, sent = {}, np.ones(channel.shape[:3])
        if masks:
            pilots = points(rng, "qpsk", masks[0].shape) * masks[0]
            keys = {"pilots": pilots, "data_mask": masks[1], "modulation": self.modulation}
            sent = pilots + self.data(rng, masks[1])
        y = sent[..., None] * channel + added + 10 ** (-self.snr_db / 20) * gaussian(rng, channel.shape)
        frames = Frames(
            y.astype(np.complex64),
            subcarrier_spacing=self.spacing,
            carrier_frequency=CARRIER,
            symbol_duration=self.duration,
            array_shape=(self.antennas, 1),
            antenna_spacing=self.antenna_wavelengths * SPEED_OF_LIGHT / CARRIER,
            **keys,
        )
        return frames, torch.from_numpy(channel)


WIFI = Link(spacing=312.5e3, rays=2, first_delay=(20e-9, 70e-9), longest_excess=150e-9)
SPUR_SNR_DB = 22


def gaussian(rng, shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def turns(rng, shape):
    return np.exp(2j * np.pi * rng.random(shape))


def points(rng, modulation, shape):
    return rng.choice(Constellation.named(modulation).points.numpy(), shape)


def one_block(rng):
    """One resource block at −3 dB."""
    link = Link(frames=32, subcarriers=12, modulation="qpsk", snr_db=-3, rays=2)
    return link.heard(rng, link.channel(rng), link.dmrs())


def hopping(rng):
    """Two hops at the ends of the band, with one DMRS symbol each."""
    link = Link(subcarriers=144, antennas=4, snr_db=18)
    subcarrier, first_hop = np.arange(144)[:, None], np.arange(14) < 7
    used = np.where(first_hop, subcarrier < 24, subcarrier >= 120)
    return link.heard(rng, link.channel(rng), [mask & used for mask in link.dmrs(2, 9)])


def wifi_pilots(rng):
    """Two training symbols, and then four pilot tones under a phase that wanders by 5° a symbol."""
    link = replace(WIFI, subcarriers=53, symbols=16, duration=4e-6, snr_db=22)
    subcarrier = np.arange(-26, 27)[:, None]
    pilots = (subcarrier != 0) & ((np.arange(16) < 2) | np.isin(abs(subcarrier), (7, 21)))
    walk = np.exp(1j * np.radians(5) * rng.normal(size=(link.frames, 1, 16, 1)).cumsum(2))
    return link.heard(rng, link.channel(rng) * walk, (pilots, (subcarrier != 0) & ~pilots))


def fast_one_dmrs(rng):
    """One DMRS symbol, 64QAM, and Doppler shifts of up to 1.2 kHz."""
    link = Link(modulation="64qam", max_doppler=1200)
    return link.heard(rng, link.channel(rng), link.dmrs(2))


def second_user(rng):
    """Another user of the same power on the data elements."""
    link = Link(rays=2)
    masks = link.dmrs()
    return link.heard(rng, link.channel(rng), masks, link.data(rng, masks[1])[..., None] * link.channel(rng))


def symbol_rotation(rng):
    """An unknown phase on each symbol, though most have no pilots."""
    link = Link(antennas=4)
    return link.heard(rng, link.channel(rng) * turns(rng, (14, 1)), link.dmrs())


def wide_spacing(rng):
    """Antennas 0.7 wavelengths apart, and a source at 50°."""
    link = Link(antennas=4, modulation="qpsk", antenna_wavelengths=0.7, first_azimuth=np.radians(50))
    return link.heard(rng, link.channel(rng), link.dmrs())


def gain_steps(rng):
    """CSI of a still room. Each packet has a phase of its own, and an AGC step of ±2 dB or none."""
    link = replace(WIFI, frames=4, subcarriers=56, symbols=40, duration=0.01, snr_db=25, max_cfo=0)
    gain = 10 ** (rng.choice([-2, 0, 2], (4, 1, 40, 1)) / 20) * turns(rng, (4, 1, 40, 1))
    return link.heard(rng, link.channel(rng) * gain, None)


def dc_spur(rng):
    """A steady tone on the middle subcarrier, which is a pilot's, with nine times the signal's power."""
    link = Link(subcarriers=96, antennas=4, modulation="64qam", snr_db=SPUR_SNR_DB)
    spur = 3 * turns(rng, (link.frames, 1, 1, 4)) * (np.arange(96) == 48)[:, None, None]
    return link.heard(rng, link.channel(rng), link.dmrs(), spur)
