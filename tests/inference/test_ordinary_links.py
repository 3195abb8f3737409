"""Never silently wrong, and never behind a plain LMMSE receiver."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.common.random_links import draw_link
from benchmarks.links import outcome
from tests.inference import faults
from unfolded_vb import Receiver, Scenario, diagnose, load_frames, simulate
from unfolded_vb.ofdm.constellation import Constellation
from unfolded_vb.ofdm.tensors import abs2

SMALL = Scenario(128, 8, 480e3, array_shape=(4, 3), pilot_spacing=4, num_paths=2, snr_db=15)


def failing(fault, seed=2, **options):
    """The frames with a fault, their estimate, and each frame's NMSE in dB."""
    frames, true = fault(np.random.default_rng(seed))
    estimate = Receiver(**options)(frames)
    error, power = (abs2(x)[:, frames.used[0]].sum((1, 2)) for x in (estimate.channel - true, true))
    return frames, estimate, 10 * (error / power).log10()


@settings(max_examples=8)
@given(number=st.integers(0, 10**6))
def test_a_random_link_is_neither_behind_lmmse_nor_silently_wrong(number):
    found = outcome(draw_link(1, number))
    assert not found.behind
    assert not found.silently_wrong


def test_the_claimed_channel_variance_is_the_real_one_at_the_median():
    assert abs(10 * np.log10(np.median([outcome(draw_link(2, number)).error for number in range(15)]))) < 1


def test_a_block_too_weak_to_show_a_path_still_has_a_channel():
    _, estimate, nmse = failing(faults.one_block)
    assert (estimate.num_paths == 0).sum() > 16
    assert 10 * (10 ** (nmse / 10)).mean().log10() < -4.4


@pytest.mark.parametrize(
    ("fault", "offsets", "most"),
    [
        (faults.hopping, "constant", -30),
        (faults.wifi_pilots, "per-symbol", -33),
        (faults.fast_one_dmrs, "constant", -18),
    ],
)
def test_sparse_pilots_leave_no_alias(fault, offsets, most):
    _, estimate, nmse = failing(fault, offsets=offsets)
    assert nmse.max() < most
    assert not estimate.data_doubtful.any()


@pytest.mark.parametrize(
    ("fault", "flags", "words"),
    [
        (faults.second_user, ("data_doubtful", "interference"), "a second user"),
        (faults.symbol_rotation, ("data_doubtful",), "the phase jumps"),
        (faults.wide_spacing, ("angle_aliased",), "antenna_spacing"),
    ],
)
def test_what_the_model_cannot_explain_is_flagged_and_named(fault, flags, words):
    frames, estimate, _ = failing(fault)
    assert all(getattr(estimate, flag).all() for flag in flags)
    assert any(words in warning for warning in diagnose(frames, estimate))


@pytest.mark.parametrize("offsets", ["constant", "per-symbol"])
def test_gain_steps_do_not_move_a_still_room(offsets):
    assert not failing(faults.gain_steps, offsets=offsets)[1].moving.any()


def test_a_spur_leaves_the_channel_and_the_noise_as_they_are():
    frames, true = faults.dc_spur(np.random.default_rng(2))
    estimate = Receiver()(frames)
    assert abs2(estimate.channel - true).mean() < 10**-4.4
    np.testing.assert_allclose(estimate.noise_variance, 10 ** (-faults.SPUR_SNR_DB / 10), rtol=0.06)


def test_the_phase_between_hops_of_one_pilot_symbol_is_not_taken_for_a_cfo():
    _, estimate, nmse = failing(faults.hopping, seed=0)
    assert nmse.max() < -30
    assert estimate.cfo.abs().max() < 300


def test_per_symbol_offsets_keep_measured_wifi_packets(measured_data):
    frames = load_frames(measured_data / "openofdm" / "cable.npz")[:4]
    assert torch.equal(Receiver(offsets="per-symbol")(frames).symbols, Receiver()(frames).symbols)


@pytest.mark.parametrize(("sent", "told"), [("16qam", "qpsk"), ("qpsk", "64qam"), ("64qam", "16qam")])
def test_a_wrong_modulation_is_doubted(sent, told):
    frames = simulate(replace(SMALL, modulation=sent), 2)[0]
    frames.constellation = Constellation.named(told)
    assert Receiver()(frames).data_doubtful.all()


@pytest.mark.parametrize("snr_db", [-12, 0, 40, math.inf])
def test_sound_frames_are_not_doubted(snr_db):
    estimate = Receiver()(simulate(replace(SMALL, modulation="16qam", snr_db=snr_db), 12)[0])
    assert not (estimate.data_doubtful | estimate.angle_aliased).any()


def test_a_grating_lobe_is_flagged_where_one_exists():
    spacing = 0.7 * SMALL.geometry.wavelength
    frames, truth = simulate(replace(SMALL, array_shape=(12, 1), num_paths=1, antenna_spacing=spacing), 16)
    cosine = (truth.azimuth.sin() * truth.elevation.cos())[:, 0].abs()
    assert torch.equal(Receiver()(frames).angle_aliased, cosine > 1 / 0.7 - 1)


def test_gradients_stay_finite_beside_a_frame_without_paths():
    frames = simulate(SMALL, 2)[0]
    y = torch.cat([frames.y[:1], simulate(replace(SMALL, snr_db=-100))[0].y]).requires_grad_()
    estimate = Receiver(layers=2)(frames.with_grid(y))
    assert estimate.num_paths.tolist() == [2, 0]
    for key in ("delay", "doppler", "timing_offset", "cfo", "azimuth", "elevation", "velocity", "llr"):
        (gradient,) = torch.autograd.grad(getattr(estimate, key)[0].sum(), y, retain_graph=True)
        assert gradient.isfinite().all(), key
        assert gradient[0].any(), key
