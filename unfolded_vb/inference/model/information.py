"""What uncertain symbols cost in information."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.ofdm.tensors import abs2

MIN_INFORMATION = 0.02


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
