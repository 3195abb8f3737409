"""The samples of a design's bursts: as they are sent, or as an array hears them through a simulated scene."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from unfolded_vb.errors import InputError
from unfolded_vb.ofdm.constellation import Constellation
from unfolded_vb.ofdm.manifold import direction
from unfolded_vb.simulation.scenario import Scenario
from unfolded_vb.simulation.simulator import simulate
from unfolded_vb.simulation.truth import Truth
from unfolded_vb.waveforms.own_ofdm.design import Design

# The scenario's settings that a recording follows. The design gives the grid, and the radio is ideal.
SCENE_SETTINGS = (
    *("carrier_frequency", "array_shape", "antenna_spacing", "antenna_positions", "snr_db", "ue_distance"),
    *("num_paths", "num_moving", "direct_path", "path_power_db", "excess_delay", "timing_offset", "cfo"),
    *("max_doppler", "max_azimuth", "max_elevation", "frame_interval", "ue_speed", "target_speed"),
    *("turn_rate", "turn_time", "crossing_time", "target_birth", "target_lifetime"),
)
TRUE_KEYS = ("timing_offset", "cfo", "num_paths", "azimuth", "elevation", "delay", "doppler", "moving")
# Rms amplitude as a share of full scale: 16 dB of headroom, which OFDM's peaks stay under.
LEVEL = 0.16
GAP_SYMBOLS = 2
PIECE = 2**18


@dataclass(frozen=True)
class Piece:
    """Samples [sample, antenna], and if they hold a burst, its truth with a frame axis."""

    samples: np.ndarray
    truth: Mapping[str, np.ndarray]


def scene_for(design: Design, settings: Mapping[str, Any]) -> Scenario:
    """The scenario of `settings` on the design's grid. By default it has one antenna."""
    if other := [name for name in settings if name not in SCENE_SETTINGS]:
        raise InputError(
            f"{other[0]}: not a setting of a recording; expected one of {', '.join(SCENE_SETTINGS)}"
        )
    if (carrier := settings.get("carrier_frequency", design.carrier_frequency)) is None:
        raise InputError("carrier_frequency: missing; give it in the waveform's file, or with --set")
    grid = {
        "num_subcarriers": len(design.subcarriers),
        "num_symbols": len(design.starts),
        "subcarrier_spacing": design.sample_rate / design.fft_size,
        "cyclic_prefix": design.cyclic_prefix / design.sample_rate,
        "carrier_frequency": carrier,
        "array_shape": (1, 1),
    }
    return Scenario.from_mapping(grid | dict(settings))


def pieces(design: Design, scenario: Scenario, count: int, seed: int, *, sent: bool) -> Iterator[Piece]:
    """A recording of `count` bursts of random bits. If `sent`, it is the transmitter's, without a channel."""
    step, rate = design.fft_size + design.cyclic_prefix, design.sample_rate
    length, antennas = step * len(design.starts), 1 if sent else scenario.num_antennas
    period = (
        length + GAP_SYMBOLS * step if scenario.frame_interval is None else scenario.frame_interval * rate
    )
    noise = 0.0 if sent else 10 ** (-scenario.snr_db / 10)
    scale = LEVEL / np.sqrt(
        np.mean(abs(design.pilots + design.data_mask) ** 2) * len(design.subcarriers) / design.fft_size
        + noise
    )
    noise_rng, margin = np.random.default_rng([seed, 0]), GAP_SYMBOLS * step // 2
    pending, done = np.zeros((0, antennas), complex), 0

    def until(end: int) -> Iterator[Piece]:
        nonlocal pending, done
        while done < end:
            size = min(end - done, PIECE)
            samples = noise_rng.normal(0, np.sqrt(noise / 2), (size, 2 * antennas)).view(complex)
            samples[: len(pending)] += pending[:size]
            pending, done = pending[size:], done + size
            yield Piece(scale * samples, {})

    for number in range(count):
        yield from until(round(number * period))
        bits = design.with_crc(np.random.default_rng([seed, 1, number]).integers(2, size=design.num_bits))
        samples = np.pad(design.modulate(design.grid(bits)), margin)[:, None]
        truth = {"bits": _on_grid(design, bits)[None], "start_time": np.array([(done + margin) / rate])}
        if not sent:
            paths = simulate(scenario, 1, seed, first=number)[1]
            samples = _through(samples[:, 0], paths, scenario, rate)
            truth |= {key: getattr(paths, key).numpy() for key in TRUE_KEYS}
        samples[: len(pending)] += pending[: len(samples)]  # the last burst's echoes may reach this one
        pending = samples
        yield Piece(samples[:0], truth)
    yield from until(done + len(pending))


def _on_grid(design: Design, bits: np.ndarray) -> np.ndarray:
    """[subcarrier, symbol, bit], as results have their LLRs."""
    width = Constellation.named(design.modulation).bits_per_symbol
    grid = np.zeros((*design.data_mask.shape, width), bool)
    grid.swapaxes(0, 1)[design.data_mask.T] = bits.reshape(-1, width)
    return grid


def _through(samples: np.ndarray, truth: Truth, scenario: Scenario, rate: float) -> np.ndarray:
    """[sample, antenna]: the sum of the paths, each delayed by any fraction of a sample."""
    present, geometry = truth.gain[0].isfinite(), scenario.geometry
    delays = (truth.delay[0, present] + truth.timing_offset).numpy() * rate
    if abs(delays).max(initial=0) > (limit := rate * geometry.symbol_duration):
        raise InputError(f"excess_delay: expected, with timing_offset, under a symbol's {limit / rate:g} s")
    shifts = (truth.doppler[0, present] + truth.cfo).numpy() / rate
    towards = direction(truth.azimuth[0, present], truth.elevation[0, present])
    steering = np.exp(2j * np.pi * (towards @ geometry.positions().T).numpy() / geometry.wavelength)
    spectra = fft.fft(samples)[:, None] * np.exp(-2j * np.pi * fft.fftfreq(len(samples))[:, None] * delays)
    paths = fft.ifft(spectra, axis=0) * np.exp(2j * np.pi * np.arange(len(samples))[:, None] * shifts)
    return (paths * truth.gain[0, present].numpy()) @ steering
