"""The receiver on frames from imperfect radios, with no option set."""

from dataclasses import replace

import pytest
import torch

from benchmarks.common.radios import CASES, GRIDS
from benchmarks.detection import detections
from benchmarks.radio import measure
from unfolded_vb import Receiver, Scenario, simulate
from unfolded_vb.ofdm.steering import Axes, synthesize

SMALL = Scenario(256, 10, 240e3, array_shape=(4, 4), pilot_spacing=4, modulation="16qam")
IMPERFECT = replace(SMALL, **CASES["the first five together"])


@pytest.mark.parametrize(
    ("case", "needed"),
    [
        ("antennas 5°, 0.5 dB", -47.5),
        ("filter 3%, 1 dB, 4°", -49),
        ("phase noise 3°", -52),
        ("beam squint", -53),
        ("tone +30 dB on a pilot", -52),
        ("tone +30 dB on data", -52),
        ("interferer 0 dB", -48),
        ("the first five together", -44),
    ],
)
def test_an_imperfect_radio_makes_no_paths(case, needed):
    found = measure(replace(GRIDS["default"], **CASES[case]), 4, seed=1)
    assert found["nmse"] < needed
    assert (found["paths"], found["false"]) == (6, 0)
    assert found["velocity"] < 0.5
    assert found["flagged"] == ("tone" in case or "interferer" in case or "together" in case)


@pytest.mark.parametrize("case", list(CASES)[9:])
def test_other_sizes_and_kinds_make_none_on_a_smaller_grid(case):
    found = measure(replace(SMALL, **CASES[case]), 8, seed=2)
    assert found["nmse"] < -37
    assert abs(found["paths"] - 6) <= 0.5
    assert found["false"] <= 0.2


@pytest.mark.parametrize("case", ["antennas 5°, 0.5 dB", "phase noise 3°"])
def test_intervals_allow_for_the_slope_that_a_gain_hides(case):
    found = measure(replace(SMALL, num_paths=3, **CASES[case]), 64, seed=3)
    assert found["held"] >= 0.85


@pytest.mark.parametrize("changes", [{"agc_step_db": 2}, {"phase_noise": 0.2}])
def test_symbols_without_pilots_get_their_gain_from_their_constellation(changes):
    frames, truth = simulate(replace(GRIDS["small"], **changes), 8)
    assert (Receiver()(frames).symbols != truth.symbols).double().mean() < 1e-3


def test_the_reported_paths_and_gains_multiply_to_the_channel():
    frames, truth = simulate(replace(IMPERFECT, beam_squint=False, snr_db=20), 2)
    x = Receiver()(frames)
    frequency = frames.geometry.frequency(
        x.delay + x.timing_offset[:, None], x.doppler + x.cfo[:, None], x.azimuth, x.elevation
    )
    paths = synthesize(Axes.of(frames.geometry), x.gain, frequency, torch.complex64)
    radio = (
        x.subcarrier_gain[:, :, None, None] * x.symbol_gain[:, None, :, None] * x.antenna_gain[:, None, None]
    )
    assert (paths - x.channel).abs().mean() > 0.03
    assert (paths * radio - x.channel).abs().max() < 2e-3
    assert torch.allclose(x.noise_variance, truth.noise_variance, rtol=0.03)


def test_an_ideal_radio_has_gains_of_exactly_one_and_no_interference():
    x = Receiver()(simulate(SMALL, 64)[0])
    gains = torch.cat([x.antenna_gain, x.subcarrier_gain, x.symbol_gain], 1)
    assert ((gains != 1).any(1) | x.interference).sum() <= 1


def test_paths_in_one_delay_cell_are_not_taken_for_antenna_errors():
    narrow = replace(SMALL, num_subcarriers=48, subcarrier_spacing=15e3, num_moving=0, num_paths=4, snr_db=20)
    estimate = Receiver()(simulate(narrow, 8)[0])
    assert (estimate.num_paths == 4).all()
    assert (estimate.antenna_gain == 1).all()


def test_large_errors_on_four_antennas_do_not_split_every_path():
    frames, _ = simulate(replace(GRIDS["line"], **CASES["antennas 20°, 2 dB"]), 1, seed=7)
    assert Receiver()(frames).num_paths.tolist() == [6]


def test_the_rays_of_a_cluster_are_not_taken_for_antenna_errors():
    cdl_frames = pytest.importorskip("benchmarks.common.cdl_frames", reason="needs Sionna")
    frames, _ = cdl_frames.CdlChannel("C").frames(20, 4, 3000)
    assert (Receiver()(frames[0]).antenna_gain == 1).all()


def test_a_rich_frame_is_fitted_as_well_as_by_release_0_1():
    """Which reaches -48.6 dB on this batch."""
    cdl_frames = pytest.importorskip("benchmarks.common.cdl_frames", reason="needs Sionna")
    frames, channel = cdl_frames.CdlChannel("C").frames(20, 4, 3000)
    assert (Receiver()(frames).channel - channel).abs().square().mean().log10() * 10 < -48.6


@pytest.mark.parametrize(("model", "snr_db", "frame", "needed"), [("A", 0, 2, -25.7), ("A", 30, 1, -51.2)])
def test_a_small_rich_frame_loses_nothing_to_the_rivals_of_its_paths(model, snr_db, frame, needed):
    """Paths and the dense term alone reach about 0.4 dB more than is needed."""
    cdl_frames = pytest.importorskip("benchmarks.common.cdl_frames", reason="needs Sionna")
    link = cdl_frames.CdlChannel(model, scenario=Scenario(num_subcarriers=256, array_shape=(4, 4)))
    frames, channel = link.frames(snr_db, 6)
    assert 10 * (Receiver()(frames[frame]).channel - channel[frame]).abs().square().mean().log10() < needed


def test_one_antenna_takes_no_echo_for_a_filter():
    estimate = Receiver()(simulate(replace(SMALL, array_shape=(1, 1), num_paths=3, snr_db=30), 8)[0])
    assert (estimate.num_paths == 3).all()
    assert (estimate.subcarrier_gain == 1).all()


def test_a_weak_target_beside_a_strong_path_is_found_through_an_imperfect_radio():
    found, false = detections(IMPERFECT, -25, 8, seed=0)
    assert found.isfinite().all()
    assert len(false) <= 1


def test_a_weak_antenna_keeps_its_channel():
    frames, truth = simulate(SMALL, 4)
    gain = torch.where(torch.arange(16) == 5, 0.4, 1.0)
    y = frames.y + (gain - 1) * truth.channel * truth.symbols[..., None]
    estimate = Receiver()(frames.with_grid(y))
    assert (estimate.channel - truth.channel * gain).abs().square().mean() < 10**-3.9


def test_a_frame_gives_the_same_result_whatever_radios_its_neighbours_have():
    cases = ("clean", "antennas 5°, 0.5 dB", "interferer 0 dB", "tone +30 dB on a pilot", "phase noise 3°")
    parts = [simulate(replace(SMALL, **CASES[case]), dtype=torch.complex128)[0] for case in cases]
    together = Receiver()(parts[0][[0] * len(parts)].with_grid(torch.cat([x.y for x in parts])))
    for part, channel in zip(parts, together.channel, strict=True):
        assert torch.allclose(Receiver()(part).channel[0], channel, rtol=0, atol=1e-5)


def test_gradients_pass_through_every_factor():
    frames = simulate(
        replace(
            IMPERFECT, interferer_db=0, subcarrier_spacing=960e3, excess_delay=(3e-8, 9e-8), timing_offset=0
        )
    )[0]
    y, receiver = frames.y.clone().requires_grad_(), Receiver(layers=2, learn="damping")
    estimate = receiver(frames.with_grid(y))
    estimate.llr.tanh().sum().add(estimate.channel.real.sum()).backward()
    assert all(
        (x != 1).any() for x in (estimate.antenna_gain, estimate.subcarrier_gain, estimate.symbol_gain)
    )
    assert all(x.grad.isfinite().all() for x in (y, *receiver.parameters()) if x.requires_grad)
    assert y.grad.any()


def test_algorithm_1_has_no_radio():
    estimate = Receiver("jed-vb-paper", layers=2)(simulate(IMPERFECT)[0])
    assert all(
        (x == 1).all() for x in (estimate.antenna_gain, estimate.subcarrier_gain, estimate.symbol_gain)
    )
