"""Draw one scene: a transmitter, scatterers, and the clock offsets between the two radios."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfolded_vb.ofdm.manifold import direction
from unfolded_vb.sensing.localisation import locate
from unfolded_vb.simulation.scenario import Scenario

# Another layer or polarisation sees each path up to this much stronger or weaker, and at any phase.
OWN_GAIN_DB = 3.0


@dataclass(frozen=True)
class Scene:
    """Paths [path] in the order of a result, and the offsets that they share."""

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

    @classmethod
    def draw(cls, scenario: Scenario, rng: np.random.Generator) -> "Scene":
        first = 1 if scenario.direct_path else 0  # entry 0 is the transmitter, seen or not
        count = max(scenario.num_paths - first, 0) + 1
        azimuth = rng.uniform(-scenario.max_azimuth, scenario.max_azimuth, count)
        elevation = rng.uniform(-scenario.max_elevation, scenario.max_elevation, count)
        delay = rng.uniform(*scenario.excess_delay, count)
        doppler = rng.uniform(-scenario.max_doppler, scenario.max_doppler, count)
        power = 10 ** (rng.uniform(*scenario.path_power_db, count) / 10)
        phase = rng.uniform(-np.pi, np.pi, count)
        delay[0], doppler[0], power[0] = 0, 0, 1
        doppler[1 + scenario.num_moving :] = 0

        order = np.concatenate([[0], 1 + np.argsort(-power[1:])])
        order = order[1 - first :][: scenario.num_paths]
        gain = np.sqrt(power[order] / power[order].sum()) * np.exp(1j * phase[order])
        az, el, tau, nu = (torch.from_numpy(x) for x in (azimuth, elevation, delay, doppler))
        ue = scenario.ue_distance * direction(az[0], el[0])
        position = locate(az[None], el[None], tau[None], ue[None], torch.zeros_like(ue)[None])[0]
        position[0] = ue
        timing_offset, cfo = rng.uniform(*scenario.timing_offset), rng.uniform(*scenario.cfo)
        columns = (x[order] for x in (az, el, tau, nu, position))
        azimuths, elevations, delays, dopplers, positions = columns
        return cls(
            torch.from_numpy(gain),
            azimuths,
            elevations,
            delays,
            dopplers,
            positions,
            ue,
            timing_offset,
            cfo,
            dopplers != 0,
        )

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
        rays, first, count = torch.stack(values, -1), int(scenario.direct_path), scenario.rays_per_path
        if count > 1:
            spread = [scenario.cluster_delay_spread, scenario.cluster_doppler_spread]
            spread += [scenario.cluster_angle_spread] * 2
            path = torch.cat([path[:first], path[first:].repeat_interleave(count)])
            rays, share = rays[path], share[path]
            rays[first:] += torch.from_numpy(rng.normal(0, spread, rays[first:].shape))
            share[first:] = torch.from_numpy(np.exp(2j * np.pi * rng.random(len(rays[first:])))) / count**0.5
        return path, share, rays.T
