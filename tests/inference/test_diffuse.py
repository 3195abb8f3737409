"""The diffuse term against dense matrices."""

import pytest
import torch

from unfolded_vb import Receiver, Scenario, simulate
from unfolded_vb.inference.diffuse.centre import prior_about
from unfolded_vb.inference.diffuse.filter import Measurements
from unfolded_vb.inference.diffuse.term import Term, axes_for
from unfolded_vb.inference.model.band import Band
from unfolded_vb.ofdm.tensors import abs2, diagonalised

M, N, K = 3, 10, 4


def random(*shape):
    return torch.randn(*shape, dtype=torch.complex128)


def setting(product):
    """Measurements with coloured noise, and the prior covariance and the precision as dense matrices."""
    torch.manual_seed(0)
    scenario = Scenario(N, K, 30e3, 5e-6, array_shape=(M, 1), pilot_spacing=1)
    obs = Receiver().observe(simulate(scenario, dtype=torch.complex128)[0]).whole
    axes, centre = axes_for(obs), torch.tensor([[[-0.3, 0.1, 0.7, 0.0]]], dtype=torch.float64)
    prior = prior_about(
        centre, obs.unit.new_tensor([[2.0]]), axes, obs.allocation.geometry, obs.allocation.priors
    )
    weight = (
        5 * torch.rand(N, 1).double() * torch.rand(K).double() if product else 5 * torch.rand(N, K).double()
    )
    root = random(M, M)
    seen = Measurements(weight[None, None], random(1, 1, M, N, K), (root.mH @ root)[None, None])
    factors = []
    for axis, spectrum in zip(axes, prior.spectra, strict=True):
        waves = spectrum.steering[0, 0, :, None] * (axis.basis @ axis.atoms.to(torch.complex128))
        factors.append(((waves * spectrum.powers[0, 0]) @ waves.mH).contiguous())
    covariance = 2 * torch.kron(torch.kron(factors[0], factors[1]), factors[2])
    antennas = torch.kron(seen.antennas[0, 0].contiguous(), torch.eye(N * K))
    return prior, seen, obs, covariance, antennas, antennas * weight.flatten().repeat(M)


@pytest.mark.parametrize("product", [True, False])
def test_the_mean_is_the_lmmse_estimate(product):
    prior, seen, obs, covariance, antennas, precision = setting(product)
    exact = covariance @ torch.linalg.solve(
        torch.eye(M * N * K) + precision @ covariance, antennas @ seen.drive.flatten()
    )
    term = Term.fit(prior, seen, 0 * seen.drive, obs, 14)
    assert (term.mean.flatten() - exact).norm() < 1e-3 * exact.norm()


def test_variance_and_evidence_are_exact_where_the_precision_is_a_product():
    prior, seen, obs, covariance, antennas, precision = setting(True)
    term, inner = Term.fit(prior, seen, seen.drive, obs, 0), torch.eye(M * N * K) + precision @ covariance
    posterior, drive = covariance @ torch.linalg.inv(inner), antennas @ seen.drive.flatten()
    variance = abs2(term.filter.modes[0].vectors[0, 0]) @ term.filter.variance()[0, 0].flatten(1)
    assert torch.allclose(variance.flatten(), posterior.diagonal().real, rtol=1e-3)
    evidence = (drive.conj() @ posterior @ drive).real - torch.linalg.slogdet(inner).logabsdet
    assert float(term.gained - term.cost) == pytest.approx(float(evidence), abs=0.01)


def test_eigenvectors_have_the_gradient_of_a_matrix_function():
    torch.manual_seed(1)

    def inverse(root):
        values, vectors = diagonalised(root @ root.mH)
        return (vectors / (1 + values)) @ vectors.mH

    assert torch.autograd.gradcheck(inverse, random(4, 4).requires_grad_(), atol=1e-4)


def test_hops_are_laid_on_top_of_one_another_and_come_back():
    row, second = torch.arange(40)[:, None], torch.arange(6) >= 3
    used = torch.where(second, row < 8, row >= 32)
    band, grid = Band.of(used, used), torch.rand(2, 40, 6) * used
    assert (band.firsts, band.width) == ((32, 0), 8)
    assert torch.equal(band.paste(band.cut(grid)), grid)
    assert len(Band.of(used, used & ~second).firsts) == 1
