"""The timing offset and the CFO, q(θ0) and q(φ0)."""

from dataclasses import replace

from torch import Tensor

from unfolded_vb.inference.factors.phase_step import refit_phase_step
from unfolded_vb.inference.model import von_mises
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Offsets, Posterior
from unfolded_vb.inference.model.sweep import Steps, Sweep
from unfolded_vb.inference.model.von_mises import ModeSearch
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER
from unfolded_vb.ofdm.tensors import phasor, times


def update_offsets(q: Posterior, obs: Observation, sweep: Sweep) -> Posterior:
    for axis in (DELAY, DOPPLER):
        q = update_offset(q, obs, axis, sweep.mode_search, sweep.steps.offsets)
    return q


def update_offset(
    q: Posterior, obs: Observation, axis: int, search: ModeSearch = "local", step: Tensor | float = 1.0
) -> Posterior:
    """q(θ0) for DELAY or q(φ0) for DOPPLER, from η = 2γ̂ Σ x̂* h̄ᴴy, with h̄ the channel without that offset."""
    offsets = q.offsets
    other = times(offsets.turn if axis == DELAY else offsets.ramp, q.factors.weighted_gain)
    total = ((q.symbols.mean * other).conj() * q.response.matched).sum(2 if axis == DELAY else 1)
    eta = 2 * q.noise_precision[:, None, None] * total[:, None]
    mean, variance = refit_phase_step(eta, obs.axes[axis], offsets.mean[..., axis], obs, axis, search, step)
    mean = offsets.mean.select_scatter(mean, -1, axis)
    return replace(q, offsets=Offsets.of(mean, offsets.variance.select_scatter(variance, -1, axis), obs))


def common_turn(q: Posterior, obs: Observation) -> Tensor:
    """[frame, 1]: the small turn of the whole channel's phase that would fit the grid best."""
    fit = (q.sent.conj() * q.response.matched).sum((1, 2)).imag
    energy = (q.weight * q.response.energy).sum((1, 2)).clamp_min(1e-10)
    return (fit / energy).double().clamp(-0.5, 0.5)[:, None]


def stretch_offsets(
    q: Posterior, before: Posterior, obs: Observation, steps: Steps, turn: Tensor
) -> Posterior:
    """Lengthen this sweep's move of what all paths share: θ0, φ0, and the `turn` of their common phase.

    Uncertain symbols can mimic these three, so they converge far more slowly than the rest.
    """
    reach = obs.cell[:, None, :2] / 4
    move = (q.offsets.mean - before.offsets.mean).clamp(-reach, reach)
    offsets = q.offsets.at(q.offsets.mean + (steps.offsets[..., None] - 1) * move, obs)
    gain = q.paths.gain * phasor((steps.offsets - steps.gain) * turn)
    return replace(q, offsets=offsets, paths=replace(q.paths, gain=gain))


def divergence(q: Posterior) -> Tensor:
    """[frame]: from uniform priors."""
    return von_mises.total_divergence(q.offsets.variance).sum(1)
