"""Noise that stands out on some subcarriers, symbols or single elements: spurs, DC, bursts, other cells.

Each has the precision of the white floor, unless its misfit is more than that floor would leave at the false-
alarm rate. It then has a precision of its own, the inverse of its misfit.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.factor import ElementGain, ElementWeight, disabled
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.model.significance import SIGNIFICANT_EVIDENCE, surprise
from unfolded_vb.ofdm.tensors import product_of, some, times

# The floor is read at this quantile of the lines, so that most of a band may be disturbed. Its normal score:
QUANTILE, SCORE = 0.25, -0.6745
# Under this factor on the noise, a precision of its own would win next to nothing.
LEAST_EXCESS = 1.5
# From this factor on, it is worth telling the user.
STRONG_EXCESS = 5.0


@dataclass(frozen=True)
class Spurs(ElementWeight):
    per_subcarrier: Tensor  # [frame, subcarrier of the full grid, 1]: its part of the weights
    foreign: Tensor  # [frame]: some of it is strong, and is no distortion that grows with the signal

    @classmethod
    def absent(cls, obs: Observation) -> Self:
        lines = obs.power.new_ones(len(obs), obs.allocation.geometry.num_subcarriers, 1)
        return cls(*disabled(obs), torch.ones_like(obs.power), lines, disabled(obs)[0])

    def refreshed(self, q: Posterior, obs: Observation) -> Self:
        if self.weight.shape == obs.power.shape:
            return self
        return replace(self, weight=self.per_subcarrier[:, obs.allocation.subcarriers].expand_as(obs.power))


def update_spurs(q: Posterior, obs: Observation, *, settled: bool = True) -> Posterior:
    """Weigh each element by its noise, unless the observation comes weighted."""
    if obs.whitening is not None:
        return q
    used, misfit = obs.allocation.used, expectations.element_misfit(q, obs)
    misfit = misfit if q.factors.weight is None else misfit / q.factors.weight
    least = (expectations.rounding_error(q, obs) / used.sum()).to(misfit.dtype)[:, None, None]
    signal = times(q.response.energy, product_of(*(x.power for x in q.factors.all(ElementGain))))
    spurs = spurs_of(misfit.clamp_min(0) + 8 * least, used, signal, obs, settled=settled)
    if spurs is None:
        return q if q.factors.weight is None else replace(q, factors=q.factors.excluding(Spurs))
    return q.including(spurs)


def spurs_of(
    misfit: Tensor, used: Tensor, signal: Tensor, obs: Observation, *, settled: bool
) -> Spurs | None:
    """From the `misfit` on the `used` elements, at any scale; or None if no frame has any.

    Until the channel has `settled`, only gross outliers count: a path that is not yet found fades as one
    value a line, however many samples the line has.
    """
    if not used.any():
        return None
    # Past its end, a frame counts as having its mean misfit.
    own = used & obs.present
    mean = (misfit * own).sum((1, 2), keepdim=True) / own.sum((1, 2), keepdim=True).clamp_min(1)
    misfit, antennas = torch.where(own, misfit, mean * used), obs.num_antennas.to(misfit.dtype)[:, None, None]

    def weights(misfit: Tensor, over: int | None) -> Tensor:
        count = used if over is None else used.sum(over - 1, keepdim=True)
        total = misfit if over is None else misfit.sum(over, keepdim=True)
        return _line_weights(total, count, antennas, settled)

    # A spur raises every symbol's misfit and a burst every subcarrier's, so each is judged again.
    per_subcarrier = weights(misfit, 2)
    per_symbol = weights(misfit * per_subcarrier, 1)
    if some(per_symbol < 1):
        per_subcarrier = weights(misfit * per_symbol, 2)
        per_symbol = weights(misfit * per_subcarrier, 1)
    weight = per_subcarrier * per_symbol
    weight = weight * weights(misfit * weight, None)
    if not some(enabled := (weight < 1).flatten(1).any(1)):
        return None
    cost = -obs.num_antennas * (weight.log() * used).sum((1, 2), dtype=torch.float64)
    absent = Spurs.absent(obs)
    lines = absent.per_subcarrier.index_copy(1, obs.allocation.subcarriers, per_subcarrier)
    signal = (signal / signal[:, used].median(1).values.clamp_min(1e-30)[:, None, None]).clamp_min(1)
    return Spurs(
        enabled, absent.freedom, cost, weight, lines, (weight * signal < 1 / STRONG_EXCESS).flatten(1).any(1)
    )


def with_loud_subcarriers(q: Posterior, obs: Observation) -> Posterior:
    """Before any symbol is detected: weigh down the subcarriers that hold far more power than the channel."""
    noise = (obs.num_antennas / q.noise_precision).to(obs.power.dtype)[:, None, None] * obs.allocation.used
    expected = (q.weight * q.response.energy + noise).sum(2, keepdim=True)
    received = expectations.received(q, obs).sum(2, keepdim=True)
    loud = received > STRONG_EXCESS * expected.maximum(received.median(1, keepdim=True).values)
    if not loud.any():
        return q
    old = q.factors.get(Spurs) or Spurs.absent(obs)
    lines = torch.where(loud, noise.sum(2, keepdim=True) / received, 1.0)
    enabled = old.enabled | loud.any((1, 2))
    return q.including(
        replace(old, enabled=enabled, weight=old.weight * lines, per_subcarrier=old.per_subcarrier * lines)
    )


def _line_weights(total: Tensor, count: Tensor, antennas: Tensor, settled: bool) -> Tensor:
    """Weights for lines with this `total` misfit over `count` elements each."""
    mean, samples, present = total / count.clamp_min(1), count.clamp_min(1) * antennas, count > 0
    # The Wilson–Hilferty quantile of a mean of so many unit exponentials.
    expected = (1 - 1 / (9 * samples) + SCORE / (3 * samples.sqrt())) ** 3
    scaled, lines = (mean / expected)[:, present], int(present.sum())
    floor = scaled.kthvalue(int(QUANTILE * (lines - 1)) + 1, 1).values[:, None, None]
    ratio = mean / floor.clamp_min(1e-35)
    # The floor is itself uncertain, which counts like fewer samples in a line.
    effective = (samples if settled else 1) / (1 + 2 * ratio / lines)
    disturbed = (surprise(ratio, effective) > math.log(lines) + SIGNIFICANT_EVIDENCE) & (ratio > LEAST_EXCESS)
    return 1 / torch.where(disturbed, ratio, 1.0)
