"""The precision of the white noise, q(γ)."""

import math
from dataclasses import replace

from torch import Tensor

from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.gamma import Gamma, analytic_priors, gamma_factor
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.model.sweep import Sweep


def fit_noise(q: Posterior, obs: Observation, prior: Gamma, step: Tensor | float = 1.0) -> Posterior:
    """q(γ) = Gamma(a + number of samples, b + E_err). The step is taken in ln γ̂."""
    exact = (prior.shape + obs.num_samples) / (prior.rate + expectations.misfit(q, obs))
    precision = exact * (exact / q.noise_precision) ** (step - 1)
    # No prior or step may claim less noise than the grid's precision can show.
    return replace(
        q, noise_precision=precision.minimum(2 * obs.num_samples / expectations.rounding_error(q, obs))
    )


def update_noise(q: Posterior, obs: Observation, sweep: Sweep) -> Posterior:
    """The last step of a sweep. It brings the channel's cached moments up to date first."""
    return fit_noise(expectations.with_response(q, obs), obs, sweep.noise_prior, sweep.steps.noise)


def with_noise(q: Posterior, obs: Observation) -> Posterior:
    """The analytic update, for a posterior whose response is up to date."""
    return fit_noise(q, obs, analytic_priors(obs.unit)[1])


def likelihood(q: Posterior, obs: Observation, prior: Gamma) -> Tensor:
    """[frame]: ⟨ln p(y | all)⟩, less the divergence of q(γ) from its `prior`."""
    samples = obs.num_samples
    log_gamma, cost = gamma_factor(prior.shape + samples, q.noise_precision, prior)
    return samples * (log_gamma - math.log(math.pi)) - q.noise_precision * expectations.misfit(q, obs) - cost
