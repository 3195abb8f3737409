"""What the radio's three gains share. Each is exp(amplitude + j·phase), both of them a `Profile`.

In the logarithm a random walk of phase is Gaussian, amplitude and phase get variances of their own, and the
slope that a gain shares with the paths is exactly linear.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from unfolded_vb.inference.model.factor import Factor, disabled
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.model.profile import Family, Profile, Regression
from unfolded_vb.inference.model.significance import SIGNIFICANT_EVIDENCE
from unfolded_vb.ofdm.tensors import abs2, phasor

AMPLITUDE, PHASE = 0, 1
# A gain's log odds fall by 1 for each such step in its rms deviation, in nepers and radians. That matters
# only where a few paths would explain as much: a large deviation is then more likely an echo.
TYPICAL_DEVIATION = 0.02
# A gain is far from its estimate beyond this relative error, if that is also so many standard deviations.
FAR, CERTAIN = 0.3, 4.0
# Phases whose mean phasor is shorter than this, about 65° rms, no longer fix a slope.
LEAST_COHERENCE = 0.5
# Where nothing is received, as between two hops, a profile may run wild; its gain stays within 60 dB.
MAX_NEPERS = 7.0


@dataclass(frozen=True)
class Trend:
    """The part of a gain that belongs to the paths."""

    log_gain: Tensor  # [frame], complex, at the origin of the indices
    slope: Tensor  # [frame, 4], added to every path's phase steps
    variance: Tensor  # [frame, 4]: of the slope, since only the prior tells it from the radio's own


@dataclass(frozen=True)
class Gain(Factor):
    """A factor whose first two profiles are an amplitude and a phase."""

    mean: Tensor
    power: Tensor
    profile: Profile

    @classmethod
    def of(cls, enabled: Tensor, profile: Profile, obs: Observation) -> Self:
        raise NotImplementedError

    @classmethod
    def family(cls, obs: Observation) -> Family:
        raise NotImplementedError

    @classmethod
    def indices(cls, obs: Observation) -> Tensor:
        """[index, axis]: what the phase steps along its `AXES` multiply."""
        raise NotImplementedError

    def likelihood(self, q: Posterior, obs: Observation) -> tuple[Tensor, Tensor]:
        """The curvature and the Newton step [frame, part, index] of ⟨ln p(y)⟩ in each value."""
        raise NotImplementedError

    @classmethod
    def absent(cls, obs: Observation) -> Self:
        return obs.remembered(cls._flat)

    @classmethod
    def _flat(cls, obs: Observation) -> Self:
        return cls.of(disabled(obs)[0], Profile.flat(obs.remembered(cls._priors), len(obs)), obs)

    @classmethod
    def evidence(cls, q: Posterior, obs: Observation) -> Tensor:
        return (q.factors.get(cls) or cls.absent(obs)).regression(q, obs).evidence()

    def regression(self, q: Posterior, obs: Observation) -> Regression:
        return self._regression(*self.likelihood(q, obs), obs)

    def _regression(self, curvature: Tensor, step: Tensor, obs: Observation) -> Regression:
        return Regression.of(obs.remembered(self._priors), curvature, curvature * (self.profile.mean + step))

    @classmethod
    def _priors(cls, obs: Observation) -> Family:
        family = cls.family(obs)
        return replace(family, typical=obs.allocation.priors.radio(cls.AXES[0], family.typical))

    def updated(self, q: Posterior, obs: Observation) -> Self:
        return self.stepped(*self.likelihood(q, obs), obs)

    def stepped(self, curvature: Tensor, step: Tensor, obs: Observation) -> Self:
        """One Gauss–Newton step on a `likelihood`, under the prior that has the most evidence."""
        profile = self._regression(curvature, step, obs).solve(self.enabled)
        # Without noise, rounding can leave the system singular. Such a step is left out.
        solved = profile.mean.flatten(1).isfinite().all(1) & profile.cost.isfinite().all(1)
        return self.of(self.enabled, profile.where(self.enabled & solved, self.profile), obs)

    def trend(self, obs: Observation) -> Trend:
        trend, place = (
            self.profile.trend[..., : 1 + len(self.AXES)],
            obs.unit.new_tensor(np.eye(4)[list(self.AXES)]),
        )
        # Phases that go all round the circle fit another slope just as well.
        scattered = self.response(obs).sgn().mean(1, keepdim=True).abs() < LEAST_COHERENCE
        variance = self.profile.trend_variance[:, PHASE, 1 : trend.shape[2]] + scattered * math.pi**2 / 3
        log_gain = torch.complex(trend[:, AMPLITUDE, 0], trend[:, PHASE, 0])
        return Trend(log_gain, trend[:, PHASE, 1:] @ place, variance @ place)

    def response(self, obs: Observation) -> Tensor:
        """The radio's own part [frame, index], without the trend."""
        gauge, trend = (
            x[..., : 1 + len(self.AXES)] for x in (obs.remembered(self._priors).gauge, self.profile.trend)
        )
        own = self.profile.mean - (gauge @ trend[..., None])[..., 0]
        return torch.complex(own[:, AMPLITUDE].clamp(-MAX_NEPERS, MAX_NEPERS), own[:, PHASE]).exp()

    @classmethod
    def gauge(cls, obs: Observation) -> Tensor:
        """[frame, 2, index, direction]: a constant, and for the phase the slopes that the frame shows."""
        slopes = cls.indices(obs) * obs.spanned[:, None, list(cls.AXES)]
        one = torch.ones_like(slopes[..., :1])
        return torch.stack([torch.cat([one, 0 * slopes], 2), torch.cat([one, slopes], 2)], 1)


def totals(profile: Profile) -> tuple[Tensor, Tensor]:
    """The `freedom` and `cost` [frame] of a gain. Enabling it at all costs its prior odds."""
    freedom = profile.freedom.sum(1) / 2
    return freedom, profile.cost.sum(1) + SIGNIFICANT_EVIDENCE * (freedom > 0)


def gain_moments(profile: Profile) -> tuple[Tensor, Tensor]:
    """⟨g⟩ and ⟨|g|²⟩, [frame, index]. The amplitude's mean is that of ln √⟨|g|²⟩."""
    amplitude = profile.mean[:, AMPLITUDE].clamp(-MAX_NEPERS, MAX_NEPERS)
    spread = profile.variance[:, :2].sum(1).clamp_max(24)
    return (amplitude - spread / 2).exp() * phasor(profile.mean[:, PHASE]), (2 * amplitude).exp()


def newton_step(matched: Tensor, energy: Tensor) -> tuple[Tensor, Tensor]:
    """Curvature and step [frame, 2, index] of both profiles, from Σ (x̂ĥ)* y and Σ ⟨|x h|²⟩ over the noise."""
    snr = energy.double()
    ratio = torch.where(energy > 0, matched.to(torch.complex128) / energy.clamp_min(1e-30), 1.0)
    error = abs2(ratio - 1)
    # Far from 1 the exponential is not linear, and the ratio is then clear enough to take its logarithm.
    far = (error > FAR**2) & (error * snr > CERTAIN**2)
    safe = torch.where(far, ratio, 1.0)
    logarithm = torch.complex((abs2(safe) + 1 / snr.clamp_min(1)).log() / 2, safe.angle())
    step = torch.where(far, logarithm, ratio - 1)
    return (2 * snr)[:, None].expand(-1, 2, -1), torch.view_as_real(step).movedim(2, 1)


def element_sums(q: Posterior) -> tuple[Tensor, Tensor]:
    """(x̂ĥ)ᴴy and ⟨‖x h‖²⟩, [frame, subcarrier, symbol], over the noise."""
    gamma = q.noise_precision.to(q.weight.dtype)[:, None, None]
    return q.sent.conj() * q.response.matched * gamma, q.weight * q.response.energy * gamma
