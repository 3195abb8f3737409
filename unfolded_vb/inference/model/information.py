"""What uncertain symbols cost in information."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.ofdm.constellation import Constellation
from unfolded_vb.ofdm.tensors import abs2

MIN_INFORMATION = 0.02
# The SNRs at which an unknown symbol's information is tabulated, and the samples behind each.
TABLE_DB, TABLE_SAMPLES = range(-12, 50, 2), 512


@dataclass(frozen=True)
class Information:
    """The share of the known-data Fisher information that is left when the symbols are uncertain.

    Coordinate ascent converges at the rate of the missing share, so its inverse is the best stretch of a
    step, and also the factor by which variances exceed the known-data bound.
    """

    across: Tensor  # [frame, 1]: for a change orthogonal to h, such as of an angle: Σ|x̂|² / Σv
    along: Tensor  # [frame, 1]: for a change along h, which a change of symbol can mimic
    share: Tensor  # [frame, path]: how much of a change of a path's gain, delay or Doppler is along h

    @classmethod
    def of(cls, q: Posterior) -> "Information":
        x = q.symbols
        doubt = (x.power - abs2(x.mean)).clamp_min(0)
        missing = (doubt * abs2(x.matched)).sum((1, 2)) / (x.power * x.energy).sum((1, 2)).clamp_min(1e-10)
        across = x.confidence.clamp(MIN_INFORMATION, 1)
        along = torch.minimum((1 - missing.double()).clamp_min(MIN_INFORMATION), across)
        power = q.paths.power
        return cls(across[:, None], along[:, None], power / power.sum(1, keepdim=True).clamp_min(1e-30))

    @property
    def per_path(self) -> Tensor:
        return self.across + self.share * (self.along - self.across)


def information_along(constellation: Constellation, snr: Tensor) -> Tensor:
    """The Fisher information on a change of h along itself from one unknown symbol, at each combined `snr`.

    A known symbol of unit power has 1.
    """
    table = (_information_table if constellation.levels.requires_grad else _kept_table)(constellation).to(snr)
    place = ((10 * snr.clamp_min(1e-9).log10() - TABLE_DB[0]) / TABLE_DB.step).clamp(0, len(table) - 1.001)
    return torch.lerp(table[place.long()], table[place.long() + 1], place.frac())


def _information_table(constellation: Constellation) -> Tensor:
    """The mean squared score over a fixed sample of symbols and noise."""
    rng, points = np.random.default_rng(0), constellation.points
    noise = torch.tensor(rng.normal(size=(TABLE_SAMPLES, 2)) @ [1, 1j], device="cpu")
    root = torch.tensor(TABLE_DB, dtype=torch.float64, device="cpu").div(20).mul(math.log(10)).exp()[:, None]
    y = (
        root * points[np.resize(rng.permutation(len(points)), TABLE_SAMPLES)]
        + noise / abs2(noise).mean().sqrt()
    )
    mean, power = constellation.moments(root * y, root.square().expand(y.shape))
    table = abs2(mean.conj() * y - power * root).mean(1)
    return table * (constellation.power / table[-1])  # a certain symbol tells its power


_kept_table = lru_cache(16)(torch.inference_mode(False)(_information_table))
