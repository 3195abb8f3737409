from dataclasses import replace

import pytest
import torch

from unfolded_vb import Scenario, simulate

SEQUENCE = Scenario(16, 2, array_shape=(2, 1), frame_interval=1e-4, ue_speed=10, turn_rate=2, turn_time=1e-4)
C = 299_792_458


def test_velocity_and_phase_follow_each_paths_length():
    frames, truth = simulate(SEQUENCE, 5, seed=4)
    ue = frames.ue_position[:, None]
    length = truth.position.norm(dim=2) + (truth.position - ue).norm(dim=2)
    assert torch.allclose(length - ue.norm(dim=2), C * truth.delay)
    assert torch.allclose((length[:-2] - length[2:]) / 2e-4, truth.velocity[1:-1], atol=2e-3)
    assert torch.allclose(frames.ue_position.diff(dim=0) / 1e-4, frames.ue_velocity[1:])
    at_carrier = truth.gain * torch.exp(-2j * torch.pi * 8 * SEQUENCE.subcarrier_spacing * truth.delay)
    still = at_carrier / at_carrier[:, :1] * torch.exp(2j * torch.pi * 15e9 * truth.delay)
    assert torch.allclose(still, still[0])
    assert len(truth.cfo.unique()) == 5
    assert torch.equal(truth.moving[0, 1:], (truth.position[0] != truth.position[4]).any(1)[1:])


def test_a_sequence_can_be_made_in_pieces():
    scenario = replace(SEQUENCE, antenna_phase_error=0.1, num_streams=2)
    whole, piece = simulate(scenario, 3, seed=1)[0], simulate(scenario, 1, seed=1, first=2)[0]
    assert torch.equal(whole.y[2:], piece.y)
    assert piece.frame_times.tolist() == pytest.approx([2e-4])


def test_targets_appear_cross_and_vanish_when_they_are_told_to():
    times = {"frame_interval": 1, "target_birth": 0.5, "crossing_time": 2, "target_lifetime": 2}
    _, truth = simulate(replace(SEQUENCE, **times), 4)
    assert truth.num_paths.tolist() == truth.gain.isfinite().sum(1).tolist() == [4, 6, 6, 4]
    assert torch.allclose(*truth.position[2, truth.moving[2]])
    assert not torch.allclose(*truth.position[1, truth.moving[1]])
