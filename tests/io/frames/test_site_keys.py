"""Known offsets and the array's orientation, through every kind of file and through the commands."""

import csv
import json

import numpy as np
import pytest
import torch

import unfolded_vb as uvb
from unfolded_vb.cli.main import main

OWN = {
    "known_timing_offset": [0, 1e-7, -2e-8],
    "known_cfo": [5.0, 0, -7],
    "bs_orientation": np.eye(3)[::-1] / 2,
}


@pytest.mark.parametrize("shared", [False, True], ids=["each frame's", "shared"])
def test_the_keys_come_from_any_file_and_survive_saving(shared, kind, save_as, capture, tmp_path):
    keys = {key: np.array(x[1] if shared else x) for key, x in OWN.items()}
    frames = uvb.load_frames(save_as(kind, capture() | keys))
    uvb.save_frames(tmp_path / "again.mat", frames)
    for found in (frames, uvb.load_frames(tmp_path / "again.mat")):
        for key, value in keys.items():
            np.testing.assert_array_equal(getattr(found, key), np.broadcast_to(value, np.shape(OWN[key])))


@pytest.mark.parametrize("value", [4.0, [1.0, 2.0], [[1.0], [2.0], [3.0]], np.arange(6.0).reshape(3, 2)])
def test_an_offset_may_leave_out_its_frame_axis_or_its_stream_axis(value, save_as, capture):
    keys = capture()
    keys |= {"num_streams": 2, "pilots": np.stack([keys["pilots"]] * 2, 1), "data_mask": None}
    frames = uvb.load_frames(save_as("v7.mat", keys | {"known_cfo": np.array(value)}))
    np.testing.assert_array_equal(frames.known_cfo, np.broadcast_to(value, (3, 2)))


def test_a_variable_that_only_has_the_name_is_ignored(save_as, capture):
    with pytest.warns(UserWarning, match="bs_orientation is ignored"):
        assert (
            uvb.load_frames(save_as("plain.npz", capture() | {"bs_orientation": 120.0})).bs_orientation
            is None
        )


def test_a_known_cfo_includes_what_a_front_end_removed(tmp_path):
    frames, truth = uvb.simulate(
        uvb.Scenario(32, 4, array_shape=(2, 2), pilot_spacing=1, num_paths=1, cfo=300), 2
    )
    uvb.save_frames(path := tmp_path / "f.npz", frames)
    np.savez(path, **np.load(path), removed_cfo=[2e4, 2e4])
    main(["convert", str(path), "--known-cfo", "20300", "--out", str(path := tmp_path / "g.npz"), "--quiet"])
    main(["infer", str(path), "--out", str(tmp_path / "r.npz"), "--quiet"])
    estimate = uvb.load_result(tmp_path / "r.npz")
    assert np.load(path)["known_cfo"].tolist() == estimate.cfo.tolist() == [20300, 20300]
    assert (estimate.doppler.abs() < 4 * estimate.doppler_std).all()
    assert torch.equal(uvb.load_frames(path).known_cfo, truth.cfo)


def test_every_type_of_result_and_tracks_holds_the_covariance(tmp_path):
    scenario = uvb.Scenario(
        32, 4, 1e6, 1e-4, array_shape=(3, 3), pilot_spacing=1, num_paths=2, frame_interval=2e-3
    )
    frames = uvb.simulate(scenario, 6, seed=1)[0]
    estimate, tracks = uvb.Receiver()(frames), uvb.track(frames)
    for found, save, load, key in (
        (estimate, uvb.save_result, uvb.load_result, "paths"),
        (tracks, uvb.save_tracks, uvb.load_tracks, "tracks"),
    ):
        for suffix in ("mat", "csv", "json"):
            save(tmp_path / f"{key}.{suffix}", found)
        assert torch.equal(load(tmp_path / f"{key}.mat").position_covariance, found.position_covariance)
        row = list(csv.DictReader((tmp_path / f"{key}.csv").read_text().splitlines()))[-1]
        record = json.loads((tmp_path / f"{key}.json").read_text())["frames"][-1][key][-1]
        expected = float(found.position_covariance[-1, -1, 0, 2])
        assert float(row["position_covariance_xz"]) == record["position_covariance_xz"] == expected != 0
