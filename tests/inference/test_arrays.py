import math
from dataclasses import replace

import pytest
import torch

from unfolded_vb import Frames, InputError, Receiver, Scenario, calibrate, simulate
from unfolded_vb.ofdm.manifold import direction
from unfolded_vb.ofdm.steering import Axes, invert_information, path_information, synthesize

SMALL = Scenario(128, 6, 480e3, array_shape=(4, 2), pilot_spacing=2, num_paths=3, num_moving=1, snr_db=20)
HALF = SMALL.geometry.wavelength / 2
RING = [(1.3 * HALF * math.cos(i * math.pi / 4), 1.3 * HALF * math.sin(i * math.pi / 4), 0) for i in range(8)]
ARRAYS = {
    "ring": {"antenna_positions": RING},
    "L": {
        "antenna_positions": [(1, i * HALF, 0) for i in range(4)] + [(1, 0, i * HALF) for i in range(1, 4)]
    },
    "gap": {"antenna_positions": [(0, i * HALF, j * HALF) for i in (0, 1, 2, 6, 7, 8) for j in (0, 1)]},
    "solid": {"antenna_positions": [(x, y, (i % 2) * HALF) for i, (x, y, _) in enumerate(RING)]},
    "pairs": {"antenna_polarisation": (math.pi / 4, -math.pi / 4)},
    "unknown": {"unknown_array": True},
}


def rebuilt(frames, y=None, **array):
    keys = {"subcarrier_spacing": 480e3, "carrier_frequency": 15e9, "modulation": "qpsk"}
    return Frames(frames.y if y is None else y, frames.pilots, **keys, **array)


@pytest.mark.parametrize("name", ARRAYS)
def test_any_array_is_at_its_bound_and_knows_its_error(name):
    frames, truth = simulate(replace(SMALL, **ARRAYS[name]), 8, seed=4)
    estimate, groups = Receiver()(frames), frames.geometry.manifold().num_groups
    parameters = 3 * (groups + (1 if name == "unknown" else 2))
    right = estimate.num_paths == 3
    # On a panel with a gap, two paths within one delay cell and one half's beam can both end on sidelobes.
    assert right.sum() >= (7 if name == "gap" else 8)
    error = (estimate.channel - truth.channel)[right].abs().square().mean()
    assert error < 10**0.15 * parameters * truth.noise_variance[0] / frames.y[0].numel()
    assert abs(10 * (error / estimate.channel_variance[right].mean()).log10()) < 1.5
    assert (estimate.gain[:, 0].abs() - truth.gain[:, 0].abs()).abs().max() < 0.02
    assert not estimate.angle_aliased.any()
    if name == "unknown":
        assert estimate.azimuth.isnan().all()
        assert estimate.position[:, 1:].isnan().all()
    else:
        assert ((estimate.azimuth[:, 0] - truth.azimuth[:, 0]).abs() < 4 * estimate.azimuth_std[:, 0]).all()
        assert estimate.azimuth_std[:, 0].max() < 0.01


def test_a_ring_sees_all_round_and_its_paths_make_the_channel():
    positions = torch.tensor(RING, dtype=torch.float64) + torch.tensor([0.3, -0.2, 0])
    azimuth, elevation = torch.tensor([2.7, -0.4], dtype=torch.float64)
    steering = (2j * math.pi / (2 * HALF) * (positions @ direction(azimuth, elevation))).exp()
    frames = simulate(SMALL)[0]
    y = (2j * steering * simulate(SMALL)[1].symbols[..., None]).to(torch.complex128)
    estimate = Receiver()(rebuilt(frames, y, antenna_positions=positions))
    found = [float(x[0, 0]) for x in (estimate.azimuth, estimate.elevation)]
    assert found == pytest.approx([2.7, 0.4], abs=1e-5)  # a level array cannot tell up from down
    assert complex(estimate.gain[0, 0]) == pytest.approx(2j, abs=1e-2)


def test_positions_of_a_panel_give_what_its_shape_gives():
    frames = simulate(SMALL, 2)[0]
    shaped, placed = (
        Receiver()(frames),
        Receiver()(rebuilt(frames, antenna_positions=frames.geometry.positions())),
    )
    for key in ("azimuth", "elevation", "gain"):
        assert torch.allclose(getattr(placed, key), getattr(shaped, key), atol=2e-4), key
    assert torch.allclose(placed.azimuth_std, shaped.azimuth_std, rtol=0.01)


def test_grating_lobes_of_placed_antennas_are_flagged():
    wide = [(0, 3 * i * HALF, 0) for i in range(4)]
    assert Receiver()(simulate(replace(SMALL, antenna_positions=wide))[0]).angle_aliased


def test_the_bound_with_group_gains_is_that_of_the_full_jacobian():
    geometry = replace(SMALL, num_subcarriers=8, **ARRAYS["pairs"]).geometry
    axes, generator = Axes.of(geometry), torch.Generator().manual_seed(0)
    values = torch.randn(2, 8, dtype=torch.float64, generator=generator)

    def parts(values):
        return values[None, :, :4], torch.view_as_complex(
            values[None, :, 4:].unflatten(2, (2, 2)).contiguous()
        )

    def channel(values):
        frequency, gains = parts(values)
        return torch.view_as_real(
            synthesize(axes, torch.ones(1, 2), frequency, torch.complex128, gains)
        ).flatten()

    jacobian = torch.autograd.functional.jacobian(channel, values, vectorize=True).flatten(1)
    expected = (2 * jacobian.T @ jacobian).inverse().diagonal().view(2, 8)[:, :4]
    frequency, gains = parts(values)
    one = torch.ones(1, 2, dtype=torch.complex128)
    information = path_information(axes, one, frequency, torch.ones(1, 8, 6), torch.ones(1, 16), gains)
    assert torch.allclose(
        invert_information(information)[0].diagonal().view(2, 6)[:, 2:], expected, rtol=1e-6
    )


def test_a_ring_is_calibrated_from_its_frames():
    radio = replace(SMALL, **ARRAYS["ring"], num_paths=2, antenna_phase_error=3, radio_seed=1)
    frames, truth = simulate(radio, seed=1)
    estimate = Receiver()(calibrate(simulate(radio, 4)[0]).apply(frames))
    assert (estimate.azimuth[:, :2] - truth.azimuth).abs().max() < 0.02


def test_a_path_beside_an_interferer_keeps_its_lobe_and_the_variance_says_what_is_unseen():
    scenario = Scenario(256, 14, 240e3, array_shape=(4, 1), pilot_spacing=4, snr_db=20, interferer_db=0)
    frames, truth = simulate(scenario, 2, seed=3000)
    estimate = Receiver()(frames)
    error = (estimate.channel - truth.channel).abs().square().mean((1, 2, 3))
    assert (error < 10**-2.5).all()
    assert (error < 10 * estimate.channel_variance.mean((1, 2))).all()


def test_the_published_schedule_says_that_it_needs_a_uniform_array():
    with pytest.raises(InputError, match="uniform array"):
        Receiver("jed-vb-paper")(simulate(replace(SMALL, **ARRAYS["ring"]))[0])
