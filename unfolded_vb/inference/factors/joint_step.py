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
from unfolded_vb.inference.model.posterior import Beams, Posterior, on_frames
from unfolded_vb.inference.model.quadratic import Quadratic
from unfolded_vb.inference.model.sweep import Steps, Sweep
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER

# The Levenberg–Marquardt weight: its start, its range, and its change after a good and a bad step.
CAUTION, MIN_CAUTION, MAX_CAUTION, RELAX, TIGHTEN = 1e-4, 1e-9, 1.0, 0.1, 30.0
RETRIES = 3
# The quadratic model of a main lobe holds to about this share of a resolution cell.
MAX_MOVE = 0.4


def update_offsets_and_paths(q: Posterior, obs: Observation, sweep: Sweep) -> Posterior:
    """The joint step would undo a stretched offset, so the offsets' stretch comes after it."""
    q = update_offset(update_offset(q, obs, DELAY), obs, DOPPLER)
    moved = update_paths_jointly(q, obs, sweep.steps, sweep.gain_prior)
    if not sweep.steps.stretched:
        return moved
    return stretch_offsets(moved, sweep.start, obs, sweep.steps, common_turn(q, obs))


def update_paths_jointly(q: Posterior, obs: Observation, steps: Steps, prior: Gamma) -> Posterior:
    """All von Mises factors at once, then all gains, then their precisions.

    Each variance is Heuristic 2's −1/f″. The means take one Newton step on their slopes f′ together, through
    the Gram matrix that couples them, so close paths do not zigzag. A step that would lower the ELBO is tried
    again with more caution, and in the end left out.
    """
    return update_gain_precisions(_step(q, obs, Quadratic.about(q, obs), steps, RETRIES), obs, prior)


def _step(q: Posterior, obs: Observation, model: Quadratic, steps: Steps, retries: int) -> Posterior:
    caution, reach = q.caution, MAX_MOVE * obs.cell[:, None]
    for remaining in reversed(range(RETRIES + 1)):
        move, isolation = model.newton_step(caution)
        if not remaining or not (far := (move.abs() > reach).flatten(1).any(1)).any():
            break
        caution = torch.where(far, _tightened(caution), caution)
    # Steps of different lengths would break the balance between paths that overlap: those keep the exact one.
    stretch = (steps.frequency - 1) * isolation * move
    move = (move + stretch).clamp(-reach, reach)
    paths = replace(q.paths, frequency=q.paths.frequency + move, variance=model.variance)
    if paths.signature.shape[2] > 1:
        paths = paths.with_group_gains(model.group_gains(q.paths, move), obs)
    relaxed = (caution * RELAX).clamp_min(MIN_CAUTION)
    moved = replace(q, paths=paths, beams=Beams.of(paths, obs, q.factors.aperture), caution=relaxed)
    precision, drive = expectations.gain_system(moved, obs, expectations.overlap(moved))
    gain = solve_gains(precision, drive)

    with torch.no_grad():
        before, after = _divergence(torch.stack([q.paths.variance, paths.variance]) * paths.active[..., None])
        won = (gain.conj() * drive).real.sum(1) - model.value + before - after
        # A stretched step overshoots on purpose, at a cost that the quadratic model predicts.
        overshoot = (model.stiffness * stretch.square()).sum((1, 2))
        worse = ~(won + overshoot >= -4 * q.noise_precision * expectations.rounding_error(q, obs))

    def retry(_: Posterior, obs: Observation) -> Posterior:
        cautious = replace(q, caution=_tightened(caution))[worse]
        if retries == 0:
            return update_gains(cautious, obs)
        return _step(cautious, obs, model[worse], steps[worse], retries - 1)

    gain = gain + (steps.gain - 1) * isolation.amin(2) * model.gain_step.mean(1)
    return on_frames(worse, retry, with_gains(moved, obs, gain, precision), obs)


def _tightened(caution: Tensor) -> Tensor:
    return (caution * TIGHTEN).clamp(CAUTION, MAX_CAUTION)


def _divergence(variance: Tensor) -> Tensor:
    return von_mises.total_divergence(variance.flatten(2))
