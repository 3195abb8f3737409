import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from unfolded_vb import InputError, Scenario, simulate
from unfolded_vb.evaluation.journal import Record
from unfolded_vb.evaluation.matching import assign, match_paths
from unfolded_vb.evaluation.metrics import channel_nmse, score
from unfolded_vb.evaluation.summary import confidence_interval, summarise

SMALL = Scenario(num_subcarriers=64, subcarrier_spacing=1e6, num_symbols=2, array_shape=(4, 4), num_paths=4)
PATH_KEYS = ("gain", "azimuth", "elevation", "delay", "doppler", "position")


@pytest.fixture(scope="module")
def simulated():
    return simulate(SMALL, 2, seed=1)


def perfect(truth, order=(0, 1, 2, 3)):
    """The truth as an estimator would return it, with its paths in `order`."""
    fields = truth.as_dict() | {key: getattr(truth, key)[:, list(order)] for key in PATH_KEYS}
    return fields | {"llr": 2.0 * truth.bits - 1}


def means(fields, simulated):
    frames, truth = simulated
    return {name: tally.mean for name, tally in score(fields, truth, frames).items()}


@given(st.integers(1, 4), st.integers(1, 4), st.integers(0, 1000))
def test_assignment_makes_the_most_pairs_at_the_least_cost(rows, columns, seed):
    cost = torch.rand(rows, columns, generator=torch.Generator().manual_seed(seed)).double()
    cost[cost > 0.6] = torch.nan

    def rank(choice):
        pairs = [cost[row, column].item() for row, column in enumerate(choice) if column >= 0]
        return (1, 0) if any(map(math.isnan, pairs)) else (-len(pairs), sum(pairs))

    best = min(map(rank, itertools.permutations([*range(columns), *[-1] * rows], rows)))
    assert rank(assign(cost[None])[0].tolist()) == pytest.approx(best)


def test_the_truth_in_any_order_has_no_error_until_the_offsets_are_ignored(simulated):
    truth, errors = simulated[1], means(perfect(simulated[1], (2, 0, 3, 1)), simulated)
    shift = (truth.cfo * SMALL.geometry.wavelength).square().mean().item()
    assert errors.pop("uncompensated_velocity_mse") == pytest.approx(shift)
    assert errors.pop("uncompensated_position_mse") > 1
    assert max(errors.pop("azimuth_mse"), errors.pop("elevation_mse")) < 1e-28  # rounding
    assert errors == dict.fromkeys(errors, 0)
    assert len(errors) == 12


def test_a_dropped_path_is_a_miss_and_a_distant_one_is_also_false(simulated):
    dropped = means(perfect(simulated[1], (0, 1, 2)), simulated)
    assert (dropped["missed_paths"], dropped["false_paths"]) == (1, 0)
    fields = perfect(simulated[1])
    fields["delay"][:, 3] += 400e-9
    distant = means(fields, simulated)
    assert (distant["missed_paths"], distant["false_paths"], distant["delay_mse"]) == (1, 1, 0)


def test_a_faint_spare_path_does_not_displace_the_real_estimate(simulated):
    frames, truth = simulated
    estimate = replace(truth, **{key: getattr(truth, key)[:, [1, 0, 1, 2, 3]] for key in PATH_KEYS})
    estimate.gain[:, 0] *= 0.01
    estimate.delay[:, 2] += 1e-9
    assert match_paths(estimate, truth, frames.geometry).tolist() == [[1, 2, 3, 4]] * 2


def test_a_wrong_anchor_is_an_error_in_delay_and_not_a_miss(simulated):
    fields = perfect(simulated[1])
    fields |= {"delay": fields["delay"] - 300e-9, "timing_offset": fields["timing_offset"] + 300e-9}
    del fields["position"]
    errors = means(fields, simulated)
    assert errors["missed_paths"] == 0
    assert errors["unlocated_paths"] == 3
    assert [errors["delay_mse"], errors["timing_offset_mse"]] == pytest.approx([9e-14] * 2, rel=1e-9, abs=0)


def test_a_horizontal_line_is_scored_on_the_angle_from_broadside():
    frames, truth = simulate(replace(SMALL, array_shape=(8, 1)))
    broadside = (truth.azimuth.sin() * truth.elevation.cos()).asin()
    fields = perfect(truth) | {"azimuth": broadside, "elevation": broadside * torch.nan}
    errors = score(fields, truth, frames)
    assert (errors["missed_paths"].mean, errors["azimuth_mse"].mean) == pytest.approx((0, 0), abs=1e-28)
    assert errors["elevation_mse"].count == 0


def test_a_ring_is_scored_all_round_and_as_if_every_path_came_from_above():
    ring = [(0.02 * math.cos(i * math.pi / 6), 0.02 * math.sin(i * math.pi / 6), 0) for i in range(12)]
    frames, truth = simulate(replace(SMALL, antenna_positions=ring, max_azimuth=math.pi), 4)
    assert truth.elevation.min() < -0.3
    assert truth.azimuth.abs().max() > 2
    fields = perfect(truth) | {"azimuth": truth.azimuth % (2 * math.pi), "elevation": truth.elevation.abs()}
    errors = means(fields, (frames, truth))
    assert [errors[x] for x in ("missed_paths", "azimuth_mse", "elevation_mse")] == pytest.approx([0] * 3)
    fields["azimuth"] = fields["azimuth"] + math.pi
    assert means(fields, (frames, truth))["missed_paths"] == 4


def test_an_unknown_array_is_matched_on_delay_and_doppler():
    frames, truth = simulate(replace(SMALL, unknown_array=True))
    fields = perfect(truth, (3, 1, 0, 2)) | dict.fromkeys(("azimuth", "elevation"), truth.delay * torch.nan)
    errors = means(fields, (frames, truth))
    assert (errors["missed_paths"], errors["delay_mse"], errors["gain_mse"]) == (0, 0, 0)


def test_streams_are_scored_apart_and_together_each_on_its_own_bits():
    frames, truth = simulate(replace(SMALL, num_streams=2, modulation="qpsk,16qam"))
    fields = truth.as_dict() | {"llr": 2.0 * truth.bits - 1, "channel": truth.channel.clone()}
    fields["llr"][:, 0] *= -1
    fields["channel"][:, 1] = 0
    errors = means(fields, (frames, truth))
    assert [errors[f"ber{x}"] for x in ("", "_stream0", "_stream1")] == [1 / 3, 1, 0]
    assert [errors[f"channel_nmse{x}"] for x in ("", "_stream0", "_stream1")] == [0.5, 0, 1]
    assert errors["missed_paths"] == errors["delay_mse_stream1"] == 0


def test_nan_is_an_abstention_and_an_overflow_an_infinite_error(simulated):
    frames, truth = simulated
    fields = perfect(truth) | {"cfo": torch.tensor([0, torch.nan]), "channel": 1e30 * truth.channel}
    fields["azimuth"][0, :3] = torch.nan
    tallies = score(fields, truth, frames)
    assert tallies["cfo_mse"].abstained.tolist() == [0, 1]
    assert (tallies["azimuth_mse"].count.tolist(), tallies["azimuth_mse"].abstained.tolist()) == (
        [1, 4],
        [3, 0],
    )
    assert not tallies["delay_mse"].abstained.any()
    assert tallies["channel_nmse"].mean == math.inf


def test_error_rates_count_only_the_data(simulated):
    fields = perfect(simulated[1])
    fields["symbols"] = fields["symbols"].clone()
    fields["symbols"][0, :2, 0] *= -1  # a pilot and a data element
    fields["llr"][0, :2, 0, 0] *= -1
    errors = means(fields, simulated)
    assert (errors["ser"], errors["ber"]) == (1 / 240, 1 / 480)


@pytest.mark.parametrize("scale", [1e-24, 1.0, 1e24])
def test_channel_nmse_is_relative_and_ignores_unused_elements(simulated, scale):
    channel = simulated[1].channel * scale
    estimate, used = 1.1 * channel, torch.ones(channel.shape[:3], dtype=torch.bool)
    estimate[:, 0], used[:, 0] = 0, False
    assert channel_nmse(estimate, channel, used).tolist() == pytest.approx([0.01, 0.01], rel=1e-4)


def test_a_channel_alone_as_an_array_gets_its_nmse_alone(simulated):
    assert means({"channel": 0.5 * simulated[1].channel.numpy()}, simulated) == {"channel_nmse": 0.25}


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (None, "expected an Estimate, or a dict"),
        ({"chanel": 1}, r"got \['chanel'\]"),
        ({"channel": torch.zeros(64, 2, 16)}, r"channel: expected shape \[2, 64, 2, 16\]"),
        ({"channel": torch.full((2, 64, 2, 16), torch.nan)}, "channel: expected finite"),
        ({"cfo": torch.zeros(2), "delay": torch.zeros(2, 3)}, "gain: missing"),
        ({"gain": torch.ones(2, 3)}, "delay: missing"),
    ],
)
def test_a_malformed_result_is_refused_by_name(simulated, result, message):
    with pytest.raises(InputError, match=message):
        means(result, simulated)


def test_intervals_cover_the_true_mean_about_95_times_in_100():
    rng, terms = np.random.default_rng(0), np.full(100, 6.0)
    intervals = [confidence_interval(rng.chisquare(6, 100), terms) for _ in range(150)]
    assert 0.91 <= np.mean([low < 1 < high for low, high in intervals]) <= 0.98


def test_a_mean_weighs_frames_by_their_terms_and_no_errors_still_get_an_upper_limit():
    scores = {"delay_mse": [[1, 0, 8, 99], [1, 0, 2, 1]], "ser": [[0, 0, 0, 9], [100] * 4]}
    ser, delay = summarise("mine", "snr_db", 0.0, [Record("mine", {}, "0.0", 0, 4, scores)], frames=3)
    assert (delay.mean, delay.median, delay.terms) == (3, 2.5, 3)
    assert (ser.mean, ser.high) == pytest.approx((0, 0.01), rel=0.01)
