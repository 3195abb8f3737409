import numpy as np
import pytest
import torch

from benchmarks.common.rays import load_rays
from benchmarks.drive import measure
from unfolded_vb.ofdm.geometry import SPEED_OF_LIGHT
from unfolded_vb.ofdm.manifold import direction

TIMES = np.array([20, 180, 340])


@pytest.fixture
def path(measured_data):
    return measured_data / "fmomp" / "rays.npz"


def test_the_direct_ray_agrees_with_the_vehicles_track(path):
    before, now, after = (load_rays(path, 2, TIMES + step, np.random.default_rng(0)) for step in (-1, 0, 1))
    pick = torch.arange(len(TIMES)), now.arrival.argmin(1)
    bearing = now.ue_position / now.ue_position.norm(dim=1, keepdim=True)
    closing = (before.ue_position.norm(dim=1) - after.ue_position.norm(dim=1)) / 0.02
    torch.testing.assert_close(direction(now.azimuth[pick], now.elevation[pick]), bearing, atol=1e-3, rtol=0)
    torch.testing.assert_close(now.arrival[pick], now.timing_offset, atol=1e-11, rtol=0)
    torch.testing.assert_close(now.doppler[pick], closing * 73e9 / SPEED_OF_LIGHT, atol=5, rtol=0)


def test_a_direct_path_gives_the_timing_offset_and_the_vehicles_bearing(path):
    result = measure(path, 2, TIMES, 10.0, seed=0)
    assert result["timing_error"].max() < 1e-9
    assert not result["located_timing_doubtful"].any()
    assert result["rays"][result["rays"][:, 2] == 0, 0].rad2deg().max() < 1


def test_with_no_direct_path_data_and_channel_are_good_and_wrong_offsets_are_flagged(path):
    result = measure(path, 3, TIMES, 10.0, seed=0)
    assert result["ser"].max() == 0
    # The rays are too close to resolve, so the mark is the pilot-only bound for 12 paths.
    assert result["nmse"].max() < 3 * 12 / (64 * 10 * 64 * 10)
    assert result["located_timing_doubtful"][result["located_timing_error"] > 1e-9].all()
    assert result["cfo_doubtful"][result["cfo_error"] > 100].all()
