"""The factors that a frame has only where its evidence asks for them, by the part that each plays in

    y[n,k,:] = x[n,k] · ElementGain[n,k] · ArrayGain ⊙ (paths + Addend)[n,k,:] + w[n,k,:],

where w has the precision γ · ElementWeight[n,k] · WᴴW, and W is the Whitening.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import TYPE_CHECKING, ClassVar, Self, TypeVar

import torch
from torch import Tensor

from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.ofdm.geometry import HORIZONTAL, VERTICAL
from unfolded_vb.ofdm.tensors import Batched, abs2, apply, cached_property, product_of

if TYPE_CHECKING:
    from unfolded_vb.inference.model.posterior import Posterior

Kind = TypeVar("Kind", bound="Factor")


@dataclass(frozen=True)
class Factor(Batched):
    """In a frame where it is not `enabled`, a factor holds the values at which it has no effect."""

    enabled: Tensor  # [frame]
    freedom: Tensor  # [frame]: the complex parameters that it adds to the channel, in effect
    cost: Tensor  # [frame]: what it takes off the ELBO, which for a posterior is its KL divergence

    AXES: ClassVar[tuple[int, ...]] = ()  # those along which it multiplies the paths by a pattern

    @classmethod
    def possible(cls, obs: Observation) -> Tensor:
        """[frame]: whether the frame could show it at all."""
        return obs.spanned[:, list(cls.AXES) or [HORIZONTAL, VERTICAL]].any(1)

    @classmethod
    def absent(cls, obs: Observation) -> Self:
        raise NotImplementedError

    @classmethod
    def evidence(cls, q: "Posterior", obs: Observation) -> Tensor:
        """[frame]: the nats that enabling it would win, if it is a factor that competes with paths."""
        raise NotImplementedError

    def refreshed(self, q: "Posterior", obs: Observation) -> Self:
        """Brought up to date after the paths have changed, or the subcarriers in `obs`."""
        return self


def disabled(obs: Observation) -> tuple[Tensor, Tensor, Tensor]:
    """The first three fields of an absent factor."""
    zero = torch.zeros_like(obs.unit)
    return zero.bool(), zero, zero


@dataclass(frozen=True)
class ElementGain(Factor):
    mean: Tensor  # [frame, subcarrier or 1, symbol or 1]
    power: Tensor  # ⟨|·|²⟩


@dataclass(frozen=True)
class ArrayGain(Factor):
    mean: Tensor  # [frame, antenna]
    power: Tensor


@dataclass(frozen=True)
class Addend(Factor):
    mean: Tensor  # [frame, subcarrier, symbol, antenna]
    variance: Tensor  # [frame]: what its uncertainty adds to ⟨‖h‖²⟩ in a typical element

    @classmethod
    def absent(cls, obs: Observation) -> Self:
        mean = obs.pilots.new_zeros(()).expand(*obs.pilots.shape, obs.antennas.shape[1])
        return cls(*disabled(obs), mean, torch.zeros_like(obs.unit))


@dataclass(frozen=True)
class ElementWeight(Factor):
    weight: Tensor  # [frame, subcarrier, symbol], at most 1


@dataclass(frozen=True)
class Whitening(Factor):
    matrix: Tensor  # W, [frame, antenna, antenna]
    received: Tensor  # ‖Wy‖², [frame, subcarrier, symbol]


@dataclass(frozen=True)
class Aperture:
    """How the antennas' gains A and noise precision Λ weigh a vector over the antennas.

    Each is a matrix [frame, antenna, antenna], just its diagonal [frame, antenna], or None for the identity.
    """

    back: Tensor | None = None  # ⟨A⟩ᴴΛ
    gram: Tensor | None = None  # Q = ⟨AᴴΛA⟩

    @property
    def coupled(self) -> bool:
        return self.gram is not None and self.gram.ndim == 3

    def hear(self, y: Tensor) -> Tensor:
        """⟨A⟩ᴴΛ y."""
        return apply(self.back, y)

    def beam(self, b: Tensor) -> Tensor:
        """Λ⟨A⟩ b: the weights that listen for the steering vector b."""
        if self.back is None:
            return b
        return apply(self.back.conj() if self.back.ndim == 2 else self.back.mH, b)

    def load(self, b: Tensor) -> Tensor:
        """Q b."""
        return apply(self.gram, b)

    def diagonal(self, obs: Observation) -> Tensor:
        """Q's, [frame, antenna], and 0 on dead antennas."""
        if self.gram is None:
            return obs.antennas
        return obs.antennas * (self.gram if self.gram.ndim == 2 else self.gram.diagonal(dim1=1, dim2=2).real)

    def weights(self, obs: Observation) -> Tensor:
        """Q among the live antennas, as a matrix or its diagonal."""
        if self.gram is None or self.gram.ndim == 2:
            return self.diagonal(obs)
        return self.gram * obs.antennas[:, None] * obs.antennas[:, :, None]


@dataclass(frozen=True)
class Factors(Batched):
    """The factors that any frame of a batch has, and what those of each kind amount to together."""

    members: Mapping[type[Factor], Factor] = field(default_factory=dict)

    def get(self, kind: type[Kind]) -> Kind | None:
        return next(iter(self.all(kind)), None)

    def all(self, kind: type[Kind]) -> list[Kind]:
        return [factor for factor in self.members.values() if isinstance(factor, kind)]

    def enabled(self, kind: type[Factor], obs: Observation) -> Tensor:
        """[frame]: where any factor of this kind is."""
        return reduce(torch.logical_or, [x.enabled for x in self.all(kind)] or obs.remembered(disabled)[:1])

    def including(self, factor: Factor) -> "Factors":
        """With `factor` in place of the one of its type."""
        return Factors({**self.members, type(factor): factor})

    def excluding(self, *kinds: type[Factor]) -> "Factors":
        return Factors({key: x for key, x in self.members.items() if not isinstance(x, kinds)})

    def only(self, kind: type[Factor]) -> "Factors":
        return Factors({key: x for key, x in self.members.items() if isinstance(x, kind)})

    def in_use(self) -> "Factors":
        """Without those that no frame has."""
        idle = [kind for kind, factor in self.members.items() if not factor.enabled.any()]
        return self.excluding(*idle) if idle else self

    def matching(self, other: "Factors", obs: Observation) -> "Factors":
        """With an absent factor for each that only `other` has."""
        missing = {kind: kind.absent(obs) for kind in other.members if kind not in self.members}
        return Factors({**self.members, **missing}) if missing else self

    def map(self, function: Callable[..., Tensor], *others: "Factors") -> "Factors":
        members = self.members.items()
        return Factors({key: x.map(function, *(o.members[key] for o in others)) for key, x in members})

    @cached_property
    def gain(self) -> Tensor | None:
        """The product of the element gains' means."""
        return product_of(*(x.mean for x in self.all(ElementGain)))

    @cached_property
    def weight(self) -> Tensor | None:
        return product_of(*(x.weight for x in self.all(ElementWeight)))

    @cached_property
    def weighted_gain(self) -> Tensor | None:
        return product_of(self.gain, self.weight)

    @cached_property
    def weighted_power(self) -> Tensor | None:
        return product_of(*(x.power for x in self.all(ElementGain)), self.weight)

    @cached_property
    def addend(self) -> Tensor | None:
        means = [x.mean for x in self.all(Addend)]
        return reduce(torch.add, means) if means else None

    @cached_property
    def aperture(self) -> Aperture:
        gain, noise = self.get(ArrayGain), self.get(Whitening)
        if noise is None:
            return Aperture() if gain is None else Aperture(gain.mean.conj(), gain.power)
        precision = noise.matrix.mH @ noise.matrix
        if gain is None:
            return Aperture(precision, precision)
        back = gain.mean.conj()[..., None] * precision
        spread = precision.diagonal(dim1=1, dim2=2) * (gain.power - abs2(gain.mean))
        return Aperture(back, back * gain.mean[:, None] + torch.diag_embed(spread))
