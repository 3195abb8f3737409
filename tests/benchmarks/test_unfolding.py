import argparse

import numpy as np
import pytest

from benchmarks.common.intervals import difference
from benchmarks.unfolding import NMSE, Case, measure
from unfolded_vb import Receiver, simulate
from unfolded_vb.evaluation.metrics import channel_nmse

CASE = Case.of("16qam", 0, num_subcarriers=64, array_shape=(4, 2), pilot_spacing=8, num_paths=2)


def test_one_run_gives_the_nmse_of_every_shallower_receiver(tmp_path):
    args = argparse.Namespace(frames=6, seed=7, keep=tmp_path)
    receivers = {"analytic": Receiver(layers=3), "hand-set": Receiver(layers=3, damping="confidence")}
    measured, kept = measure(CASE, receivers, args), measure(CASE, receivers, args)
    frames, truth = simulate(CASE.scenario, 6, 7)
    for name, damping in (("analytic", "exact"), ("hand-set", "confidence")):
        alone = channel_nmse(Receiver(layers=2, damping=damping)(frames).channel, truth.channel)
        assert measured[name][:, 1, NMSE] == pytest.approx(alone.numpy(), rel=1e-3)
        assert np.array_equal(kept[name], measured[name])


def test_pairing_removes_the_spread_between_frames():
    errors = np.random.default_rng(0).lognormal(size=200)
    assert difference(errors / 10, errors) == pytest.approx([-10, -10, -10])


def test_the_interval_of_a_mean_is_that_of_the_normal_law():
    values = np.random.default_rng(0).normal(size=400)
    middle, low, high = difference(values, 0 * values, lambda x: x.mean(-1))
    assert [middle - low, high - middle] == pytest.approx([1.96 * values.std() / 20] * 2, rel=0.1)
