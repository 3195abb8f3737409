"""Simulate frames, each from a random stream of its own."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.ofdm.constellation import Constellation
from unfolded_vb.ofdm.frames import Frames, pi_2_turn
from unfolded_vb.ofdm.geometry import SPEED_OF_LIGHT, Geometry
from unfolded_vb.ofdm.modulations import PI_2_BPSK
from unfolded_vb.ofdm.tensors import pad_to, phasor, times
from unfolded_vb.simulation.channel import array_phase, baseband, ray_channel, spherical_wave
from unfolded_vb.simulation.disturbances import clipped, interference, noise_amplitudes
from unfolded_vb.simulation.impairments import symbol_offsets, through_time_domain
from unfolded_vb.simulation.motion import Motion, with_new_offsets
from unfolded_vb.simulation.radio import radio_responses
from unfolded_vb.simulation.scenario import Scenario
from unfolded_vb.simulation.scene import Scene
from unfolded_vb.simulation.truth import Truth

PATH_KEYS = ("azimuth", "elevation", "delay", "doppler", "moving", "position")
SCENE_KEYS = ("timing_offset", "cfo", "ue_position", "ue_velocity")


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
    Scenarios that differ only in SNR or modulation share their scenes and their noise. With a
    `frame_interval`, the seed names one scene, and the frames follow it through time.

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
    geometry = scenario.true_geometry
    key = [len(key), *key]  # with its length, because NumPy gives [1] and [1, 0] the same stream
    numbers, interval = range(first, first + frames), scenario.frame_interval
    if interval and scenario.radio_seed is None:
        scenario = replace(scenario, radio_seed=int(np.random.SeedSequence(key).generate_state(1)[0]))
    parts = [_frame(scenario, geometry, key, number, dtype) for number in numbers]
    batch = {name: torch.stack([part.pop(name) for part in parts]) for name in list(parts[0])}
    stated = ("timing_offset", "cfo") if scenario.synchronised or scenario.monostatic else ()
    received = Frames(
        batch.pop("y"),
        batch["symbols"] * scenario.pilot_mask,
        modulation=scenario.modulation,
        subcarrier_spacing=geometry.subcarrier_spacing,
        carrier_frequency=geometry.carrier_frequency,
        symbol_times=geometry.symbol_times,
        ue_position=batch.pop("ue_position"),
        ue_velocity=batch.pop("ue_velocity", None),
        frame_times=[number * interval for number in numbers] if interval else None,
        num_streams=scenario.num_streams,
        transmitter=scenario.transmitter,
        bs_orientation=scenario.bs_orientation,
        **{f"known_{name}": batch[name].clone() for name in stated}
        | ({} if scenario.unknown_array else scenario.array_keys),
    )
    return received, Truth(**batch)


def _frame(
    scenario: Scenario, geometry: Geometry, key: list[int], number: int, dtype: torch.dtype
) -> dict[str, Tensor]:
    streams = np.random.SeedSequence(key, spawn_key=(number,)).spawn(5)
    own_rng, pilot_rng, data_rng, noise_rng, radio_rng = map(np.random.default_rng, streams)
    scene_rng = np.random.default_rng(key) if scenario.frame_interval else own_rng
    sent = _sent(scenario, pilot_rng, data_rng, dtype)
    links: list[dict[str, Tensor]] = [{} for _ in sent]
    arrivals = []
    for transmitter, response in enumerate(radio_responses(scenario, radio_rng)):
        own = [i for i, label in enumerate(scenario.transmitters) if label == transmitter]
        scene = Scene.draw(scenario, scene_rng)
        later: list[Scene] = []
        if scenario.frame_interval or scenario.ue_speed or scenario.moves_within_frames:
            motion, time = (
                Motion.draw(scene, scenario, geometry, scene_rng),
                number * (scenario.frame_interval or 0),
            )
            scene = with_new_offsets(motion.at(time), scenario, own_rng)
            if scenario.moves_within_frames:
                later = [motion.at(time + start) for start in geometry.symbol_times]
        layers = list(_links(scenario, geometry, scene, later, len(own), scene_rng, dtype))
        if scenario.timing_jitter or scenario.random_phase:
            response = times(symbol_offsets(scenario, own_rng)[..., None], response)
        for i, link in zip(own, layers, strict=True):
            if response is not None:
                link["channel"] *= response.to(dtype)
            links[i] = link | sent[i]
            grid = sent[i]["symbols"][..., None] * link["channel"]
            arrivals.append(through_time_domain(grid, scene.cfo, scenario) if scenario.time_domain else grid)
    y = sum(arrivals[1:], arrivals[0])
    truth = (
        {key: torch.stack([x[key] for x in links]) for key in links[0]} if scenario.num_streams else links[0]
    )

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
        truth["channel"] *= kept
    return truth | {"y": y, "noise_variance": torch.tensor(noise_variance, dtype=torch.float64)}


def _sent(
    scenario: Scenario, pilot_rng: np.random.Generator, data_rng: np.random.Generator, dtype: torch.dtype
) -> list[dict[str, Tensor]]:
    """Each stream's symbols and bits."""
    masks = scenario.pilot_mask.view(-1, scenario.num_subcarriers, scenario.num_symbols)
    is_data, constellations = ~masks.any(0), [Constellation.named(name) for name in scenario.modulations]
    width = max(constellation.bits_per_symbol for constellation in constellations)
    pilots = Constellation.named("qpsk").points[torch.from_numpy(pilot_rng.integers(4, size=is_data.shape))]
    tooth = torch.arange(scenario.num_subcarriers)[:, None] // scenario.pilot_spacing
    sent = []
    for stream, (constellation, is_pilot) in enumerate(zip(constellations, masks, strict=True)):
        bits = torch.from_numpy(data_rng.random((*is_data.shape, constellation.bits_per_symbol)) < 0.5)
        cover = phasor(2 * torch.pi * (tooth * stream % scenario.cdm_size).double() / scenario.cdm_size)
        symbols = torch.where(is_data, constellation.modulate(bits), pilots * cover * is_pilot).to(dtype)
        if constellation.name == PI_2_BPSK:
            symbols *= pi_2_turn(is_data, dtype)
        sent.append({"symbols": symbols, "bits": pad_to(bits & is_data[..., None], width, False, -1)})
    return sent


def _links(
    scenario: Scenario,
    geometry: Geometry,
    scene: Scene,
    later: list[Scene],
    layers: int,
    rng: np.random.Generator,
    dtype: torch.dtype,
) -> Iterator[dict[str, Tensor]]:
    """The channel and the paths of each of a transmitter's layers. See `_channel` for `later`."""
    group = geometry.manifold().group
    groups = int(group.max()) + 1
    path, share, rays = scene.rays(scenario, rng)
    count = len(scene.gain) - scene.num_clutter
    present = scene.gain[:count] != 0
    values = {key: value for key in SCENE_KEYS if (value := getattr(scene, key)) is not None}
    shared = {key: torch.as_tensor(value, dtype=torch.float64) for key, value in values.items()}
    paths = {key: getattr(scene, key) for key in PATH_KEYS} | {
        "velocity": scene.doppler * geometry.wavelength
    }
    if scenario.near_field:
        paths["distance"] = scene.distance
    if later:
        middle, time = later[len(later) // 2], geometry.symbol_times[len(later) // 2] or 1.0
        paths["acceleration"] = (middle.doppler - scene.doppler) * geometry.wavelength / time
        paths["delay_rate"] = (middle.delay - scene.delay) / time
    if scene.num_clutter:
        shared["clutter_points"] = torch.tensor(scene.num_clutter)
    for gains in scene.own_gains(layers * groups, rng).split(groups, 1):
        at_antennas = gains[:, group]
        channel = _channel(
            scenario, geometry, scene, later, path, at_antennas[path] * share[:, None], rays, dtype
        )
        if scenario.unknown_array:
            gains = at_antennas * phasor(array_phase(geometry, scene.azimuth, scene.elevation))
        paths |= {"gain": gains[:, 0]} | ({"group_gain": gains} if gains.shape[1] > 1 else {})
        listed = {
            key: pad_to(x[:count][present], count, False if key == "moving" else torch.nan, 0)
            for key, x in paths.items()
        }
        yield shared | listed | {"channel": channel, "num_paths": present.sum()}


def _channel(
    scenario: Scenario,
    geometry: Geometry,
    scene: Scene,
    later: list[Scene],
    path: Tensor,
    gain: Tensor,
    rays: Tensor,
    dtype: torch.dtype,
) -> Tensor:
    """Of the `Scene.rays`, whose `gain` is [ray, antenna].

    `later` is the scene at each symbol, or empty if it stands still but for the Doppler shifts. A path's
    growing length then gives it both its delay and its phase.
    """

    def heard(grid: Geometry, now: Scene, gain: Tensor, rays: Tensor) -> Tensor:
        delay, doppler, azimuth, elevation = rays
        if scenario.near_field:
            amplitude, phase = spherical_wave(grid, azimuth, elevation, now.distance[path])
            gain = gain * amplitude
        else:
            phase = array_phase(grid, azimuth, elevation)
        return ray_channel(grid, gain, delay, doppler, phase, scenario.beam_squint, dtype)

    if not later:
        return heard(geometry, scene, gain, rays)
    lowest, symbols = geometry.carrier_frequency + baseband(geometry)[0], []
    for time, now in zip(geometry.symbol_times, later, strict=True):
        longer = (now.length - scene.length) / SPEED_OF_LIGHT
        change = torch.stack(
            [longer, -scene.doppler, now.azimuth - scene.azimuth, now.elevation - scene.elevation]
        )
        turn = phasor(-2 * torch.pi * lowest * longer)[path, None]
        symbols.append(
            heard(replace(geometry, symbol_times=(time,)), now, gain * turn, rays + change[:, path])
        )
    return torch.cat(symbols, 1)
