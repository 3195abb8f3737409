"""A real radio's own response: its antennas, filters, oscillators and gain control."""

import numpy as np
import torch
from torch import Tensor

from unfolded_vb.ofdm.tensors import product_of
from unfolded_vb.simulation.channel import baseband
from unfolded_vb.simulation.scenario import Scenario


def radio_response(scenario: Scenario, rng: np.random.Generator) -> Tensor | None:
    """The factor [subcarrier, symbol, antenna] on the first transmitter's channel."""
    return radio_responses(scenario, rng)[0]


def radio_responses(scenario: Scenario, rng: np.random.Generator) -> list[Tensor | None]:
    """The factor on each transmitter's channel. Any axis may have length 1. Only the phase noise differs."""
    fixed = rng if scenario.radio_seed is None else np.random.default_rng(scenario.radio_seed)
    shared = [antenna_gains(scenario, fixed), filter_gains(scenario, fixed)[:, None, None]]
    return [
        product_of(*(torch.from_numpy(x) for x in (*shared, own[..., None]) if (x != 1).any()))
        for own in _symbol_gains(scenario, rng)
    ]


def antenna_gains(scenario: Scenario, rng: np.random.Generator) -> np.ndarray:
    count = scenario.num_antennas
    decibels, phase = rng.normal(size=(2, count))
    gains = 10 ** (scenario.antenna_gain_error_db * decibels / 20) * np.exp(
        1j * scenario.antenna_phase_error * phase
    )
    return gains * (rng.permutation(count) >= scenario.dead_antennas)


def filter_gains(scenario: Scenario, rng: np.random.Generator) -> np.ndarray:
    place = np.linspace(-1, 1, scenario.num_subcarriers)
    cycles, start, skew = rng.uniform(*scenario.filter_cycles), rng.uniform(0, 2 * np.pi), rng.uniform(-1, 1)
    ripple = 1 + scenario.filter_ripple * np.cos(np.pi * cycles * place + start)
    phase = scenario.filter_phase * (place**2 + skew * place**3) / (1 + abs(skew))
    return ripple * 10 ** (-scenario.filter_droop_db * place**2 / 20) * np.exp(1j * phase)


def _symbol_gains(scenario: Scenario, rng: np.random.Generator) -> np.ndarray:
    """[transmitter, subcarrier, symbol]. The drifting timing is right in the middle of the frame."""
    count, geometry = scenario.num_symbols, scenario.geometry
    phase = np.cumsum(scenario.phase_noise * rng.normal(size=(max(scenario.transmitters) + 1, 1, count)), -1)
    decibels = scenario.agc_step_db * rng.integers(-1, 2, count)
    late = scenario.clock_drift * (np.array(geometry.symbol_times) - np.mean(geometry.symbol_times))
    drift = -2 * np.pi * baseband(geometry).numpy()[:, None] * late
    return 10 ** (decibels / 20) * np.exp(1j * (phase - phase[..., :1] + drift))
