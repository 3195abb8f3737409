import pytest
import torch

from unfolded_vb.simulation.scenario import Scenario
from unfolded_vb.simulation.simulator import simulate

pytest.importorskip("sionna.phy")

from benchmarks.common.cdl_frames import CdlChannel
from benchmarks.common.sionna_chains import lmmse, ls_linear, ls_to_llr
from unfolded_vb.interop.sionna_layout import SionnaLayout

SMALL = Scenario(num_subcarriers=32, num_symbols=4, pilot_spacing=4, array_shape=(3, 2), snr_db=30)


def power(x):
    return float(x.abs().square().mean())


def test_least_squares_chains_recover_frames_that_have_pilots_of_their_own():
    frames, truth = simulate(SMALL, 3)
    channel, _ = ls_linear(frames, 1e-3)()
    pilots = frames.pilot_mask
    torch.testing.assert_close(channel[pilots], frames.y[pilots] / frames.pilots[pilots][:, None])
    assert torch.equal(ls_to_llr(frames, 1e-3)()[1] > 0, truth.bits)


def test_cdl_frames_have_the_stated_snr():
    frames, channel = CdlChannel(scenario=SMALL).frames(10, 64)
    noise = (frames.y - frames.pilots[..., None] * channel)[frames.pilot_mask]
    assert power(channel[0]) == pytest.approx(1, rel=1e-4)
    assert power(noise) == pytest.approx(0.1, rel=0.05)


def test_covariances_are_those_of_the_frames_and_help_the_lmmse_estimator():
    link = CdlChannel("C", 300e-9, 300.0, SMALL)
    covariances = link.covariances()
    frames, channel = link.frames(0, 400)
    h = SionnaLayout.of(frames).sionna_grid(channel)[:, 0].to(torch.complex128)
    for axis, covariance in zip((2, 3, 1), covariances, strict=True):
        rows = h.movedim(axis, 0).flatten(1)
        torch.testing.assert_close(covariance, rows @ rows.mH / rows.shape[1], atol=0.08, rtol=0)
    frames, channel = frames[:16], channel[:16]
    plain, spatial = (power(lmmse(frames, 1.0, covariances, o)()[0] - channel) for o in ("t-f", "t-f-s"))
    assert spatial < plain < power(ls_linear(frames, 1.0)()[0] - channel) / 3
