"""π/2-BPSK, from the frames' turn to everything that has to allow for it."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import unfolded_vb as uvb
from unfolded_vb.baselines.registry import BASELINES, make_estimator
from unfolded_vb.evaluation.bounds import perfect_channel
from unfolded_vb.evaluation.metrics import score
from unfolded_vb.ofdm.modulations import BITS_PER_SYMBOL
from unfolded_vb.plots.frame import draw_frame
from unfolded_vb.training import losses

# 47 data elements in a symbol with pilots: an odd number, so the count must run on between symbols.
SCENARIO = uvb.Scenario(
    63, 3, 240e3, array_shape=(4, 2), pilot_spacing=4, num_paths=2, snr_db=25, modulation="pi/2-bpsk"
)


@pytest.fixture(scope="module")
def simulated():
    return uvb.simulate(SCENARIO, 2, seed=1)


def test_simulated_symbols_follow_the_formula_of_ts_38_211(simulated):
    frames, truth = simulated
    for frame in range(2):
        places = [(n, k) for k in range(3) for n in range(63) if frames.data_mask[frame, n, k]]
        for i, (n, k) in enumerate(places):
            sign = 1 - 2 * int(truth.bits[frame, n, k, 0])
            expected = np.exp(1j * np.pi / 2 * (i % 2)) / 2**0.5 * (sign + 1j * sign)
            assert complex(truth.symbols[frame, n, k]) == pytest.approx(expected, abs=1e-6)


def test_each_frame_counts_its_own_data_elements():
    mask = np.array([[[0, 0], [1, 1], [1, 1], [1, 0]], [[0, 0], [0, 1], [1, 1], [1, 1]]])
    radio = {"subcarrier_spacing": 3e4, "carrier_frequency": 3e9, "array_shape": (1, 1)}
    pilots = np.eye(4, 1) * [1, 1]
    frames = uvb.Frames(
        np.ones((2, 4, 2, 1), complex), pilots, data_mask=mask, modulation="pi/2-bpsk", **radio
    )
    assert frames.data_turn.mT.tolist() == [[[1, 1, 1j, 1], [1, 1j, 1, 1]], [[1, 1, 1, 1j], [1, 1, 1j, 1]]]


def test_upright_frames_are_those_of_plain_bpsk():
    turned, _ = uvb.simulate(replace(SCENARIO, snr_db=float("inf")))
    plain, _ = uvb.simulate(replace(SCENARIO, snr_db=float("inf"), modulation="bpsk"))
    torch.testing.assert_close(turned.upright().y, plain.y)
    assert turned.upright().modulation == "bpsk"
    assert plain.data_turn is None
    assert plain.upright() is plain


@pytest.mark.parametrize("method", BASELINES)
def test_a_baseline_finds_the_turned_symbols_and_their_bits(method, simulated):
    frames, truth = simulated
    estimate = make_estimator(method)(frames)
    torch.testing.assert_close(estimate.symbols, truth.symbols)
    tallies = score(estimate, truth, frames)
    assert (tallies["ser"].mean, tallies["ber"].mean) == (0, 0)
    assert estimate.explained.min() > 0.98


def test_a_perfect_channel_makes_no_errors_and_symbols_left_upright_do(simulated):
    frames, truth = simulated
    tallies = perfect_channel(frames, truth)
    assert (tallies["ser"].mean, tallies["ber"].mean) == (0, 0)
    assert score({"symbols": truth.symbols / frames.data_turn}, truth, frames)["ser"].mean == 70 / 141


def test_the_losses_compare_an_upright_observation_with_the_turned_truth(simulated):
    frames, truth = simulated
    receiver = uvb.Receiver(layers=2)
    obs = receiver.observe(frames.upright())
    *_, (q, _) = receiver.unroll(obs)
    assert losses.symbol_error_rate(q, obs, truth, frames).tolist() == [0, 0]
    assert losses.bit_cross_entropy(q, obs, truth, frames).max() < 1e-3


def test_the_picture_shows_the_data_on_the_two_points(simulated):
    frame, truth = (x[:1] for x in simulated)
    figure = draw_frame(frame, make_estimator("sage")(frame))
    axes = next(axes for axes in figure.axes if axes.get_title() == "Equalised data (pi/2-bpsk)")
    sent = (1 - 2 * truth.bits[frame.data_mask][:, 0].numpy()) * (1 + 1j) / 2**0.5
    np.testing.assert_allclose(axes.collections[0].get_offsets().data @ [1, 1j], sent, atol=0.1)


@pytest.mark.parametrize("modulation", BITS_PER_SYMBOL)
def test_a_file_keeps_its_modulation_and_its_bits_follow_from_its_symbols(modulation, tmp_path):
    frames, truth = uvb.simulate(replace(SCENARIO, modulation=modulation), 2)
    uvb.save_frames(tmp_path / "a.npz", frames, truth)
    with np.load(tmp_path / "a.npz") as file:
        np.savez(tmp_path / "b.npz", **{key: file[key] for key in file if key != "true_bits"})
    assert uvb.load_frames(tmp_path / "b.npz").modulation == modulation
    assert torch.equal(uvb.load_truth(tmp_path / "b.npz").bits, truth.bits)
