import math
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from unfolded_vb import Frames, InputError, Receiver, Scenario, simulate
from unfolded_vb.inference.methods import METHODS

SMALL = Scenario(
    num_subcarriers=256, num_symbols=6, subcarrier_spacing=240e3, array_shape=(4, 4), pilot_spacing=4
)
LAYERS = {"jed-vb": None, "pilot-vb": None, "jed-vb-paper": 2}


def gap_db(estimate, truth):
    """Mean squared channel error over the known-data bound."""
    bound = 3 * truth.num_paths * truth.noise_variance
    return float(10 * ((estimate.channel - truth.channel).abs().square().sum() / bound.sum()).log10())


def rebuilt(frames, **changes):
    geometry = frames.geometry
    keys = {"y": frames.y, "pilots": frames.pilots, "modulation": frames.modulation}
    for name in ("subcarrier_spacing", "carrier_frequency", "array_shape", "symbol_times"):
        keys[name] = getattr(geometry, name)
    return Frames(**keys | changes)


@pytest.mark.parametrize(("snr_db", "most"), [(-15, 2.5), (-10, 1), (10, 1), (40, 1)])
def test_the_default_scenario_is_estimated_at_the_bound(snr_db, most):
    frames, truth = simulate(Scenario(snr_db=snr_db), 8, seed=11)
    estimate = Receiver()(frames)
    assert gap_db(estimate, truth) < most
    assert (estimate.num_paths == 6).all()
    assert torch.allclose(estimate.noise_variance, truth.noise_variance, rtol=0.01)


def test_the_data_wins_what_the_share_of_pilots_predicts():
    frames, truth = simulate(SMALL, 32)
    gain = gap_db(Receiver("pilot-vb")(frames), truth) - gap_db(Receiver()(frames), truth)
    assert gain == pytest.approx(10 * math.log10(SMALL.pilot_spacing), abs=0.7)


def test_intervals_hold_the_truth_as_often_as_they_claim_and_llrs_are_calibrated():
    frames, truth = simulate(replace(SMALL, num_paths=2, num_moving=0, snr_db=-8), 200)
    estimate = Receiver()(frames)
    for key in ("azimuth", "elevation", "delay"):
        error = getattr(estimate, key)[:, 1] - getattr(truth, key)[:, 1]
        assert 0.9 < (error.abs() < 1.96 * getattr(estimate, f"{key}_std")[:, 1]).double().mean() < 0.99
    llr, bits = estimate.llr[frames.data_mask], truth.bits[frames.data_mask]
    assert 0.97 < ((llr > 0) != bits).double().mean() / (-llr.abs()).sigmoid().mean() < 1.03


@pytest.mark.parametrize("method", METHODS)
def test_a_frame_gives_the_same_result_alone_and_in_a_batch(method):
    settings = ({"snr_db": -8}, {"num_paths": 1}, {"rays_per_path": 6, "snr_db": 20}, {"snr_db": -40})
    parts = [simulate(replace(SMALL, **changes), dtype=torch.complex128)[0] for changes in settings]
    batch = rebuilt(parts[0], y=torch.cat([x.y for x in parts]), pilots=torch.cat([x.pilots for x in parts]))
    receiver = Receiver(method, layers=LAYERS[method])
    together = receiver(batch)
    for frame in range(len(batch)):
        alone, count = receiver(batch[frame]), int(together.num_paths[frame])
        assert int(alone.num_paths) == count
        assert torch.allclose(alone.channel[0], together.channel[frame], rtol=0, atol=1e-6)
        assert torch.allclose(alone.delay[0, :count], together.delay[frame, :count], rtol=0, atol=1e-13)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_scaling_y_scales_only_gains_channel_and_noise(method, scale):
    frames = simulate(replace(SMALL, snr_db=0), 2)[0]
    receiver = Receiver(method, layers=LAYERS[method])
    plain, scaled = receiver(frames).as_dict(), receiver(frames.with_grid(frames.y * scale)).as_dict()
    powers = {"gain": 1, "channel": 1, "noise_variance": 2, "channel_variance": 2}
    for key, value in plain.items():
        expected, found = (x.to(torch.complex128) for x in (value, scaled[key]))
        size = float(expected.abs().nan_to_num().max())
        found = found / scale ** powers.get(key, 0)
        assert torch.allclose(found, expected, rtol=0, atol=2e-3 * size, equal_nan=True), key


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("snr_db", [80, math.inf])
def test_no_noise_gives_finite_llrs_and_every_bit_in_complex64(method, snr_db):
    frames, truth = simulate(replace(SMALL, snr_db=snr_db, modulation="64qam"), 3)
    estimate = Receiver(method, layers=LAYERS[method])(frames)
    assert estimate.llr.dtype == torch.float32
    assert estimate.llr.isfinite().all()
    assert torch.equal(estimate.llr > 0, truth.bits)
    assert method == "jed-vb-paper" or (estimate.num_paths == 6).all()


def test_noise_alone_gives_no_paths_and_no_belief():
    estimate = Receiver()(simulate(replace(SMALL, snr_db=-100), 32)[0])
    assert not estimate.num_paths.any()
    assert not estimate.llr.any()
    assert not estimate.channel.any()
    assert estimate.timing_offset.isnan().all()


def test_both_mode_searches_of_algorithm_1_give_one_channel():
    frames = simulate(replace(SMALL, num_subcarriers=32, num_paths=3, excess_delay=(2e-7, 6e-7)), 2)[0]
    fft, mixture = (
        Receiver("jed-vb-paper", layers=2, max_paths=3, mode_search=search)(frames).channel
        for search in ("fft", "mixture")
    )
    assert torch.allclose(fft, mixture, atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "options", "most"),
    [
        ({"excess_delay": (2e-7, 3e-6)}, {}, 1),
        ({"pilot_symbols": (1, 4), "max_doppler": 70e3}, {}, 1),
        ({"pilot_symbols": (2,)}, {}, 1),
        ({"timing_offset": (-4e-7, -1e-7)}, {}, 1),
        ({"modulation": "bpsk"}, {}, 1),
        ({"array_shape": (1, 8)}, {}, 1),
        ({"timing_jitter": 50e-9, "random_phase": True}, {"offsets": "per-symbol"}, 2),
        ({"time_domain": True, "cfo": 24e3, "modulation": "256qam", "snr_db": 25}, {"remove_ici": True}, 2),
    ],
)
def test_harder_radios_stay_near_the_bound(changes, options, most):
    frames, truth = simulate(replace(SMALL, **changes), 16, seed=7)
    assert gap_db(Receiver(**options)(frames), truth) < most


def test_leakage_and_aliases_are_flagged_only_where_they_are_left():
    leaky = simulate(replace(SMALL, time_domain=True, cfo=24e3))[0]
    assert Receiver()(leaky).ici_limited
    assert not Receiver()(simulate(replace(SMALL, cfo=24e3))[0]).ici_limited
    for shape in ((1, 1), (2, 1)):
        few = replace(SMALL, time_domain=True, cfo=24e3, array_shape=shape, num_paths=2, snr_db=30)
        assert Receiver()(simulate(few, 4)[0]).ici_limited.all()
    assert not Receiver(remove_ici=True)(leaky).ici_limited
    sparse = simulate(replace(SMALL, pilot_symbols=(1, 4)))[0]
    for method, aliased in (("pilot-vb", True), ("jed-vb", False)):
        estimate = Receiver(method)(sparse)
        assert bool(estimate.delay_aliased) == bool(estimate.doppler_aliased) == aliased


def test_dense_multipath_takes_what_paths_leave_and_is_off_without_any():
    frames, truth = simulate(replace(SMALL, rays_per_path=20, cluster_delay_spread=20e-9, snr_db=20), 2)
    estimate = Receiver(max_paths=4)(frames)
    error = (estimate.channel - truth.channel).abs().square().mean()
    assert (estimate.dense_share > 0.01).all()
    assert error < 0.1 * truth.noise_variance.mean()
    assert 0.5 < error / estimate.channel_variance.mean() < 2
    assert Receiver()(simulate(replace(SMALL, snr_db=20), 200)[0]).dense_share.count_nonzero() <= 2


@pytest.mark.parametrize(("seed", "frame"), [(2, 4), (5, 486)])
def test_close_paths_are_neither_split_nor_taken_for_the_strongest(seed, frame):
    frames, truth = simulate(
        replace(SMALL, snr_db=40, num_symbols=6 if seed == 5 else 10), 1, seed, first=frame
    )
    estimate = Receiver()(frames)
    assert estimate.num_paths == 6
    assert gap_db(estimate, truth) < 3


def test_overlapping_paths_are_not_left_before_they_have_converged():
    frames = simulate(Scenario(snr_db=5), first=76)[0]
    assert torch.allclose(Receiver()(frames).gain, Receiver(layers=10)(frames).gain, rtol=0, atol=3e-3)


def test_a_small_frame_is_not_left_after_one_long_step():
    frames, truth = simulate(Scenario(num_subcarriers=256, array_shape=(4, 4), snr_db=5), 10, 5, first=13)
    stopped, converged = (
        (x(frames).channel - truth.channel).abs().square().sum((1, 2, 3))
        for x in (Receiver(), Receiver(layers=10))
    )
    assert (10 * (stopped / converged).log10()).max() < 0.5


def test_a_dead_antenna_is_left_out_and_its_channel_is_zero():
    frames, truth = simulate(SMALL, 4)
    live = torch.arange(16) != 5
    estimate = Receiver()(frames.with_grid(frames.y * live))
    assert (estimate.num_paths == 6).all()
    assert gap_db(estimate, replace(truth, channel=truth.channel * live)) < 1.5


def test_what_a_frame_cannot_show_is_nan():
    estimate = Receiver()(simulate(replace(SMALL, num_symbols=1, array_shape=(8, 1), num_paths=2))[0])
    assert all(x.isnan().all() for x in (estimate.cfo, estimate.doppler, estimate.elevation))
    assert all(x.isfinite().all() for x in (estimate.timing_offset, estimate.delay, estimate.azimuth))


@given(
    shape=st.tuples(st.integers(1, 40), st.integers(1, 5), st.integers(1, 4), st.integers(1, 3)),
    pilot_share=st.floats(0.05, 1),
    snr_db=st.sampled_from([-20, 5, 40, math.inf]),
    method=st.sampled_from(list(METHODS)),
    seed=st.integers(0, 1000),
)
def test_any_shape_and_mask_ends_in_a_finite_estimate(shape, pilot_share, snr_db, method, seed):
    scenario = Scenario(num_subcarriers=shape[0], num_symbols=shape[1], array_shape=shape[2:], snr_db=snr_db)
    frames, truth = simulate(scenario, 2, seed)
    draw = torch.rand(shape[:2], generator=torch.Generator().manual_seed(seed))
    is_pilot = draw <= max(pilot_share, draw.min())
    frames = rebuilt(frames, pilots=truth.symbols * is_pilot, data_mask=~is_pilot & (draw < 0.9))
    estimate = Receiver(method, layers=LAYERS[method])(frames)
    assert all(x.isfinite().all() for x in (estimate.channel, estimate.llr, estimate.noise_variance))
    assert torch.equal(estimate.gain.isfinite().sum(1), estimate.num_paths)
    assert not estimate.llr[~frames.data_mask].any()


def test_an_estimate_is_made_of_ordinary_tensors():
    estimate = Receiver()(simulate(SMALL)[0])
    assert not any(value.is_inference() for value in estimate.as_dict().values())


@pytest.mark.parametrize(
    "options",
    [{"method": "jed"}, {"layers": 0}, {"offsets": "each"}, {"max_paths": 2.5}, {"damping": "fast"}],
)
def test_a_wrong_option_is_named(options):
    with pytest.raises(InputError, match=f"{next(iter(options))}: expected"):
        Receiver(**options)
