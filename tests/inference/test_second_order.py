"""Long frames and near targets, on signals made here in NumPy from the paths' exact lengths."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch

from unfolded_vb import Frames, Receiver, Scenario, simulate

LIGHT = 299_792_458.0


@dataclass(frozen=True)
class Study:
    """A static plane wave and a target. The target's values are those at symbol 0 and antenna 0."""

    size: tuple[int, int, int]
    spacing: float
    step: float
    carrier: float
    delay: float
    speed: float = 0.0
    acceleration: float = 0.0
    distance: float = 1e7
    snr_db: float = 10
    direct: float = 1.0
    amplitude: bool = True

    def frames(self, count, **keys):
        rng, (subcarriers, symbols, antennas) = np.random.default_rng(0), self.size
        band = (np.arange(subcarriers) - subcarriers // 2)[:, None, None] * self.spacing
        time, place = np.arange(symbols)[:, None] * self.step, np.arange(antennas) * LIGHT / self.carrier / 2
        azimuth = rng.uniform(-0.8, 0.8, (count, 1, 1, 1))
        way = np.hypot(self.distance * np.cos(azimuth), self.distance * np.sin(azimuth) - place)
        nearer = self.speed * time + self.acceleration * time**2 / 2
        cycles = ((self.carrier + band) * nearer + self.carrier * (self.distance - way)) / LIGHT
        target = 0.4 * (self.distance / way) ** self.amplitude
        y = target * np.exp(2j * np.pi * (cycles - (band - band[0]) * self.delay)) + self.direct
        y = y + 10 ** (-self.snr_db / 20) * (rng.normal(size=(*y.shape, 2)) @ [1, 1j]) / 2**0.5
        frames = Frames(
            y=y.astype(np.complex64),
            pilots=np.ones((subcarriers, symbols), np.complex64),
            subcarrier_spacing=self.spacing,
            carrier_frequency=self.carrier,
            array_shape=(antennas, 1),
            symbol_times=time[:, 0],
            **keys,
        )
        return frames, torch.from_numpy(azimuth.ravel())


NEAR = Study((32, 4, 128), 240e3, 9e-6, 28e9, 5e-7, speed=5, distance=8, snr_db=3)
CELL = LIGHT / (32 * 15.36e6) / (256 * 1e-4)  # the speed that migrates by a cell
WIDE = Study((32, 256, 4), 15.36e6, 1e-4, 6e9, 2e-8)
SLOW = Study((16, 128, 4), 120e3, 4e-4, 28e9, 2e-6, speed=2)
STUDIES = {
    "near": NEAR,
    "very near and clear": replace(NEAR, distance=5, snr_db=25),
    "near, at one amplitude": replace(NEAR, distance=5, snr_db=25, amplitude=False),
    "migration by half a cell": replace(WIDE, speed=0.45 * CELL),
    "migration by three cells": replace(WIDE, speed=3 * CELL),
    "acceleration": replace(SLOW, acceleration=20),
    "migration and acceleration": replace(WIDE, speed=-2 * CELL, acceleration=60, snr_db=20),
}
TOO_WEAK = {
    "curvature": replace(NEAR, distance=300),
    "migration": replace(WIDE, speed=0.008 * CELL),
    "acceleration": replace(SLOW, acceleration=0.3),
}


def deviations(study, estimate, azimuth):
    """[value, frame]: the target's errors over their standard deviations."""
    true = {"delay": study.delay, "doppler": study.speed * study.carrier / LIGHT, "azimuth": azimuth}
    found = estimate.as_dict()
    return torch.stack([(found[key][:, 1] - x) / found[f"{key}_std"][:, 1] for key, x in true.items()])


@pytest.mark.parametrize("study", STUDIES.values(), ids=STUDIES)
def test_a_smeared_target_is_one_path_within_its_intervals(study):
    frames, azimuth = study.frames(3)
    estimate = Receiver()(frames)
    assert (estimate.num_paths == 2).all()
    assert deviations(study, estimate, azimuth).abs().max() < 3.5
    torch.testing.assert_close(estimate.gain[:, 1], torch.full((3,), 0.4 + 0j).cdouble(), atol=0.06, rtol=0)
    assert (estimate.acceleration[:, 1] - study.acceleration).abs().max() < 1
    if study.spacing > 1e6:
        speed = study.speed + study.acceleration * study.size[1] * study.step / 4
        assert (LIGHT * estimate.delay_rate[:, 1] + speed).abs().max() < 0.1 * abs(speed)
    if study.distance < 100:
        assert ((estimate.distance[:, 1] - study.distance).abs() < 3.5 * estimate.distance_std[:, 1]).all()
    assert estimate.distance[:, 0].isnan().all()


@pytest.mark.parametrize("study", TOO_WEAK.values(), ids=TOO_WEAK)
def test_intervals_allow_for_a_term_that_is_too_weak_to_admit(study):
    frames, azimuth = study.frames(24)
    held = deviations(study, Receiver()(frames), azimuth).abs() < 1.96
    assert held.double().mean(1).min() >= 0.8


def test_intervals_allow_for_squint_that_is_too_weak_to_admit():
    scenario = Scenario(256, 4, 480e3, array_shape=(8, 1), pilot_spacing=2, num_paths=2, snr_db=22)
    frames, truth = simulate(replace(scenario, beam_squint=True, timing_offset=(0, 0)), 32)
    estimate = Receiver()(frames)
    held = (estimate.delay[:, 1] - truth.delay[:, 1]).abs() < 1.96 * estimate.delay_std[:, 1]
    assert held.double().mean() >= 0.85


def test_a_wavefront_alone_places_a_target():
    frames, azimuth = replace(NEAR, direct=0).frames(8)
    estimate = Receiver()(frames)
    error = estimate.position[:, 0] - 8 * torch.stack([azimuth.cos(), azimuth.sin(), 0 * azimuth], 1)
    assert error.norm(dim=1).max() < 0.3
    squared = torch.linalg.vecdot(error, torch.linalg.solve(estimate.position_covariance[:, 0], error))
    assert 0.5 < squared.mean() < 5


def test_a_plane_wave_beside_a_near_target_gets_what_it_would_alone():
    near, far = (replace(NEAR, distance=x).frames(2)[0] for x in (6, 1e7))
    frames = near.with_grid(torch.cat([near.y[:1], far.y[1:]]))
    together, alone = Receiver()(frames)[1:], Receiver()(frames[1:])
    assert together.distance.isnan().all()
    torch.testing.assert_close(together.channel, alone.channel, atol=1e-4, rtol=0)


def test_a_distance_has_the_gradient_that_finite_differences_give():
    frames = replace(NEAR, size=(8, 2, 128), snr_db=20).frames(1)[0]
    y = frames.y.cdouble()
    change = torch.randn(y.shape, dtype=y.dtype, generator=torch.Generator().manual_seed(0))

    def distance(step):
        return Receiver(layers=3)(frames.with_grid(y + step * change)).distance[0, 1]

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(distance(step), step)
    assert slope == pytest.approx(float(distance(1e-4) - distance(-1e-4)) / 2e-4, rel=0.1)


@pytest.mark.parametrize("name", ["near", "migration by three cells", "acceleration"])
def test_an_earlier_estimate_of_a_smeared_target_is_a_start_for_it(name):
    frames, _ = STUDIES[name].frames(2)
    first = Receiver()(frames)
    second = Receiver()(frames, start=first)
    assert (second.num_paths == 2).all()
    assert (second.channel - first.channel).abs().square().mean() < first.channel_variance.mean()
