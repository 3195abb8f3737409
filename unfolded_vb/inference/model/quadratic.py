"""The ELBO to second order in all paths' phase steps, with their gains following: Gauss–Newton's model."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_vb.inference.model import expectations, von_mises
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Paths, Posterior
from unfolded_vb.ofdm.steering import path_gram
from unfolded_vb.ofdm.tensors import Batched, abs2

# Away from its mode f may be flat; −f″ then counts as at least this share of what it will be at the mode.
MIN_CURVATURE = 0.25


@dataclass(frozen=True)
class Quadratic(Batched):
    """A `step` axis holds every path's phase step along one of the `shown` axes after another."""

    value: Tensor  # [frame]: the terms of the ELBO that hold the gains' means
    slope: Tensor  # [frame, step]
    hessian: Tensor  # [frame, step, step]
    stiffness: Tensor  # [frame, path, 4]: the curvature of each phase step with all else fixed
    variance: Tensor  # [frame, path, 4]: Heuristic 2's −1/f″
    gain_step: Tensor  # [frame, group, path]: the best change of α̂ in each group, if no path moves
    gain_slope: Tensor  # [frame, group, path, step]: what a move takes off it
    shown: tuple[int, ...]

    @classmethod
    def about(cls, q: Posterior, obs: Observation) -> "Quadratic":
        paths, beams, axes, gamma = q.paths, q.beams, obs.axes, q.noise_precision[:, None]
        gathered, in_beam = expectations.gathered(q, obs), expectations.beam_residual(q)
        on_array = expectations.antenna_residual(q, obs, gathered, expectations.overlap(q))
        steering = beams.delay, beams.doppler, beams.array
        in_beam = in_beam.mul_(beams.conjugate)
        over_time = in_beam @ in_beam.new_ones(in_beam.shape[3])
        heard = torch.cat([over_time, in_beam.sum(2), on_array * beams.array.conj()], 2) * gamma[..., None]
        eta = 2 * paths.gain.conj()[..., None] * heard
        slope, curvature = axes.gradient(paths.frequency, eta.imag), eta.real @ axes.squares.T
        pull, prior = _gain_pull(q, obs, axes.split(heard)[2])
        drive = gamma * torch.linalg.vecdot(beams.array, gathered) + pull.sum(1)

        count, weights = paths.gain.shape[1], q.factors.aperture.weights(obs)
        gram = path_gram(
            axes,
            paths.frequency,
            steering,
            q.weight,
            weights * gamma.view(-1, *[1] * (weights.ndim - 1)),
            obs.shown,
        )
        free = paths.active[..., None] & obs.spanned[:, None]
        factor = (1j * paths.gain[..., None] * free)[..., obs.shown].mT.flatten(1)
        active = paths.active[:, None, :, None]
        own = gram[..., :count, :count] * (active & active.mT)
        cross = gram[..., :count, count:] * factor[:, None, None] * active
        # The steering vectors' means are shorter than they, and a gain's own energy is that of the latter.
        shrunk = (paths.variance * obs.spread[:, None]).sum(2).clamp_max(10).expm1()[:, None] + 1e-12
        own = own + (prior + own.diagonal(dim1=2, dim2=3).real * shrunk + 1e-100).diag_embed()
        solved = torch.linalg.solve_ex(
            own, torch.cat([cross, _uncoupled(q, obs, pull, prior)[..., None]], 3)
        ).result
        taken = 2 * (cross.flatten(1, 2).mH @ solved.flatten(1, 2)).real
        alone = 2 * (gram[..., count:, count:].sum(1) * (factor.conj()[..., None] * factor[:, None])).real
        stiffness = _by_path(alone.diagonal(dim1=1, dim2=2), obs.shown, count)
        return cls(
            (paths.gain.conj() * drive).real.sum(1),
            (slope * free)[..., obs.shown].mT.flatten(1) - taken[..., -1],
            alone - taken[..., :-1],
            stiffness,
            von_mises.variance_from(torch.maximum(curvature, MIN_CURVATURE * stiffness)) * free,
            solved[..., -1],
            solved[..., :-1],
            obs.shown,
        )

    def newton_step(self, caution: Tensor) -> tuple[Tensor, Tensor]:
        """The move [frame, path, 4] under Levenberg–Marquardt's weight, the `caution` [frame].

        Also how independent each phase step is of all others, from 0 to 1.
        """
        count, stiffness = self.stiffness.shape[1], self.stiffness[..., self.shown].mT.flatten(1)
        ridge = caution[:, None] * stiffness + 1 / von_mises.MAX_VARIANCE
        covariance = torch.cholesky_inverse(_root(self.hessian + ridge.diag_embed()))
        move, inflation = (
            (covariance @ self.slope[..., None])[..., 0],
            covariance.diagonal(dim1=1, dim2=2) * stiffness,
        )
        return _by_path(move, self.shown, count), 1 / _by_path(inflation, self.shown, count).clamp_min(1)

    def group_gains(self, paths: Paths, move: Tensor) -> Tensor:
        """The gains [frame, path, group] that go with a `move`."""
        along = move[..., self.shown].mT.flatten(1).to(self.gain_slope.dtype)
        change = self.gain_step - (self.gain_slope @ along[:, None, :, None])[..., 0]
        return paths.signature * (paths.gain[..., None] + change.mT)


def _gain_pull(q: Posterior, obs: Observation, on_array: Tensor) -> tuple[Tensor, Tensor]:
    """The ELBO's slope [frame, group, path] in each group's α̂*, and the precision of its prior."""
    paths, members = q.paths, obs.axes.array.members
    size = abs2(paths.signature).mT
    energy = (
        q.factors.aperture.diagonal(obs) @ members.T * (q.noise_precision * q.weight.sum((1, 2)))[:, None]
    )
    prior = size * paths.gain_precision[:, None]
    pull = members.to(on_array.dtype) @ on_array.mT - (size * energy[..., None] + prior) * paths.gain[:, None]
    return pull * paths.active[:, None], prior


def _uncoupled(q: Posterior, obs: Observation, pull: Tensor, prior: Tensor) -> Tensor:
    """Each group is solved alone. Where the noise couples them, this is the `pull` that makes up for it."""
    if pull.shape[1] == 1 or not q.factors.aperture.coupled:
        return pull
    parts = q.beams.array[:, :, None].to(pull.dtype) * obs.axes.array.members
    energy = (q.noise_precision * q.weight.sum((1, 2)))[:, None, None, None]
    precision = energy * (parts.conj() @ q.factors.aperture.load(parts).mT) + (prior.mT + 1e-100).diag_embed()
    return (torch.linalg.solve_ex(precision, pull.mT).result * precision.diagonal(dim1=2, dim2=3)).mT


def _root(matrix: Tensor) -> Tensor:
    """Cholesky's factor, or one that allows no move where rounding has left the `matrix` indefinite."""
    root, failed = torch.linalg.cholesky_ex(matrix)
    if not failed.any():
        return root
    rigid = 1e100 * torch.eye(matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
    return torch.linalg.cholesky(torch.where(failed[:, None, None] > 0, rigid, matrix))


def _by_path(steps: Tensor, shown: tuple[int, ...], count: int) -> Tensor:
    """[frame, step] as [frame, path, 4], with zeros along the other axes."""
    total = steps.new_zeros(len(steps), count, 4)
    total[..., shown] = steps.reshape(len(steps), len(shown), count).mT
    return total
