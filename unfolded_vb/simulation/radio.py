"""A real radio's own response: its antennas, filters, oscillators and gain control, and beam squint."""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded_vb.ofdm.geometry import HORIZONTAL, Geometry
from unfolded_vb.ofdm.steering import Axes
from unfolded_vb.ofdm.tensors import phasor, product_of
from unfolded_vb.simulation.scenario import Scenario


def radio_response(scenario: Scenario, rng: np.random.Generator) -> Tensor | None:
    """The factor [subcarrier, symbol, antenna] on the channel, any axis of which may have length 1."""
    fixed = rng if scenario.radio_seed is None else np.random.default_rng(scenario.radio_seed)
    factors = [antenna_gains(scenario, fixed), filter_gains(scenario, fixed)[:, None, None]]
    factors.append(_symbol_gains(scenario, rng)[..., None])
    return product_of(*(torch.from_numpy(x) for x in factors if (x != 1).any()))


def antenna_gains(scenario: Scenario, rng: np.random.Generator) -> np.ndarray:
    count = math.prod(scenario.array_shape)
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
    """[subcarrier, symbol]. The drifting timing is right in the middle of the frame."""
    count, geometry = scenario.num_symbols, scenario.geometry
    phase = np.cumsum(scenario.phase_noise * rng.normal(size=count))
    decibels = scenario.agc_step_db * rng.integers(-1, 2, count)
    late = scenario.clock_drift * (np.array(geometry.symbol_times) - np.mean(geometry.symbol_times))
    drift = -2 * np.pi * _baseband(geometry).numpy()[:, None] * late
    return 10 ** (decibels / 20) * np.exp(1j * (phase - phase[0] + drift))


def squinted_channel(geometry: Geometry, gain: Tensor, frequency: Tensor, dtype: torch.dtype) -> Tensor:
    """The channel of rays [ray] whose phase steps over the array grow with each subcarrier's frequency."""
    axes = Axes.of(geometry)
    g, u, _ = axes.steering(frequency)
    stretch = 1 + _baseband(geometry) / geometry.carrier_frequency
    over_array = frequency[:, HORIZONTAL:] @ torch.stack(axes.antenna_indices())
    rays = (gain[:, None] * g).T[..., None] * phasor(stretch[:, None, None] * over_array)
    return u.T.to(dtype) @ rays.to(dtype)


def _baseband(geometry: Geometry) -> Tensor:
    count = geometry.num_subcarriers
    return (torch.arange(count, dtype=torch.float64) - count // 2) * geometry.subcarrier_spacing
