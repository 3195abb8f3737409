"""Simulate frames, each from a random stream of its own."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.ofdm.constellation import Constellation
from unfolded_vb.ofdm.frames import Frames, pi_2_turn
from unfolded_vb.ofdm.geometry import Geometry
from unfolded_vb.ofdm.modulations import PI_2_BPSK
from unfolded_vb.ofdm.steering import Axes, synthesize
from unfolded_vb.simulation.disturbances import clipped, interference, noise_amplitudes
from unfolded_vb.simulation.impairments import symbol_offsets, through_time_domain
from unfolded_vb.simulation.radio import radio_response, squinted_channel
from unfolded_vb.simulation.scenario import Scenario
from unfolded_vb.simulation.scene import Scene
from unfolded_vb.simulation.truth import Truth


def simulate(
    scenario: Scenario | None = None,
    frames: int = 1,
    seed: int | Sequence[int] = 0,
    *,
    first: int = 0,
    dtype: torch.dtype = torch.complex64,
) -> tuple[Frames, Truth]:
    """Frames `first` to `first + frames - 1` of the stream that `seed` names, and their truth.

    A frame depends only on the scenario, the seed and its number, so a stream can be made in any pieces.
    Scenarios that differ only in SNR or modulation share their scenes and their noise.

    >>> frames, truth = simulate(Scenario(num_subcarriers=64, array_shape=(2, 2)), frames=3, seed=1)
    >>> frames.y.shape, truth.delay.shape
    (torch.Size([3, 64, 10, 4]), torch.Size([3, 6]))
    """
    scenario = scenario or Scenario()
    key = [int(seed)] if isinstance(seed, int | np.integer) else list(seed)
    if frames < 1:
        raise InputError(f"frames: expected at least 1, got {frames}")
    if min(*key, first) < 0:
        raise InputError(f"seed: expected whole numbers from 0 up, got {seed} from frame {first}")
    geometry = scenario.geometry
    # The key's length goes in, because NumPy gives [1] and [1, 0] the same stream.
    streams = (np.random.SeedSequence([len(key), *key], spawn_key=(first + i,)) for i in range(frames))
    parts = [_frame(scenario, geometry, stream, dtype) for stream in streams]
    batch = {name: torch.stack([part.pop(name) for part in parts]) for name in list(parts[0])}
    received = Frames(
        batch.pop("y"),
        batch["symbols"] * scenario.pilot_mask,
        modulation=scenario.modulation,
        subcarrier_spacing=geometry.subcarrier_spacing,
        carrier_frequency=geometry.carrier_frequency,
        symbol_times=geometry.symbol_times,
        array_shape=geometry.array_shape,
        antenna_spacing=geometry.antenna_spacing,
        ue_position=batch.pop("ue_position"),
    )
    return received, Truth(**batch)


def _frame(
    scenario: Scenario, geometry: Geometry, stream: np.random.SeedSequence, dtype: torch.dtype
) -> dict[str, Tensor]:
    scene_rng, pilot_rng, data_rng, noise_rng, radio_rng = map(np.random.default_rng, stream.spawn(5))
    scene = Scene.draw(scenario, scene_rng)
    gain, frequency = scene.rays(scenario, geometry, scene_rng)
    if scenario.beam_squint:
        channel = squinted_channel(geometry, gain, frequency, dtype)
    else:
        channel = synthesize(Axes.of(geometry), gain[None], frequency[None], dtype)[0]
    if (response := radio_response(scenario, radio_rng)) is not None:
        channel *= response.to(dtype)
    if scenario.timing_jitter or scenario.random_phase:
        channel *= symbol_offsets(scenario, scene_rng).to(dtype)[..., None]

    constellation, is_pilot = Constellation.named(scenario.modulation), scenario.pilot_mask
    bits = torch.from_numpy(data_rng.random((*is_pilot.shape, constellation.bits_per_symbol)) < 0.5)
    pilots = Constellation.named("qpsk").points[torch.from_numpy(pilot_rng.integers(4, size=is_pilot.shape))]
    symbols = torch.where(is_pilot, pilots, constellation.modulate(bits)).to(dtype)
    if scenario.modulation == PI_2_BPSK:
        symbols *= pi_2_turn(~is_pilot, dtype)

    y = symbols[..., None] * channel
    if scenario.time_domain:
        y = through_time_domain(y, scene.cfo, scenario)
    noise_variance = 10 ** (-scenario.snr_db / 10)
    # PyTorch draws normals twice as fast as NumPy; float32 keeps them the same in both precisions.
    generator = torch.Generator().manual_seed(int(noise_rng.integers(2**63)))
    noise = torch.view_as_complex(torch.randn(*y.shape, 2, generator=generator, dtype=torch.float32))
    if scenario.noise_spread_db:
        noise *= noise_amplitudes(scenario, radio_rng).float()
    y.add_(noise, alpha=(noise_variance / 2) ** 0.5)
    if (unwanted := interference(scenario, radio_rng)) is not None:
        y += unwanted.to(dtype)
    if scenario.clipping_db is not None:
        y, kept = clipped(y, scenario.clipping_db)
        channel *= kept
    scalars = {"noise_variance": noise_variance, "timing_offset": scene.timing_offset, "cfo": scene.cfo}
    paths = ("gain", "azimuth", "elevation", "delay", "doppler", "position", "ue_position")
    return {
        "y": y,
        "channel": channel,
        "symbols": symbols,
        "bits": bits & ~is_pilot[..., None],
        "num_paths": torch.tensor(len(scene.gain)),
        "velocity": scene.doppler * geometry.wavelength,
        "moving": scene.doppler != 0,
        **{name: torch.tensor(value, dtype=torch.float64) for name, value in scalars.items()},
        **{name: getattr(scene, name) for name in paths},
    }
