"""Gamma priors and factors of precisions."""

from dataclasses import dataclass

from torch import Tensor

# Shape and rate of the Gamma priors, vague next to a channel of unit power.
GAIN_PRIOR, NOISE_PRIOR = (1e-2, 1e-14), (1e-2, 1e-20)


@dataclass(frozen=True)
class Gamma:
    shape: Tensor
    rate: Tensor


def gamma_factor(shape: Tensor, mean: Tensor, prior: Gamma) -> tuple[Tensor, Tensor]:
    """⟨ln ·⟩ of a Gamma factor, and its KL divergence from `prior`."""
    rate = shape / mean
    divergence = (
        (shape - prior.shape) * shape.digamma()
        - shape.lgamma()
        + prior.shape.lgamma()
        + prior.shape * (rate / prior.rate).log()
        + prior.rate * mean
        - shape
    )
    return shape.digamma() - rate.log(), divergence


def analytic_priors(like: Tensor) -> tuple[Gamma, Gamma]:
    """The untrained priors of the gain precisions and of the noise precision."""
    return Gamma(*like.new_tensor(GAIN_PRIOR)), Gamma(*like.new_tensor(NOISE_PRIOR))
