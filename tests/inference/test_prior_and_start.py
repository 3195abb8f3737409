import math
from dataclasses import replace

import pytest
import torch

from unfolded_vb import InputError, Receiver, Scenario, diagnose, simulate
from unfolded_vb.ofdm.constellation import Constellation

SMALL = Scenario(128, 6, 480e3, array_shape=(4, 4), pilot_spacing=2, num_paths=3, num_moving=1, snr_db=10)


def error(estimate, truth):
    return (estimate.channel - truth.channel).abs().square().mean()


@pytest.mark.parametrize("name", ["bpsk", "16qam", "wifi-64qam"])
def test_a_prior_acts_as_a_sum_over_all_points_says(name):
    constellation, generator = Constellation.named(name), torch.Generator().manual_seed(0)
    size, points = constellation.bits_per_symbol, constellation.points
    matched, energy = (
        torch.randn(5, dtype=torch.complex128, generator=generator),
        torch.full((5,), 2.0).double(),
    )
    prior = 2 * torch.randn(5, size, dtype=torch.float64, generator=generator)
    prior[0, 0], prior[1, -1] = math.inf, -math.inf
    bits = (torch.arange(2**size)[:, None] >> torch.arange(size - 1, -1, -1)) & 1 > 0
    chances = torch.where(bits, prior[:, None], -prior[:, None]).sigmoid()
    likelihood = (2 * (points.conj() * matched[:, None]).real - points.abs().square() * energy[:, None]).exp()
    joint = likelihood * chances.prod(2)
    posterior = joint / joint.sum(1, keepdim=True)
    assert torch.allclose(constellation.moments(matched, energy, prior)[0], (posterior * points).sum(1))
    assert torch.allclose(constellation.evidence(matched, energy, prior), joint.sum(1).log())
    divergence = (posterior * likelihood.log()).sum(1) - joint.sum(1).log()
    assert torch.allclose(constellation.divergence(matched, energy, prior), divergence)
    for bit in range(size):
        others = likelihood * chances[..., torch.arange(size) != bit].prod(2)
        expected = (others[:, bits[:, bit]].sum(1) / others[:, ~bits[:, bit]].sum(1)).log()
        assert torch.allclose(constellation.llr(matched, energy, prior)[:, bit], expected)


def test_known_bits_are_as_good_as_pilots_and_stay_out_of_their_own_llr():
    frames, truth = simulate(replace(SMALL, snr_db=-8, modulation="16qam", num_paths=2), 6)
    told = frames.with_prior(torch.where(truth.bits > 0, math.inf, -math.inf))
    blind, known = Receiver()(frames), Receiver()(frames.with_symbols(truth.symbols))
    for estimate in (Receiver()(told), Receiver()(told, blind)):
        assert error(estimate, truth) < min(1.2 * error(known, truth), 0.8 * error(blind, truth))
        assert torch.allclose(estimate.symbols, truth.symbols)
        assert 0.02 < ((estimate.llr > 0) != truth.bits)[frames.data_mask].double().mean() < 0.3


@pytest.mark.parametrize(
    ("radio", "offsets"),
    [
        ({}, "constant"),
        ({"antenna_phase_error": 0.1, "phase_noise": 0.1}, "constant"),
        ({"random_phase": True}, "per-symbol"),
    ],
)
def test_a_second_call_goes_on_from_the_first(radio, offsets):
    frames, truth = simulate(replace(SMALL, **radio), 2)
    first = Receiver(offsets=offsets)(frames)
    second = Receiver(offsets=offsets, layers=1)(frames, first)
    assert torch.equal(second.num_paths, first.num_paths)
    assert error(second, truth) < 1.1 * error(first, truth)


def test_a_start_from_other_frames_does_no_harm():
    (frames, truth), others = simulate(SMALL, 3), simulate(SMALL, 3, seed=1)[0]
    estimate = Receiver()(frames, Receiver()(others))
    assert (estimate.num_paths == 3).all()
    assert error(estimate, truth) < 1.1 * error(Receiver()(frames), truth)
    with pytest.raises(InputError, match="start: expected an Estimate"):
        Receiver()(frames[:2], estimate)


def test_static_paths_stay_static_under_a_transmitter_that_moves():
    scenario = replace(SMALL, num_symbols=20, num_paths=5, snr_db=20, ue_speed=10.0, frame_interval=2e-3)
    frames, truth = simulate(scenario, 2)
    estimate = Receiver()(frames)
    assert torch.equal(estimate.moving, truth.moving)
    assert ((estimate.cfo - truth.cfo).abs() < 4 * estimate.cfo_std).all()
    assert ((estimate.doppler - truth.doppler).abs() < 4 * estimate.doppler_std).all()
    frames.ue_velocity = None
    assert any("ue_velocity" in line for line in diagnose(frames, Receiver()(frames)))
