"""Known offsets, a turned array and a known transmitter, on signals that the simulator did not make."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from tests.sensing.scenes import SPACING, STATION, C, at, frames_of, heard, nearest, share_inside
from unfolded_vb import InputError, Receiver, diagnose
from unfolded_vb.baselines.registry import make_estimator
from unfolded_vb.ofdm.orientation import rotation

# Two cars at one speed, and a wall. The last lies at over half the period of the delay.
ROAD, DRIVING = [(20, -4, 1), (31, 5, 1), (60, 15, 6)], [(-10, 0, 0), (-10, 0, 0), (0, 0, 0)]
RADAR = {"known_timing_offset": 0, "known_cfo": 0}
UE, TARGETS = np.array([40.0, -10.0, 1.5]), np.array([(25.0, 15.0, 3.0), (30.0, -25.0, 12.0)])


def assert_found(estimate, points, closing=None):
    index = nearest(estimate.position, points)
    assert np.mean(np.sum((at(estimate.position, index) - points) ** 2, 2)) < 0.05**2
    if closing is not None:
        assert abs(at(estimate.velocity, index) - closing).max() < 0.5
        assert (at(estimate.moving, index) == (closing != 0)).all()


@pytest.mark.parametrize("method", ["jed-vb", "sage", "sbl", "ab2fm"])
def test_a_radar_needs_no_direct_path_and_no_static_majority(method):
    y, closing = heard(ROAD, DRIVING, count=2, snr=20)
    frames = frames_of(y, **RADAR)
    estimate = make_estimator(method)(frames)
    assert_found(estimate, ROAD, closing)
    assert not torch.cat([estimate.timing_offset, estimate.cfo, estimate.cfo_std]).any()
    assert not (estimate.gain.abs().diff() > 0).any()
    assert diagnose(frames, estimate) == []


@pytest.mark.parametrize("given", [{}, {"known_cfo": 0}, {"known_timing_offset": 0}])
def test_a_radar_without_its_offsets_is_told_their_names(given):
    frames = frames_of(heard(ROAD, DRIVING)[0], **given)
    (warning,) = diagnose(frames, Receiver()(frames))
    assert "known_timing_offset and known_cfo" in warning


def test_a_radar_of_one_tone_has_velocities_and_no_positions():
    y, closing = heard(ROAD[:1], DRIVING[:1], snr=40)
    estimate = Receiver()(frames_of(y[:, :1], **RADAR))
    assert estimate.position.isnan().all()
    assert abs(float(estimate.velocity) - closing[0]) < 0.5


def test_each_stream_counts_from_its_own_offsets():
    offsets, places = np.array([(0, 0), (-4e-8, 2.3e4)]), np.array([STATION, (10, -30, 2)])
    pilots = np.broadcast_to((np.arange(64) // 2 % 2 == [[0], [1]])[..., None], (2, 64, 8))
    links = [
        heard(ROAD[:2], DRIVING[:2], ue=ue, offsets=x, snr=25) for ue, x in zip(places, offsets, strict=True)
    ]
    y = sum(mask[..., None] * link[0] for mask, link in zip(pilots, links, strict=True))
    known = {"known_timing_offset": offsets[:, 0], "known_cfo": offsets[:, 1]}
    estimate = Receiver()(frames_of(y, pilots, ue=places, num_streams=2, **known))
    for stream, (_, closing) in enumerate(links):
        assert_found(estimate.stream(stream), ROAD[:2], closing)
    np.testing.assert_array_equal(estimate.cfo[0], offsets[:, 1])


@pytest.mark.parametrize("method", ["jed-vb", "sage"])
def test_a_known_offset_chooses_among_the_aliases_of_a_comb(method):
    late, comb = 0.4 / SPACING, np.arange(64)[:, None] % 2 + np.zeros(8)
    y = heard(ROAD[:1], offsets=(late, 0), snr=40)[0]
    estimate = make_estimator(method)(frames_of(y, comb, known_timing_offset=late, known_cfo=0))
    assert_found(estimate, ROAD[:1])
    assert abs(complex(estimate.gain[0, 0]) - y[0, 0, 0, 0]) < 0.05


def test_a_synchronised_link_lists_its_direct_path_first_and_flags_a_wrong_offset():
    y = heard(TARGETS, ue=UE, direct=-6, offsets=(5e-8, 900), snr=20, count=3)[0]
    frames = frames_of(y, ue=UE, known_timing_offset=[5e-8, 0, 1e-7], known_cfo=900)
    estimate = Receiver()(frames)
    assert_found(estimate[:1], TARGETS, np.zeros(2))
    assert estimate.position[0, 0].tolist() == UE.tolist()
    assert estimate.timing_doubtful.tolist() == [False, True, True]
    assert "known_timing_offset" in diagnose(frames, estimate)[0]


def test_a_moving_radar_sees_the_roadside_as_static():
    own = np.array([15.0, 2.0, 0.0])
    y, closing = heard(ROAD, np.array(DRIVING) - own, snr=20)
    estimate = Receiver()(frames_of(y, ue_velocity=own, **RADAR))
    index = nearest(estimate.position, ROAD)
    assert at(estimate.moving, index).tolist() == [[True, True, False]]
    assert abs(at(estimate.velocity, index) - closing).max() < 0.5


def test_the_rotation_is_about_z_then_the_new_y_then_the_new_x():
    angles = np.random.default_rng(0).uniform(-3, 3, (5, 3))
    expected = Rotation.from_euler("ZYX", angles).as_matrix()
    np.testing.assert_allclose(rotation(torch.from_numpy(angles)), expected, atol=1e-12)


@pytest.mark.parametrize("known", [{}, RADAR])
def test_a_station_that_faces_back_needs_its_orientation_and_is_flagged_without(known):
    turn, mirror = (np.pi, 0.2, -0.4), np.array([-1, 1, 1])
    y = heard(TARGETS * mirror, levels=-6, ue=UE * mirror, direct=0, orientation=turn, snr=20)[0]
    frames = frames_of(y, ue=UE * mirror, bs_orientation=turn, **known)
    estimate = Receiver()(frames)
    assert_found(estimate, TARGETS * mirror)
    assert diagnose(frames, estimate) == []
    frames.bs_orientation = None
    estimate = Receiver()(frames)
    assert estimate.timing_doubtful.all()
    assert "bs_orientation" in diagnose(frames, estimate)[0]


def test_a_transmitter_straight_behind_is_flagged_though_its_mirror_image_matches():
    ue = np.array([-40.0, 0.0, 5.0])
    frames = frames_of(heard([(-25, 15, 3)], levels=-6, ue=ue, direct=0, orientation=(np.pi, 0, 0))[0], ue=ue)
    assert "behind the array" in diagnose(frames, Receiver()(frames))[0]


@pytest.mark.parametrize("echo", [TARGETS[0], STATION + 1.3 * (UE - STATION)], ids=["aside", "in line"])
def test_a_direct_path_15_db_under_an_echo_anchors_the_timing(echo):
    y = heard([echo], ue=UE, direct=-15, offsets=(7e-8, 500), count=3)[0]
    estimate = Receiver()(frames_of(y, ue=UE))
    assert (estimate.timing_offset - 7e-8).abs().max() < 0.3 / C
    assert not estimate.timing_doubtful.any()


def test_the_early_echo_of_a_filters_ripple_is_not_the_direct_path():
    y = heard(TARGETS, levels=-6, ue=UE, direct=0, offsets=(7e-8, 0), snr=30)[0]
    ripple = 1 + 0.4 * np.cos(2 * np.pi * 4 * np.arange(64) / 64)
    estimate = make_estimator("sage")(frames_of(y * ripple[:, None, None], ue=UE))
    assert (estimate.timing_offset - 7e-8).abs().max() < 0.3 / C


@pytest.mark.parametrize(
    ("link", "known"),
    [
        ({"ue": UE, "direct": 0}, {}),
        ({"ue": UE, "direct": 0, "snr": -5}, {}),
        ({"ue": STATION, "snr": -10}, RADAR),
    ],
    ids=["bistatic", "faint", "radar"],
)
def test_the_95_percent_ellipsoids_hold_90_to_99_percent(link, known):
    turn = (0.3, 0.1, 0.5)
    y = heard(TARGETS, levels=-6, orientation=turn, shape=(3, 3), count=100, **link)[0]
    estimate = Receiver()(frames_of(y, shape=(3, 3), ue=link["ue"], bs_orientation=turn, **known))
    index = nearest(estimate.position, TARGETS)
    held = share_inside(at(estimate.position, index) - TARGETS, at(estimate.position_covariance, index))
    assert 0.9 <= held <= 0.99


def test_a_linear_array_gives_positions_in_its_plane_and_claims_nothing_across_it():
    level = np.c_[TARGETS[:, :2], [5, 5]]
    y = heard(level, levels=-6, ue=UE, direct=0, orientation=(0.4, 0, 0), shape=(8, 1), count=100)[0]
    estimate = Receiver()(frames_of(y, shape=(8, 1), ue=UE, bs_orientation=(0.4, 0, 0)))
    index = nearest(estimate.position, level)
    error, covariance = at(estimate.position, index) - level, at(estimate.position_covariance, index)
    assert abs(error[..., 2]).max() < 1e-9
    assert 0.9 <= share_inside(error[..., :2], covariance[..., :2, :2]) <= 0.99
    assert covariance[..., 2, 2].min() > 10**2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"known_timing_offset": 35}, "known_timing_offset: .* Is it in seconds"),
        ({"known_cfo": np.nan}, "known_cfo: expected finite"),
        ({"known_cfo": [1, 2]}, r"known_cfo: expected real shape \[\] or \[1\]"),
        ({"bs_orientation": (180, 0, 0)}, "bs_orientation: .* Is it in radians"),
        ({"bs_orientation": 3.14}, "bs_orientation: expected real shape"),
    ],
)
def test_a_key_of_the_wrong_unit_or_shape_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        frames_of(np.ones((8, 2, 32), complex), **keys)
