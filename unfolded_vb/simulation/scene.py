"""Draw one scene: a transmitter, scatterers, and the clock offsets between the two radios."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfolded_vb.ofdm.geometry import SPEED_OF_LIGHT
from unfolded_vb.ofdm.manifold import direction
from unfolded_vb.ofdm.orientation import to_global
from unfolded_vb.sensing.localisation import locate
from unfolded_vb.simulation.scenario import Scenario

# Another layer or polarisation sees each path up to this much stronger or weaker, and at any phase.
OWN_GAIN_DB = 3.0


@dataclass(frozen=True)
class Scene:
    """Paths [path] in the order of a result, then any clutter, and the offsets that they share."""

    gain: Tensor
    azimuth: Tensor
    elevation: Tensor
    delay: Tensor
    doppler: Tensor
    position: Tensor  # [path, 3]
    ue_position: Tensor  # [3]; the array is at the origin
    timing_offset: float
    cfo: float
    moving: Tensor
    ue_velocity: Tensor | None = None
    num_clutter: int = 0  # the last so many paths

    @classmethod
    def draw(cls, scenario: Scenario, rng: np.random.Generator) -> "Scene":
        first = int(scenario.has_direct_path)  # entry 0 is the transmitter, seen or not
        count = max(scenario.num_paths - first, 0) + 1
        azimuth, elevation = _directions(scenario, count, rng)
        distance = 0.0 if scenario.monostatic else scenario.ue_distance
        ue = distance * direction(azimuth[0], elevation[0])
        delay = _delays(scenario, azimuth, elevation, ue, rng)
        doppler = rng.uniform(-scenario.max_doppler, scenario.max_doppler, count)
        if scenario.min_doppler:
            doppler += scenario.min_doppler * (np.sign(doppler) - doppler / scenario.max_doppler)
        power = 10 ** (rng.uniform(*scenario.path_power_db, count) / 10)
        phase = rng.uniform(-np.pi, np.pi, count)
        delay[0], doppler[0], power[0] = 0, 0, 1
        doppler[1 + scenario.num_moving :] = 0
        timing_offset, cfo = draw_offsets(scenario, rng)

        order = np.concatenate([[0], 1 + np.argsort(-power[1:])])
        order = order[1 - first :][: scenario.num_paths]
        table = torch.stack([azimuth, elevation, delay, *map(torch.from_numpy, (doppler, power, phase))])
        table = torch.cat([table[:, order], _clutter(scenario, ue, rng)], 1)
        azimuth, elevation, delay, shift = table[:4]
        power, phase = table[4:].numpy()
        gain = torch.from_numpy(np.sqrt(power / power.sum()) * np.exp(1j * phase))
        position = locate(azimuth[None], elevation[None], delay[None], ue[None], 0 * ue[None])[0]
        position[: min(first, scenario.num_paths)] = ue
        position, (ue,) = (to_global(x, scenario.orientation) for x in (position, ue[None]))
        paths = gain, azimuth, elevation, delay, shift, position
        return cls(*paths, ue, timing_offset, cfo, shift != 0, num_clutter=scenario.clutter_points)

    @property
    def distance(self) -> Tensor:
        """[path], from the array's origin to the last bounce."""
        return self.position.norm(dim=1)

    @property
    def length(self) -> Tensor:
        """[path], from the transmitter to the array's origin."""
        return self.distance + (self.position - self.ue_position).norm(dim=1)

    def own_gains(self, count: int, rng: np.random.Generator) -> Tensor:
        """[path, count]: `gain`, then the gains of further layers and polarisations, all of equal power."""
        shape = (len(self.gain), count - 1)
        size = 10 ** (rng.uniform(-OWN_GAIN_DB, OWN_GAIN_DB, shape) / 20)
        factors = torch.from_numpy(size * np.exp(2j * np.pi * rng.random(shape)))
        others = self.gain[:, None] * factors
        others = others * self.gain.norm() / others.norm(dim=0).clamp_min(1e-300)
        return torch.cat([self.gain[:, None], others], 1)

    def rays(self, scenario: Scenario, rng: np.random.Generator) -> tuple[Tensor, Tensor, Tensor]:
        """Each scatterer spread into a cluster.

        Returns:
            Each ray's path [ray], its share of that path's gain, and [4, ray]: its delay and Doppler shift,
            offsets included, its azimuth and its elevation.
        """
        path, share = torch.arange(len(self.gain)), torch.ones_like(self.gain)
        values = [self.delay + self.timing_offset, self.doppler + self.cfo, self.azimuth, self.elevation]
        rays, first, count = torch.stack(values, -1), int(scenario.has_direct_path), scenario.rays_per_path
        if count > 1:
            spread = [scenario.cluster_delay_spread, scenario.cluster_doppler_spread]
            spread += [scenario.cluster_angle_spread] * 2
            path = torch.cat([path[:first], path[first:].repeat_interleave(count)])
            rays, share = rays[path], share[path]
            rays[first:] += torch.from_numpy(rng.normal(0, spread, rays[first:].shape))
            share[first:] = torch.from_numpy(np.exp(2j * np.pi * rng.random(len(rays[first:])))) / count**0.5
        return path, share, rays.T


def draw_offsets(scenario: Scenario, rng: np.random.Generator) -> tuple[float, float]:
    """A timing offset and a CFO. A radar has one clock, and so neither."""
    offsets = rng.uniform(*scenario.timing_offset), rng.uniform(*scenario.cfo)
    return (0.0, 0.0) if scenario.monostatic else offsets


def _directions(scenario: Scenario, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    azimuth = rng.uniform(-scenario.max_azimuth, scenario.max_azimuth, count)
    elevation = rng.uniform(-scenario.max_elevation, scenario.max_elevation, count)
    return torch.from_numpy(azimuth), torch.from_numpy(elevation)


def _delays(
    scenario: Scenario, azimuth: Tensor, elevation: Tensor, ue: Tensor, rng: np.random.Generator
) -> Tensor:
    """The excess delays of scatterers in these directions. `ue` is in the array's axes."""
    drawn = torch.from_numpy(rng.uniform(*(scenario.target_distance or scenario.excess_delay), len(azimuth)))
    if scenario.target_distance is None:
        return drawn
    return (
        drawn + (drawn[:, None] * direction(azimuth, elevation) - ue).norm(dim=1) - ue.norm()
    ) / SPEED_OF_LIGHT


def _clutter(scenario: Scenario, ue: Tensor, rng: np.random.Generator) -> Tensor:
    """[6, point]: azimuth, elevation, delay, Doppler shift, power and phase, with Rayleigh amplitudes."""
    azimuth, elevation = _directions(scenario, count := scenario.clutter_points, rng)
    if scenario.clutter_delay is None:
        delay = _delays(scenario, azimuth, elevation, ue, rng)
    else:
        delay = torch.from_numpy(rng.uniform(*scenario.clutter_delay, count))
    power, phase = map(torch.from_numpy, (rng.exponential(size=count), rng.uniform(-np.pi, np.pi, count)))
    power = 10 ** (scenario.clutter_db / 10) * power / power.sum()
    return torch.stack([azimuth, elevation, delay, 0 * delay, power, phase])
