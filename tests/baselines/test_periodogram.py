import numpy as np
import pytest
import torch

from unfolded_vb import Frames, InputError
from unfolded_vb.baselines.periodogram import periodogram

SPACING, STEP = 1e6, 1e-4
GRID = {"subcarrier_spacing": SPACING, "carrier_frequency": 28e9, "symbol_duration": STEP}


def noise(rng, *shape):
    return rng.normal(0, 0.5**0.5, (*shape, 2)) @ [1, 1j]


def channel(shape, gain, delay, doppler, sine):
    """[subcarrier, symbol, antenna] on a line of antennas. Delay and Doppler are in cycles a sample."""
    n, k, i = (np.arange(count)[:, None] for count in shape)
    factors = (np.exp(2j * np.pi * x) for x in (-n * delay, k * doppler, i * np.divide(sine, 2)))
    return np.einsum("l,nl,kl,il->nki", gain, *factors, optimize=True)


@pytest.mark.parametrize(("remove_clutter", "taper"), [(False, True), (True, False)])
def test_noise_alone_gives_a_detection_at_the_stated_rate(remove_clutter, taper):
    rng = np.random.default_rng(0)
    y = noise(rng, count := 400, 16, 6, 4) * rng.uniform(0.1, 10, (count, 1, 1, 1))
    found = periodogram(
        Frames(y, array_shape=(2, 2), **GRID), 0.3, remove_clutter=remove_clutter, taper=taper
    )
    for rate in (0.3, 0.1, 0.02):
        alarms = int((found.false_alarm <= rate).any(1).sum())
        assert abs(alarms - rate * count) < 3 * (rate * count) ** 0.5


def test_strong_paths_come_back_once_each_without_their_sidelobes():
    paths = np.array([1, 0.2j]), np.array([0.113, 0.71]), np.array([0.02, -0.31]), np.array([0.3, -0.55])
    y = channel((64, 16, 8), *paths) + 0.01 * noise(np.random.default_rng(0), 64, 16, 8)
    times = {"known_timing_offset": 0.1 / SPACING, "known_cfo": 0.02 / STEP}
    found = periodogram(Frames(y, array_shape=(8, 1), **GRID, **times))
    expected = paths[0], paths[1] - 0.1, paths[2] - 0.02, paths[3]
    values = found.gain, found.delay * SPACING, found.doppler * STEP, found.azimuth.sin()
    np.testing.assert_allclose(torch.cat(values), expected, atol=3e-3)
    assert found.moving.tolist() == [[False, True]]
    assert found.elevation.isnan().all()


def test_only_clutter_removal_finds_a_faint_target_one_doppler_cell_from_the_clutter():
    rng, shape, cfo = np.random.default_rng(0), (64, 32, 8), 0.123
    gain = np.r_[1, 10 ** (-30 / 20), noise(rng, 300) / 300**0.5]
    doppler = cfo + np.r_[0, 1 / 32, np.zeros(300)]
    y = channel(shape, gain, np.r_[0, 0.2, rng.uniform(0, 0.4, 300)], doppler, rng.uniform(-1, 1, 302))
    frames = Frames(y + 0.2**0.5 * noise(rng, 4, *shape), array_shape=(8, 1), **GRID)
    found = periodogram(frames, remove_clutter=True)
    np.testing.assert_allclose(found.delay * SPACING, [[0.2]] * 4, atol=0.3 / 64)
    np.testing.assert_allclose(found.doppler * STEP, [[1 / 32]] * 4, atol=0.3 / 32)
    assert not periodogram(frames).moving.any()


def test_an_empty_frame_has_no_detections():
    found = periodogram(Frames(np.zeros((16, 6, 1), complex), **GRID), remove_clutter=True)
    assert found.delay.shape == (1, 0)


@pytest.mark.parametrize(
    ("shape", "keys", "options", "message"),
    [
        ((16, 6, 2), {}, {}, "array_shape"),
        ((16, 6, 1), {"pilots": np.eye(16, 6)}, {}, "pilots: the periodogram needs"),
        ((4, 2, 1), {}, {}, "pilots: too few"),
        ((16, 2, 1), {}, {"remove_clutter": True}, "remove_clutter"),
        ((16, 6, 1), {}, {"false_alarm": 1}, "false_alarm"),
    ],
)
def test_what_it_cannot_take_is_refused(shape, keys, options, message):
    with pytest.raises(InputError, match=message):
        periodogram(Frames(np.ones(shape, complex), **GRID, **keys), **options)
