"""The gain a of each antenna: its cable and its chain, independent of the others'."""

from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from unfolded_vb.inference.factors.dense import Dense
from unfolded_vb.inference.factors.gain import TYPICAL_DEVIATION, Gain, gain_moments, newton_step, totals
from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.factor import ArrayGain
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Beams, Posterior
from unfolded_vb.inference.model.profile import Family, Profile
from unfolded_vb.inference.model.sweep import Sweep
from unfolded_vb.inference.model.terms import wavefront
from unfolded_vb.ofdm.geometry import HORIZONTAL, VERTICAL
from unfolded_vb.ofdm.tensors import abs2, apply


@dataclass(frozen=True)
class AntennaGain(Gain, ArrayGain):
    AXES = (HORIZONTAL, VERTICAL)

    @classmethod
    def of(cls, enabled: Tensor, profile: Profile, obs: Observation) -> Self:
        return cls(enabled, *totals(profile), *gain_moments(profile), profile)

    @classmethod
    def indices(cls, obs: Observation) -> Tensor:
        return obs.axes.array.linear_indices

    @classmethod
    def family(cls, obs: Observation) -> Family:
        like = obs.unit
        basis, typical = like.new_zeros(obs.antennas.shape[1], 0), like.new_full((2,), TYPICAL_DEVIATION)
        return Family(cls.gauge(obs), basis, like.new_zeros(0, 0), like.new_zeros(2, 1), typical)

    def likelihood(self, q: Posterior, obs: Observation) -> tuple[Tensor, Tensor]:
        """That of the paths alone. The dense term is free at each antenna, so it has nothing to say."""
        beams, overlap = q.beams, expectations.overlap(q)
        on_array = q.paths.gain.to(obs.dtype)[..., None] * beams.array
        residual = expectations.antenna_residual(q, obs, expectations.gathered(q, obs), overlap)
        diagonal = q.factors.aperture.diagonal(obs)
        size = abs2(q.paths.signature)[..., obs.axes.array.group]
        if q.paths.terms.any():
            size = size * wavefront(q.paths.frequency, q.paths.terms, obs)[0].square()
        power = (q.paths.power[..., None] * size).sum(1)
        own = diagonal * q.weight.sum((1, 2))[:, None] * power
        energy = own + diagonal * (on_array.conj() * (overlap @ on_array)).sum(1).real
        matched, gamma = (on_array.conj() * residual).sum(1) + (energy - own), q.noise_precision[:, None]
        return newton_step(gamma * matched, gamma * energy.clamp_min(0))


def update_antenna_gain(q: Posterior, obs: Observation, sweep: Sweep) -> Posterior:
    if (old := q.factors.get(AntennaGain)) is None:
        return q
    new = old.updated(q, obs)
    q = q.including(new)
    if (dense := q.factors.get(Dense)) is not None:  # it stays as the antennas saw it
        q = q.including(replace(dense, mean=apply(old.mean / new.mean, dense.mean)))
    return replace(q, beams=Beams.of(q.paths, obs, q.factors.aperture))
