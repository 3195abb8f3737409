"""One update of a diffuse term: its posterior, and from that the prior of the next."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_vb.inference.diffuse.axes import Axis, axes_of
from unfolded_vb.inference.diffuse.filter import Filter, Measurements
from unfolded_vb.inference.diffuse.spectra import Prior, improved, modes_of
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.ofdm.tensors import abs2, cached_property


def axes_for(obs: Observation) -> tuple[Axis, ...]:
    return obs.remembered(_axes)


def _axes(obs: Observation) -> tuple[Axis, ...]:
    return axes_of(obs.allocation.geometry, obs.allocation.hops, obs.dtype, obs.unit.device)


@dataclass(frozen=True)
class Term:
    """The posterior under one prior. Grids lie on the band of the allocation's hops."""

    prior: Prior
    filter: Filter
    coefficients: Tensor
    channel: Tensor | None  # the `mean`, if it is at hand

    @classmethod
    def fit(
        cls,
        prior: Prior,
        seen: Measurements,
        before: Tensor,
        obs: Observation,
        steps: int,
        *,
        trim: bool = False,
    ) -> "Term":
        """See `Filter.solve` for `before` and `steps`, and `Filter.trimmed` for `trim`."""
        posterior = Filter(
            [modes_of(prior, index, axis, seen) for index, axis in enumerate(axes_for(obs))], seen
        )
        posterior = posterior.trimmed() if trim else posterior
        return cls(prior, posterior, *posterior.solve(before, steps))

    @cached_property
    def mean(self) -> Tensor:
        return self.filter.channel(self.coefficients) if self.channel is None else self.channel

    @property
    def freedom(self) -> Tensor:
        """[frame, stream]: its complex parameters, in effect."""
        return (1 - self.filter.shrink).sum((2, 3, 4), dtype=torch.float64)

    @property
    def gained(self) -> Tensor:
        """[frame, stream]: the nats that it adds to the fit."""
        return (abs2(self.coefficients) * (2 + self.filter.snr)).sum((2, 3, 4), dtype=torch.float64)

    @property
    def cost(self) -> Tensor:
        """[frame, stream]: the nats by which its evidence falls short of that."""
        return (abs2(self.coefficients) + self.filter.snr.log1p()).sum(
            (2, 3, 4), dtype=torch.float64
        ) + self.prior.cost

    def next_prior(self, drive: Tensor, obs: Observation) -> Prior:
        return improved(
            self.prior, axes_for(obs), self.filter, self.coefficients, drive, obs.allocation.priors
        )
