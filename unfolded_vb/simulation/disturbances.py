"""What a real receiver hears besides the signal and white noise, and what its converters make of it."""

import numpy as np
import torch
from torch import Tensor

from unfolded_vb.ofdm.tensors import abs2, phasor
from unfolded_vb.simulation.channel import array_phase
from unfolded_vb.simulation.scenario import Scenario


def interference(scenario: Scenario, rng: np.random.Generator) -> Tensor | None:
    """A tone and a Gaussian interferer [subcarrier, symbol, antenna], each from a direction of its own."""
    if scenario.tone_db is None and scenario.interferer_db is None:
        return None
    geometry, shape = scenario.true_geometry, (scenario.num_subcarriers, scenario.num_symbols)
    reach = np.array([[scenario.max_azimuth], [scenario.max_elevation]])
    azimuth, elevation = torch.from_numpy(rng.uniform(-reach, reach, (2, 2)))
    arrays = phasor(array_phase(geometry, azimuth, elevation))
    sources = np.zeros((*shape, 2), complex)
    row, (start, turn) = int(rng.integers(shape[0])), rng.uniform(-np.pi, np.pi, 2)
    if scenario.tone_db is not None:
        row = row if scenario.tone_subcarrier is None else scenario.tone_subcarrier
        sources[row, :, 0] = 10 ** (scenario.tone_db / 20) * np.exp(1j * (start + turn * np.arange(shape[1])))
    if scenario.interferer_db is not None:
        sources[..., 1] = (
            10 ** (scenario.interferer_db / 20) * (rng.normal(size=(*shape, 2)) @ [1, 1j]) / 2**0.5
        )
    return torch.from_numpy(sources) @ arrays


def noise_amplitudes(scenario: Scenario, rng: np.random.Generator) -> Tensor:
    """[antenna], of mean square 1."""
    power = 10 ** (scenario.noise_spread_db * rng.normal(size=scenario.num_antennas) / 10)
    return torch.from_numpy(np.sqrt(power / power.mean()))


def clipped(grid: Tensor, headroom_db: float) -> tuple[Tensor, Tensor]:
    """Limit the magnitude of each antenna's samples. Also the gain [antenna] that this leaves the signal."""
    samples = torch.fft.ifft(grid, dim=0)
    power = abs2(samples)
    limit = power.mean((0, 1)) * 10 ** (headroom_db / 10)
    kept = (limit / power.clamp_min(1e-30)).clamp_max(1).sqrt()
    return torch.fft.fft(samples * kept, dim=0), (power * kept).sum((0, 1)) / power.sum((0, 1)).clamp_min(
        1e-30
    )
