import math
from dataclasses import replace

import pytest
import torch

from unfolded_vb import InputError, Scenario, simulate

SCENARIO = Scenario(128, 40, 1e6, array_shape=(8, 8), num_paths=1, snr_db=math.inf)


def effect(count=1, **changes):
    """What the `changes` multiply the channel by, and what they add to the grid besides."""
    frames, truth = simulate(replace(SCENARIO, **changes), count, dtype=torch.complex128)
    ideal = simulate(SCENARIO, count, dtype=torch.complex128)[1]
    return truth.channel / ideal.channel, frames.y - truth.channel * truth.symbols[..., None]


def test_antenna_errors_have_their_size_and_a_radio_seed_keeps_them_over_the_frames():
    ratio = effect(8, antenna_phase_error=0.1, antenna_gain_error_db=1)[0][:, 0, 0]
    assert ratio.angle().std() == pytest.approx(0.1, rel=0.1)
    assert (20 * ratio.abs().log10()).std() == pytest.approx(1, rel=0.1)
    assert not torch.allclose(ratio[0], ratio[1])
    assert torch.allclose(*effect(2, antenna_phase_error=0.1, filter_ripple=0.1, radio_seed=3)[0])


def test_a_filter_droops_and_ripples_by_what_is_asked():
    assert effect(filter_droop_db=1)[0][0, [0, -1], 0, 0].abs().tolist() == pytest.approx([10**-0.05] * 2)
    assert (effect(filter_ripple=0.03)[0].abs() - 1).abs().max() == pytest.approx(0.03, rel=0.02)
    assert effect(filter_phase=0.1)[0].angle().abs().max() == pytest.approx(0.1)


def test_symbols_walk_in_phase_step_in_gain_and_drift_in_time():
    assert effect(8, phase_noise=0.05)[0][:, 0, :, 0].angle().diff().std() == pytest.approx(0.05, rel=0.1)
    assert set((20 * effect(agc_step_db=2)[0].abs().log10()).round().unique().tolist()) == {-2, 0, 2}
    slope = effect(clock_drift=1e-4)[0][0, :, :, 0].angle().diff(dim=0).diff(dim=1)
    assert torch.allclose(slope, torch.tensor(-2 * math.pi * 1e-4).double())


def test_squint_is_the_narrowband_channel_of_each_subcarriers_own_carrier():
    squinted = simulate(replace(SCENARIO, beam_squint=True))[1].channel
    spacing = SCENARIO.geometry.wavelength / 2
    for n in (0, 64, 127):
        own = replace(SCENARIO, carrier_frequency=15e9 + (n - 64) * 1e6, antenna_spacing=spacing)
        assert torch.allclose(squinted[:, n], simulate(own)[1].channel[:, n], atol=1e-5)


def test_interference_and_noise_have_their_power_and_shape():
    power = effect(tone_db=30, tone_subcarrier=7)[1].abs().square().mean((0, 2, 3))
    assert power[7] == pytest.approx(1000)
    assert power.sum() == pytest.approx(1000)
    strengths = torch.linalg.svdvals(effect(interferer_db=0)[1].flatten(0, 2)).square() / (128 * 40 * 64)
    assert strengths[0] == pytest.approx(1, rel=0.05)
    assert strengths[1] < 1e-12
    noise = effect(snr_db=0, noise_spread_db=3)[1].abs().square().mean((0, 1, 2))
    assert noise.mean() == pytest.approx(1, rel=0.01)
    assert (10 * noise.log10()).std() == pytest.approx(3, rel=0.25)
    assert (effect(dead_antennas=3)[0][0, 0, 0] == 0).sum() == 3


def test_clipping_leaves_bussgangs_gain():
    level = 10**0.3
    expected = 1 - math.exp(-level) + math.sqrt(math.pi * level) / 2 * math.erfc(math.sqrt(level))
    assert effect(clipping_db=3)[0].real.mean() == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("changes", [{"tone_subcarrier": 128}, {"dead_antennas": 64}, {"phase_noise": -1}])
def test_an_impossible_imperfection_is_named(changes):
    with pytest.raises(InputError, match=next(iter(changes))):
        replace(SCENARIO, **changes)
