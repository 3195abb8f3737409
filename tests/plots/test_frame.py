import io
from dataclasses import replace

import numpy as np
import pytest

import unfolded_vb as uvb
from unfolded_vb.plots.frame import draw_frame

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

SCENARIO = uvb.Scenario(
    64, 3, subcarrier_spacing=1e6, array_shape=(4, 4), pilot_spacing=2, num_paths=3, snr_db=20
)
MAP, DATA = "Angle–delay map", "Equalised data (qpsk)"


def panels(frames, truth=None):
    figure = draw_frame(frames, uvb.Receiver()(frames), truth, title="a $name$_with^marks")
    figure.savefig(io.BytesIO(), dpi=30)
    return {axes.get_title(): axes for axes in figure.axes if axes.get_title()}


@pytest.mark.parametrize("array_shape", [(4, 4), (8, 1), (1, 8)])
def test_the_map_peaks_where_the_one_path_is_marked(array_shape):
    frames, truth = uvb.simulate(replace(SCENARIO, num_paths=1, array_shape=array_shape))
    axes = panels(frames, truth)[MAP]
    level, (left, right, bottom, top) = axes.images[0].get_array(), axes.images[0].get_extent()
    row, column = np.unravel_index(level.argmax(), level.shape)
    peak = np.linspace(left, right, level.shape[1])[column], np.linspace(bottom, top, level.shape[0])[row]
    assert [line.get_label() for line in axes.lines] == ["true", "estimated"]
    for line in axes.lines:
        np.testing.assert_allclose(line.get_xydata()[0], peak, atol=1)


def test_equalised_data_lies_at_the_sent_symbols_and_scatterers_at_their_places():
    frames, truth = uvb.simulate(SCENARIO)
    drawn = panels(frames, truth)
    points = drawn[DATA].collections[0].get_offsets().data @ [1, 1j]
    np.testing.assert_allclose(points, truth.symbols[frames.data_mask], atol=0.1)
    scatterers = next(line for line in drawn["Scene"].lines if line.get_label() == "scatterers")
    np.testing.assert_allclose(np.transpose(scatterers.get_data_3d()), truth.position[0, 1:], atol=1)


def test_a_radars_scene_shows_every_echo_with_the_outline_of_its_region():
    frames, truth = uvb.simulate(
        replace(SCENARIO, pilot_spacing=1, monostatic=True, bs_orientation=(np.pi, 0, 0))
    )
    estimate, lines = uvb.Receiver()(frames), panels(frames)["Scene"].lines
    drawn = {line.get_label(): np.transpose(line.get_data_3d()) for line in lines}
    np.testing.assert_allclose(drawn["scatterers"], truth.position[0], atol=0.3)
    assert drawn["broadside"][1, 0] < 0
    level = (drawn["95% regions"] - estimate.position[0, 0].numpy())[:, :2]
    precision = np.linalg.inv(estimate.position_covariance[0, 0, :2, :2].numpy())
    np.testing.assert_allclose(((level @ precision) * level).sum(1), 7.815, rtol=1e-3)


@pytest.mark.parametrize(
    ("changes", "titles"),
    [
        ({"array_shape": (1, 1)}, ["Delay profile", DATA]),
        ({"num_paths": 0}, [MAP, DATA]),
        ({"num_symbols": 1}, [MAP, DATA, "Scene"]),
        ({"num_subcarriers": 1, "pilot_symbols": (0, 1), "num_paths": 1}, [MAP, DATA, "Scene"]),
    ],
)
def test_panels_follow_what_the_frame_can_show(changes, titles):
    assert list(panels(*uvb.simulate(replace(SCENARIO, **changes)))) == titles


@pytest.mark.parametrize("scale", [0, 1e-90, 1e90])
def test_csi_of_any_scale_shows_its_response(scale):
    csi = uvb.simulate(SCENARIO)[1].channel[..., :1].numpy().astype(complex) * scale
    frames = uvb.Frames(csi, subcarrier_spacing=1e6, carrier_frequency=15e9, array_shape=(1, 1))
    drawn = panels(frames)
    assert list(drawn) == ["Delay profile", "Response of antenna 0"]
    measured, fitted = (line.get_ydata() for line in drawn["Response of antenna 0"].lines)
    assert len(measured) == (64 if scale else 0)
    np.testing.assert_allclose(measured, fitted, atol=0.1)


def test_the_radios_gains_are_drawn_only_where_they_are_found():
    frames = uvb.simulate(replace(SCENARIO, antenna_gain_error_db=1))[0]
    drawn = {title: axes for title, axes in panels(frames).items() if "radio" in title}
    assert list(drawn) == ["The radio's antenna gain"]
    expected = 20 * uvb.Receiver()(frames).antenna_gain[0].abs().log10()
    np.testing.assert_allclose(drawn["The radio's antenna gain"].lines[0].get_ydata(), expected)
    assert not any("radio" in title for title in panels(uvb.simulate(SCENARIO)[0]))


def test_a_ring_is_scanned_all_round_and_peaks_behind_it():
    ring = [(0.015 * np.cos(x), 0.015 * np.sin(x), 0) for x in np.arange(9) * 2 * np.pi / 9]
    frames, truth = uvb.simulate(
        replace(SCENARIO, num_paths=1, antenna_positions=ring, max_azimuth=np.pi), 1, 5
    )
    level = panels(frames)[MAP].images[0].get_array().max(1)
    assert abs(float(truth.azimuth)) > 2
    assert np.linspace(-np.pi, np.pi, len(level))[level.argmax()] == pytest.approx(
        float(truth.azimuth), abs=0.05
    )


def test_each_stream_on_an_unknown_array_has_a_delay_profile_and_its_own_data():
    frames, truth = uvb.simulate(
        replace(SCENARIO, num_streams=2, pilot_spacing=4, unknown_array=True, modulation="qpsk,bpsk")
    )
    drawn = panels(frames, truth)
    assert list(drawn)[::2] == ["Delay profile of stream 0", "Delay profile of stream 1"]
    points = drawn["Equalised data (bpsk), the others cancelled"].collections[0].get_offsets().data @ [1, 1j]
    np.testing.assert_allclose(points, truth.symbols[:, 1][frames.data_mask[:, 1]], atol=0.1)
