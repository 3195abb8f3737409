import numpy as np
import pytest

import unfolded_vb as uvb

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HALF_WAVE = 299_792_458 / 3.5e9 / 2
GRID = HALF_WAVE * np.array([(0, column, row) for row in range(2) for column in range(3)])
MEANINGFUL = {
    "antenna_positions": GRID[::-1],
    "antenna_polarisation": np.radians([45, -45] * 3),
    "num_streams": 2,
    "transmitter": np.array([0, 1]),
    "prior_llr": np.pad([np.inf], (239, 0)).reshape(15, 4, 4),
    "ue_velocity": np.array([0, 3.0, 0]),
}
NEUTRAL = {
    "antenna_positions": GRID + np.array([1, 2, 30]),
    "antenna_polarisation": np.full(6, np.pi / 4),
    "num_streams": 1,
    "transmitter": 7,
    "prior_llr": np.zeros((3, 15, 4, 4)),
    "ue_velocity": np.zeros((3, 3)),
    "frame_times": np.array([0, 1e-3, 5e-3]),
}


@pytest.mark.parametrize("key", MEANINGFUL)
def test_a_value_that_matters_is_refused_with_advice(key, kind, save_as, capture):
    with pytest.raises(uvb.InputError, match=rf"{key}: this release does not support .*\. (Save|Remove)"):
        uvb.load_frames(save_as(kind, capture() | {key: MEANINGFUL[key]}))


def test_values_that_change_nothing_open_without_a_warning(kind, save_as, capture, assert_same_frames):
    keys = capture(frames=3)
    for extra in (NEUTRAL, dict.fromkeys(NEUTRAL, np.empty((0, 0)))):
        assert_same_frames(uvb.load_frames(save_as(kind, keys | extra)), uvb.Frames(**keys))


def test_the_key_is_named_and_not_the_shapes_that_follow_from_it(save_as, capture):
    keys = capture()
    streams = {"num_streams": 2, "pilots": np.stack([keys["pilots"]] * 2, 1), "modulation": ["qpsk", "16qam"]}
    for changes in (streams, {"antenna_positions": GRID, "array_shape": None}):
        with pytest.raises(uvb.InputError, match=f"{next(iter(changes))}: this release"):
            uvb.load_frames(save_as("plain.npz", keys | changes))


def test_positions_are_compared_in_the_files_order_and_spacing(save_as, capture):
    by_column = 1.5 * GRID.reshape(2, 3, 3).swapaxes(0, 1).reshape(6, 3)
    path = save_as(
        "plain.npz", capture() | {"antenna_positions": by_column, "antenna_spacing": 1.5 * HALF_WAVE}
    )
    assert len(uvb.load_frames(path, vertical_first=True)) == 3
    with pytest.raises(uvb.InputError, match="antenna_positions"):
        uvb.load_frames(path)


def test_an_array_shape_given_as_an_option_sets_the_positions_aside_aloud(save_as, capture):
    path = save_as("plain.npz", capture() | {"antenna_positions": GRID[::-1], "array_shape": None})
    with pytest.warns(UserWarning, match="antenna_positions is ignored"):
        uvb.load_frames(path, array_shape=(3, 2))


@pytest.mark.parametrize("file", ["v7.mat", "v73.mat", "plain.h5"])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("transmitter", "USRP B210"),
        ("transmitter", {"power": 1.0}),
        ("transmitter", np.array([10.0, 20.0, 1.5])),
        ("antenna_polarisation", "V"),
        ("antenna_polarization", MEANINGFUL["antenna_polarisation"]),
        ("ue_velocity", 3.0),
    ],
)
def test_something_else_of_that_name_only_warns(file, name, value, save_as, capture, assert_same_frames):
    with pytest.warns(UserWarning, match=f"{name} is (ignored|not read)"):
        assert_same_frames(uvb.load_frames(save_as(file, capture() | {name: value})), uvb.Frames(**capture()))


def test_a_field_of_a_struct_counts_as_any_key_does(save_as, capture):
    with pytest.raises(uvb.InputError, match=r"cfg\.num_streams: this release"):
        uvb.load_frames(save_as("v7.mat", capture() | {"cfg": {"num_streams": 2}}))


def test_a_variable_that_is_named_for_another_key_is_that_key(save_as, capture):
    path = save_as("plain.npz", capture() | {"transmitter": [1, 2, 0], "ue_position": None})
    assert uvb.load_frames(path, names={"ue_position": "transmitter"}).ue_position[0].tolist() == [1, 2, 0]


def test_an_option_of_such_a_name_is_refused(save_as, capture):
    with pytest.raises(uvb.InputError, match="ue_velocity: this release"):
        uvb.load_frames(save_as("plain.npz", capture()), ue_velocity=[1, 0, 0])


def test_the_true_velocity_is_not_taken_for_a_misspelt_key(save_as, capture):
    assert len(uvb.load_frames(save_as("plain.npz", capture() | {"true_velocity": np.ones((3, 3))}))) == 3
