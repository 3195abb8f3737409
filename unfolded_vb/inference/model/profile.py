"""Real functions along one axis, such as a filter's phase, with a Gaussian prior learnt from the frame.

    profile = gauge · β + basis · z + w,      z_j ~ N(0, s · spectrum_j)   or   w_i ~ N(0, s)

β is flat: a constant or a slope is a path's gain or phase step just as well, and goes to the paths.
The evidence chooses the variance s and the spectrum, and where there is none for any, s is 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from numpy.polynomial.legendre import legvander
from torch import Tensor

from unfolded_vb.ofdm.steering import invert_information
from unfolded_vb.ofdm.tensors import Batched, cached_property, places, root, some

MAX_BASIS = 64
# A long profile's variance is worked out at about so many points.
VARIANCE_POINTS = 4 * MAX_BASIS
# So many variances are tried, this factor apart, from that of the noise in the profile's mean upwards.
SCALES, SCALE_STEP = 24, 3.5
# The first functions are polynomials, which take the slopes at the ends; cosines alone converge slowly there.
POLYNOMIALS = 3
# Below this evidence, in nats, a profile is left at zero. Noise alone passes it about once in twenty.
LEAST_EVIDENCE = 1.5


@dataclass(frozen=True)
class Family:
    """The priors among which the evidence chooses, for several profiles ("parts") along one axis."""

    gauge: Tensor  # [frame or 1, part, index, direction]; a direction of zeros is left out
    basis: Tensor  # [index, function]
    spectra: Tensor  # [shape, function], each of sum 1. After them comes one more shape, the white one
    log_prior: Tensor  # [part, shape + 1]
    typical: Tensor  # [part]: a profile's log odds fall by 1 for each such step in its rms

    @cached_property
    def design(self) -> Tensor:
        """[frame or 1, part, index, direction and function]."""
        return torch.cat([self.gauge, self.basis.expand(*self.gauge.shape[:2], -1, -1)], 3)

    def gram(self, precision: Tensor) -> Tensor:
        """Of the `design`, under a `precision` [frame, part or 1, index]."""
        rows = _sampled_rows(precision)
        precision, gauge, basis = precision[..., rows, None], self.gauge[:, :, rows], self.basis[rows]
        weighted = (precision * gauge).mT
        along, own = weighted @ basis, (precision * basis).mT @ basis
        below = torch.cat([along.mT, own.expand(*along.shape[:2], -1, -1)], 3)
        return torch.cat([torch.cat([weighted @ gauge, along], 3), below], 2)

    @cached_property
    def has_white(self) -> bool:
        return bool(self.log_prior[:, -1].isfinite().any())


@dataclass(frozen=True)
class Profile(Batched):
    """The posterior of the parts of a `Family`."""

    mean: Tensor  # [frame, part, index], the gauge included
    variance: Tensor
    trend: Tensor  # [frame, part, direction]: β
    trend_variance: Tensor  # what the profile's prior adds to the variance of β
    freedom: Tensor  # [frame, part]: real parameters, in effect
    cost: Tensor  # [frame, part], nats

    @classmethod
    def flat(cls, family: Family, frames: int) -> "Profile":
        _, parts, size, directions = family.gauge.shape
        curve, trend = (family.basis.new_zeros(frames, parts, n) for n in (size, directions))
        return cls(curve, curve, trend, trend, trend[..., 0], trend[..., 0])


@dataclass(frozen=True)
class Regression:
    """A Gaussian likelihood of each value of the profiles, less what the gauge can take of it."""

    family: Family
    precision: Tensor  # [frame, part, index]
    drive: Tensor  # the precision times the measured value
    trend: Tensor  # [frame, part, direction]: the β that has been taken out
    gauge_covariance: Tensor
    gram: Tensor  # of the family's design, under the precision

    @classmethod
    def of(cls, family: Family, precision: Tensor, drive: Tensor) -> "Regression":
        """A `precision` with one part is that of all."""
        gauge, gram = family.gauge, family.gram(precision)
        precision = precision.expand_as(drive)
        covariance = invert_information(gram[..., : gauge.shape[3], : gauge.shape[3]])
        trend = covariance @ (gauge.mT @ drive[..., None])
        return cls(
            family, precision, drive - precision * (gauge @ trend)[..., 0], trend[..., 0], covariance, gram
        )

    def choose(self) -> tuple[Tensor, Tensor, Tensor]:
        """The best shape and variance [frame, part], and their log posterior odds against a flat profile.

        Each function is judged by what it adds to the smoother ones, so the odds are only about right.
        """
        family, total = self.family, self.precision.sum(2, keepdim=True).clamp_min(1e-30)
        scales = SCALE_STEP ** torch.arange(SCALES, dtype=total.dtype, device=total.device)[:, None]

        def odds(prior: Tensor, snr: Tensor, score: Tensor, counts: Tensor | float = 1.0) -> Tensor:
            snr = prior * snr
            return (score * snr / (1 + snr) - counts * snr.log1p()).sum(-1) / 2

        precision, drive, basis, gauge = self.precision, self.drive, family.basis, family.gauge
        along, gram = self.gram[..., gauge.shape[3] :].tensor_split((gauge.shape[3],), 2)
        # The ridge passes over functions that the samples cannot tell from smoother ones.
        ridge = (1e-9 * gram.diagonal(dim1=2, dim2=3) + 1e-30).diag_embed()
        factor = torch.linalg.cholesky_ex(gram - along.mT @ self.gauge_covariance @ along + ridge).L
        new = torch.linalg.solve_triangular(factor, (drive @ basis)[..., None], upper=False)[..., 0]
        snr, score = (
            x[:, :, None, None] for x in (factor.diagonal(dim1=2, dim2=3).square() / total, new.square())
        )
        smooth = odds(family.spectra[:, None] * scales, snr, score)
        white = smooth.new_zeros(*smooth.shape[:2], SCALES)
        if family.has_white:
            counts = (precision > 0) * (1 - precision * (gauge * (gauge @ self.gauge_covariance)).sum(3))
            score = drive.square() / precision.clamp_min(1e-30)
            white = odds(scales, *(x[:, :, None] for x in (precision / total, score, counts)))
        table = (torch.cat([smooth, white[:, :, None]], 2) + family.log_prior[..., None]).flatten(2)

        # A parabola through the neighbours places the variance between those that were tried.
        best, index = table.max(2, keepdim=True)
        place = (index % SCALES).clamp(1, SCALES - 2)
        near = index - index % SCALES + place + torch.arange(-1, 2, device=index.device)
        below, middle, above = table.gather(2, near).unbind(2)
        shift = (0.5 * (above - below) / (2 * middle - below - above).clamp_min(1e-9)).clamp(-1, 1)
        return index[..., 0] // SCALES, SCALE_STEP ** (place[..., 0] + shift) / total[..., 0], best[..., 0]

    def evidence(self) -> Tensor:
        """[frame]: about the nats that the profiles would win, their prior odds counted."""
        odds = self.choose()[2].clamp_min(0)
        rms = (2 * odds / self.precision.sum(2).clamp_min(1e-30)).sqrt()
        return (odds - rms / self.family.typical).clamp_min(0).sum(1)

    def taken(self, wanted: Tensor, coupling: Tensor) -> Tensor:
        """The information [frame, any, any] that the profiles, beyond their gauge, take from other unknowns.

        `coupling` [frame, part, index, any] is what each value shares with each of those.
        """
        model, parts = _Model.of(self, wanted), coupling.shape[1]
        kept, white = (x[:, :parts, :, None] for x in (model.kept, model.white))
        along, gauge = (
            model.scale[:, :parts, :, None] * (self.family.design[:, :parts].mT @ (kept * coupling)),
            self.family.gauge[:, :parts].mT @ coupling,
        )
        total = along.mT @ invert_information(model.information[:, :parts]) @ along
        total = (
            total
            + coupling.mT @ (white * kept * coupling)
            - gauge.mT @ self.gauge_covariance[:, :parts] @ gauge
        )
        return total.sum(1)

    def solve(self, wanted: Tensor) -> Profile:
        """The posterior, flat but for the gauge in frames that are not `wanted`."""
        family, precision, drive, model = self.family, self.precision, self.drive, _Model.of(self, wanted)
        design, white, kept, found = family.design, model.white, model.kept, model.found
        directions = family.gauge.shape[3]
        covariance = invert_information(model.information) * model.scale[..., None] * model.scale[:, :, None]
        pull = ((kept * drive)[:, :, None] @ design).mT
        weights = covariance @ pull
        mean = kept * ((design @ weights)[..., 0] + white * drive)
        step = max(design.shape[2] // VARIANCE_POINTS, 1)
        coarse = design[:, :, step // 2 :: step]
        nearest = (torch.arange(design.shape[2], device=design.device) // step).clamp_max(coarse.shape[2] - 1)
        smooth = ((coarse @ covariance) * coarse).sum(3)[..., nearest]
        # Sparse samples pin a rough profile only where they lie, and the cost rests on its variance there.
        if step > 1 and len(rows := _sampled_rows(precision)) <= design.shape[2] // 2:
            sampled = design[:, :, rows]
            smooth = smooth.index_copy(2, rows, ((sampled @ covariance) * sampled).sum(3))
        variance = (kept.square() * smooth + white * kept) * found[..., None]

        gained = (pull * weights).sum((2, 3)) + (white * kept * drive.square() + kept.log()).sum(2)
        odds = (gained - _log_determinant(model.information) - _log_determinant(self.gauge_covariance)) / 2
        own = mean - (family.gauge @ weights[:, :, :directions])[..., 0]
        rms = root((precision * own.square()).sum(2) / precision.sum(2).clamp_min(1e-30))
        odds = torch.where(found, odds + model.log_prior - rms / family.typical, 0.0)
        count = (precision * variance).sum(2)
        fit = (drive * mean - precision * mean.square() / 2).sum(2) - count / 2
        added = (covariance[..., :directions, :directions] - self.gauge_covariance).diagonal(dim1=2, dim2=3)
        freedom = (count - (self.gauge_covariance.diagonal(dim1=2, dim2=3) > 0).sum(2)).clamp_min(0)
        # s is estimated from so many values. This widens a 95% interval about as Student's t does.
        added = added * (1 + 1.4 / freedom.clamp_min(1))[..., None].square()
        return Profile(
            mean + (family.gauge @ self.trend[..., None])[..., 0],
            variance,
            self.trend + weights[:, :, :directions, 0],
            added.clamp_min(0) * found[..., None],
            freedom,
            fit - odds,
        )


@dataclass(frozen=True)
class _Model:
    """A regression under its chosen prior: the design's weights are `scale` times β and unit normals."""

    found: Tensor  # [frame, part]: the prior is not flat
    log_prior: Tensor
    scale: Tensor  # [frame, part, direction and function]
    white: Tensor  # [frame, part, 1]: the variance of w
    kept: Tensor  # [frame, part, index]: the share of the precision that is left once w is integrated out
    information: Tensor

    @classmethod
    def of(cls, regression: Regression, wanted: Tensor) -> "_Model":
        family, precision = regression.family, regression.precision
        shape, scale, odds = regression.choose()
        found = wanted[:, None] & (odds > LEAST_EVIDENCE)
        scale = (scale * found)[..., None]
        spectra = torch.cat([family.spectra, family.basis.new_zeros(1, family.basis.shape[1])])
        size = torch.nn.functional.pad(root(scale * spectra[shape]), (family.gauge.shape[3], 0), value=1.0)
        white = scale * (shape == len(family.spectra))[..., None]
        kept = 1 / (1 + white * precision)
        gram = regression.gram
        if some(white):
            gram = family.gram(kept * precision)
        ridge = torch.arange(size.shape[2], device=size.device) >= family.gauge.shape[3]
        information = gram * size[..., None] * size[:, :, None] + ridge.diag()
        log_prior = family.log_prior.expand(len(shape), -1, -1).gather(2, shape[..., None])[..., 0]
        return cls(found, log_prior, size, white, kept, information)


def _sampled_rows(precision: Tensor) -> Tensor:
    """The indices at which any frame or part has a `precision`."""
    return places(precision.flatten(0, 1).any(0))


def _log_determinant(matrix: Tensor) -> Tensor:
    """Of the rows that are not all zeros."""
    return torch.linalg.slogdet(matrix + torch.diag_embed(matrix.diagonal(dim1=-2, dim2=-1) <= 0)).logabsdet


@lru_cache(32)
def smooth_basis(positions: tuple[float, ...], count: int) -> np.ndarray:
    """Functions [position, count] of mean 0 and mean square 1, orthogonal and ever less smooth."""
    place = np.array(positions) - positions[0]
    place = (place + 0.5) / (place[-1] + 1)
    cosines = np.cos(np.pi * place[:, None] * np.arange(1, max(count - POLYNOMIALS, 0) + 1))
    columns = np.concatenate([legvander(2 * place - 1, POLYNOMIALS), cosines], 1)[:, : count + 1]
    return np.linalg.qr(columns).Q[:, 1:] * len(place) ** 0.5


def spectra_of(count: int, powers: Sequence[float] = (), widths: Sequence[int] = ()) -> np.ndarray:
    """Spectra [shape, count] that fall as j^−power, and then ones that are flat up to j = width.

    A power of 2 is a random walk.
    """
    order = np.arange(1.0, count + 1)
    table = np.array([order**-power for power in powers] + [1 / (1 + (order / w) ** 16) for w in widths])
    return table / table.sum(1, keepdims=True).clip(1e-30)
