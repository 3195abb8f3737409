import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from unfolded_vb.inference.model import von_mises
from unfolded_vb.ofdm.tensors import phasor, wrap


def variance_of(kappa):
    return torch.tensor([-2 * np.log(special.ive(1, kappa) / special.ive(0, kappa))])


@pytest.mark.parametrize("kappa", [1e-5, 0.1, 1, 10, 900, 1100, 1e7])
def test_concentration_and_divergence_match_scipy(kappa):
    variance = variance_of(kappa)
    assert float(von_mises.concentration(variance)) == pytest.approx(kappa, rel=1e-5)
    expected = np.log(2 * np.pi) - stats.vonmises(kappa).entropy()
    assert float(von_mises.divergence(variance)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("kappa", [30, 1e3, 1e6])
def test_moments_are_bessel_ratios(kappa):
    m = torch.arange(4, dtype=torch.float64)
    expected = special.ive(m.numpy(), kappa) / special.ive(0, kappa) * np.exp(0.7j * m.numpy())
    found = von_mises.moments(torch.tensor([0.7], dtype=torch.float64), variance_of(kappa), m)[0]
    np.testing.assert_allclose(found, expected, atol=1 / kappa**2 + 1e-12)


@given(st.floats(-3, 3), st.integers(2, 40), st.floats(0, 8), st.integers(0, 1000))
def test_the_mixture_search_and_the_fft_find_the_same_mode(theta, size, log_scale, seed):
    index = torch.arange(size, dtype=torch.float64)
    noise = torch.randn(size, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))
    eta, start = 10**log_scale * (phasor(theta * index) + 0.3 * noise)[None], index[:1]
    (one, one_variance), (other, other_variance) = (
        von_mises.fit(eta, index, start, search) for search in ("fft", "mixture")
    )
    assert abs(wrap(one - other)) < 1e-6
    assert float(one_variance) == pytest.approx(float(other_variance), rel=1e-5)


@pytest.mark.parametrize("scale", [0, 1e-6, 1, 1e6, 1e14])
def test_gradients_are_finite_from_a_flat_factor_to_a_sharp_one(scale):
    index = torch.arange(6, dtype=torch.float64)
    eta = (scale * phasor(0.4 * index))[None].requires_grad_()
    mean, variance = von_mises.fit(eta, index, index[:1])
    (von_mises.moments(mean, variance, index).real.sum() + von_mises.divergence(variance).sum()).backward()
    assert eta.grad.isfinite().all()
