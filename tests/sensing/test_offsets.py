from dataclasses import replace

import torch

from unfolded_vb import Receiver, Scenario, simulate
from unfolded_vb.evaluation.matching import match_paths, matched
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER
from unfolded_vb.sensing.path_table import path_table
from unfolded_vb.sensing.paths import FittedPaths

LONG_CSI = Scenario(
    num_subcarriers=30,
    subcarrier_spacing=625e3,
    num_symbols=100,
    pilot_spacing=1,
    array_shape=(3, 1),
    max_doppler=25e3,
    max_elevation=0,
    excess_delay=(40e-9, 300e-9),
    timing_offset=(0, 1e-7),
    timing_jitter=5e-8,
    random_phase=True,
    snr_db=20,
    num_paths=3,
)


def test_a_target_of_many_paths_is_not_taken_for_the_static_reference():
    targets = replace(LONG_CSI, rays_per_path=6, cluster_delay_spread=3e-8, cluster_angle_spread=0.2)
    estimate = Receiver(offsets="per-symbol")(simulate(targets, 1, seed=1)[0])
    assert not estimate.moving[:, 0].any()
    assert (estimate.moving.sum(1) >= 2).all()


def test_the_intervals_of_weak_targets_in_a_long_frame_hold_their_doppler_shifts():
    frames, truth = simulate(replace(LONG_CSI, path_power_db=(-42, -36)), 16, seed=1)
    estimate = Receiver(offsets="per-symbol")(frames)
    index = match_paths(estimate, truth, frames.geometry)
    errors = ((matched(estimate.doppler, index) - truth.doppler) / matched(estimate.doppler_std, index))[
        :, 1:
    ]
    assert errors.isfinite().sum() >= 28
    assert 0.7 < errors.square().nanmean().sqrt() < 1.35


def test_faint_paths_that_lean_one_way_do_not_make_the_dominant_one_move():
    frames = simulate(LONG_CSI)[0]
    gain = torch.tensor([[1, 0.01, 0.01, 0.01, 0.01]], dtype=torch.complex128)
    deviation = 1e-5 / gain.abs()
    frequency = torch.zeros(1, 5, 4, dtype=torch.float64)
    frequency[..., DELAY], frequency[:, 1:, DOPPLER] = -0.3 * torch.arange(5), 3 * deviation[:, 1:]
    covariance = deviation.square().repeat_interleave(4, 1).diag_embed().view(1, 5, 4, 5, 4)
    table = path_table(frames, FittedPaths(gain, frequency, gain != 0, covariance), frames.used)
    assert not table["moving"].any()
