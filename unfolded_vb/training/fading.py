"""Simulated frames whose channel is one of the TDL or CDL models of 3GPP TR 38.901."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.tensors import phasor
from unfolded_vb.simulation.channel import array_phase, baseband
from unfolded_vb.simulation.scenario import Scenario
from unfolded_vb.simulation.simulator import PATH_KEYS, simulate
from unfolded_vb.simulation.truth import Truth
from unfolded_vb.training.tr38901 import MODELS, RAY_OFFSETS, Model

# The line of sight of a TDL model has this share of the largest Doppler shift (section 7.7.2).
DIRECT_DOPPLER = 0.7


# Settings of the simulator's own scenes, which a model of TR 38.901 replaces.
OF_SCENES = ("monostatic", "clutter_points", "near_field", "range_migration", "target_acceleration")


@dataclass(frozen=True)
class Fading:
    """Each transmitter of a batch draws one of the `models`.

    Each frame draws an rms delay spread on a logarithmic scale, and a speed up to that of `max_doppler`. The
    scenario gives the rest: grid, pilots, streams, offsets, radio and noise. A TDL model's antennas are
    independent, and a CDL model's are the scenario's array.
    """

    models: tuple[str, ...]
    delay_spread: tuple[float, float]

    def __post_init__(self) -> None:
        if unknown := [model for model in self.models if model not in list(MODELS)]:
            raise InputError(f"channel: expected names among {', '.join(MODELS)}, got {unknown[0]!r}")
        if self.delay_spread[0] <= 0:
            raise InputError(f"delay_spread: expected seconds above 0, got {self.delay_spread[0]}")

    def check(self, scenario: Scenario) -> None:
        for key in ("time_domain", "clipping_db", "beam_squint", *OF_SCENES):
            if getattr(scenario, key) not in (None, False):
                raise InputError(f"{key}: needs the simulator's own paths, so it cannot go with a channel")

    def simulate(self, scenario: Scenario, count: int, key: Sequence[int]) -> tuple[Frames, Truth]:
        """The truth has no paths."""
        # One still path from broadside carries the offsets and the radio's response, and the model the rest.
        plain = replace(
            scenario, num_paths=1, direct_path=True, max_azimuth=0.0, max_elevation=0.0, ue_speed=0.0
        )
        frames, truth = simulate(plain, count, key)
        rng = np.random.default_rng([*key, 1])
        symbols, old = (x if frames.num_streams else x[:, None] for x in (truth.symbols, truth.channel))
        new = old.clone()
        for transmitter in sorted(set(frames.transmitter)):
            layers = [stream for stream, label in enumerate(frames.transmitter) if label == transmitter]
            new[:, layers] *= self._draw(scenario, count, len(layers), rng)
        y = frames.y + (symbols[..., None] * (new - old)).sum(1)
        paths = {x: getattr(truth, x) * math.nan for x in (*PATH_KEYS, "gain", "velocity") if x != "moving"}
        channel = new.view_as(truth.channel)
        return frames.with_grid(y), replace(truth, channel=channel, num_paths=0 * truth.num_paths, **paths)

    def _draw(self, scenario: Scenario, count: int, layers: int, rng: np.random.Generator) -> Tensor:
        """[frame, layer, subcarrier, symbol, antenna], of unit power on average."""
        model, geometry = MODELS[self.models[rng.integers(len(self.models))]], scenario.true_geometry
        rays = _tap_rays if model.angles is None else _cluster_rays
        phase, cosine = rays(model, scenario, (count, len(model.delay), len(RAY_OFFSETS)), layers, rng)
        size = np.sqrt(model.power[:, None] / len(RAY_OFFSETS)).repeat(len(RAY_OFFSETS), 1)
        if model.direct:
            size[0] = np.sqrt(model.power[0]) * (np.arange(len(RAY_OFFSETS)) == 0)
        doppler = cosine * rng.uniform(0, scenario.max_doppler, (count, 1, 1))
        low, high = self.delay_spread
        delay = model.delay * low * (high / low) ** rng.random((count, 1))
        over_time = _phasor(2 * np.pi * doppler[..., None] * geometry.symbol_times)
        over_band = _phasor(-2 * np.pi * delay[..., None] * baseband(geometry).numpy())
        gain = _phasor(phase) * torch.from_numpy(size).float()[..., None, None]
        return torch.einsum("bpn,bplkm->blnkm", over_band, torch.einsum("bprlm,bprk->bplkm", gain, over_time))


def _tap_rays(
    model: Model, scenario: Scenario, shape: tuple[int, ...], layers: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each ray's phase [frame, tap, ray, layer, antenna], and its share of the largest Doppler shift.

    Rays from all around give a tap the spectrum of Jakes.
    """
    cosine = np.cos(rng.uniform(-np.pi, np.pi, shape))
    if model.direct:
        cosine[:, 0] = DIRECT_DOPPLER
    return rng.uniform(-np.pi, np.pi, (*shape, layers, scenario.num_antennas)), cosine


def _cluster_rays(
    model: Model, scenario: Scenario, shape: tuple[int, ...], layers: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """As `_tap_rays`. The user stands anywhere within `max_azimuth`, and faces and moves in any direction.

    Its layers leave antennas half a wavelength apart. Each polarisation of the array has phases of its own.
    """
    assert model.angles is not None
    offsets = rng.permuted(np.broadcast_to(RAY_OFFSETS, (4, *shape)), axis=-1)
    if model.direct:
        offsets[:, :, 0] = 0
    azimuth, zenith, user_azimuth, user_zenith = (
        model.angles[:, None, :, None] + model.spreads[:, None, None, None] * offsets
    )
    bearing, facing, heading = rng.uniform(-1, 1, (3, shape[0], 1, 1))
    angles = azimuth + bearing * scenario.max_azimuth, np.pi / 2 - zenith
    geometry = scenario.true_geometry
    group = geometry.manifold().group.numpy()
    phase = array_phase(geometry, *map(torch.from_numpy, angles)).numpy()
    phase = phase + rng.uniform(-np.pi, np.pi, (*shape, group.max() + 1))[..., group]
    step, cosine = (np.sin(user_zenith) * np.cos(user_azimuth - np.pi * x) for x in (facing, heading))
    return phase[..., None, :] + np.pi * step[..., None, None] * np.arange(layers)[:, None], cosine


def _phasor(angle: np.ndarray) -> Tensor:
    return phasor(torch.from_numpy(angle).float())
