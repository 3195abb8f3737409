"""Channels and pilots that the diffuse term's first guess may miss, written out in NumPy."""

import numpy as np
import pytest

from unfolded_vb import Frames, Receiver, Scenario, simulate

SPACING, DURATION = 30e3, 1.07 / 30e3


def channel_of(shape, gain, delay, doppler, sine):
    """[subcarrier, symbol, antenna] of paths with these values."""
    steps = -SPACING * np.array(delay), DURATION * np.array(doppler), np.array(sine) / 2
    waves = (np.exp(2j * np.pi * np.outer(step, np.arange(n))) for step, n in zip(steps, shape, strict=True))
    return np.einsum("p,pn,pk,pm->nkm", np.array(gain), *waves)


def normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def qpsk(rng, *shape):
    return np.exp(0.5j * np.pi * (rng.integers(4, size=shape) + 0.5))


def frames_of(y, pilots, **keys):
    return Frames(
        y.astype(np.complex64),
        pilots.astype(np.complex64),
        subcarrier_spacing=SPACING,
        carrier_frequency=3.5e9,
        array_shape=(y.shape[-1], 1),
        symbol_times=DURATION * np.arange(y.shape[-2]),
        **keys,
    )


def error_and_claim(channel, cover, snr_db, rng):
    """Of a receiver without paths, for channels [frame, stream, ...] whose pilots are under this `cover`."""
    data = ~cover.any(0)
    pilots = qpsk(rng, len(channel), 1, *data.shape) * cover
    y = ((pilots + qpsk(rng, *pilots.shape) * data)[..., None] * channel).sum(1)
    y = y + normal(rng, *y.shape) * 10 ** (-snr_db / 20)
    mask = np.broadcast_to(data, pilots.shape).copy()
    estimate = Receiver(max_paths=0)(
        frames_of(y, pilots, modulation="qpsk", num_streams=len(cover), data_mask=mask)
    )
    error = np.abs(estimate.channel.numpy() - channel) ** 2
    return error.mean((1, 2, 3, 4)), estimate.channel_variance.mean((1, 2, 3)).numpy(), estimate


def comb(subcarriers, symbols, spacing=2):
    return (np.arange(subcarriers)[:, None] % spacing == 0) & np.isin(np.arange(14), symbols)


def test_a_flat_channel_between_two_cells_of_delay_has_its_claimed_error():
    rng = np.random.default_rng(0)
    channel = np.stack([channel_of((72, 14, 2), [1], [x], [50], [0.3]) for x in np.linspace(0, 2e-7, 12)])
    error, claim, _ = error_and_claim(channel[:, None], comb(72, (0, 4, 7, 11), 6)[None], 20, rng)
    assert (error < 5 * claim).all()


def test_an_arrival_long_before_the_strongest_is_not_lost():
    rng = np.random.default_rng(1)
    channel = channel_of((240, 14, 2), [0.4, 1], [0, 1.9e-6], [0, 0], [0.3, -0.5])
    error, claim, _ = error_and_claim(channel[None, None], comb(240, (2, 11))[None], 15, rng)
    assert error < 3 * claim < 1e-2


@pytest.mark.parametrize("over_band", [0, 1])
def test_streams_are_parted_by_a_cover_code_over_two_symbols(over_band):
    rng, code = np.random.default_rng(2), (-1) ** (np.arange(14) + np.arange(48)[:, None] // 2 * over_band)
    draws = [
        (normal(rng, 3) / 3**0.5, rng.uniform(0, 5e-7, 3), [0] * 3, rng.uniform(-1, 1, 3)) for _ in range(12)
    ]
    channel = np.reshape([channel_of((48, 14, 4), *x) for x in draws], (6, 2, 48, 14, 4))
    error, _, _ = error_and_claim(channel, comb(48, (2, 3)) * np.stack([code**2, code]), 12, rng)
    assert (error < 10**-1.2 / 4).all()


def test_most_channels_that_are_lost_far_from_their_one_symbol_of_pilots_are_flagged():
    """Not all: QPSK can slip by a quarter turn with no symbol that fits badly."""
    rng = np.random.default_rng(3)
    draws = [
        (normal(rng, 8) / 8**0.5, rng.uniform(0, 1e-6, 8), rng.uniform(-3e3, 3e3, 8), rng.uniform(-1, 1, 8))
        for _ in range(16)
    ]
    channel = np.stack([channel_of((48, 14, 4), *x) for x in draws])[:, None]
    error, _, estimate = error_and_claim(channel, comb(48, (2,))[None], 20, rng)
    assert (error > 0.1).sum() > 3
    assert estimate.data_doubtful[error > 0.1].double().mean() > 2 / 3


@pytest.mark.parametrize("level_db", [-20, -30])
def test_a_target_one_doppler_cell_from_static_clutter_is_listed(level_db):
    rng, shape, shift = np.random.default_rng(4), (64, 32, 8), 1 / (32 * DURATION)
    channels = [
        channel_of(shape, [1, 10 ** (level_db / 20)], [0, rng.uniform(3e-7, 1.5e-6)], [0, shift], [0.2, -0.4])
        + channel_of(
            shape,
            normal(rng, 300) / 300**0.5,
            rng.uniform(5e-8, 1.5e-6, 300),
            [0] * 300,
            rng.uniform(-1, 1, 300),
        )
        for _ in range(4)
    ]
    y = np.stack(channels) + normal(rng, 4, *shape) * 0.1**0.5
    estimate = Receiver()(frames_of(y, np.ones(shape[:2])))
    found = estimate.moving & ((estimate.doppler - shift).abs() < shift / 4)
    assert found.any(1).all()
    assert (estimate.moving & ~found).sum() <= 1
    bound = shift * (6 / (10 ** (level_db / 10) * y[0].size / 0.1)) ** 0.5 / (2 * np.pi)
    assert (estimate.doppler_std[found] < 3 * bound).all()
    # Other paths and the dense term could stand in for much of a static path, and for little of the target.
    share = estimate.path_evidence / (estimate.gain.abs().square() * y[0].size / 0.1)
    assert 0.6 < share[found].min() <= share[found].max() < 1.3
    assert 0 < share[~estimate.moving].nanmedian() < 0.4


def test_close_paths_do_not_leave_their_misfit_to_the_dense_term():
    """In this frame two paths are 2 ns apart. The start cannot part them, and calls on the dense term."""
    frames, truth = simulate(Scenario(snr_db=20), 1, 2000, first=120)
    estimate = Receiver()(frames)
    assert estimate.dense_share == 0
    assert (estimate.channel - truth.channel).abs().square().mean() < 2 * 18 / truth.channel.numel() / 100
