"""The evidence lower bound."""

from torch import Tensor

from unfolded_vb.inference.factors import noise, offsets, paths, symbols
from unfolded_vb.inference.model.factor import Factor
from unfolded_vb.inference.model.gamma import Gamma
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior


def elbo(q: Posterior, obs: Observation, gain_prior: Gamma, noise_prior: Gamma) -> Tensor:
    """⟨ln p(y, all)⟩ − ⟨ln q⟩ of the normalised frames, [frame], in nats."""
    cost = symbols.divergence(q, obs) + offsets.divergence(q) + paths.divergence(q, obs, gain_prior)
    return noise.likelihood(q, obs, noise_prior) - cost - sum(x.cost for x in q.factors.all(Factor))
