"""Beam squint: across a wide band, a path's phase steps over the array grow with the frequency.

    b[n, i] = b[i] · exp(j ν_n κ_i),      ν_n = (f_n − f_c) / f_c,      κ_i = its phase at antenna i

It has no parameter, so its posterior is one bit: a frame has it or not. The difference from the narrowband
model is an addend, in which each power of ν·κ is separable like a path.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.factor import Addend
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.model.significance import SIGNIFICANT_EVIDENCE
from unfolded_vb.inference.model.sweep import Sweep
from unfolded_vb.inference.model.terms import wavefront
from unfolded_vb.ofdm.geometry import HORIZONTAL
from unfolded_vb.ofdm.tensors import wrap

# The series ends with the first term under this amplitude, far below what complex64 shows, or at this order.
NEGLIGIBLE, MAX_ORDER = 1e-5, 12


@dataclass(frozen=True)
class Squint(Addend):
    @classmethod
    def evidence(cls, q: Posterior, obs: Observation) -> Tensor:
        """From the first term of the series. For a frame that has squint, the loss without it."""
        beams, (offset, kappa) = q.beams, _factors(q, obs)
        waveforms = beams.waveform * offset.to(obs.power.dtype)[:, None]
        residual = expectations.unexplained(q, obs, waveforms)
        arrays = (1j * q.paths.gain[..., None] * kappa).to(obs.dtype) * beams.array
        alike = (waveforms * q.weight[:, None]).flatten(2).conj() @ waveforms.flatten(2).mT
        energy = (alike * (arrays.conj() @ q.factors.aperture.load(arrays).mT)).sum((1, 2)).real
        sign = 2 * q.factors.enabled(Squint, obs) - 1
        return q.noise_precision * (2 * (arrays.conj() * residual).sum((1, 2)).real + sign * energy)

    def refreshed(self, q: Posterior, obs: Observation) -> Self:
        offset, kappa = _factors(q, obs)
        # Every frame takes as many terms as the array's corner could need, whatever its neighbours hold.
        positions = obs.allocation.geometry.positions(offset.device) / obs.allocation.geometry.wavelength
        reach = (
            float(offset.abs().max()) * 2 * math.pi * float((positions - positions.mean(0)).norm(dim=1).max())
        )
        mean = power_series(q, q.paths.gain * self.enabled[:, None], offset[:, None], kappa, reach)
        return replace(self, mean=mean, cost=SIGNIFICANT_EVIDENCE * self.enabled.double())


def power_series(q: Posterior, gain: Tensor, on_grid: Tensor, on_array: Tensor, reach: float) -> Tensor:
    """What paths of this `gain` change by under a phase `on_grid` × `on_array`, which is at most `reach`."""
    orders = [p for p in range(1, MAX_ORDER + 1) if p == 1 or reach**p / math.factorial(p) > NEGLIGIBLE]
    waveform, array, real = q.beams.waveform, q.beams.array, q.weight.dtype
    size = on_grid.abs().max().clamp_min(1e-30)  # so that high powers stay within single precision
    return expectations.superposed(
        torch.cat([gain * 1j**p / math.factorial(p) for p in orders], 1).to(array.dtype),
        torch.cat([waveform * ((on_grid / size) ** p).to(real) for p in orders], 1),
        torch.cat([array * ((on_array * size) ** p).to(real) for p in orders], 1),
    )


def update_squint(q: Posterior, obs: Observation, sweep: Sweep) -> Posterior:
    """Follow the paths."""
    squint = q.factors.get(Squint)
    return q if squint is None else q.including(squint.refreshed(q, obs))


def worth_of_squint(q: Posterior, obs: Observation) -> Tensor:
    """[frame]: about the evidence that it would have if it were there."""
    offset, kappa = _factors(q, obs)
    snr = q.noise_precision * expectations.known_energy(q, obs)
    return snr * offset.var(correction=0) * (q.paths.power * kappa.square().mean(2)).sum(1)


def at_first_antenna(q: Posterior, obs: Observation) -> tuple[Tensor, Tensor]:
    """What the paths' θ and first phase [frame, path] gain by squint, from the middle to antenna 0."""
    (offset, kappa), geometry = _factors(q, obs), obs.allocation.geometry
    corner = kappa[..., 0]
    step = corner * geometry.subcarrier_spacing / geometry.carrier_frequency
    return step, corner * offset[0]


def _factors(q: Posterior, obs: Observation) -> tuple[Tensor, Tensor]:
    """ν [subcarrier] and κ [frame, path, antenna]. The carrier lies on subcarrier N div 2."""
    geometry = obs.allocation.geometry
    offset = (obs.allocation.subcarriers - geometry.num_subcarriers // 2).double()
    kappa = obs.axes.array.phase(wrap(q.paths.frequency[..., HORIZONTAL:]))
    if q.paths.terms.any():
        kappa = kappa + wavefront(q.paths.frequency, q.paths.terms, obs)[1]
    return offset * (geometry.subcarrier_spacing / geometry.carrier_frequency), kappa
