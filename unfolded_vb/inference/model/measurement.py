"""The likelihood of the paths' second-order coefficients, to second order, with all else about them free."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.model.significance import SIGNIFICANT_EVIDENCE
from unfolded_vb.inference.model.terms import (
    CURVATURE,
    DRIFT,
    LIKELY,
    LIMIT,
    TAPER,
    TERMS,
    Patterns,
    on_antennas,
)
from unfolded_vb.ofdm.geometry import DOPPLER
from unfolded_vb.ofdm.tensors import apply, cached_property, wrap

# A path's first-order parameters are its log amplitude, its phase and its four phase steps.
FIRST = 6
# For each of those and then each term: the powers of n and t in its pattern, and its row of `on_antennas`.
PATTERNS = (
    (0, 0, 1, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0),
    (0, 0, 0, 1, 0, 0, 1, 2, 3, 1, 1, 0, 0),
    (0, 0, 0, 0, 1, 2, 0, 0, 0, 1, 2, 3, 4),
)
# Levenberg–Marquardt's weight for a first try, and the most that a step may turn a path, in radians rms.
CAUTION, MAX_TURN = 1e-4, 0.5
# So many paths within this share of a Doppler cell of the strongest are taken for the static scene.
SCENE, SAME_DOPPLER = 3, 0.5


@dataclass(frozen=True)
class Measurement:
    """The log-likelihood about the present `terms`. A `pattern` axis holds FIRST and then the terms."""

    terms: Tensor  # [frame, path, term]
    slope: Tensor  # [frame, path, pattern]
    hessian: Tensor  # [frame, path·pattern, path·pattern]
    measured: Tensor  # [frame, path, term]

    @classmethod
    def of(cls, q: Posterior, obs: Observation, wanted: Tensor, doubt: Tensor | None = None) -> "Measurement":
        """Of the terms that are `wanted` [frame, term] and could show, and of those that the paths have.

        `doubt` [frame, path] is a factor on each path's variances.
        """
        paths, scale = q.paths, pad(obs.remembered(Patterns.of).scale, (FIRST, 0), value=1)
        root = (2 * q.noise_precision[:, None] / (1 if doubt is None else doubt)).sqrt()[..., None]
        # A pattern turns the phase, but for the two that change the amplitude.
        turns = torch.tensor([1, *[1j] * (FIRST + TAPER - 1), 1], device=scale.device) * scale
        factor = paths.gain[..., None] * turns * root
        hessian = (factor.conj()[..., None, None] * _gram(q, obs) * factor[:, None, None]).real
        hessian = hessian.flatten(3).flatten(1, 2)
        size = hessian.diagonal(dim1=1, dim2=2).view(factor.shape)[..., FIRST:]
        of_motion = torch.arange(TERMS, device=size.device) < CURVATURE
        possible = paths.active[..., None] & ~(q.remembered(stand_still, obs)[..., None] & of_motion)
        shows = (wanted[:, None] & (size * LIKELY**2 > 1) & possible) | (paths.terms != 0)
        measured = (shows.any(1, keepdim=True) & possible) | (paths.terms != 0)
        heard = _heard(q, obs, measured.flatten(0, 1).any(0).tolist())
        return cls(paths.terms, (factor.conj() * heard).real * root, hessian, measured)

    @cached_property
    def spread(self) -> Tensor:
        """[frame, path, pattern]: the rms of each pattern."""
        size = self.hessian.diagonal(dim1=1, dim2=2).view_as(self.slope)
        return (size / size[..., :1].clamp_min(1e-200)).clamp_min(1e-200).sqrt()

    def newton(self, free: Tensor, caution: float = 1e-9) -> tuple[Tensor, Tensor]:
        """The step [frame, path, pattern] to the posterior's mode, and its covariance like the `hessian`.

        All but the `free` [frame, path, term] coefficients go to zero.
        """
        size, prior = self.hessian.diagonal(dim1=1, dim2=2), pad(free, (FIRST, 0)).flatten(1)
        moves = pad(free, (FIRST, 0), value=True).flatten(1) & (size > 1e-50)
        norm = (size + prior).clamp_min(1e-50).rsqrt() * moves
        outer, kept = norm[:, None] * norm[..., None], moves.any(0).nonzero()[:, 0]
        matrix = self.hessian * outer + (prior * norm.square() + caution + ~moves).diag_embed()
        covariance = torch.zeros_like(matrix)
        covariance[:, kept[:, None], kept] = torch.linalg.inv_ex(matrix[:, kept[:, None], kept]).inverse
        covariance, lost = covariance * outer, pad(self.terms * ~free, (FIRST, 0)).flatten(1)[..., None]
        slope = (self.slope - pad(self.terms, (FIRST, 0))).flatten(1)[..., None] + self.hessian @ lost
        return (covariance @ slope - lost).view_as(self.slope), covariance

    def step(self, free: Tensor, caution: float = CAUTION) -> Tensor:
        """Newton's, as far as it can be trusted."""
        step = self.newton(free, caution)[0]
        step = step * (MAX_TURN / (step * self.spread).abs().amax((1, 2), keepdim=True).clamp_min(MAX_TURN))
        terms = (self.terms + step[..., FIRST:]).clamp(-LIMIT, LIMIT) * free
        return torch.cat([step[..., :FIRST], terms - self.terms], 2)

    @cached_property
    def marginal(self) -> tuple[Tensor, Tensor]:
        """Each coefficient's own information and drive [frame, path, term], whatever the others are."""
        step, covariance = self.newton(self.measured)
        variance = covariance.diagonal(dim1=1, dim2=2).view_as(step)[..., FIRST:]
        variance = variance.where(self.measured & (variance > 0), 1.0).clamp(1e-30, 1)
        return 1 / variance - 1, (self.terms + step[..., FIRST:]).clamp(-LIMIT, LIMIT) / variance

    @cached_property
    def evidence(self) -> Tensor:
        """[frame, term], if each path is as likely to have the term as not."""
        information, drive = self.marginal
        odds = (drive.square() / (1 + information) - information.log1p()) / 2
        return ((softplus(odds) - math.log(2)) * self.measured).sum(1)

    @property
    def admitted(self) -> Tensor:
        """[frame, path, term], for all paths or none. A term stays while it is likelier than not."""
        return (self.evidence > SIGNIFICANT_EVIDENCE * ~self.terms.any(1))[:, None] & self.measured


def stand_still(q: Posterior, obs: Observation) -> Tensor:
    """[frame, path]: those of the static scene. Terms of motion would only let them fit what moves nearby."""
    gap = wrap(q.paths.frequency[..., DOPPLER] - q.paths.strongest[:, DOPPLER, None])
    alike = q.paths.active & (gap.abs() < SAME_DOPPLER * obs.cell[:, DOPPLER, None])
    return alike & (alike.sum(1, keepdim=True) >= SCENE)


def antenna_patterns(q: Posterior, obs: Observation) -> Tensor:
    return on_antennas(q.paths.frequency, obs)


def _gram(q: Posterior, obs: Observation) -> Tensor:
    """[frame, path, pattern, path, pattern], as a product over the three axes like `path_gram`."""
    beams, weight, n, t = q.beams, q.weight.double(), obs.axes.subcarrier, obs.axes.time
    over_time = weight.sum(1) / weight.sum((1, 2))[:, None].clamp_min(1e-30)
    axes = (
        (beams.delay, torch.stack([n**0, n]), weight.sum(2)),
        (beams.doppler, torch.stack([t**0, t, t**2, t**3]), over_time),
        (beams.array, q.remembered(antenna_patterns, obs), q.factors.aperture.weights(obs)),
    )
    grams = []
    for (steering, patterns, weights), picks in zip(axes, PATTERNS, strict=True):
        rows = steering[:, :, None].to(torch.complex128) * patterns
        gram = rows.flatten(1, 2).conj() @ apply(weights, rows).flatten(1, 2).mT
        grams.append(gram.view(*rows.shape[:3], *rows.shape[1:3])[:, :, picks][..., picks])
    return grams[0] * grams[1] * grams[2]


def _heard(q: Posterior, obs: Observation, needed: list[bool]) -> Tensor:
    """[frame, path, pattern]: the residual's product with each path times each pattern that is `needed`.

    The gains are at their best, and so is any parameter whose product is not worked out.
    """
    beams, n, t = q.beams, obs.axes.subcarrier, obs.axes.time
    heard = q.paths.gain.new_zeros(*q.paths.gain.shape, FIRST + TERMS)
    if any(needed[:DRIFT]):
        in_beam = expectations.beam_residual(q).mul_(beams.conjugate)
        rows = [2, 3, *range(FIRST, FIRST + DRIFT)]
        along, over = (x ** x.new_tensor(p)[rows, None] for x, p in zip((n, t), PATTERNS, strict=False))
        heard[..., rows] = ((along.to(obs.dtype) @ in_beam) * over).sum(3)
    for power, rows in enumerate(
        [[4, 5, FIRST + CURVATURE, FIRST + TAPER], [FIRST + DRIFT, FIRST + DRIFT + 1]]
    ):
        if any(needed[row - FIRST] for row in rows[-2:]):
            left = expectations.unexplained(q, obs, beams.waveform * (t**power).to(obs.power.dtype))
            patterns = q.remembered(antenna_patterns, obs)[:, :, [PATTERNS[2][row] for row in rows]]
            heard[..., rows] = ((left * beams.array.conj())[:, :, None] * patterns).sum(3)
    return heard
