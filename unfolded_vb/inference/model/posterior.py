"""The factors of the mean-field posterior. Paths and offsets are float64; grids follow the frames."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from unfolded_vb.inference.model import von_mises
from unfolded_vb.inference.model.factor import Aperture, Factor, Factors
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.terms import MIGRATION, TERMS, bends, over_time
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER
from unfolded_vb.ofdm.tensors import (
    Batched,
    abs2,
    apply,
    cached_property,
    pad_to,
    phasor,
    squared_norm,
    times,
    wrap,
)


@dataclass(frozen=True)
class Symbols(Batched):
    """q(x), [frame, subcarrier, symbol]. On data it is ∝ exp(2 Re(x* matched) − |x|² energy)."""

    mean: Tensor  # x̂
    power: Tensor  # v = ⟨|x|²⟩
    matched: Tensor
    energy: Tensor

    @classmethod
    def known(cls, obs: Observation) -> "Symbols":
        """The pilots, and the prior on the data."""
        power = abs2(obs.pilots) + obs.data_mask
        return cls(obs.pilots, power, torch.zeros_like(obs.pilots), torch.zeros_like(power))

    @property
    def confidence(self) -> Tensor:
        """[frame]: Σ|x̂|² / Σ⟨|x|²⟩, which is 1 when all symbols are certain."""
        return (abs2(self.mean).sum((1, 2)) / self.power.sum((1, 2)).clamp_min(1e-30)).double()


@dataclass(frozen=True)
class Paths(Batched):
    """q(α), q(β) and the four von Mises factors of each path, [frame, path]. Inactive slots have no gain."""

    gain: Tensor  # α̂, at the origin of the indices
    gain_variance: Tensor  # τ_α
    gain_precision: Tensor  # β̂
    frequency: Tensor  # [frame, path, 4]: θ, φ, ω, ψ
    variance: Tensor  # [frame, path, 4]; 0 along an axis that the frame does not span
    active: Tensor
    signature: Tensor  # [frame, path, group]: each group's gain over α̂, of mean square 1 in the live ones
    terms: Tensor  # [frame, path, term]: the coefficients of its second-order terms, mostly 0

    @classmethod
    def none(cls, obs: Observation) -> "Paths":
        """One inactive slot."""
        zero, zeros = obs.unit.new_zeros(len(obs), 1), obs.unit.new_zeros(len(obs), 1, 4)
        signature = (obs.groups[:, None] > 0) + zero[..., None] * 0j
        return cls.plane(zero + 0j, zero, zero, zeros, zeros, zero.bool(), signature)

    @classmethod
    def plane(cls, *fields: Tensor) -> "Paths":
        """From all `fields` but the second-order terms."""
        return cls(*fields, fields[1].new_zeros(*fields[1].shape, TERMS))  # type: ignore[call-arg]

    @classmethod
    def empty(cls, like: Tensor) -> "Paths":
        """No slots, for frames `like` [frame]."""
        zero, zeros = like.new_zeros(len(like), 0), like.new_zeros(len(like), 0, 4)
        return cls.plane(zero + 0j, zero, zero, zeros, zeros, zero.bool(), zeros[..., :1] + 0j)

    @classmethod
    def born(
        cls, gain: Tensor, frequency: Tensor, signature: Tensor, snr: Tensor, active: Tensor, obs: Observation
    ) -> "Paths":
        """With the variances that go with each path's `snr`."""
        power, variance = (
            abs2(gain).clamp_min(1e-60),
            von_mises.variance_from(2 * snr[..., None] * obs.spread[:, None]),
        )
        doubt = power * obs.num_groups / snr.maximum(obs.num_groups)
        return cls.plane(
            gain, doubt, 1 / power, frequency, variance * obs.spanned[:, None], active, signature
        ).keep(active)

    def joined(self, more: "Paths") -> "Paths":
        return self.map(lambda *both: torch.cat(both, 1), more).compacted()

    @property
    def power(self) -> Tensor:
        """⟨|α|²⟩, the mean over the groups."""
        return abs2(self.gain) + self.gain_variance

    def ranking(self) -> tuple[Tensor, Tensor]:
        """An index of the active paths by falling power, in as few slots as the batch needs."""
        order = torch.where(self.active, self.power, -1.0).argsort(dim=1, descending=True, stable=True)
        width = max(int(self.active.sum(1).max()), 1)
        return torch.arange(len(order), device=order.device)[:, None], order[:, :width]

    def compacted(self) -> "Paths":
        order = self.ranking()
        return self.map(lambda x: x[order])

    @property
    def strongest(self) -> Tensor:
        """The phase steps [frame, 4] of the strongest path, or zeros if there is none."""
        frame, order = self.ranking()
        return (self.frequency * self.active[..., None])[frame[:, 0], order[:, 0]]

    @property
    def mean_doppler(self) -> Tensor:
        """[frame]: φ averaged over the paths by power."""
        pivot = self.strongest[:, DOPPLER]
        share = self.power / self.power.sum(1, keepdim=True).clamp_min(1e-30)
        return pivot + (share * wrap(self.frequency[..., DOPPLER] - pivot[:, None])).sum(1)

    def with_group_gains(self, gains: Tensor, obs: Observation) -> "Paths":
        """With `gains` [frame, path, group]. The signatures turn as little as they can."""
        live = (obs.groups > 0)[:, None]
        size = (squared_norm(gains * live) / obs.num_groups).clamp_min(1e-200).sqrt()
        gain = size * (torch.linalg.vecdot(self.signature, gains * live) + 1e-100).sgn()
        signature = torch.where((size > 1e-99)[..., None], gains / gain[..., None], 1.0) * live
        return replace(self, gain=gain * self.active, signature=signature)

    def keep(self, active: Tensor) -> "Paths":
        gain, variance = self.gain * active, self.gain_variance * active
        return replace(
            self, gain=gain, gain_variance=variance, terms=self.terms * active[..., None], active=active
        )


@dataclass(frozen=True)
class Offsets(Batched):
    """q(θ0) and q(φ0)."""

    mean: Tensor  # [frame, 1, 2]
    variance: Tensor
    ramp: Tensor  # ĝ0, [frame, subcarrier, 1]
    turn: Tensor  # û0, [frame, 1, symbol]
    rotation: Tensor  # ⟨ξ⟩ = ĝ0 û0, [frame, subcarrier, symbol]

    @classmethod
    def of(cls, mean: Tensor, variance: Tensor, obs: Observation) -> "Offsets":
        ramp, turn = (
            von_mises.moments(mean[..., axis], variance[..., axis], obs.axes[axis]).to(obs.dtype)
            for axis in (DELAY, DOPPLER)
        )
        return cls(mean, variance, ramp.mT, turn, (ramp.mT * turn).contiguous())

    @classmethod
    def zero(cls, obs: Observation) -> "Offsets":
        zeros = obs.unit.new_zeros(len(obs), 1, 2)
        return cls.of(zeros, zeros, obs)

    def at(self, mean: Tensor, obs: Observation) -> "Offsets":
        """The same factors about another `mean`, on the elements of `obs`."""
        return self.of(mean, self.variance, obs)


@dataclass(frozen=True)
class Beams(Batched):
    """The paths' expected steering vectors and the grid seen through them: a cache of `Paths`."""

    delay: Tensor  # ĝ, [frame, path, subcarrier]
    doppler: Tensor  # û, [frame, path, symbol]
    waveform: Tensor  # ŝ = ĝ û and any migration, [frame, path, subcarrier, symbol]
    array: Tensor  # b̂, [frame, path, antenna]; 0 on dead antennas
    loaded: Tensor  # Q b̂, see `Aperture`
    output: Tensor  # b̂ᴴ⟨A⟩ᴴΛy, [frame, path, subcarrier, symbol]
    energy: Tensor  # ⟨bᴴQb⟩, [frame, path]

    @cached_property
    def conjugate(self) -> Tensor:
        """Of the `waveform`, which most products need."""
        return self.waveform.conj_physical()

    @classmethod
    def of(cls, paths: Paths, obs: Observation, aperture: Aperture) -> "Beams":
        axes, diagonal = obs.axes, aperture.diagonal(obs)
        joined = von_mises.mean_phasor(axes.phase(paths.frequency), paths.variance @ axes.squares, obs.dtype)
        g, u, array = axes.split(joined)
        signature = paths.signature.index_select(2, axes.array.group) * obs.antennas[:, None]
        if (bent := bends(paths.frequency, paths.terms, obs)) is not None:
            u, signature = u * bent[0].to(obs.dtype), signature * bent[1]
        waveform = g[..., None] * u[:, :, None]
        if bent is not None and paths.terms[..., MIGRATION].any():
            step = over_time(paths.terms, axes.time, obs)[1]
            waveform = waveform * phasor(axes.subcarrier[:, None] * step[:, :, None]).to(obs.dtype)
        array, energy = array * signature.to(obs.dtype), (abs2(signature) @ diagonal[..., None])[..., 0]
        if aperture.coupled:
            exact = array.to(torch.complex128)
            energy = energy + torch.linalg.vecdot(exact, aperture.load(exact) - apply(diagonal, exact)).real
        output = obs.beamform(aperture.beam(array))
        return cls(g, u, waveform, array, aperture.load(array), output, energy)


@dataclass(frozen=True)
class Response(Batched):
    """The two moments of the channel that symbols, offsets and noise depend on: a cache."""

    matched: Tensor  # ĥᴴy without the offsets, [frame, subcarrier, symbol]
    energy: Tensor  # E = ⟨‖h‖²⟩


@dataclass(frozen=True)
class Posterior(Batched):
    """The state that one layer hands to the next."""

    symbols: Symbols
    paths: Paths
    offsets: Offsets
    noise_precision: Tensor  # γ̂, [frame]
    beams: Beams
    response: Response
    caution: Tensor  # [frame]: the Levenberg–Marquardt weight of the next joint step
    diffuse: Tensor  # [frame]: the pilots held more than noise that neither paths nor the radio explained
    factors: Factors = field(default_factory=Factors)

    @cached_property
    def carrier(self) -> Tensor:
        """[frame, subcarrier, symbol]: the offsets and the element gains, times the noise's weights."""
        return times(self.offsets.rotation, self.factors.weighted_gain)

    @cached_property
    def sent(self) -> Tensor:
        """x̂ times the `carrier`: what y is correlated with."""
        return self.symbols.mean * self.carrier

    @cached_property
    def weight(self) -> Tensor:
        """The second moment that goes with `sent`; without a radio's factors, v = ⟨|x|²⟩."""
        return times(self.symbols.power, self.factors.weighted_power)

    @cached_property
    def known_weight(self) -> Tensor:
        """The `weight` with |x̂|² for v."""
        return times(abs2(self.symbols.mean), self.factors.weighted_power)

    def including(self, factor: Factor) -> "Posterior":
        return replace(self, factors=self.factors.including(factor))

    def compacted(self) -> "Posterior":
        """Active paths first, by falling power, in as few slots as the batch needs."""
        order = self.paths.ranking()
        if order[1].shape == self.paths.active.shape and (order[1].diff() == 1).all():
            return self
        return replace(
            self, paths=self.paths.map(lambda x: x[order]), beams=self.beams.map(lambda x: x[order])
        )

    def in_use(self) -> "Posterior":
        """Without the factors that none of these frames has."""
        factors = self.factors.in_use()
        return self if factors is self.factors else replace(self, factors=factors)

    def widened(self, width: int) -> "Posterior":
        """With inactive slots added, up to `width`."""
        if width == self.paths.gain.shape[1]:
            return self
        paths, beams = self.paths.map(lambda x: pad_to(x, width)), self.beams.map(lambda x: pad_to(x, width))
        return replace(self, paths=paths, beams=beams)


def on_frames(
    chosen: Tensor, step: Callable[[Posterior, Observation], Posterior], q: Posterior, obs: Observation
) -> Posterior:
    """Apply `step` to the `chosen` [frame] frames alone, so that none depends on its neighbours."""
    if chosen.all():
        return step(q, obs)
    if not chosen.any():
        return q
    own = obs[chosen]
    return put(chosen, step(q[chosen].in_use(), own), q, obs, own)


def put(
    chosen: Tensor, part: Posterior, q: Posterior, obs: Observation, own: Observation | None = None
) -> Posterior:
    """`q` with `part` in place of the `chosen` [frame] frames, whose `own` observation may be at hand."""
    if chosen.all():
        return part
    if q.factors.members.keys() != part.factors.members.keys():
        q = replace(q, factors=q.factors.matching(part.factors, obs))
        part = replace(part, factors=part.factors.matching(q.factors, own or obs[chosen]))
    width = max(q.paths.gain.shape[1], part.paths.gain.shape[1])
    return q.widened(width).put(chosen, part.widened(width))
