import math
from dataclasses import replace

import pytest
import torch

from unfolded_vb import Receiver, Scenario, simulate
from unfolded_vb.inference.model.expectations import with_paths
from unfolded_vb.training import losses

SCENARIO = Scenario(num_subcarriers=256, num_symbols=4, array_shape=(4, 4), pilot_spacing=8, num_paths=3)


def with_own(q, obs, paths):
    return q.with_links(lambda link, view: with_paths(link, view, paths), obs)


def run(method="jed-vb", **settings):
    frames, truth = simulate(replace(SCENARIO, **settings), 2, seed=4)
    receiver = Receiver(method, layers=2)
    obs = receiver.observe(frames)
    *_, (q, _) = receiver.unroll(obs)
    return q, obs, truth, frames, receiver


@pytest.mark.parametrize(("method", "tolerance"), [("jed-vb", 1e-4), ("pilot-vb", 1e-3)])
def test_the_losses_are_those_of_the_reported_estimate(method, tolerance):
    q, obs, truth, frames, receiver = run(method, snr_db=-4, modulation="16qam")
    estimate, data = receiver(frames), frames.data_mask[0]
    power = truth.channel.abs().square().sum((1, 2, 3))
    nmse = 10 * ((estimate.channel - truth.channel).abs().square().sum((1, 2, 3)) / power).log10()
    right = torch.where(truth.bits, estimate.llr, -estimate.llr).double().sigmoid()[:, data]
    ser = (estimate.symbols != truth.symbols)[:, data].double().mean(1)
    assert ser.min() > 0.05
    assert losses.channel_nmse_db(q, obs, truth).tolist() == pytest.approx(nmse.tolist(), abs=0.2)
    assert torch.allclose(
        losses.bit_cross_entropy(q, obs, truth, frames), -right.log2().mean((1, 2)), rtol=tolerance
    )
    assert torch.equal(losses.symbol_error_rate(q, obs, truth, frames), ser)


def test_the_path_error_falls_with_the_noise_decibel_for_decibel():
    noisy, clean = (losses.path_error_db(*run(snr_db=snr)[:3]) for snr in (10, 30))
    assert (noisy - clean).tolist() == pytest.approx([20, 20], abs=0.5)


def test_the_path_error_takes_gains_at_the_origin_of_either_method():
    assert losses.path_error_db(*run("jed-vb-paper", num_paths=1, snr_db=30)[:3]).max() < -30


def test_the_path_error_ignores_the_order_and_counts_a_miss_as_0_db():
    q, obs, truth, *_ = run(snr_db=20)
    error = losses.path_error_db(q, obs, truth)
    flipped = with_own(q, obs, q.paths.map(lambda x: x.flip(1)))
    assert torch.equal(losses.path_error_db(flipped, obs, truth), error)
    blind = with_own(q, obs, q.paths.keep(torch.zeros_like(q.paths.active)))
    assert losses.path_error_db(blind, obs, truth).tolist() == [0, 0]


def test_a_gain_that_is_1_percent_too_large_costs_the_likelihood_that_it_should():
    q, obs, *_ = run(snr_db=10)
    worse = with_own(q, obs, replace(q.paths, gain=1.01 * q.paths.gain))
    cost = losses.negative_elbo(worse, obs) - losses.negative_elbo(q, obs)
    assert cost.tolist() == pytest.approx([1e-4 * 10 * math.prod((256, 4, 16))] * 2, rel=0.1)


def test_frames_of_pilots_alone_have_no_bit_loss():
    q, obs, truth, frames, _ = run(pilot_spacing=1)
    assert losses.bit_cross_entropy(q, obs, truth, frames).tolist() == [0, 0]
    assert losses.symbol_error_rate(q, obs, truth, frames).tolist() == [0, 0]


def test_the_variances_misfit_is_least_near_the_true_error_and_leaves_the_channel_alone():
    frames, truth = simulate(replace(SCENARIO, num_subcarriers=64, pilot_spacing=2), 2)
    receiver = Receiver(layers=2, max_paths=0)
    obs = receiver.observe(frames)
    *_, (q, _) = receiver.unroll(obs)
    true = 10 ** (-losses.variance_excess_db(q, obs, truth).float().view(-1, 1, 1, 1) / 10)
    mean, misfits = q.messages.channel.mean.clone().requires_grad_(), []
    for scale in (0.5, 1, 2):
        channel = replace(q.messages.channel, mean=mean, variance=q.messages.channel.variance * true * scale)
        misfits.append(
            losses.variance_misfit(replace(q, messages=replace(q.messages, channel=channel)), obs, truth)
        )
    assert ((misfits[1] >= 0) & (misfits[1] < 0.5 * misfits[0].minimum(misfits[2]))).all()
    assert not misfits[1].requires_grad
