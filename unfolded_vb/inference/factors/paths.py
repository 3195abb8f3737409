"""A path's phase steps, its gain and that gain's precision. A step length of 1 is the exact update."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vb.inference.factors.phase_step import refit_phase_step
from unfolded_vb.inference.model import expectations, von_mises
from unfolded_vb.inference.model.expectations import ALL
from unfolded_vb.inference.model.gamma import Gamma, gamma_factor
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.model.von_mises import ModeSearch
from unfolded_vb.ofdm.steering import array_response


def update_frequency(
    q: Posterior,
    obs: Observation,
    axis: int,
    residual: Tensor,
    rows: slice,
    search: ModeSearch = "fft",
    step: Tensor | float = 1.0,
) -> Posterior:
    """q(θ_ℓ), q(φ_ℓ), q(ω_ℓ) or q(ψ_ℓ) of the paths `rows`."""
    paths, beams = q.paths, q.beams
    eta = expectations.evidence(q, axis, residual, rows)
    mean, variance = refit_phase_step(
        eta, obs.axes[axis], paths.frequency[:, rows, axis], obs, axis, search, step
    )
    paths = replace(
        paths,
        frequency=_put(paths.frequency, rows, paths.frequency[:, rows].select_scatter(mean, -1, axis)),
        variance=_put(paths.variance, rows, paths.variance[:, rows].select_scatter(variance, -1, axis)),
    )
    name = ("delay", "doppler", "across", "up")[axis]
    vectors = _put(getattr(beams, name), rows, von_mises.moments(mean, variance, obs.axes[axis]))
    return replace(q, paths=paths, beams=replace(beams, **{name: vectors}))


def steer(q: Posterior, obs: Observation, rows: slice) -> Posterior:
    """Point the beams of `rows` where their angles now say. It follows the updates of ω and ψ."""
    beams, aperture = q.beams, q.factors.aperture
    array = array_response(beams.across[:, rows], beams.up[:, rows]) * obs.antennas[:, None]
    output = _put(beams.output, rows, obs.beamform(aperture.beam(array)))
    array = _put(beams.array, rows, array)
    return replace(q, beams=replace(beams, array=array, loaded=aperture.load(array), output=output))


def retune(q: Posterior, rows: slice) -> Posterior:
    """Bring the waveforms of `rows` up to date. It follows the updates of θ and φ."""
    beams = q.beams
    waveform = beams.delay[:, rows, :, None] * beams.doppler[:, rows, None]
    return replace(q, beams=replace(beams, waveform=_put(beams.waveform, rows, waveform)))


def update_gains(q: Posterior, obs: Observation, rows: slice = ALL, step: Tensor | float = 1.0) -> Posterior:
    """q(α_ℓ) = CN(τ γ̂ t, τ), τ = 1/(γ̂S + β̂). Several rows go at once to the fixed point of that update."""
    precision, drive = expectations.gain_system(q, obs, expectations.overlap(q, rows), rows)
    old = q.paths.gain[:, rows]
    return with_gains(q, old + step * (solve_gains(precision, drive) - old), precision, rows)


def solve_gains(precision: Tensor, drive: Tensor) -> Tensor:
    return torch.linalg.solve_ex(precision, drive).result


def with_gains(q: Posterior, gain: Tensor, precision: Tensor, rows: slice = ALL) -> Posterior:
    """Set the means of q(α), and its variances from the diagonal of `precision`."""
    paths = q.paths
    variance = paths.active[:, rows] / precision.diagonal(dim1=1, dim2=2).real
    paths = replace(
        paths, gain=_put(paths.gain, rows, gain), gain_variance=_put(paths.gain_variance, rows, variance)
    )
    return replace(q, paths=paths)


def update_gain_precisions(q: Posterior, prior: Gamma, rows: slice = ALL) -> Posterior:
    """q(β_ℓ) = Gamma(a + 1, b + ⟨|α_ℓ|²⟩)."""
    precision = (prior.shape + 1) / (prior.rate + q.paths.power[:, rows]) * q.paths.active[:, rows]
    return replace(q, paths=replace(q.paths, gain_precision=_put(q.paths.gain_precision, rows, precision)))


def _put(whole: Tensor, rows: slice, part: Tensor) -> Tensor:
    start, stop, _ = rows.indices(whole.shape[1])
    return torch.cat([whole[:, :start], part.to(whole.dtype), whole[:, stop:]], 1)


def divergence(q: Posterior, prior: Gamma) -> Tensor:
    """[frame]: of all the active paths' factors from their priors."""
    paths = q.paths
    precision = torch.where(paths.active, paths.gain_precision, 1.0)
    variance = torch.where(paths.active, paths.gain_variance, 1.0)
    log_beta, beta_cost = gamma_factor(prior.shape + 1, precision, prior)
    gain_cost = precision * paths.power - log_beta - variance.log() - 1
    return ((gain_cost + beta_cost + von_mises.total_divergence(paths.variance)) * paths.active).sum(1)
