"""Move a scene on in time: its transmitter and its targets, and with them each path's length and phase."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from unfolded_vb.ofdm.geometry import SPEED_OF_LIGHT, Geometry
from unfolded_vb.ofdm.orientation import to_array
from unfolded_vb.ofdm.tensors import phasor
from unfolded_vb.simulation.channel import baseband
from unfolded_vb.simulation.scenario import Scenario
from unfolded_vb.simulation.scene import Scene, draw_offsets
from unfolded_vb.simulation.settings import Range


@dataclass(frozen=True)
class Motion:
    """The courses of a scene's transmitter and targets. Tensors are [path, ...], and vectors are global."""

    scenario: Scenario
    geometry: Geometry
    start: Scene
    ue_velocity: Tensor  # [3]
    course: Tensor  # the velocity at time 0
    acceleration: Tensor
    birth: Tensor
    lifetime: Tensor

    @classmethod
    def draw(cls, scene: Scene, scenario: Scenario, geometry: Geometry, rng: np.random.Generator) -> "Motion":
        """`rng` must be the same for every frame of a sequence."""
        count, heading = len(scene.gain), rng.uniform(-np.pi, np.pi)
        ue_velocity = scenario.ue_speed * scene.ue_position.new_tensor(
            [math.cos(heading), math.sin(heading), 0]
        )
        towards = torch.from_numpy(rng.normal(size=(count, 3)))

        def along(sizes: Range) -> Tensor:
            size = torch.from_numpy(rng.uniform(*sizes, count)) * scene.moving
            return towards * (size / towards.norm(dim=1))[:, None]

        course, birth = (
            along(scenario.target_speed),
            torch.from_numpy(rng.uniform(*scenario.target_birth, count)),
        )
        lifetime = rng.uniform(*scenario.target_lifetime, count) if scenario.target_lifetime else math.inf
        acceleration = along(scenario.target_acceleration) if scenario.target_acceleration else 0 * course
        return cls(
            scenario, geometry, scene, ue_velocity, course, acceleration, birth, torch.as_tensor(lifetime)
        )

    def at(self, time: float) -> Scene:
        """The scene after `time` seconds.

        Lengths and velocities are those at the origin of the array. A target that is absent has no gain.
        """
        scene, scenario, geometry = self.start, self.scenario, self.geometry
        present = ~scene.moving | ((time >= self.birth) & (time - self.birth < self.lifetime))
        start = scene.position
        if scenario.crossing_time is not None and scene.moving.any():
            way = self._travel(scenario.crossing_time)[0]
            start = torch.where(scene.moving[:, None], (start + way)[scene.moving][0] - way, start)
        way, velocity = self._travel(time)
        position, ue = start + way, scene.ue_position + time * self.ue_velocity
        if scenario.has_direct_path and scenario.num_paths:
            position[:1], velocity[:1] = ue, self.ue_velocity

        scene = replace(scene, position=position, ue_position=ue, ue_velocity=self.ue_velocity)
        arrival, departure = (torch.nn.functional.normalize(x, dim=1) for x in (position, position - ue))
        growth = (arrival * velocity + departure * (velocity - self.ue_velocity)).sum(1)
        lowest = geometry.carrier_frequency + baseband(geometry)[0]
        x, y, z = to_array(arrival, scenario.orientation).unbind(1)
        return replace(
            scene,
            gain=scene.gain * phasor(-2 * torch.pi * lowest * scene.length / SPEED_OF_LIGHT) * present,
            azimuth=y.atan2(x),
            elevation=z.asin(),
            delay=(scene.length - ue[None].norm(dim=1)) / SPEED_OF_LIGHT,
            doppler=0.0 - growth / geometry.wavelength,
        )

    def _travel(self, time: float) -> tuple[Tensor, Tensor]:
        """The way that targets have gone, and their velocity, [path, 3]. They turn about the vertical."""
        course, turning = self.course, max(time - self.scenario.turn_time, 0)
        angle, level = self.scenario.turn_rate * turning, torch.complex(course[:, 0], course[:, 1])
        chord = turning * np.sinc(angle / (2 * np.pi)) * np.exp(0.5j * angle)
        way, velocity = level * complex(time - turning + chord), level * complex(np.exp(1j * angle))
        return (
            torch.stack([way.real, way.imag, time * course[:, 2]], 1) + self.acceleration * time**2 / 2,
            torch.stack([velocity.real, velocity.imag, course[:, 2]], 1) + self.acceleration * time,
        )


def with_new_offsets(scene: Scene, scenario: Scenario, rng: np.random.Generator) -> Scene:
    """`scene` with the timing offset, CFO and phase of another frame. A radar keeps its phase."""
    timing_offset, cfo = draw_offsets(scenario, rng)
    gain = scene.gain * complex(np.exp(2j * np.pi * rng.random() * (not scenario.monostatic)))
    return replace(scene, gain=gain, timing_offset=timing_offset, cfo=cfo)
