"""What the updates of one layer are told besides the posterior."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_vb.inference.model.gamma import Gamma, analytic_priors
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.model.von_mises import ModeSearch
from unfolded_vb.ofdm.tensors import Batched


@dataclass(frozen=True)
class Steps(Batched):
    """The lengths of one sweep's steps, as multiples of the exact ones."""

    offsets: Tensor  # [frame, 1]
    frequency: Tensor  # [frame, path, 4]
    gain: Tensor  # [frame, path]
    noise: Tensor  # [frame]
    stretched: bool = True  # False: all are 1, and stay so under training

    @classmethod
    def exact(cls, q: Posterior) -> "Steps":
        one = torch.ones_like(q.paths.gain_variance)
        return cls(one[:, :1], torch.ones_like(q.paths.frequency), one, one[:, 0], False)


@dataclass(frozen=True)
class Sweep:
    """The settings of one sweep, and the posterior from which it set out."""

    start: Posterior
    steps: Steps
    gain_prior: Gamma
    noise_prior: Gamma
    mode_search: ModeSearch = "local"
    length: Tensor | None = None  # [frame, 1]: of the whole sweep's move, as a multiple of the exact one
    pooling: tuple[Tensor, Tensor] | None = None  # the pull towards shared Doppler shifts, and its reach

    @classmethod
    def exact(cls, q: Posterior) -> "Sweep":
        """The analytic update."""
        return cls(q, Steps.exact(q), *analytic_priors(q.noise_precision))


Update = Callable[[Posterior, Observation, Sweep], Posterior]
