"""Constellations, and what a Gaussian likelihood says about their symbols and bits."""

import cmath
import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.ofdm.modulations import BITS_PER_SYMBOL, PI_2_BPSK, WIFI_PREFIX, modulation_name

__all__ = ["BITS_PER_SYMBOL", "MAX_POINTS", "PI_2_BPSK", "Constellation", "modulation_name"]

MAX_POINTS = 4096
# exp(-60) is far below float32's resolution next to 1, yet not denormal, which would be slow.
_NEGLIGIBLE_LOGIT = -60.0
# An infinite LLR counts as this, which outweighs any likelihood and still leaves 0 times it at 0.
_CERTAIN = 1e30


def _labels(count: int) -> Tensor:
    """The bits [count, bit] of 0 to count - 1, most significant first."""
    shifts = torch.arange(count.bit_length() - 2, -1, -1, device="cpu")
    return (torch.arange(count, device="cpu")[:, None] >> shifts) & 1


def _nr_amplitudes(depth: int) -> Tensor:
    """The odd amplitudes of one axis by their `depth` bits, as TS 38.211 nests them."""
    signs = 1.0 - 2.0 * _labels(2**depth).double()
    amplitude = signs[:, -1]
    for bit in range(depth - 2, -1, -1):
        amplitude = signs[:, bit] * (2 ** (depth - 1 - bit) - amplitude)
    return amplitude


def _wifi_amplitudes(depth: int) -> Tensor:
    """Likewise for 802.11, whose labels are the reflected Gray code from the lowest amplitude up."""
    rank = torch.arange(2**depth, device="cpu")
    return 2.0 * (rank ^ (rank >> 1)).argsort().double() - (2**depth - 1)


@dataclass(frozen=True, eq=False)
class Constellation:
    """Symbols, each the sum of one level from every part.

    Square QAM has two parts, its real and imaginary axes, so detection costs 2√Q and not Q. Any other
    constellation has one part that holds all its points.

    The methods take the likelihood ln p(y | x) = 2 Re(x* matched) − |x|² energy + const, where for a known
    channel `matched` = hᴴy / N0 and `energy` = ‖h‖² / N0. A `prior` is ln P(1)/P(0) of each bit, [..., bit].
    """

    name: str
    levels: Tensor  # [part, level], complex128; a level's index is its bits, most significant first
    interleaved: bool = True  # bits go to the parts in turn; False: each part takes its bits in one run

    @classmethod
    def named(cls, modulation: str) -> "Constellation":
        """A unit-power constellation of 3GPP TS 38.211, section 5.1, or with `wifi-` of IEEE 802.11.

        That of π/2-BPSK is BPSK's: the turn depends on a symbol's place, and is `Frames.data_turn`.
        """
        name = modulation_name(modulation)
        wifi, depth = name.startswith(WIFI_PREFIX), BITS_PER_SYMBOL[name] // 2
        if not depth:
            zero = -1 if wifi else (1 + 1j) / 2**0.5
            return cls(name, torch.tensor([[zero, -zero]], dtype=torch.complex128))
        amplitude = _wifi_amplitudes(depth) if wifi else _nr_amplitudes(depth)
        amplitude = amplitude / (2 * amplitude.square().mean()).sqrt()
        return cls(name, torch.stack([amplitude + 0j, 1j * amplitude]), interleaved=not wifi)

    @classmethod
    def custom(cls, points: Tensor) -> "Constellation":
        """Any 2^b points, in the units of the pilots. Point i carries the bits of i, the highest first."""
        count = points.numel()
        if points.squeeze().ndim != 1 or count & (count - 1) or not 2 <= count <= MAX_POINTS:
            raise InputError(
                f"constellation: expected a vector of 2, 4, 8 ... {MAX_POINTS} points, "
                f"got shape {list(points.shape)}"
            )
        levels = points.cpu().reshape(1, -1).to(torch.complex128, copy=True)
        if not levels.isfinite().all() or len(set(levels[0].tolist())) < count:
            raise InputError("constellation: expected finite, distinct points")
        return cls("custom", levels)

    @property
    def bits_per_symbol(self) -> int:
        """The length of the bit axis that `modulate` takes."""
        return self.levels.shape[0] * (self.levels.shape[1].bit_length() - 1)

    @property
    def points(self) -> Tensor:
        """All points; point i carries the bits of i, most significant first."""
        return self.levels[0] if len(self.levels) == 1 else self._sums

    @cached_property
    @torch.inference_mode(False)
    def _sums(self) -> Tensor:
        return self.modulate(_labels(2**self.bits_per_symbol))

    @cached_property
    def symmetry(self) -> int:
        """The largest power of 2, up to 16, for which a turn by 2π over it leaves the points in place."""
        points = self.points
        turned = {p: points * cmath.exp(2j * math.pi / p) for p in (16, 8, 4, 2, 1)}
        reach = 1e-4 * points.abs().max()
        return next(p for p, x in turned.items() if ((x[:64, None] - points).abs().amin(1) <= reach).all())

    @property
    def power(self) -> Tensor:
        """The mean of |x|² over the points."""
        return torch.view_as_real(self.points).square().sum(1).mean()

    @property
    def squared_distance(self) -> Tensor:
        """Between the first point and its nearest neighbours, whose mean has no kink where they tie."""
        distances = torch.view_as_real(self.points[1:] - self.points[0]).square().sum(1)
        return distances[distances < 1.01 * distances.min()].mean()

    def modulate(self, bits: Tensor) -> Tensor:
        """Symbols [...] for bits [..., bit]."""
        parts, count = self.levels.shape
        weights = 2 ** torch.arange(count.bit_length() - 2, -1, -1, device=bits.device)
        by_part = bits.unflatten(-1, (-1, parts)).mT if self.interleaved else bits.unflatten(-1, (parts, -1))
        index = (by_part.long() * weights).sum(-1)
        return self.levels.to(bits.device)[torch.arange(parts, device=bits.device), index].sum(-1)

    def moments(self, matched: Tensor, energy: Tensor, prior: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Posterior ⟨x⟩ and ⟨|x|²⟩."""
        weight = _from_peak(self._logits(matched, energy, prior)).exp()
        probability = weight / weight.sum(1, keepdim=True)
        real, imag, power = self._features(energy).mT @ probability.flatten(0, 1)
        return torch.complex(real, imag).view(energy.shape), power.view(energy.shape)

    def divergence(self, matched: Tensor, energy: Tensor, prior: Tensor | None = None) -> Tensor:
        """KL divergence of the posterior from the prior, in nats."""
        likelihood = self._logits(matched, energy)
        likelihood = likelihood - likelihood.detach().amax(1, keepdim=True)
        joint = likelihood if prior is None else likelihood + self.log_prior(prior.to(energy.dtype))
        expected = (_from_peak(joint).softmax(1) * likelihood).sum(1)
        return (expected - _log_mean(joint)).sum(0).view(energy.shape)

    def evidence(self, matched: Tensor, energy: Tensor, prior: Tensor | None = None) -> Tensor:
        """ln of the likelihood's mean over the symbols."""
        return _log_mean(self._logits(matched, energy, prior)).sum(0).view(energy.shape)

    def llr(self, matched: Tensor, energy: Tensor, prior: Tensor | None = None) -> Tensor:
        """Exact ln P(1)/P(0), [..., bit]. Each bit's own prior is left out."""
        logits = likelihood = self._logits(matched, energy)
        parts, count, size = logits.shape
        ratios = []
        for bit in range(count.bit_length() - 1):
            if prior is not None:
                logits = likelihood + self.log_prior(prior.to(energy.dtype), without=bit)
            grouped = logits.view(parts, 2**bit, 2, count >> (bit + 1), size)
            peak = grouped.detach().amax((1, 3), keepdim=True)
            total = (grouped - peak).clamp_min(_NEGLIGIBLE_LOGIT).exp().sum((1, 3), keepdim=True)
            zero, one = (total.log() + peak).view(parts, 2, size).unbind(1)
            ratios.append(one - zero)
        in_order = torch.stack(ratios, 0 if self.interleaved else 1).flatten(0, 1)
        return in_order.T.reshape(*energy.shape, self.bits_per_symbol)

    def decide(self, matched: Tensor, energy: Tensor, prior: Tensor | None = None) -> Tensor:
        """The most probable symbol."""
        index = self._logits(matched, energy, prior).max(1).indices
        return self.levels.to(matched).gather(1, index).sum(0).view(energy.shape)

    def log_prior(self, prior: Tensor, without: int | None = None) -> Tensor:
        """[part, level, element]: ln of a level's `prior` over the uniform one, `without` one bit."""
        parts, count = self.levels.shape
        bits = prior[..., : self.bits_per_symbol].reshape(-1, self.bits_per_symbol).T
        bits = (
            bits.unflatten(0, (-1, parts)).transpose(0, 1)
            if self.interleaved
            else bits.unflatten(0, (parts, -1))
        )
        bits, labels = bits.clamp(-_CERTAIN, _CERTAIN), _labels(count).to(prior)
        counted = (
            torch.arange(labels.shape[1], device=prior.device) != (-1 if without is None else without)
        ).repeat(2)
        odds = torch.nn.functional.logsigmoid(torch.cat([bits, -bits], 1)) + math.log(2)
        return (torch.cat([labels, 1 - labels], 1) * counted) @ odds

    def _features(self, like: Tensor) -> Tensor:
        parts = torch.view_as_real(self.levels).flatten(0, 1)
        return torch.cat([parts, parts.square().sum(1, keepdim=True)], 1).to(like)

    def _logits(self, matched: Tensor, energy: Tensor, prior: Tensor | None = None) -> Tensor:
        """Log-likelihoods [part, level, element], with the `log_prior` added."""
        statistics = torch.stack([2 * matched.real, 2 * matched.imag, -energy]).flatten(1)
        logits = (self._features(energy) @ statistics).unflatten(0, self.levels.shape)
        return logits if prior is None else logits + self.log_prior(prior.to(energy.dtype))


def _from_peak(logits: Tensor) -> Tensor:
    return (logits - logits.detach().amax(1, keepdim=True)).clamp_min(_NEGLIGIBLE_LOGIT)


def _log_mean(logits: Tensor) -> Tensor:
    peak = logits.detach().amax(1, keepdim=True)
    return (logits - peak).clamp_min(_NEGLIGIBLE_LOGIT).exp().mean(1).log() + peak[:, 0]
