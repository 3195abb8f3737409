"""Find the gain of symbols that have few pilots or none, from the shape of their constellation.

Updates from detected symbols only follow a phase that is already within the decision margin. Here every
phase is tried for every symbol, and the likeliest walk through them settles the constellation's symmetry.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vb.inference.factors.symbol_gain import SymbolGain
from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.model.significance import SIGNIFICANT_EVIDENCE
from unfolded_vb.ofdm.tensors import abs2, phasor, times, wrap

# Phases tried around the circle, and the subcarriers of each symbol that judge them.
PHASES, SUBCARRIERS = 128, 96
# These among them are tried first.
PROBED = (0, -2, 2, -6, 6, 16)
# So many pilots fix a symbol's gain by themselves.
ENOUGH_PILOTS = 16
# The scale, in radians, of the heavy-tailed prior on the step from one symbol to the next.
TYPICAL_STEP = 0.1
# A symbol's power is taken to have changed when it is off by so many standard deviations.
CHANGED = 3.0


def with_symbol_rotations(q: Posterior, obs: Observation) -> Posterior:
    """Turn and scale each symbol, in the frames where that makes the data clearly more likely."""
    allocation = obs.allocation
    blind = allocation.data_mask.any(0) & (allocation.pilot_mask.sum(0) < ENOUGH_PILOTS)
    if allocation.constellation is None or not blind.any():
        return q
    noise = 1 / q.noise_precision + expectations.channel_variance(q, obs)
    sharpness = obs.present / noise.to(obs.power.dtype)[:, None, None]
    matched = q.carrier.conj() * q.response.matched * sharpness
    energy = times(q.response.energy, q.factors.weighted_power) * sharpness
    amplitude = _amplitude(q, obs, matched, energy)
    # Where a few turns show nothing, all of them would not.
    table, unchanged = _likelihoods(obs, matched, energy, amplitude, PROBED)
    probed = table[..., 0].maximum(table.amax(2) - 1).sum(1)
    if not (promising := probed > unchanged + SIGNIFICANT_EVIDENCE).any():
        return q
    table = _likelihoods(obs, matched, energy, amplitude, range(PHASES))[0]
    turn, score = _likeliest_walk(table)
    better = (
        (score > unchanged + SIGNIFICANT_EVIDENCE + (amplitude != 1).sum(1))
        & q.paths.active.any(1)
        & promising
    )
    if not better.any():
        return q
    old = q.factors.get(SymbolGain) or SymbolGain.absent(obs)
    change = torch.stack([amplitude.log(), turn, torch.zeros_like(turn)], 1) * better[:, None, None]
    profile = replace(old.profile, mean=old.profile.mean + change)
    return q.including(old.of(old.enabled | better, profile, obs))


def _amplitude(q: Posterior, obs: Observation, matched: Tensor, energy: Tensor) -> Tensor:
    """[frame, symbol], from the power of the equalised symbols; 1 unless it has clearly changed."""
    assert obs.allocation.constellation is not None
    points = abs2(obs.allocation.constellation.points.detach())
    data, spread = obs.allocation.data_mask, float(points.var(correction=0))
    expected = torch.where(data, float(points.mean()), abs2(obs.pilots))
    # |matched|² / energy has the mean 1 + energy·|x|², and each element counts by its precision.
    variance = spread * data * energy.square() + 2 * energy * expected + 1
    weight = energy * expected / variance
    information = (weight * energy * expected).sum(1).double().clamp_min(1e-30)
    power = (weight * (abs2(matched) / energy.clamp_min(1e-30) - 1)).sum(1) / information
    clear = ((power - 1).square() * information > CHANGED**2) & (power.square() * information > CHANGED**2)
    return torch.where(clear, power.abs(), 1.0).sqrt()


@torch.no_grad()
def _likelihoods(
    obs: Observation, matched: Tensor, energy: Tensor, amplitude: Tensor, phases: Sequence[int]
) -> tuple[Tensor, Tensor]:
    """The log-likelihood [frame, symbol, phase] at the `amplitude`, and that [frame] of no change at all."""
    constellation, data = obs.allocation.constellation, obs.allocation.data_mask
    assert constellation is not None
    rows = data.any(1).nonzero()[:, 0]
    rows = rows[:: math.ceil(len(rows) / SUBCARRIERS)]
    # A phase between two that are tried, and an amplitude from so few values, count as noise.
    slack = 1 / (1 + ((2 * math.pi / PHASES) ** 2 / 12 + 0.1 / len(rows)) * energy)
    matched, energy, size = matched * slack, energy * slack, amplitude.to(energy.dtype)[:, None]
    back = phasor(-2 * math.pi / PHASES * torch.tensor(phases, device=rows.device)).to(obs.dtype)

    def table(matched: Tensor, energy: Tensor, back: Tensor) -> Tensor:
        distinct = back[: PHASES // constellation.symmetry] if len(back) == PHASES else back
        turned = matched[:, rows, :, None] * distinct
        of_data = constellation.evidence(turned, energy[:, rows, :, None].expand(turned.shape))
        of_data = (of_data * data[rows, :, None]).sum(1).repeat(1, 1, len(back) // len(distinct))
        of_pilots = 2 * ((obs.pilots.conj() * matched).sum(1)[..., None] * back).real
        return (of_data + of_pilots - (abs2(obs.pilots) * energy).sum(1)[..., None]).double()

    return table(matched * size, energy * size.square(), back), table(matched, energy, back[:1]).sum((1, 2))


def _likeliest_walk(table: Tensor) -> tuple[Tensor, Tensor]:
    """Viterbi's unwrapped phases [frame, symbol] and their score, against that of a walk that stays put."""
    phases = 2 * math.pi / PHASES * torch.arange(PHASES, dtype=table.dtype, device=table.device)
    # A step's cost includes the choice among the phases nearby.
    steps = wrap(phases[:, None] - phases).abs()
    cost = 2 * (steps / TYPICAL_STEP).square().log1p() + (steps > 0)
    score, origins = table[:, 0] - cost[0], []
    for column in table.unbind(1)[1:]:
        best, origin = (score[:, None] - cost).max(2)
        score = best + column
        origins.append(origin)
    total, state = score.max(1, keepdim=True)
    states = [state]
    for origin in reversed(origins):
        states.append(origin.gather(1, states[-1]))
    walk = phases[torch.cat(states[::-1], 1)]
    return wrap(walk.diff(dim=1, prepend=torch.zeros_like(walk[:, :1]))).cumsum(1), total[:, 0]
