"""Use the data to choose among the delays and Doppler shifts that the pilots cannot tell apart.

Neither step needs detected symbols, which a wrong alias would spoil.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_vb.inference.model.expectations import with_paths
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior, on_frames
from unfolded_vb.inference.search.fourier import over_time
from unfolded_vb.ofdm.constellation import Constellation
from unfolded_vb.ofdm.geometry import HORIZONTAL
from unfolded_vb.ofdm.lattice import ALIAS_COHERENCE
from unfolded_vb.ofdm.tensors import abs2, phasor, squared_norm, times

# An alias replaces the pilots' choice when it scores this many standard deviations more,
EVIDENCE = 5.0
# and reaches this share of the score that the true one would.
PLAUSIBLE = 0.4
MAX_ROUNDS = 3
# Doppler shifts are tried this finely, so that dense QAM can be detected straight away.
# A long frame gets fewer to a cell, once it would have more than so many in all.
DOPPLERS_PER_CELL, MANY_DOPPLERS, LEAST_PER_CELL = 64, 4096, 4


@dataclass(frozen=True)
class _Shifts:
    """Changes of (θ, φ) on a grid [delay, Doppler]; entry [0, 0] is no change."""

    delay: Tensor
    doppler: Tensor
    pitch: float  # of which each `doppler` is a multiple
    turn: Tensor  # [frame, delay, Doppler]: the change of gain that keeps the fit to the pilots
    hidden: Tensor  # [frame, delay, Doppler]: the pilots hardly notice

    def scores(self, terms: Tensor, obs: Observation, order: int = 1) -> Tensor:
        """Re Σ_nk terms · conj(shift)^order, [frame, any, delay·Doppler], for `terms` [frame, any, n, k]."""
        total = _transform(terms, order * self.delay, order * self.doppler, order * self.pitch, obs)
        return (total * (self.turn.conj() ** order)[:, None]).real.flatten(2)

    def apply(self, q: Posterior, obs: Observation, choice: Tensor) -> Posterior:
        """Shift each path by entry `choice` [frame, path] of the flattened grid."""
        chosen = (choice > 0).any(1)
        move = torch.stack(
            [self.delay[choice // len(self.doppler)], self.doppler[choice % len(self.doppler)]], -1
        )
        frequency = q.paths.frequency + torch.cat([move, torch.zeros_like(move)], -1)
        paths = replace(
            q.paths, frequency=frequency, gain=q.paths.gain * self.turn.flatten(1).gather(1, choice)
        )
        return on_frames(chosen, lambda q, obs: with_paths(q, obs, paths[chosen]), q, obs)


def resolve_aliases(q: Posterior, obs: Observation) -> Posterior:
    """Place the paths against the strongest, which is in slot 0, and then all of them together."""
    constellation = obs.allocation.constellation
    if constellation is None:
        return q
    shifts = _hidden_shifts(obs)
    for _ in range(MAX_ROUNDS):
        choice = _relative_choice(q, obs, shifts)
        if not choice.any():
            break
        q = shifts.apply(q, obs, choice)
    noise = (1 / q.noise_precision).to(obs.power.dtype)[:, None, None]
    energy = times(q.response.energy, q.factors.weighted_power)
    symbols = q.carrier.conj() * q.response.matched / (energy + noise) * obs.allocation.data_mask
    return with_common_alias(q, obs, symbols, constellation, shifts)[0]


def with_common_alias(
    q: Posterior,
    obs: Observation,
    symbols: Tensor,
    constellation: Constellation,
    shifts: _Shifts | None = None,
) -> tuple[Posterior, Tensor]:
    """Shift all paths as their equalised data `symbols` prefer, and tell that shift: θ, φ and a phase."""
    shifts = shifts or _hidden_shifts(obs)
    choice = _common_choice(q, obs, shifts, symbols, constellation)
    steps = shifts.delay[choice // len(shifts.doppler)], shifts.doppler[choice % len(shifts.doppler)]
    turn = shifts.turn.flatten(1).gather(1, choice).angle()
    return shifts.apply(q, obs, choice.expand_as(q.paths.gain)), torch.cat([*steps, turn], 1) * (choice > 0)


@torch.no_grad()
def _hidden_shifts(obs: Observation) -> _Shifts:
    stride, time = obs.allocation.pilot_lattice.subcarrier_stride, obs.axes.time
    cells = round(float(time[-1] - time[0]) + 1)
    # Symbols with long pauses between them span far more cells than they can tell apart.
    most = max(MANY_DOPPLERS, LEAST_PER_CELL * min(cells, 2 * len(time)))
    count = min(DOPPLERS_PER_CELL * cells, most) if len(time) > 1 else 1
    delay, doppler = (
        2 * math.pi * torch.fft.fftfreq(n, dtype=time.dtype, device=time.device) for n in (stride, count)
    )
    weight, pitch = abs2(obs.pilots).to(obs.dtype), 2 * math.pi / count
    likeness = _transform(weight[:, None], delay, doppler, pitch, obs)[:, 0] / weight.sum(
        (1, 2), keepdim=True
    )
    hidden = abs2(likeness) > ALIAS_COHERENCE**2
    keep = hidden.any(1).any(0)
    return _Shifts(delay, doppler[keep], pitch, likeness[..., keep].sgn(), hidden[..., keep])


def _transform(terms: Tensor, delay: Tensor, doppler: Tensor, pitch: float, obs: Observation) -> Tensor:
    over_subcarriers = phasor(-obs.axes.subcarrier[:, None] * delay).to(obs.dtype)
    per_symbol = over_subcarriers.T.expand(terms.shape[0] * terms.shape[1], -1, -1).bmm(terms.flatten(0, 1))
    return over_time(per_symbol, obs.axes.time, doppler, pitch).mT.unflatten(0, terms.shape[:2])


@torch.no_grad()
def _relative_choice(q: Posterior, obs: Observation, shifts: _Shifts) -> Tensor:
    """Match y yᴴ ≈ ĥ ĥᴴ + N0 I, which needs no symbols, in each path's product with the strongest."""
    beams, real = q.beams, obs.power.dtype
    gain, gram = q.paths.gain.to(obs.dtype), beams.loaded.conj() @ beams.array.mT
    in_beam = ((gram * gain[:, None]) @ beams.waveform.flatten(2)).view_as(beams.waveform)  # b_ℓᴴ ĥ
    noise, power = (1 / q.noise_precision).to(real).view(-1, 1, 1, 1), q.weight[:, None]
    weight = None if q.factors.weight is None else q.factors.weight[:, None]
    # b_ℓᴴ (y yᴴ − N0 I − v ĥ ĥᴴ) b_0, correlated with the path's own product with the strongest
    terms = beams.output * times(beams.output[:, :1].conj(), weight)
    terms.addcmul_(in_beam, power * in_beam[:, :1].conj(), value=-1).sub_(noise * gram[:, :, :1, None])
    terms.mul_(beams.conjugate).mul_(beams.waveform[:, :1] * obs.data_mask[:, None])
    pair = (gain.conj() * gain[:, :1])[..., None]
    deviation = pair[..., 0].abs() * (squared_norm(terms.flatten(2)) / 2).sqrt()
    # That product, which ĥ ĥᴴ took out, is put back. But for its size, it is the same for every path.
    norm = beams.energy.to(real)
    size = abs2(pair) * (norm * norm[:, :1])[..., None]
    own = size * shifts.scores((power * obs.data_mask[:, None]).to(obs.dtype), obs)
    best, choice, current = _best(shifts.scores(terms.mul_(pair[..., None]), obs) + own, shifts.hidden)
    better = (best - current > EVIDENCE * deviation) & (best > PLAUSIBLE * own[..., 0])
    better[:, 0] = False
    return choice * better


@torch.no_grad()
def _common_choice(
    q: Posterior, obs: Observation, shifts: _Shifts, symbols: Tensor, constellation: Constellation
) -> Tensor:
    """A shift of all paths turns the equalised symbols, which shows in their p-th power (p = 4 for QAM).

    A shift by 2π/p only maps the constellation onto itself, so the strongest path is sought within ±π/p.
    In delay the range is wider where the pilots notice that shift, and it lies about any known offset.
    """
    order, moment = _symmetry(constellation)
    terms = symbols.new_full((), moment.conjugate())
    for _ in range(order):  # a complex power is many times slower
        terms = terms * symbols
    period = 2 * math.pi / shifts.delay.new_tensor([math.gcd(order, len(shifts.delay)), order])
    past = q.paths.frequency[:, 0, :HORIZONTAL] - obs.window(-period / 2, period)
    within = [
        (past[:, axis, None] + shift) % (2 * math.pi) <= period[axis]
        for axis, shift in enumerate((shifts.delay, shifts.doppler))
    ]
    allowed = shifts.hidden & within[0][:, :, None] & within[1][:, None, :]
    best, choice, current = _best(shifts.scores(terms[:, None], obs, order), allowed)
    return choice * (best - current > EVIDENCE * (abs2(terms).sum((1, 2)) / 2).sqrt()[:, None])


def _best(scores: Tensor, allowed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The best allowed score, its place, and the score of no change."""
    best, choice = scores.masked_fill(~allowed.flatten(1)[:, None], -torch.inf).max(2)
    return best, choice, scores[..., 0]


def _symmetry(constellation: Constellation) -> tuple[int, complex]:
    """The lowest p whose moment ⟨x^p⟩ is clearly not zero, and that moment."""
    points = constellation.points
    for order in range(1, 17):
        powers = points**order
        if powers.mean().abs() > 0.1 * powers.abs().mean():
            return order, complex(powers.mean())
    return 1, 0j
