"""The gain c of each symbol, and its timing: phase noise, AGC steps and the drift of a sampling clock.

The priors run from a random walk to values that are free. `offsets="per-symbol"` only says in advance that
the deviations may be large.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.inference.factors.gain import (
    AMPLITUDE,
    PHASE,
    TYPICAL_DEVIATION,
    Gain,
    Trend,
    element_sums,
    gain_moments,
    newton_step,
    totals,
)
from unfolded_vb.inference.model import von_mises
from unfolded_vb.inference.model.factor import ElementGain, disabled
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.model.profile import MAX_BASIS, Family, Profile, smooth_basis, spectra_of
from unfolded_vb.inference.model.sweep import Sweep
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER
from unfolded_vb.ofdm.lattice import Lattice
from unfolded_vb.ofdm.tensors import phasor

TIMING = 2
# Oscillators wander: a phase or an amplitude is taken to walk at random, by these log odds, unless it shows
# otherwise. It matters because a walk hides a CFO far better than independent jitter does.
WALK_ODDS = 4.0
# Symbols whose timing is off by a resolution cell or more are no echo of anything.
TYPICAL_TIMING = 0.2


@dataclass(frozen=True)
class SymbolGain(Gain, ElementGain):
    """Its third profile is each symbol's timing, as the phase that it makes half a band from the middle.

    All three lie on the full grid, so that they carry over from the pilots to the data.
    """

    AXES = (DOPPLER,)

    @classmethod
    def of(cls, enabled: Tensor, profile: Profile, obs: Observation) -> Self:
        columns = obs.allocation.symbols
        mean, power = (x[:, None, columns] for x in gain_moments(profile))
        timing, variance = profile.mean[:, TIMING, columns], profile.variance[:, TIMING, columns]
        ramp = von_mises.moments(timing, variance, _place(obs)).mT
        mean = mean.to(obs.dtype) * ramp.to(obs.dtype)
        freedom, cost = totals(profile)
        freedom = freedom + enabled * (len(obs.allocation.hops.firsts) - 1) / 2
        return cls(enabled, freedom, cost, mean, power.to(obs.power.dtype), profile)

    @classmethod
    def indices(cls, obs: Observation) -> Tensor:
        geometry = obs.allocation.geometry
        time = obs.unit.new_tensor(geometry.symbol_times) / geometry.symbol_duration
        return (time - obs.axes.origin[DOPPLER])[:, None]

    @classmethod
    def family(cls, obs: Observation) -> Family:
        geometry, gauge, like = obs.allocation.geometry, cls.gauge(obs), obs.unit
        times = tuple(t / geometry.symbol_duration for t in geometry.symbol_times)
        count = min(len(times) - 1, MAX_BASIS)
        basis, spectra = like.new_tensor(smooth_basis(times, count)), spectra_of(count, (2.0, 30.0))
        # The shapes are a random walk, a steady drift, and white.
        log_prior = like.new_tensor([[0.0, -math.inf, -WALK_ODDS]] * 2 + [[-1.0, 0.0, -1.0]])
        typical = like.new_tensor([TYPICAL_DEVIATION, TYPICAL_DEVIATION, TYPICAL_TIMING])
        gauge = torch.cat([gauge, gauge[:, AMPLITUDE, None] * obs.spanned[:, DELAY, None, None, None]], 1)
        # The phase is free to step at each hop.
        hops = torch.nn.functional.one_hot(torch.tensor(obs.allocation.hops.hop, device=like.device))[:, 1:]
        steps = (hops - hops.double().mean(0)) * like.new_tensor([0, 1, 0])[:, None, None]
        return Family(
            torch.cat([gauge, steps.expand(len(gauge), -1, -1, -1)], 3),
            basis,
            like.new_tensor(spectra),
            log_prior,
            typical,
        )

    def likelihood(self, q: Posterior, obs: Observation) -> tuple[Tensor, Tensor]:
        return self.likelihood_of(*element_sums(q), obs)

    @staticmethod
    def likelihood_of(matched: Tensor, energy: Tensor, obs: Observation) -> tuple[Tensor, Tensor]:
        """From the `element_sums` of any channel."""
        curvature, step = newton_step(matched.sum(1), energy.sum(1))
        # The timing's step is taken as if the phase had taken its own, since a fade ties the two together.
        place = _place(obs).T.to(energy.dtype)
        turned = (place * matched).sum(1) * phasor(-step[:, PHASE])
        spread = (place.square() * energy).sum(1).double()
        timing = turned.imag / spread.clamp_min(1e-30) * (-step[:, AMPLITUDE].relu()).exp()
        sharpness = 2 * spread
        return (
            _on_all_symbols(torch.cat([curvature, sharpness[:, None]], 1), obs),
            _on_all_symbols(torch.cat([step, timing[:, None]], 1), obs),
        )

    def refreshed(self, q: Posterior, obs: Observation) -> Self:
        return self if self.mean.shape == obs.pilots.shape else self.of(self.enabled, self.profile, obs)

    def trend(self, obs: Observation) -> Trend:
        trend, (middle, reach) = super().trend(obs), _span(obs)
        step = self.profile.trend[:, TIMING, 0] / reach
        along = obs.unit.new_tensor([1, 0, 0, 0])
        # The timing offset is the mean over the symbols, and that mean has no prior to add its variance.
        return replace(
            trend, log_gain=trend.log_gain - 1j * step * middle, slope=trend.slope + step[:, None] * along
        )

    def response(self, obs: Observation) -> Tensor:
        """The common timing goes to the paths as a slope over the whole band, which turns each hop."""
        step = self.profile.trend[:, TIMING, :1] / _span(obs)[1]
        return super().response(obs) * phasor(step * (_span(obs)[0] - _middles(obs)))

    def timing(self, obs: Observation) -> Tensor:
        """[frame, symbol]: each symbol's phase step over the subcarriers, less the trend."""
        return (self.profile.mean[:, TIMING] - self.profile.trend[:, TIMING, :1]) / _span(obs)[1]


@dataclass(frozen=True)
class FreeSymbolGain(SymbolGain):
    """The same factor where the user has said that each symbol has its own timing and phase."""

    @classmethod
    def family(cls, obs: Observation) -> Family:
        family = super().family(obs)
        return replace(family, typical=family.typical.new_tensor([TYPICAL_DEVIATION, math.inf, math.inf]))


def aligned_gain(kind: type[SymbolGain], step: Tensor, phase: Tensor, obs: Observation) -> SymbolGain:
    """The factor for each symbol's phase `step` over the subcarriers, and its `phase` at the origin."""
    flat, reach = Profile.flat(kind.family(obs), len(obs)), _span(obs)[1]
    mean = torch.stack(
        [torch.zeros_like(phase), phase + step * _middles(obs)[obs.allocation.symbols], step * reach], 1
    )
    mean = _on_all_symbols(mean, obs)
    return kind.of(~disabled(obs)[0], replace(flat, mean=mean), obs)


def check_per_symbol(pilots: Tensor, obs: Observation) -> None:
    """Refuse a mask of `pilots` [subcarrier, symbol] that cannot show each symbol's own offsets."""
    counts = pilots.sum(0)
    if (lacking := (counts < 2) & obs.allocation.used.any(0)).any():
        raise InputError(
            f"offsets: 'per-symbol' needs two pilots or more in every symbol, but symbol "
            f"{int(lacking.nonzero()[0])} has {int(counts[lacking][0])}"
        )


def gain_of_offsets(eta: Tensor, pilots: Tensor, obs: Observation) -> SymbolGain:
    """Each symbol's timing and phase, from the products `eta` of its pilots with a channel."""
    eta, index = eta.mT.to(torch.complex128), obs.axes.subcarrier
    # Of the timings that the sparsest symbol's pilots cannot tell apart, the nearest is the likely one.
    stride = max(
        Lattice.of(column[:, None]).subcarrier_stride for column in pilots.T.unique(dim=0) if column.any()
    )
    step = von_mises.grid_peak(eta, index, stride, any_phase=True)
    return aligned_gain(FreeSymbolGain, step, (eta * phasor(-step[..., None] * index)).sum(2).angle(), obs)


def update_symbol_gain(q: Posterior, obs: Observation, sweep: Sweep | None = None) -> Posterior:
    gain = q.factors.get(SymbolGain)
    return q if gain is None else q.including(gain.updated(q, obs))


def _on_all_symbols(values: Tensor, obs: Observation) -> Tensor:
    """[frame, part, symbol], with zeros for the symbols that `obs` leaves out."""
    blank = values.new_zeros(*values.shape[:2], len(obs.allocation.geometry.symbol_times))
    return blank.index_copy(2, obs.allocation.symbols, values)


def _span(obs: Observation) -> tuple[Tensor, float]:
    """The index of the band's middle, and the distance from there to its edge."""
    first, last = obs.allocation.band
    return (first + last) / 2 - obs.axes.origin[DELAY], max(last - first, 1) / 2


def _middles(obs: Observation) -> Tensor:
    """[symbol]: the middle of its hop, about which a change of timing leaves the hop's phase alone."""
    hops = obs.allocation.hops
    if len(hops.firsts) == 1:
        return _span(obs)[0].expand(len(hops.hop))
    return (
        obs.unit.new_tensor([hops.firsts[x] for x in hops.hop])
        + (hops.width - 1) / 2
        - obs.axes.origin[DELAY]
    )


def _place(obs: Observation) -> Tensor:
    """[symbol, subcarrier]."""
    return (obs.axes.subcarrier - _middles(obs)[obs.allocation.symbols, None]) / _span(obs)[1]


def timing_variance(q: Posterior, obs: Observation) -> Tensor:
    """[frame]: what the free phases of hops add to the variance of θ0."""
    if len(obs.allocation.hops.firsts) == 1 or q.factors.get(SymbolGain) is None:
        return torch.zeros_like(obs.unit)
    return 1 / (2 * element_sums(q)[1] * (_place(obs).T * _span(obs)[1]).square()).sum((1, 2)).clamp_min(
        1e-30
    )
