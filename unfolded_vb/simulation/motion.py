"""Move a scene on in time: its transmitter and its targets, and with them each path's length and phase."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unfolded_vb.ofdm.geometry import SPEED_OF_LIGHT
from unfolded_vb.ofdm.tensors import phasor
from unfolded_vb.simulation.channel import baseband
from unfolded_vb.simulation.scenario import Scenario
from unfolded_vb.simulation.scene import Scene


def moved(scene: Scene, scenario: Scenario, time: float, rng: np.random.Generator) -> Scene:
    """`scene` after `time` seconds. `rng` draws the courses, so it must be the same for every time.

    Lengths and velocities are those at the origin of the array. A target that is absent has no gain.
    """
    count, geometry = len(scene.gain), scenario.true_geometry
    heading = rng.uniform(-np.pi, np.pi)
    ue_velocity = scenario.ue_speed * scene.ue_position.new_tensor([math.cos(heading), math.sin(heading), 0])
    course = torch.from_numpy(rng.normal(size=(count, 3)))
    speed = torch.from_numpy(rng.uniform(*scenario.target_speed, count)) * scene.moving
    course = course * (speed / course.norm(dim=1))[:, None]
    age = time - torch.from_numpy(rng.uniform(*scenario.target_birth, count))
    lifetime = rng.uniform(*scenario.target_lifetime, count) if scenario.target_lifetime else math.inf
    present = ~scene.moving | ((age >= 0) & (age < torch.as_tensor(lifetime)))

    start = scene.position
    if scenario.crossing_time is not None and scene.moving.any():
        way = _travel(course, scenario, scenario.crossing_time)[0]
        start = torch.where(scene.moving[:, None], (start + way)[scene.moving][0] - way, start)
    way, velocity = _travel(course, scenario, time)
    position, ue = start + way, scene.ue_position + time * ue_velocity
    if scenario.direct_path:
        position[:1], velocity[:1] = ue, ue_velocity

    arrival, departure = (torch.nn.functional.normalize(x, dim=1) for x in (position, position - ue))
    length = position.norm(dim=1) + (position - ue).norm(dim=1)
    growth = (arrival * velocity + departure * (velocity - ue_velocity)).sum(1)
    lowest = geometry.carrier_frequency + baseband(geometry)[0]
    return replace(
        scene,
        gain=scene.gain * phasor(-2 * torch.pi * lowest * length / SPEED_OF_LIGHT) * present,
        azimuth=arrival[:, 1].atan2(arrival[:, 0]),
        elevation=arrival[:, 2].asin(),
        delay=(length - ue[None].norm(dim=1)) / SPEED_OF_LIGHT,
        doppler=0.0 - growth / geometry.wavelength,
        position=position,
        ue_position=ue,
        ue_velocity=ue_velocity,
    )


def with_new_offsets(scene: Scene, scenario: Scenario, rng: np.random.Generator) -> Scene:
    """`scene` with the timing offset, CFO and phase of another frame."""
    timing_offset, cfo = rng.uniform(*scenario.timing_offset), rng.uniform(*scenario.cfo)
    gain = scene.gain * complex(np.exp(2j * np.pi * rng.random()))
    return replace(scene, gain=gain, timing_offset=timing_offset, cfo=cfo)


def _travel(course: Tensor, scenario: Scenario, time: float) -> tuple[Tensor, Tensor]:
    """The way that targets have gone, and their velocity, both [path, 3]. They turn about the vertical."""
    turning = max(time - scenario.turn_time, 0)
    angle, level = scenario.turn_rate * turning, torch.complex(course[:, 0], course[:, 1])
    chord = turning * np.sinc(angle / (2 * np.pi)) * np.exp(0.5j * angle)
    way, velocity = level * complex(time - turning + chord), level * complex(np.exp(1j * angle))
    return (
        torch.stack([way.real, way.imag, time * course[:, 2]], 1),
        torch.stack([velocity.real, velocity.imag, course[:, 2]], 1),
    )
