"""All paths in one step. It uses the same η as Algorithm 1's single updates, and has their fixed points."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vb.inference.factors.offsets import common_turn, stretch_offsets, update_offset
from unfolded_vb.inference.factors.paths import (
    solve_gains,
    update_gain_precisions,
    update_gains,
    with_gains,
)
from unfolded_vb.inference.model import expectations, von_mises
from unfolded_vb.inference.model.gamma import Gamma
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Beams, Paths, Posterior, on_frames
from unfolded_vb.inference.model.sweep import Steps, Sweep
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER
from unfolded_vb.ofdm.steering import array_response, free_parameters, invert_information, path_information
from unfolded_vb.ofdm.tensors import phasor

# The Levenberg–Marquardt weight: its start, its range, and its change after a good and a bad step.
CAUTION, MIN_CAUTION, MAX_CAUTION, RELAX, TIGHTEN = 1e-4, 1e-9, 1.0, 0.1, 30.0
RETRIES = 3
# The quadratic model of a main lobe holds to about this share of a resolution cell.
MAX_MOVE = 0.4
# Away from its mode f may be flat; −f″ then counts as at least this share of what it will be at the mode.
MIN_CURVATURE = 0.25


def update_offsets_and_paths(q: Posterior, obs: Observation, sweep: Sweep) -> Posterior:
    """The joint step would undo a stretched offset, so the offsets' stretch comes after it."""
    q = update_offset(update_offset(q, obs, DELAY), obs, DOPPLER)
    moved = update_paths_jointly(q, obs, sweep.steps, sweep.gain_prior)
    return stretch_offsets(moved, sweep.start, obs, sweep.steps, common_turn(q, obs))


def update_paths_jointly(
    q: Posterior, obs: Observation, steps: Steps, prior: Gamma, retries: int = RETRIES
) -> Posterior:
    """All von Mises factors at once, then all gains, then their precisions.

    Each variance is Heuristic 2's −1/f″. The means take one Newton step on their slopes f′ together, through
    the Gram matrix that couples them, so close paths do not zigzag. A step that would lower the ELBO is tried
    again with more caution, and in the end left out.
    """
    overlap = expectations.overlap(q)
    precision, drive = expectations.gain_system(q, obs, overlap)
    phasors = phasor(q.paths.frequency @ obs.axes.table)
    slope, curvature = _derivatives(q, obs, overlap, phasors)
    gain_slope = 2 * (drive - (precision @ q.paths.gain[..., None])[..., 0])
    slope = torch.cat([torch.view_as_real(gain_slope), slope], -1)
    move, isolation, stiffness = _newton_step(q, obs, slope, phasors)

    # Steps of different lengths would break the balance between paths that overlap: those keep the exact one.
    stretch = (steps.frequency - 1) * isolation[..., 2:] * move
    reach = MAX_MOVE * obs.cell[:, None]
    free = q.paths.active[..., None] & obs.spanned[:, None]
    paths = replace(
        q.paths,
        frequency=q.paths.frequency + (move + stretch).clamp(-reach, reach) * free,
        variance=von_mises.variance_from(torch.maximum(curvature, MIN_CURVATURE * stiffness)) * free,
    )
    moved = replace(
        q,
        paths=paths,
        beams=Beams.of(paths, obs, q.factors.aperture),
        caution=(q.caution * RELAX).clamp_min(MIN_CAUTION),
    )
    new_precision, new_drive = expectations.gain_system(moved, obs, expectations.overlap(moved))
    gain = solve_gains(new_precision, new_drive)

    with torch.no_grad():
        before = (q.paths.gain.conj() * (drive + gain_slope / 2)).real.sum(1) - _divergence(q.paths)
        after = (gain.conj() * new_drive).real.sum(1) - _divergence(paths)
        # A stretched step overshoots on purpose, at a cost that the quadratic model predicts.
        overshoot = (stiffness * stretch.square()).sum((1, 2))
        worse = ~(after >= before - overshoot - 4 * q.noise_precision * expectations.rounding_error(q, obs))

    def retry(_: Posterior, obs: Observation) -> Posterior:
        if retries == 0:
            return update_gain_precisions(update_gains(q[worse], obs), prior)
        cautious = replace(q, caution=(q.caution * TIGHTEN).clamp(CAUTION, MAX_CAUTION))
        return update_paths_jointly(cautious[worse], obs, steps[worse], prior, retries - 1)

    gain = gain + (steps.gain - 1) * isolation[..., 0] * (solve_gains(precision, drive) - q.paths.gain)
    return on_frames(worse, retry, update_gain_precisions(with_gains(moved, gain, precision), prior), obs)


def _derivatives(q: Posterior, obs: Observation, overlap: Tensor, phasors: Tensor) -> tuple[Tensor, Tensor]:
    """f′ and −f″ [frame, path, 4] of every factor at its mean μ, where `phasors` are the e^(jmμ)."""
    in_beam = expectations.beam_residual(q)
    on_array = expectations.antenna_residual(q, obs, expectations.gathered(q, obs), overlap)
    residuals = (in_beam, in_beam, on_array, on_array)
    eta = torch.cat([expectations.evidence(q, axis, residual) for axis, residual in enumerate(residuals)], -1)
    return von_mises.derivatives_of(eta * phasors.conj(), obs.axes.table.T)


def _newton_step(
    q: Posterior, obs: Observation, slope: Tensor, phasors: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The Gauss–Newton step for `slope` [frame, path, 6] in gains and phase steps.

    Returns:
        The move [frame, path, 4]; how independent each of the six parameters is of all others, from 0 to 1;
        and the curvature [frame, path, 4] of each phase step alone.
    """
    paths = q.paths
    weight = q.weight.double() * q.noise_precision[:, None, None]
    g, u, across, up = obs.axes.split(phasors)
    hessian = path_information(
        obs.axes, paths.gain, (g, u, array_response(across, up)), weight, q.factors.aperture.weights(obs)
    )
    diagonal = hessian.diagonal(dim1=1, dim2=2).view(slope.shape)
    prior = 2 * paths.gain_precision[..., None].expand(-1, -1, 2)
    ridge = torch.cat([prior, q.caution[:, None, None] * diagonal[..., 2:] + 1 / von_mises.MAX_VARIANCE], -1)
    free = free_parameters(paths.active, obs.spanned)
    covariance = invert_information(
        (hessian + torch.diag_embed(ridge.flatten(1))) * (free[:, :, None] & free[:, None])
    )
    move = (covariance @ slope.flatten(1)[..., None]).view(slope.shape)
    inflation = covariance.diagonal(dim1=1, dim2=2).view(slope.shape) * diagonal
    return move[..., 2:], 1 / inflation.clamp_min(1), diagonal[..., 2:]


def _divergence(paths: Paths) -> Tensor:
    return (von_mises.divergence(paths.variance) * ((paths.variance > 0) & paths.active[..., None])).sum(
        (1, 2)
    )
