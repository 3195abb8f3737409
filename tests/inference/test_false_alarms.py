"""The rate of false paths, and the evidence of each listed one."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

from unfolded_vb import Frames, InputError, Receiver, Scenario, load_result, save_frames, simulate
from unfolded_vb.baselines.registry import make_estimator
from unfolded_vb.cli.main import main

SHAPE, SPACING = (32, 8, 4), 1e6


def normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def waves(cells):
    """[value, path] for paths at these [path, 3] resolution cells."""
    places = np.stack(np.meshgrid(*(np.arange(n) / n for n in SHAPE), indexing="ij"), -1).reshape(-1, 3)
    return np.exp(2j * np.pi * places @ np.reshape(cells, (-1, 3)).T)


def frames_of(y):
    return Frames(
        y=y.reshape(-1, *SHAPE),
        pilots=np.ones(SHAPE[:2]),
        subcarrier_spacing=SPACING,
        carrier_frequency=28e9,
        array_shape=(SHAPE[2], 1),
    )


def misfit(y, cells):
    """The least squared error of paths that set out from these `cells`."""

    def rest(cells):
        return (y - waves(cells) @ np.linalg.lstsq(waves(cells), y, rcond=None)[0]).view(float)

    return 2 * least_squares(rest, np.ravel(cells)).cost


@pytest.mark.parametrize(("paths", "pilot_spacing"), [(0, 2), (2, 1)])
def test_frames_list_a_false_path_at_the_rate_asked_for(paths, pilot_spacing):
    scenario = Scenario(32, 4, SPACING, array_shape=(4, 1), pilot_spacing=pilot_spacing, num_paths=2)
    frames, _ = simulate(scenario, 128)
    if not paths:
        frames = frames.with_grid(torch.from_numpy(normal(np.random.default_rng(0), *frames.y.shape)))
    rate = float((Receiver(false_alarm=0.2, layers=3)(frames).num_paths > paths).double().mean())
    assert 0.1 < rate < 0.4


@pytest.mark.parametrize("method", ["jed-vb", "sage"])
def test_a_paths_evidence_is_what_a_refit_without_it_loses(method):
    cells, gains = np.array([[-1, 0, 0.3], [-1.6, 0.2, 0.5], [-7.3, 2.4, -1.2]]), np.array([6, 0.5j, 0.17])
    y = waves(cells) @ gains + normal(np.random.default_rng(1), math.prod(SHAPE))
    estimate = make_estimator(method)(frames_of(y))
    assert estimate.num_paths == 3
    lost = [misfit(y, np.delete(cells, path, 0)) - misfit(y, cells) for path in (1, 2)]
    found = estimate.path_evidence[0, 1:] * estimate.noise_variance
    np.testing.assert_allclose(found, lost, rtol=0.15)


@pytest.mark.parametrize("value", [0, 1, -0.1, math.nan, True, "0.01", None])
def test_a_rate_that_is_no_chance_is_refused(value):
    with pytest.raises(InputError, match="false_alarm: expected a chance"):
        Receiver(false_alarm=value)


def test_the_rate_comes_from_a_flag_or_a_checkpoint(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    save_frames("noise.npz", frames_of(normal(np.random.default_rng(3), 6, *SHAPE)))
    torch.save(Receiver(false_alarm=0.7).checkpoint(), "bold.ckpt")
    found = []
    for flags in (
        "",
        "--false-alarm 0.7",
        "--checkpoint bold.ckpt",
        "--checkpoint bold.ckpt --false-alarm 1e-3",
    ):
        assert main(f"infer noise.npz --out result.npz {flags}".split()) == 0
        found.append(int(load_result("result.npz").path_evidence.isfinite().sum()))
    assert found[0] == found[3] == 0 < found[1] == found[2]
    for method in ("sage", "jed-vb-paper"):
        assert main(f"infer noise.npz --method {method} --false-alarm 0.1".split()) != 0
        assert "false_alarm: " in capsys.readouterr().err
