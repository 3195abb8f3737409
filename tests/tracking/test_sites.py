"""Tracks of a radar and of an array that turns, from signals that the simulator did not make."""

import numpy as np
import pytest

import unfolded_vb as uvb
from tests.sensing.scenes import STATION, at, frames_of, heard, nearest
from unfolded_vb.plots.frame import draw_frame

TIMES = 0.01 * np.arange(10)
START = np.array([(20.0, -4.0, 5.0), (31.0, 5.0, 5.0), (45.0, 15.0, 5.0)])
DRIVING = np.array([(-10.0, 0, 0), (-10.0, 0, 0), (0, 0, 0)])


@pytest.mark.parametrize(
    ("seen", "shape", "turn_rate", "link"),
    [
        (2, (4, 4), 0, {}),
        (3, (8, 1), 0, {}),
        (3, (4, 4), 3, {}),
        (3, (4, 4), 3, {"ue": np.array([15.0, -30.0, 2.0]), "direct": 0}),
    ],
    ids=["nothing static", "linear", "scanning", "synchronised"],
)
def test_known_offsets_give_tracks_of_both_cars_and_not_of_the_wall(seen, shape, turn_rate, link):
    places = START[:seen] + TIMES[:, None, None] * DRIVING[:seen]
    turns = np.c_[0.2 - turn_rate * TIMES, 0 * TIMES, 0 * TIMES]
    parts = [
        heard(x, DRIVING[:seen], orientation=turn, shape=shape, seed=seed, **link)
        for seed, (x, turn) in enumerate(zip(places, turns, strict=True))
    ]
    keys = {"known_timing_offset": 0, "known_cfo": 0, "bs_orientation": turns, "frame_times": TIMES}
    frames = frames_of(np.concatenate([y for y, _ in parts]), None, shape, link.get("ue", STATION), **keys)
    tracks = uvb.track(frames)
    assert tracks.exists.shape == (len(TIMES), 2)
    assert tracks.exists.all()
    index, cars = nearest(tracks.position, places[:, :2]), places[:, :2]
    error = at(tracks.position, index) - cars
    assert np.linalg.norm(error, axis=2).max() < 0.1
    assert (error**2 < 4**2 * np.diagonal(at(tracks.position_covariance, index), 0, 2, 3)).all()
    assert abs(at(tracks.velocity, index) - [closing[:2] for _, closing in parts]).max() < 0.2
    bearing = np.arctan2(cars[..., 1], cars[..., 0]) - turns[:, :1]
    assert abs(at(tracks.azimuth, index) - bearing).max() < 0.005


def test_a_near_target_is_placed_and_drawn_without_the_transmitters_position():
    near = {"near_field": True, "target_distance": (5, 10), "max_elevation": 0, "timing_offset": (0, 0)}
    grid = {"carrier_frequency": 28e9, "array_shape": (128, 1), "pilot_spacing": 1, "frame_interval": 2e-3}
    scenario = uvb.Scenario(16, 14, 1.92e6, 2e-5, num_paths=3, num_moving=1, **near, **grid)
    known, truth = uvb.simulate(scenario, 5)
    frames = known._with({"ue_position": None, "ue_velocity": None})
    tracks = uvb.track(frames)
    assert (tracks.position[:, 0] - truth.position[truth.moving]).norm(dim=1).max() < 0.3
    assert draw_frame(frames[:1], uvb.Receiver()(frames[:1])).axes[-1].get_title() == "Scene"
