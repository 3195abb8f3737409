"""Radar, clutter, long frames, near targets and a turned array, against geometry worked out here."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from unfolded_vb import InputError, Receiver, Scenario, load_frames, load_truth, simulate
from unfolded_vb.cli.main import main
from unfolded_vb.evaluation.bounds import known_data_bound
from unfolded_vb.evaluation.metrics import score

C = 299_792_458.0
SMALL = Scenario(32, 6, 1.92e6, 2e-5, 28e9, (4, 3), pilot_spacing=1, num_paths=3, timing_offset=(0, 5e-8))


@pytest.mark.parametrize("link", [{"ue_speed": 5}, {"monostatic": True}], ids=["bistatic", "radar"])
def test_the_channel_is_that_of_each_paths_exact_length_to_each_antenna_at_each_symbol(link):
    step, turn = 0.02, (2.0, 0.3, -0.5)
    exact = {
        "near_field": True,
        "beam_squint": True,
        "target_acceleration": (-40, 40),
        "bs_orientation": turn,
    }
    scenario = replace(SMALL, cyclic_prefix=step - 1 / 1.92e6, target_distance=(2, 6), **exact, **link)
    frames, truth = simulate(replace(scenario, frame_interval=6 * step), 3, dtype=torch.complex128)
    # Three frames give each parabola, and the symbols of the first lie on it.
    times, first = np.arange(6) * step, truth[:1]
    places, ue = (
        np.vander(times, 3) @ np.polyfit(frames.frame_times, x.flatten(1), 2)
        for x in (truth.position, frames.ue_position)
    )
    places = places.reshape(6, -1, 1, 3)  # [symbol, path, antenna, 3]
    antennas = Rotation.from_euler("ZYX", turn).apply(frames.geometry.positions())
    last = np.linalg.norm(places - antennas, axis=3)
    length = last + np.linalg.norm(places - ue[:, None, None], axis=3)
    above = np.arange(32)[:, None, None, None] * 1.92e6
    cycles = -(28e9 - 16 * 1.92e6 + above) * (length - length[:1, :, :1]) / C
    cycles += times[:, None, None] * float(first.cfo) - above * (first.timing_offset + first.delay.T).numpy()
    paths = first.gain.T.numpy() * last[..., :1] / last * np.exp(2j * np.pi * cycles)
    np.testing.assert_allclose(first.channel[0], paths.sum(2), atol=1e-7)
    np.testing.assert_allclose(first.distance[0], last[0, :, 0])
    assert np.ptp(length[..., 0], axis=0).max() > 0.5
    assert ((first.distance >= 2) & (first.distance <= 6))[first.delay > 0].all()


def test_the_true_velocity_of_an_accelerating_target_is_the_rate_of_its_length():
    _, truth = simulate(replace(SMALL, monostatic=True, target_acceleration=30, frame_interval=1e-3), 3)
    assert torch.allclose(C * (truth.delay[0] - truth.delay[2]) / 2e-3, truth.velocity[1], atol=1e-3)
    pushed = truth.position.diff(n=2, dim=0)[0].norm(dim=1) / 1e-6
    assert torch.allclose(pushed, 30.0 * truth.moving[0].double(), atol=1e-5)


def test_clutter_is_static_has_its_share_of_the_power_and_leaves_the_listed_paths_in_place():
    plain = replace(SMALL, num_paths=2, min_doppler=2000, max_doppler=2000, cfo=0, path_power_db=-20)
    (_, alone), (_, truth) = (simulate(replace(plain, clutter_points=n, clutter_db=3), 20) for n in (0, 300))
    assert torch.equal(truth.position, alone.position)
    assert torch.allclose(truth.doppler[:, 1].abs(), torch.tensor(2000.0).double())
    clutter = truth.channel - alone.channel * (truth.gain / alone.gain)[:, 0, None, None, None]
    assert clutter.diff(dim=2).abs().max() < 1e-5
    assert clutter.abs().square().mean() / truth.gain[:, 0].abs().square().mean() == pytest.approx(2, rel=0.1)


def test_the_receiver_meets_the_bounds_of_a_radar_that_sees_nothing_static():
    frames, truth = simulate(replace(SMALL, monostatic=True, num_moving=3, bs_orientation=(3, 0.2, 0.1)), 16)
    errors, bounds = score(Receiver()(frames), truth, frames), known_data_bound(frames, truth)
    assert not {"timing_offset_mse", "cfo_mse"} & (errors.keys() | bounds.keys())
    for name in ("delay_mse", "velocity_mse", "position_mse"):
        assert 0.5 < (errors[name].total / bounds[name].total).mean() < 1.6, name


def test_a_synchronised_link_states_each_streams_own_offsets():
    frames, truth = simulate(replace(SMALL, synchronised=True, num_streams=2, pilot_spacing=2), 2)
    assert torch.equal(frames.known_timing_offset, truth.timing_offset)
    assert torch.equal(frames.known_cfo, truth.cfo)
    assert len(truth.cfo.unique()) == 4


def test_the_flags_of_simulate_write_the_keys_and_the_truth(tmp_path):
    flags = "--monostatic --near-field --range-migration --clutter-points 5 --bs-orientation 3,0,0.1"
    flags += " --target-distance 8 --target-acceleration=-3,3 --set num_subcarriers=16 --quiet"
    assert main(["simulate", *flags.split(), "--out", str(tmp_path / "a.mat")]) == 0
    frames, truth = load_frames(tmp_path / "a.mat"), load_truth(tmp_path / "a.mat")
    assert frames.bs_orientation.tolist() == [[3, 0, 0.1]]
    assert frames.known_cfo.tolist() == frames.known_timing_offset.tolist() == [0]
    assert truth.distance[0].tolist() == pytest.approx([8] * 6)


@pytest.mark.parametrize(
    "settings",
    [
        {"ue_speed": 3, "monostatic": True},
        {"bs_orientation": (180, 0, 0)},
        {"min_doppler": 1e4},
        {"target_distance": 0},
    ],
)
def test_a_study_that_cannot_be_made_is_refused_by_name(settings):
    with pytest.raises(InputError, match=f"^{next(iter(settings))}: expected"):
        Scenario(**settings)


RADAR = Scenario(32, 4, 1.92e6, 2e-7, 28e9, pilot_spacing=1, num_paths=1, num_moving=1, monostatic=True)


@pytest.mark.parametrize(
    ("changes", "names"),
    [
        (
            {"array_shape": (128, 1), "near_field": True, "target_distance": (5, 10), "max_elevation": 0},
            ("azimuth_mse", "delay_mse"),
        ),
        (
            {"array_shape": (2, 1), "num_symbols": 48, "cyclic_prefix": 4e-4, "target_speed": (2, 3)}
            | {
                "target_acceleration": (5, 10),
                "snr_db": 15,
                "excess_delay": (3e-7, 4e-7),
                "max_azimuth": 0.5,
            },
            ("velocity_mse",),
        ),
    ],
    ids=["near field", "acceleration"],
)
def test_the_receiver_comes_near_bounds_that_allow_for_second_order_terms(changes, names):
    frames, truth = simulate(replace(RADAR, **changes), 16)
    errors, bounds = score(Receiver()(frames), truth, frames), known_data_bound(frames, truth)
    for name in names:
        assert 0.4 < (errors[name].total / bounds[name].total).mean() < 2.5, name


def test_clutter_counts_as_known_in_a_bound():
    scenario = replace(RADAR, array_shape=(4, 1))
    draws = [simulate(replace(scenario, clutter_points=n)) for n in (0, 20)]
    clear, cluttered = (known_data_bound(*x)["velocity_mse"].mean * abs(x[1].gain.item()) ** 2 for x in draws)
    assert cluttered == pytest.approx(clear)
