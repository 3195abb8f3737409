"""Joint detection of the symbols that share an element: exact where that is cheap, and by EP beyond.

The likelihood is ln p(y | x) = 2 Re(xᴴ matched) − xᴴ gram x + const, where for a known channel
`matched` = Hᴴy / N0 and `gram` = HᴴH / N0. Its size does not depend on the number of antennas.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from unfolded_vb.ofdm.constellation import Constellation
from unfolded_vb.ofdm.tensors import abs2, pad_to, places

# Two streams of 16QAM or four of QPSK. Enumeration costs as much as EP at about this size.
EXACT_HYPOTHESES = 256
# The reported LLRs are exact up to two streams of 64QAM or three of 16QAM, where EP would lose up to 0.5 dB.
FINAL_HYPOTHESES = 4096
# EP loses nothing on an element whose channels' squared correlations sum to less than this.
COUPLED = 0.1
# Run to convergence, EP grows sure of wrong symbols. A few short steps give the most informative LLRs.
EP_ITERATIONS, EP_DAMPING = 4, 0.1
# Elements go through in chunks of about this many values.
CHUNK_VALUES = 2**17
# A known bit's prior. It outweighs any honest likelihood, and float32 can still take it out again.
CERTAIN = 1e4
# exp(-60) is far below float32's resolution next to 1, yet not denormal, which would be slow.
NEGLIGIBLE = -60.0
# No symbol is taken as surer than this share of its cavity's variance, so that the cavity can be recovered.
LEAST_VARIANCE = 1e-6

Arguments = tuple[Tensor, Tensor, Sequence[Constellation], Tensor | None]


@dataclass(frozen=True)
class Detection:
    mean: Tensor  # [element, stream]
    covariance: Tensor  # [element, stream, stream]: ⟨x xᴴ⟩ less that of the mean
    llr: Tensor  # [element, stream, bit], without each bit's own prior, and padded with zeros


def detect(
    matched: Tensor,
    gram: Tensor,
    constellations: Sequence[Constellation],
    prior_llr: Tensor | None = None,
    *,
    damping: Tensor | float = EP_DAMPING,
    exact_up_to: int = EXACT_HYPOTHESES,
    with_llr: bool = True,
) -> Detection:
    """The posterior of each element's symbols.

    >>> qpsk = Constellation.named("qpsk")
    >>> channel = torch.tensor([[1, 0.9], [0.8j, 1]])
    >>> x = qpsk.points[[3, 1]].to(channel.dtype)
    >>> gram = 100 * channel.mH @ channel
    >>> (detect((gram @ x)[None], gram[None], [qpsk, qpsk]).llr > 0).int().tolist()
    [[[1, 1], [0, 1]]]

    Args:
        matched: [element, stream].
        gram: [element, stream, stream].
        prior_llr: [element, stream, bit]; ±inf for known bits.
        damping: the share of each EP update that is taken.
        exact_up_to: the most hypotheses that are enumerated.
        with_llr: False leaves the bit axis empty, which saves most of the time.
    """
    hypotheses = 2 ** sum(x.bits_per_symbol for x in constellations)
    exact = hypotheses <= exact_up_to
    width = hypotheses if exact else sum(x.levels.numel() + 4 * len(constellations) for x in constellations)
    size, parts = max(CHUNK_VALUES // width, 1), []
    for first in range(0, max(len(matched), 1), size):
        part = slice(first, first + size)
        prior = None if prior_llr is None else prior_llr[part].clamp(-CERTAIN, CERTAIN)
        arguments = matched[part], gram[part], constellations, prior, with_llr
        parts.append(_enumerated(*arguments) if exact else _propagated(*arguments, damping))
    return Detection(*(torch.cat(values) for values in zip(*parts, strict=True)))


def moments(
    matched: Tensor,
    gram: Tensor,
    constellations: Sequence[Constellation],
    prior: Tensor | None,
    *,
    damping: Tensor,
) -> tuple[Tensor, Tensor]:
    """The mean and covariance of a `Detection`. A lone stream's two axes are detected apart."""
    if len(constellations) > 1:
        found = detect(matched, gram, constellations, prior, damping=damping, with_llr=False)
        return found.mean, found.covariance
    mean, power = constellations[0].moments(matched, gram[..., 0].real, prior)
    return mean, (power - abs2(mean)).clamp_min(0).to(mean.dtype)[..., None]


def final_llr(
    matched: Tensor,
    gram: Tensor,
    constellations: Sequence[Constellation],
    prior: Tensor | None,
    *,
    damping: Tensor,
) -> Tensor:
    """The LLRs of a `Detection`, made exact where that is worth its cost once but not in every layer."""
    if len(constellations) == 1:
        return constellations[0].llr(matched, gram[..., 0].real, prior)
    llr = detect(matched, gram, constellations, prior, damping=damping).llr
    if not EXACT_HYPOTHESES < 2 ** sum(x.bits_per_symbol for x in constellations) <= FINAL_HYPOTHESES:
        return llr
    scale = gram.detach().diagonal(dim1=1, dim2=2).real.clamp_min(1e-20).rsqrt()
    coupled = abs2(gram.detach() * scale[..., None] * scale[:, None]).triu(1).sum((1, 2)) > COUPLED
    if not len(at := places(coupled)):
        return llr
    prior = prior if prior is None else prior[at]
    exact = detect(matched[at], gram[at], constellations, prior, exact_up_to=FINAL_HYPOTHESES)
    return llr.index_put((at,), exact.llr.where(coupled[at, None, None], llr[at]))


def linear(matched: Tensor, gram: Tensor, power: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """LMMSE equalisation of symbols of this `power` [stream]: each stream's own `matched` and energy.

    Both are 0 where the other streams leave more than the noise does. Third comes ln p(y) [element] for
    Gaussian symbols, over that for none.
    """
    precision = gram.to(torch.complex128) + (1 / power).diag()
    alone, heard = len(power) == 1, matched.to(precision.dtype)
    joint = precision.reciprocal() if alone else torch.linalg.inv(precision)
    size = precision.real[:, 0, 0] if alone else torch.linalg.det(precision).real
    variance, mean = joint.diagonal(dim1=1, dim2=2).real, (joint * heard[:, None]).sum(2)
    snr = (1 / variance - 1 / power).clamp_min(0)
    gaussian = (abs2(joint) / power).sum(2) / variance.square() - 1 / power < snr / 2
    ratio = (heard.conj() * mean).real.sum(1) - (size * power.prod()).log()
    return (mean / variance * gaussian).to(matched.dtype), (snr * gaussian).to(matched.real.dtype), ratio


def _enumerated(
    matched: Tensor,
    gram: Tensor,
    constellations: Sequence[Constellation],
    prior: Tensor | None,
    with_llr: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    points = [x.points.to(matched) for x in constellations]
    x = torch.stack(torch.meshgrid(*points, indexing="ij"), -1).flatten(0, -2)
    features = _as_reals(x, x[:, :, None] * x[:, None].conj())
    logits = features @ _as_reals(2 * matched, -gram).T
    logits = logits.view(*map(len, points), len(matched))
    for stream, constellation in enumerate(constellations if prior is not None else ()):
        assert prior is not None
        own = _log_prior(prior[:, stream, : constellation.bits_per_symbol])
        logits = logits + own.view(len(own), *[1] * (len(points) - 1 - stream), len(matched))
    weight = _from_peak(logits.flatten(0, -2), (0,))[0]
    moments = torch.view_as_complex(((weight.T @ features) / weight.sum(0)[:, None]).unflatten(1, (-1, 2)))
    mean, second = moments[:, : len(points)], moments[:, len(points) :].view(gram.shape)
    llr = [] if with_llr else [logits.new_zeros(len(matched), 0)] * len(points)
    for stream, own in enumerate(points if with_llr else ()):
        marginal = _log_sum(logits.movedim(stream, 0).reshape(len(own), -1, len(matched)), (1,))
        ratios = _bit_ratios(marginal).T
        llr.append(ratios if prior is None else ratios - prior[:, stream, : ratios.shape[1]])
    return mean, second - mean[:, :, None] * mean[:, None].conj(), _padded(llr)


def _propagated(
    matched: Tensor,
    gram: Tensor,
    constellations: Sequence[Constellation],
    prior: Tensor | None,
    with_llr: bool,
    damping: Tensor | float,
) -> tuple[Tensor, Tensor, Tensor]:
    """Expectation propagation on the real and imaginary parts, each with a Gaussian site.

    A cavity is a difference of two precisions that may be far larger than itself, hence float64.
    """
    streams = len(constellations)
    # Index 2s is the real part of stream s, and 2s + 1 its imaginary part.
    rows = torch.stack([gram.real, -gram.imag], 3), torch.stack([gram.imag, gram.real], 3)
    curvature = 2 * torch.stack(rows, 2).double().view(-1, 2 * streams, 2 * streams)
    slope = 2 * torch.view_as_real(matched.resolve_conj()).double().flatten(1)
    alphabets = [
        _Alphabet.of(x, None if prior is None else prior[:, stream], matched.real)
        for stream, x in enumerate(constellations)
    ]

    def tilted(drive: Tensor, precision: Tensor) -> tuple[list[Tensor], Tensor, Tensor]:
        statistics = torch.stack([drive.T, -precision.T / 2], 1).view(streams, 4, -1).to(matched.real.dtype)
        logits = [x.logits(own) for x, own in zip(alphabets, statistics, strict=True)]
        moments = torch.cat([x.moments(own) for x, own in zip(alphabets, logits, strict=True)]).double()
        return logits, moments[::2].T, (moments[1::2] - moments[::2].square()).clamp_min(0).T

    logits, mean, variance = tilted(torch.zeros_like(slope), torch.zeros_like(slope))
    precision = 1 / (variance + LEAST_VARIANCE / (1 + curvature.diagonal(dim1=1, dim2=2)))
    drive = precision * mean
    for _ in range(EP_ITERATIONS):
        joint = torch.linalg.inv(curvature + torch.diag_embed(precision))
        own = joint.diagonal(dim1=1, dim2=2)
        cavity = (1 / own - precision).clamp_min(0)
        pull = (joint @ (slope + drive)[..., None])[..., 0] / own - drive
        logits, mean, variance = tilted(pull, cavity)
        sharpness = 1 / (variance + LEAST_VARIANCE / (1 + cavity))
        # A symbol that is torn between two points has no Gaussian site, and keeps the one it had.
        step = damping * (sharpness > cavity)
        precision = precision + step * (sharpness - cavity - precision)
        drive = drive + step * (sharpness * mean - pull - drive)
    scale = ((variance + LEAST_VARIANCE * own) / own).sqrt()
    real = (joint * scale[:, :, None] * scale[:, None]).view(-1, streams, 2, streams, 2)
    covariance = torch.complex(
        real[:, :, 0, :, 0] + real[:, :, 1, :, 1], real[:, :, 1, :, 0] - real[:, :, 0, :, 1]
    )
    llr = matched.real.new_zeros(*matched.shape, 0)
    if with_llr:
        llr = _padded([x.llr(own) for x, own in zip(alphabets, logits, strict=True)])
    return torch.complex(mean[:, ::2], mean[:, 1::2]).to(matched.dtype), covariance.to(matched.dtype), llr


@dataclass(frozen=True)
class _Alphabet:
    """One stream's constellation and prior, under a likelihood that may differ between the two axes."""

    features: Tensor  # [part, level, 4]: the real part and its square, the imaginary part and its square
    order: Tensor  # [part, bit of the part]: its place among the symbol's bits
    prior: Tensor | None  # [element, bit]

    @classmethod
    def of(cls, constellation: Constellation, prior: Tensor | None, like: Tensor) -> "_Alphabet":
        axes, count = torch.view_as_real(constellation.levels).to(like), constellation.bits_per_symbol
        bits = torch.arange(count, device=like.device)
        order = bits.view(-1, len(axes)).T if constellation.interleaved else bits.view(len(axes), -1)
        features = torch.stack([axes, axes.square()], 3).flatten(2)
        return cls(features, order, None if prior is None else prior[:, :count])

    @cached_property
    def log_prior(self) -> Tensor | float:
        return 0.0 if self.prior is None else torch.stack([_log_prior(self.prior[:, x]) for x in self.order])

    def logits(self, statistics: Tensor) -> Tensor:
        """[level, part, element]."""
        return (self.features @ statistics + self.log_prior).transpose(0, 1)

    def moments(self, logits: Tensor) -> Tensor:
        """[4, element]: the means of the features."""
        return (self.features.mT @ _softmax(logits).transpose(0, 1)).sum(0)

    def llr(self, logits: Tensor) -> Tensor:
        ratios = torch.cat([_bit_ratios(x) for x in logits.unbind(1)])[self.order.flatten().argsort()].T
        return ratios if self.prior is None else ratios - self.prior


def _as_reals(first: Tensor, second: Tensor) -> Tensor:
    """Rows whose dot product is the real part of the Hermitian one."""
    return torch.view_as_real(torch.cat([first, second.flatten(1)], 1)).flatten(1)


def _log_prior(llr: Tensor) -> Tensor:
    """[point, element] for `llr` [element, bit]. Point i carries the bits of i, the highest first."""
    count = llr.shape[1]
    bits = (torch.arange(2**count, device=llr.device)[:, None] >> torch.arange(count, device=llr.device)) & 1
    bits = bits.flip(1).to(llr.dtype)
    return bits @ logsigmoid(llr).T + (1 - bits) @ logsigmoid(-llr).T


def _bit_ratios(logits: Tensor) -> Tensor:
    """ln P(1)/P(0) [bit, element] of `logits` [point, element]."""
    count, size = logits.shape
    halves = (
        _log_sum(logits.reshape(2**bit, 2, count >> (bit + 1), size), (0, 2))
        for bit in range(count.bit_length() - 1)
    )
    return torch.stack([one - zero for zero, one in halves])


def _from_peak(logits: Tensor, axes: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """exp(`logits`) over its largest value along the `axes`, and the logarithm of that value."""
    peak = logits.detach().amax(axes, keepdim=True)
    return (logits - peak).clamp_min_(NEGLIGIBLE).exp_(), peak.squeeze(axes)


def _softmax(logits: Tensor) -> Tensor:
    weight = _from_peak(logits, (0,))[0]
    return weight / weight.sum(0)


def _log_sum(logits: Tensor, axes: tuple[int, ...]) -> Tensor:
    weight, peak = _from_peak(logits, axes)
    return weight.sum(axes).log() + peak


def _padded(llr: Sequence[Tensor]) -> Tensor:
    bits = max(x.shape[1] for x in llr)
    return torch.stack([pad_to(x, bits) for x in llr], 1)
