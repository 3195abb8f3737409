"""A path's phase steps, its gain and that gain's precision. A step length of 1 is the exact update."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vb.inference.factors.phase_step import refit_phase_step
from unfolded_vb.inference.model import expectations, von_mises
from unfolded_vb.inference.model.expectations import ALL
from unfolded_vb.inference.model.gamma import Gamma, gamma_factor
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Beams, Posterior
from unfolded_vb.inference.model.von_mises import ModeSearch
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER, HORIZONTAL, VERTICAL


def update_frequency(
    q: Posterior,
    obs: Observation,
    axis: int,
    residual: Tensor,
    rows: slice,
    search: ModeSearch = "fft",
    step: Tensor | float = 1.0,
) -> Posterior:
    """q(θ_ℓ), q(φ_ℓ), q(ω_ℓ) or q(ψ_ℓ) of the paths `rows`, on a uniform array.

    `residual` is the beam residual for delay and Doppler, and the antenna residual for the two angles.
    """
    paths, width = q.paths, obs.allocation.geometry.panel[0]
    indices = (
        obs.axes.subcarrier,
        obs.axes.time,
        obs.axes.array.indices[0, :width],
        obs.axes.array.indices[1, ::width],
    )
    other = (DOPPLER, DELAY, VERTICAL, HORIZONTAL)[axis]
    along_other = von_mises.moments(
        paths.frequency[:, rows, other], paths.variance[:, rows, other], indices[other]
    )
    residual = residual.unflatten(2, (-1, width)) if axis in (HORIZONTAL, VERTICAL) else residual
    terms = along_other.conj().to(residual.dtype)[:, :, None] @ (
        residual.mT if axis in (DELAY, VERTICAL) else residual
    )
    eta = (2 * q.noise_precision[:, None] * paths.gain[:, rows].conj())[..., None] * terms[:, :, 0]
    mean, variance = refit_phase_step(
        eta, indices[axis], paths.frequency[:, rows, axis], obs, axis, search, step
    )
    paths = replace(
        paths,
        frequency=_put(paths.frequency, rows, paths.frequency[:, rows].select_scatter(mean, -1, axis)),
        variance=_put(paths.variance, rows, paths.variance[:, rows].select_scatter(variance, -1, axis)),
    )
    return replace(q, paths=paths)


def steer(q: Posterior, obs: Observation, rows: slice) -> Posterior:
    """Point the beams of `rows` where their angles now say. It follows the updates of ω and ψ."""
    own = Beams.of(q.paths.map(lambda x: x[:, rows]), obs, q.factors.aperture)
    return replace(q, beams=q.beams.map(lambda whole, part: _put(whole, rows, part), own))


def retune(q: Posterior, obs: Observation, rows: slice) -> Posterior:
    """Bring the waveforms of `rows` up to date. It follows the updates of θ and φ."""
    beams, mean, variance = q.beams, q.paths.frequency[:, rows], q.paths.variance[:, rows]
    g, u = (
        von_mises.moments(mean[..., x], variance[..., x], obs.axes[x]).to(obs.dtype) for x in (DELAY, DOPPLER)
    )
    new = {"delay": g, "doppler": u, "waveform": g[..., None] * u[:, :, None]}
    return replace(
        q, beams=replace(beams, **{key: _put(getattr(beams, key), rows, x) for key, x in new.items()})
    )


def update_gains(q: Posterior, obs: Observation, rows: slice = ALL, step: Tensor | float = 1.0) -> Posterior:
    """q(α_ℓ) = CN(τ γ̂ t, τ), τ = 1/(γ̂S + β̂). Several rows go at once to the fixed point of that update."""
    precision, drive = expectations.gain_system(q, obs, expectations.overlap(q, rows), rows)
    old = q.paths.gain[:, rows]
    return with_gains(q, obs, old + step * (solve_gains(precision, drive) - old), precision, rows)


def solve_gains(precision: Tensor, drive: Tensor) -> Tensor:
    return torch.linalg.solve_ex(precision, drive).result


def with_gains(
    q: Posterior, obs: Observation, gain: Tensor, precision: Tensor, rows: slice = ALL
) -> Posterior:
    """Set the means of q(α), and its variances from the diagonal of `precision`."""
    paths = q.paths
    variance = paths.active[:, rows] * obs.num_groups / precision.diagonal(dim1=1, dim2=2).real
    paths = replace(
        paths, gain=_put(paths.gain, rows, gain), gain_variance=_put(paths.gain_variance, rows, variance)
    )
    return replace(q, paths=paths)


def update_gain_precisions(q: Posterior, obs: Observation, prior: Gamma, rows: slice = ALL) -> Posterior:
    """q(β_ℓ) = Gamma(a + G, b + G ⟨|α_ℓ|²⟩), for G groups of antennas."""
    groups = obs.num_groups
    precision = (
        (prior.shape + groups) / (prior.rate + groups * q.paths.power[:, rows]) * q.paths.active[:, rows]
    )
    return replace(q, paths=replace(q.paths, gain_precision=_put(q.paths.gain_precision, rows, precision)))


def _put(whole: Tensor, rows: slice, part: Tensor) -> Tensor:
    if rows == ALL:
        return part.to(whole.dtype)
    start, stop, _ = rows.indices(whole.shape[1])
    return torch.cat([whole[:, :start], part.to(whole.dtype), whole[:, stop:]], 1)


def divergence(q: Posterior, obs: Observation, prior: Gamma) -> Tensor:
    """[frame]: of all the active paths' factors from their priors."""
    paths = q.paths
    precision = torch.where(paths.active, paths.gain_precision, 1.0)
    variance = torch.where(paths.active, paths.gain_variance, 1.0)
    log_beta, beta_cost = gamma_factor(prior.shape + obs.num_groups, precision, prior)
    gain_cost = obs.num_groups * (precision * paths.power - log_beta - variance.log() - 1)
    return ((gain_cost + beta_cost + von_mises.total_divergence(paths.variance)) * paths.active).sum(1)
