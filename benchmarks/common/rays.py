"""Frames from the ray-traced drive at 73 GHz.

The rays are Yun Chen's (WiSeCom-Lab, UC San Diego; MIT licence; github.com/WiSeCom-Lab/F-MOMP, data/ds2).
"""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from unfolded_vb.ofdm.constellation import Constellation
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.geometry import SPEED_OF_LIGHT
from unfolded_vb.ofdm.manifold import direction
from unfolded_vb.ofdm.steering import Axes, synthesize
from unfolded_vb.simulation.scenario import Scenario

MAX_CLOCK_OFFSET, MAX_CFO = 100e-9, 5e3
CHUNK = 8


@dataclass(frozen=True)
class Rays:
    """The truth of some frames, in the axes of the base station's array, which is at the origin."""

    gain: Tensor  # [frame, ray], of unit total power
    azimuth: Tensor
    elevation: Tensor
    arrival: Tensor  # time of flight plus the clock's offset
    doppler: Tensor
    timing_offset: Tensor  # [frame], when the direct path arrives, or would if nothing blocked it
    cfo: Tensor
    ue_position: Tensor  # [frame, 3]
    carrier_frequency: float


def load_rays(path: Path, array: int, times: np.ndarray, rng: np.random.Generator) -> Rays:
    """The rays of one vehicle array at `times`, each with a random clock offset and CFO."""
    with np.load(path) as file:
        rays, track = torch.from_numpy(file["rays"][times, array]), file["ue_pos"][:, array] - file["bs_pos"]
        carrier, velocity = float(file["fc"]), np.gradient(track, float(file["dt"]), axis=0)[times]
    phase, _, _, ue_azimuth, ue_elevation, azimuth, elevation = rays.deg2rad().unbind(-1)
    flight, power = rays[..., 1], 10 ** (rays[..., 2] / 10)
    closing = (direction(ue_azimuth, ue_elevation) * torch.from_numpy(velocity)[:, None]).sum(-1)
    # The base station faces the file's +y, and our arrays face +x: a quarter turn.
    x, y, z = torch.from_numpy(track[times]).unbind(-1)
    position = torch.stack([y, -x, z], -1)
    clock = torch.from_numpy(rng.uniform(0, MAX_CLOCK_OFFSET, len(times)))
    return Rays(
        gain=torch.polar((power / power.sum(1, keepdim=True)).sqrt(), phase),
        azimuth=azimuth - math.pi / 2,
        elevation=elevation,
        arrival=flight + clock[:, None],
        doppler=closing * carrier / SPEED_OF_LIGHT,
        timing_offset=position.norm(dim=1) / SPEED_OF_LIGHT + clock,
        cfo=torch.from_numpy(rng.uniform(-MAX_CFO, MAX_CFO, len(times))),
        ue_position=position,
        carrier_frequency=carrier,
    )


def transmit(rays: Rays, snr_db: float, rng: np.random.Generator) -> tuple[Frames, Frames, Tensor, Tensor]:
    """16QAM on the default grid: frames without and with the vehicle's position, channel and symbols."""
    scenario = Scenario(carrier_frequency=rays.carrier_frequency, modulation="16qam")
    geometry = scenario.geometry
    frequency = geometry.frequency(
        rays.arrival, rays.doppler + rays.cfo[:, None], rays.azimuth, rays.elevation
    )
    channel = synthesize(Axes.of(geometry), rays.gain, frequency, torch.complex64)
    channel /= channel.abs().square().mean((1, 2, 3), keepdim=True).sqrt()

    def draw(modulation: str) -> Tensor:
        points = Constellation.named(modulation).points.to(channel.dtype)
        return points[torch.from_numpy(rng.integers(len(points), size=channel.shape[:3]))]

    symbols = torch.where(scenario.pilot_mask, draw("qpsk"), draw(scenario.modulation))
    noise = torch.view_as_complex(torch.from_numpy(rng.standard_normal((*channel.shape, 2), np.float32)))
    y = symbols[..., None] * channel + (10 ** (-snr_db / 10) / 2) ** 0.5 * noise
    blind, located = (
        Frames(
            y,
            symbols * scenario.pilot_mask,
            modulation=scenario.modulation,
            subcarrier_spacing=geometry.subcarrier_spacing,
            carrier_frequency=geometry.carrier_frequency,
            array_shape=geometry.array_shape,
            ue_position=position,
        )
        for position in (None, rays.ue_position)
    )
    return blind, located, channel, symbols
