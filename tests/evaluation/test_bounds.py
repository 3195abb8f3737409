import math
from dataclasses import replace

import pytest
import torch

from unfolded_vb import Scenario, simulate
from unfolded_vb.baselines.sage import sage
from unfolded_vb.evaluation.bounds import known_data_bound, perfect_channel, pilot_only_bound
from unfolded_vb.evaluation.metrics import score
from unfolded_vb.sensing.localisation import locate

SMALL = Scenario(
    num_subcarriers=32,
    subcarrier_spacing=1e6,
    pilot_spacing=2,
    pilot_symbols=(0, 1, 3),
    num_symbols=4,
    array_shape=(3, 2),
    num_paths=3,
    num_moving=1,
    max_doppler=50e3,
    timing_offset=(0, 200e-9),  # the pilots tell it within ±250 ns
)
RING = {
    "antenna_positions": [(0.01 * math.cos(i), 0.01 * math.sin(i), 0.3) for i in range(6)],
    "max_azimuth": 3,
}
SOLID = {"antenna_positions": [(0.01 * math.cos(i), 0.01 * math.sin(i), 0.004 * i) for i in range(6)]}


def autograd_bounds(frames, truth, known):
    """Bounds from the Jacobian of the signal model, written in physical parameters."""
    geometry = frames.geometry
    n = torch.arange(geometry.num_subcarriers).double()[:, None, None, None]
    t = torch.tensor(geometry.symbol_times, dtype=torch.float64)[:, None, None]
    x, y, z = geometry.positions().T[..., None] / geometry.wavelength

    def channel(parameters):
        real, imag, azimuth, elevation, nanoseconds, kilohertz = parameters
        cycles = -n * geometry.subcarrier_spacing * nanoseconds * 1e-9 + t * kilohertz * 1e3
        cycles = cycles + elevation.cos() * (x * azimuth.cos() + y * azimuth.sin()) + z * elevation.sin()
        return torch.view_as_real((torch.complex(real, imag) * torch.exp(2j * math.pi * cycles)).sum(-1))

    totals = [(truth.delay + truth.timing_offset) * 1e9, (truth.doppler + truth.cfo) / 1e3]
    parameters = torch.cat([truth.gain.real, truth.gain.imag, truth.azimuth, truth.elevation, *totals])
    slope = torch.func.jacfwd(channel)(parameters).flatten(-2)
    observed = (slope * known[0].abs()[..., None, None, None]).flatten(0, -2)
    covariance = torch.linalg.inv(2 * observed.T @ observed / truth.noise_variance)
    weights = (truth.doppler[0] == 0) / covariance.diagonal().view(parameters.shape)[5]

    def reported(parameters):
        real, imag, azimuth, elevation, nanoseconds, kilohertz = parameters
        delay, cfo = (nanoseconds[1:] - nanoseconds[0]) * 1e-9, 1e3 * kilohertz @ weights / weights.sum()
        if known_offsets := frames.known_cfo is not None:
            delay, cfo = nanoseconds[1:] * 1e-9 - frames.known_timing_offset, frames.known_cfo[0]
        ends = frames.ue_position, frames.bs_position
        offsets = {"timing_offset_mse": nanoseconds[:1] * 1e-9, "cfo_mse": cfo[None]}
        return ({} if known_offsets else offsets) | {
            "gain_mse": torch.stack([real, imag], 1),
            "azimuth_mse": azimuth,
            "elevation_mse": elevation,
            "delay_mse": delay,
            "velocity_mse": (1e3 * kilohertz - cfo) * geometry.wavelength,
            "position_mse": locate(azimuth[None, 1:], elevation[None, 1:], delay[None], *ends)[0],
            "channel_nmse": channel(parameters)[None] / truth.channel.norm(),
        }

    slopes = {name: x.flatten(-2) for name, x in torch.func.jacfwd(reported)(parameters).items()}
    return {name: ((x @ covariance) * x).sum().item() / len(x) for name, x in slopes.items()}


@pytest.mark.parametrize(
    "change", [{}, {"modulation": "64qam"}, RING, SOLID], ids=["panel", "qam", "ring", "solid"]
)
def test_both_bounds_match_an_autograd_fisher_matrix(change):
    frames, truth = simulate(replace(SMALL, **change), seed=len(change), dtype=torch.complex128)
    for bound, known in ((known_data_bound, truth.symbols), (pilot_only_bound, frames.pilots)):
        means = {name: tally.mean for name, tally in bound(frames, truth).items()}
        assert means == pytest.approx(autograd_bounds(frames, truth, known), rel=1e-6, abs=0)


def test_the_bounds_with_known_offsets_match_an_autograd_fisher_matrix():
    frames, truth = simulate(replace(SMALL, num_moving=2), dtype=torch.complex128)
    frames.known_timing_offset, frames.known_cfo = truth.timing_offset, truth.cfo
    means = {name: tally.mean for name, tally in known_data_bound(frames, truth).items()}
    assert means == pytest.approx(autograd_bounds(frames, truth, truth.symbols), rel=1e-6, abs=0)


def test_the_channel_bound_is_three_complex_parameters_a_path_and_12_db_higher_from_pilots():
    frames, truth = simulate(Scenario(snr_db=0))
    known = known_data_bound(frames, truth)["channel_nmse"].mean
    assert known == pytest.approx(3 * 6 / truth.channel.abs().square().sum().item(), rel=1e-4)
    assert pilot_only_bound(frames, truth)["channel_nmse"].mean == pytest.approx(16 * known, rel=0.01)


@pytest.mark.parametrize(
    ("change", "unknowns"),
    [
        ({"antenna_polarisation": (-0.8, 0.8)}, 4 + 2 * 2),
        ({"unknown_array": True}, 2 + 2 * 6),
        ({"num_streams": 2}, 6),
        ({"num_streams": 2, "transmitter": (0, 0)}, 4 / 2 + 2),
    ],
    ids=["polarised", "unknown", "two users", "two layers"],
)
def test_the_channel_bound_counts_the_real_unknowns_of_a_path(change, unknowns):
    frames, truth = simulate(replace(SMALL, num_subcarriers=256, pilot_spacing=64, **change))
    energy = truth.channel.abs().square().sum() / (frames.num_streams or 1)
    expected = 3 * unknowns / 2 * truth.noise_variance / energy
    assert known_data_bound(frames, truth)["channel_nmse"].mean == pytest.approx(float(expected), rel=0.03)


def test_the_perfect_channel_separates_streams_that_a_matched_filter_could_not():
    scenario = replace(SMALL, num_streams=2, modulation="pi/2-bpsk,64qam", pilot_spacing=4, snr_db=40)
    rates = perfect_channel(*simulate(scenario))
    assert rates["ser"].count == 2 * rates["ser_stream1"].count > 0
    assert rates["ser"].mean == rates["ber"].mean == 0


def test_maximum_likelihood_attains_every_pilot_only_bound():
    frames, truth = simulate(replace(SMALL, snr_db=30, num_paths=2, num_moving=0), 60, seed=1)
    errors = score(sage(frames), truth, frames)
    for name, bound in pilot_only_bound(frames, truth).items():
        # Each frame's error is held against its own bound, which depends on the scene.
        assert 0.6 < (errors[name].total / bound.total).mean() < 1.5, name


def test_the_perfect_channel_has_the_error_rates_of_qpsk_after_combining():
    frames, truth = simulate(Scenario(snr_db=-3, num_paths=1, array_shape=(2, 2)), 4)
    bit_error = 0.5 * math.erfc(math.sqrt(4 * 10**-0.3 / 2))
    rates = perfect_channel(frames, truth)
    assert rates["ber"].mean == pytest.approx(bit_error, rel=0.04)
    assert rates["ser"].mean == pytest.approx(1 - (1 - bit_error) ** 2, rel=0.04)


@pytest.mark.parametrize(
    ("change", "absent"),
    [
        ({"direct_path": False}, {"timing_offset_mse", "delay_mse", "position_mse"}),
        ({"array_shape": (6, 1)}, {"elevation_mse", "position_mse"}),
        ({"unknown_array": True}, {"azimuth_mse", "elevation_mse", "position_mse"}),
        ({"pilot_symbols": (1,)}, {"cfo_mse", "velocity_mse"}),
        ({"num_paths": 1}, {"delay_mse", "position_mse"}),
    ],
)
def test_what_a_frame_cannot_show_has_no_bound(change, absent):
    everything = pilot_only_bound(*simulate(SMALL)).keys()
    assert everything - pilot_only_bound(*simulate(replace(SMALL, **change))).keys() == absent


@pytest.mark.parametrize("change", [{"rays_per_path": 3}, {"timing_jitter": 1e-9}, {"num_paths": 0}])
def test_a_channel_that_is_not_its_listed_paths_has_no_bound(change):
    assert known_data_bound(*simulate(replace(SMALL, **change))) == {}
