"""Check the equalised data against the model: soften the LLRs if it is noisier, and say when to doubt them.

Every test has to pass a false-alarm bound and to be large enough to matter to a decision.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfolded_vb.ofdm.constellation import Constellation
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.tensors import abs2, squared_norm, wrap

SAMPLES = 384
# The factors on the noise that are tried. What is added grows with the signal, as the channel's error does.
NOISE_FACTORS = (1.0, 1.4, 2.0, 3.0, 5.0, 10.0, 30.0, 100.0, 1e3, 1e4)
# The nats that justify a wider noise, and another modulation.
WIDER, OTHER_MODULATION = 4.0, 12.0
# The data is off its constellation from this factor on the noise. Noise differs between pilots and data from
# the second factor across the channel, and from the third along it.
OFF_FACTOR, ACROSS_FACTOR, ALONG_FACTOR = 3.0, 1.6, 2.5
DEVIATIONS = 4.5
# The data elements hold another signal if they have this many times the power that the pilots predict.
LOUDER = 2.5
# Noise under this share of the squared distance between points makes fewer than 1e-5 errors.
HARMLESS = 1 / 36
# Scrambled bits are balanced. A bit whose soft mean is this share of its rms is not.
BIAS = 0.4
# A walk whose steps are this share of the constellation's symmetry, rms, slips every few hundred symbols.
SLIPPERY = 0.17
MODULATIONS = ("bpsk", "qpsk", "16qam", "64qam", "256qam")
_OTHERS = tuple(map(Constellation.named, MODULATIONS))


@dataclass(frozen=True)
class DataCheck:
    """[frame] each."""

    noise_factor: Tensor  # by which the data is noisier than the model says
    likelier: Tensor  # the index in MODULATIONS of a modulation that fits clearly better, or −1
    off_constellation: Tensor
    other_signal: Tensor  # the data elements hold something that the pilots do not, or the reverse

    @property
    def doubtful(self) -> Tensor:
        return (self.likelier >= 0) | self.off_constellation | self.other_signal

    def widening(self, energy: Tensor, data: Tensor) -> Tensor:
        """[frame, subcarrier, symbol]: the factor on each element's noise, given its combined `energy`."""
        energy = energy * data
        mean = energy.sum((1, 2), keepdim=True) / data.sum((1, 2), keepdim=True).clamp_min(1)
        return 1 + (self.noise_factor - 1).to(energy.dtype)[:, None, None] * (energy / mean.clamp_min(1e-30))


@torch.no_grad()
def check_data(
    frames: Frames, channel: Tensor, matched: Tensor, energy: Tensor, left: Tensor | None = None
) -> DataCheck:
    """`matched` and `energy` are ĥᴴy and ‖ĥ‖² over the noise, [frame, subcarrier, symbol].

    Beside other streams, y holds more than noise across ĥ. The power that all streams have `left` of each
    element, in its units, then takes its place.
    """
    no = torch.zeros(len(frames), dtype=torch.bool, device=energy.device)
    if (constellation := frames.constellation) is None or not frames.data_mask.any():
        return DataCheck(no + 1.0, no.long() - 1, no, no)
    data, pilots = (
        _Sample.of(mask, frames, channel, matched, energy, left)
        for mask in (frames.data_mask, frames.pilot_mask)
    )
    snr = data.mean(data.energy).clamp_min(1e-30)

    factors = snr.new_tensor(NOISE_FACTORS)
    fits = _likelihood(constellation, data, 1 + (factors - 1)[:, None, None] * data.energy / snr[:, None])
    best, index = fits.max(0)
    factor = torch.where(best > fits[0] + WIDER, factors[index], 1.0)
    points, distance = constellation.points, constellation.squared_distance

    def matters(factor: Tensor) -> Tensor:
        return factor / snr > HARMLESS * distance

    others = torch.stack([_likelihood(x, data, torch.ones_like(data.energy)[None])[0] for x in _OTHERS])
    likelier = torch.where(others.amax(0) > best + OTHER_MODULATION, others.argmax(0), -1)
    soft = (constellation.llr(data.matched, data.energy) / 2).tanh() * data.present[..., None]
    balance = soft.sum(1).square() / soft.square().sum(1).clamp_min(1e-30)
    biased = (balance > (BIAS**2 * data.count[:, None]).clamp_min(DEVIATIONS**2)).any(1)

    along = abs2(pilots.matched - pilots.sent * pilots.energy) / pilots.energy.clamp_min(1e-30)
    at_pilots = pilots.level(along) * math.exp(np.euler_gamma)
    off = (factor >= OFF_FACTOR) | _differ(at_pilots, factor, ALONG_FACTOR, 1 / pilots.count)
    across = pilots.level(pilots.across), data.level(data.across)
    other = _differ(*across, ACROSS_FACTOR, 1 / pilots.count + 1 / data.count) & (
        frames.geometry.num_antennas > 1
    )
    other &= torch.maximum(*across) > HARMLESS * distance * 1e-2 * data.mean(data.strength)
    off = (off & matters(factor.maximum(at_pilots))) | biased
    off &= snr > 1e-20

    # A gain for each symbol can hide a second user, but not its power. Less will do as a cause.
    boost = (abs2(points).mean().item() / pilots.mean(abs2(pilots.sent)).clamp_min(1e-30)).clamp_min(1)
    louder = (data.mean(data.power) / pilots.mean(pilots.power).clamp_min(1e-300) / boost).log()
    chance = (1 / pilots.count + 1 / data.count).sqrt()
    other |= louder > (DEVIATIONS * chance).clamp_min(math.log(LOUDER))
    other |= off & (likelier < 0) & (louder > (2 * chance).clamp_min(math.log(LOUDER) / 4))
    return DataCheck(factor, likelier, off, other)


def may_have_slipped(frames: Frames, symbol_gain: Tensor) -> Tensor:
    """[frame]: the phase jumps so much that symbols without pilots may be off by a whole symmetry."""
    blind = frames.data_mask.any(1) & ~frames.pilot_mask.any(1)
    if frames.constellation is None or symbol_gain.shape[1] < 3 or frames.constellation.symmetry == 1:
        return torch.zeros_like(blind[:, 0])
    period, steps = 2 * math.pi / frames.constellation.symmetry, symbol_gain.detach().angle().diff(dim=1)
    squares = wrap(steps, period).square().sort(1).values[:, :-1]  # one jump may be a hop
    return blind.any(1) & (squares.mean(1) > (SLIPPERY * period) ** 2)


@dataclass(frozen=True)
class _Sample:
    """Elements [frame, sample] spread evenly over a mask."""

    present: Tensor
    matched: Tensor
    energy: Tensor
    sent: Tensor  # the pilots
    power: Tensor  # ‖y‖²
    strength: Tensor  # ‖ĥ‖², in the units of y
    across: Tensor  # likewise, the power of y across ĥ

    @classmethod
    def of(
        cls,
        mask: Tensor,
        frames: Frames,
        channel: Tensor,
        matched: Tensor,
        energy: Tensor,
        left: Tensor | None,
    ) -> "_Sample":
        where = mask.any(0).flatten().nonzero()[:, 0]
        where = where[torch.linspace(0, len(where) - 1, min(len(where), SAMPLES), device=where.device).long()]
        present, matched, energy, sent, y, h = (
            x.flatten(1, 2)[:, where] for x in (mask, matched, energy, frames.pilots, frames.y, channel)
        )
        peak = torch.view_as_real(y).abs().amax((1, 3))  # [frame, antenna]
        unit = peak.amax(1)[:, None].clamp_min(1e-37)
        y, h = y * (1 / unit)[..., None], h.to(y.dtype) * ((peak > 0) / unit)[:, None]
        strength = squared_norm(h)
        across = squared_norm(y - h * (torch.linalg.vecdot(h, y) / strength.clamp_min(1e-30))[..., None])
        power, strength, across = (
            x.double() * unit.double().square() for x in (squared_norm(y), strength, across)
        )
        across = across if left is None else left.flatten(1, 2)[:, where].double()
        return cls(
            present & (energy > 0),
            matched.to(torch.complex128),
            energy.double(),
            sent,
            power,
            strength,
            across,
        )

    @property
    def count(self) -> Tensor:
        return self.present.sum(1).clamp_min(1)

    def mean(self, values: Tensor) -> Tensor:
        return (values * self.present).sum(-1) / self.count

    def level(self, power: Tensor) -> Tensor:
        """The geometric mean, which a spur hardly moves."""
        return self.mean(power.clamp_min(1e-250).log()).exp()


def _likelihood(constellation: Constellation, data: _Sample, factor: Tensor) -> Tensor:
    """[hypothesis, frame]: of the equalised data, with a `factor` [hypothesis, ...] on the noise."""
    received = abs2(data.matched) / data.energy.clamp_min(1e-30)
    value = (
        constellation.evidence(data.matched / factor, data.energy / factor) - received / factor - factor.log()
    )
    return data.mean(value) * data.count


def _differ(first: Tensor, second: Tensor, factor: float, inverse_count: Tensor) -> Tensor:
    """Whether two geometric means of noise powers differ by the `factor`, and by more than chance."""
    distance = (first / second).log().abs()
    return (distance > math.log(factor)) & (
        distance.square() > DEVIATIONS**2 * math.pi**2 / 6 * inverse_count
    )
