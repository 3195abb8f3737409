"""Ordinary links drawn at random: NR, LTE and Wi-Fi grids over Rayleigh rays, and a plain LMMSE receiver."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfolded_vb import Frames
from unfolded_vb.ofdm.constellation import Constellation
from unfolded_vb.ofdm.tensors import phasor, squared_norm

RAYS = 24
# The SNR in dB, after combining the antennas, from which each modulation is used.
WORKING_SNR = {"qpsk": 3.0, "16qam": 10.0, "64qam": 16.0}
# The peer takes frequency shifts to lie within this share of the subcarrier spacing.
SHIFT_REACH = 0.02


@dataclass(frozen=True)
class Grid:
    name: str
    spacing: float
    prefix: float
    pilots: np.ndarray  # [subcarrier, symbol], true on pilots
    data: np.ndarray
    second_hop: int | None = None  # the symbol from which the phase starts anew


@dataclass(frozen=True)
class Link:
    name: str
    frames: Frames
    channel: Tensor  # [subcarrier, symbol, antenna]
    bits: Tensor  # [data element, bit]
    noise_variance: float
    prefix: float


def nr_grid(rng: np.random.Generator) -> Grid:
    blocks, spacing = int(rng.choice([1, 2, 3, 4, 6, 8, 12, 16])), float(rng.choice([15e3, 30e3]))
    extra, count = rng.choice(["", "", " PTRS", " hopping"]), int(rng.integers(1, 4))
    size, hop = 12 * blocks, None
    pilots, data = np.zeros((size, 14), bool), np.ones((size, 14), bool)
    symbols = [[2], [2, 11], [2, 7, 11]][count - 1]
    if extra == " hopping":
        symbols, hop = [[2, 7], [2, 7], [2, 6, 7, 11]][count - 1], 7
    pilots[::2, symbols] = True
    data[:, symbols] = rng.random() < 0.5  # the other comb holds data, or nothing
    if extra == " PTRS":
        pilots[::24, 3:] = True
    if hop:
        gap, first = 12 * int(rng.integers(0, 12)), np.arange(14) < hop
        pilots, data = (
            np.concatenate([x & first, np.zeros((gap, 14), bool), x & ~first]) for x in (pilots, data)
        )
    name = f"NR {blocks} PRB, {len(symbols)} DMRS{extra}"
    return Grid(name, spacing, 0.0703 / spacing, pilots, data & ~pilots, hop if rng.random() < 0.5 else None)


def lte_grid(rng: np.random.Generator) -> Grid:
    blocks = int(rng.choice([1, 3, 6, 15]))
    pilots = np.zeros((12 * blocks, 14), bool)
    pilots[::6, [0, 7]] = pilots[3::6, [4, 11]] = True
    return Grid(f"LTE {blocks} PRB", 15e3, 4.7e-6, pilots, ~pilots)


def wifi_grid(rng: np.random.Generator) -> Grid:
    symbols = int(rng.integers(4, 41))
    used = np.broadcast_to(np.arange(53)[:, None] != 26, (53, symbols))
    pilots = np.zeros_like(used)
    pilots[:, :2] = pilots[[5, 19, 33, 47]] = True
    return Grid(f"Wi-Fi {symbols} symbols", 312.5e3, 0.8e-6, pilots & used, used & ~pilots)


def draw_link(seed: int, number: int) -> Link:
    rng = np.random.default_rng([seed, number])
    grid = [nr_grid, nr_grid, lte_grid, wifi_grid][rng.integers(4)](rng)
    antennas, modulation = int(rng.choice([1, 2, 4, 8])), str(rng.choice(list(WORKING_SNR)))
    snr_db = WORKING_SNR[modulation] - 10 * math.log10(antennas) + rng.uniform(0, 15)
    spread, doppler = np.exp(rng.uniform(np.log([15e-9, 5]), np.log([300e-9, 300])))

    delay = rng.exponential(min(spread, grid.prefix / 6), RAYS)
    delay = np.minimum(delay - delay.min() + rng.uniform(0, 0.1) * grid.prefix, grid.prefix)
    shift = doppler * np.cos(rng.uniform(0, 2 * np.pi, RAYS)) + rng.uniform(-0.005, 0.005) * grid.spacing
    direction, gain = np.sin(rng.uniform(-np.pi / 2, np.pi / 2, RAYS)), _normal(rng, RAYS) / RAYS**0.5
    (size, symbols), duration = grid.pilots.shape, 1 / grid.spacing + grid.prefix
    channel = np.einsum(
        "l,nl,kl,il->nki",
        gain,
        np.exp(-2j * np.pi * grid.spacing * np.outer(np.arange(size), delay)),
        np.exp(2j * np.pi * duration * np.outer(np.arange(symbols), shift)),
        np.exp(1j * np.pi * np.outer(np.arange(antennas), direction)),
    )
    if grid.second_hop:
        channel[:, grid.second_hop :] *= np.exp(2j * np.pi * rng.random())

    constellation = Constellation.named(modulation)
    bits = torch.from_numpy(rng.random((size, symbols, constellation.bits_per_symbol)) < 0.5)
    pilots = np.exp(0.5j * np.pi * (rng.integers(4, size=(size, symbols)) + 0.5)) * grid.pilots
    sent, noise_variance = pilots + constellation.modulate(bits).numpy() * grid.data, 10 ** (-snr_db / 10)
    y = sent[..., None] * channel + noise_variance**0.5 * _normal(rng, *channel.shape)
    frames = Frames(
        y.astype(np.complex64),
        pilots,
        data_mask=grid.data,
        modulation=modulation,
        subcarrier_spacing=grid.spacing,
        symbol_duration=duration,
        carrier_frequency=3.5e9,
        array_shape=(antennas, 1),
    )
    name = f"{grid.name}, {antennas} antennas, {modulation} at {snr_db:.0f} dB"
    name += f", {spread * 1e9:.0f} ns, {doppler:.0f} Hz"
    return Link(
        name, frames, torch.from_numpy(channel), bits[frames.data_mask[0]], noise_variance, grid.prefix
    )


def lmmse_llr(link: Link) -> Tensor:
    """LLRs [data element, bit] after a pilot-only LMMSE estimate, whose error counts as noise.

    It knows the noise, that delays lie within the prefix, and that shifts are within SHIFT_REACH.
    """
    frames, geometry = link.frames, link.frames.geometry
    y, pilots = (x[0].to(torch.complex128) for x in (frames.y, frames.pilots))
    known, wanted = frames.pilot_mask[0].nonzero().double(), frames.data_mask[0].nonzero().double()

    def covariance(first: Tensor, second: Tensor) -> Tensor:
        rows, columns = ((first[:, None] - second) * geometry.subcarrier_spacing).unbind(-1)
        over_time = torch.sinc(2 * SHIFT_REACH * columns * geometry.symbol_duration)
        return torch.sinc(rows * link.prefix) * phasor(-math.pi * rows * link.prefix) * over_time

    cross = covariance(wanted, known)
    system = covariance(known, known) + link.noise_variance * torch.eye(len(known))
    weights = torch.linalg.solve(system, cross, left=False)
    channel = weights @ (y / pilots[..., None])[frames.pilot_mask[0]]
    noise = link.noise_variance + 1 - (weights * cross.conj()).sum(1).real
    matched = torch.linalg.vecdot(channel, y[frames.data_mask[0]])
    return frames.constellation.llr(matched / noise, squared_norm(channel) / noise)


def information(llr: Tensor, bits: Tensor) -> float:
    """Bits of information a coded bit: 1 less the cross-entropy."""
    nats = torch.nn.functional.binary_cross_entropy_with_logits(llr.double(), bits.double())
    return 1 - float(nats) / math.log(2)


def _normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5
