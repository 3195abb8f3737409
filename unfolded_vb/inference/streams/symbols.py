"""The joint posterior of the symbols, in turn with the noise."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded_vb.inference.streams.detector import EXACT_HYPOTHESES, detect
from unfolded_vb.inference.streams.model import Channels, Layout, Mixture, Symbols
from unfolded_vb.inference.streams.noise import Noise, update_noise
from unfolded_vb.ofdm.tensors import abs2, pad_to, times

# The symbols are detected again while the noise moves by more than this share, at most so many times.
NOISE_TOLERANCE, MAX_DETECTIONS = 0.06, 6
# The reported LLRs are exact up to two streams of 64QAM or three of 16QAM, where EP would lose up to 0.5 dB.
FINAL_HYPOTHESES = 4096
# EP loses nothing on an element whose channels' squared correlations sum to less than this.
COUPLED = 0.1


def statistics(mixture: Mixture, channels: Channels, noise: Noise) -> tuple[Tensor, Tensor]:
    """The detector's `matched` and `gram`, [frame, element, ...], for upright symbols and without the pilots.

    The channels' error counts as more noise.
    """
    y = mixture.y - (mixture.pilots[:, :, None] @ channels.mean)[:, :, 0]
    channel, turn = noise.whitened(channels.mean), mixture.layout.turn
    precision, adjoint = 1 / (noise.level + channels.error(mixture))[..., None], channel.mH.resolve_conj()
    matched = (noise.whitened(y)[:, :, None] @ adjoint)[:, :, 0] * precision
    gram = (channel @ adjoint).mT * precision[..., None]
    return (
        (matched, gram)
        if turn is None
        else (matched * turn.conj(), gram * turn[..., None].conj() * turn[:, None])
    )


def update_symbols(mixture: Mixture, channels: Channels, noise: Noise, damping: Tensor | float) -> Symbols:
    layout = mixture.layout
    matched, gram = statistics(mixture, channels, noise)
    mean, covariance = torch.zeros_like(matched), torch.zeros_like(gram)
    llr = mixture.power.new_zeros(
        *matched.shape, max((x.bits_per_symbol for x in layout.constellations), default=0)
    )
    for streams, vector, matrix in overlaps(layout):
        prior = None if mixture.prior_llr is None else mixture.prior_llr[vector].flatten(0, 1)
        constellations = [layout.constellations[stream] for stream in streams]
        found = detect(
            matched[vector].flatten(0, 1), gram[matrix].flatten(0, 1), constellations, prior, damping=damping
        )
        mean[vector], covariance[matrix], llr[vector] = (
            x.unflatten(0, (len(mean), -1))
            for x in (found.mean, found.covariance, pad_to(found.llr, llr.shape[3], axis=2))
        )
    if layout.turn is not None:
        covariance = covariance * layout.turn[..., None] * layout.turn[:, None].conj()
    return Symbols.of(mixture, channels, mixture.pilots + times(mean, layout.turn), covariance, llr)


def update_symbols_and_noise(
    mixture: Mixture, channels: Channels, noise: Noise, damping: Tensor | float
) -> tuple[Symbols, Noise]:
    for _ in range(MAX_DETECTIONS):
        symbols = update_symbols(mixture, channels, noise, damping)
        new = update_noise(noise, mixture, channels, symbols, mixture.layout.used)
        if not (moved := _distance(new, noise, mixture, channels) > NOISE_TOLERANCE).any():
            break
        noise = new.where(moved, noise)
    return symbols, new


def final_llr(mixture: Mixture, channels: Channels, noise: Noise, llr: Tensor) -> Tensor:
    """The `llr`, made exact where that is worth its cost once but not in every round."""
    llr = llr.clone()
    for streams, vector, matrix in overlaps(mixture.layout):
        constellations = [mixture.layout.constellations[stream] for stream in streams]
        if not EXACT_HYPOTHESES < 2 ** sum(x.bits_per_symbol for x in constellations) <= FINAL_HYPOTHESES:
            continue
        matched, gram = statistics(mixture, channels, noise)
        own, values = gram[matrix], llr[vector]
        scale = own.detach().diagonal(dim1=2, dim2=3).real.clamp_min(1e-20).rsqrt()
        coupled = abs2(own.detach() * scale[..., None] * scale[:, :, None]).triu(1).sum((2, 3)) > COUPLED
        if coupled.any():
            prior = None if mixture.prior_llr is None else mixture.prior_llr[vector][coupled]
            exact = detect(
                matched[vector][coupled], own[coupled], constellations, prior, exact_up_to=FINAL_HYPOTHESES
            )
            llr[vector] = values.index_put((coupled,), pad_to(exact.llr, llr.shape[3], axis=2))
    return llr


def equalised(mixture: Mixture, channels: Channels, symbols: Symbols, noise: Noise) -> tuple[Tensor, Tensor]:
    """Each stream's own matched output and energy [frame, element, stream], after LMMSE equalisation.

    Where the other streams leave more than the noise does, the output is not Gaussian, and is left at 0.
    """
    layout, (matched, gram) = mixture.layout, statistics(mixture, channels, noise)
    energy = gram.diagonal(dim1=2, dim2=3).real * layout.is_pilot
    data = times(symbols.mean * layout.is_data, None if layout.turn is None else layout.turn.conj())
    output = (matched - (gram @ data[..., None])[..., 0] + energy * mixture.pilots) * layout.is_pilot
    for _, vector, matrix in overlaps(layout):
        own, prior = gram[matrix].to(torch.complex128), 1 / mixture.power[vector]
        joint = torch.linalg.inv(own + torch.diag_embed(prior))
        variance = joint.diagonal(dim1=2, dim2=3).real
        snr = (1 / variance - prior).clamp_min(0)
        leak = (abs2(joint) * prior[:, :, None]).sum(3) / variance.square() - prior
        estimate = (joint @ matched[vector].to(own.dtype)[..., None])[..., 0]
        gaussian = leak < snr / 2
        output[vector], energy[vector] = (
            (estimate / variance * gaussian).to(output),
            (snr * gaussian).to(energy),
        )
    return output, energy


def overlaps(
    layout: Layout,
) -> Iterator[tuple[list[int], tuple[slice | Tensor, ...], tuple[slice | Tensor, ...]]]:
    """Each set of streams that have data on the same elements, and the index of its vectors and matrices."""
    flags = 2 ** torch.arange(layout.is_data.shape[1], device=layout.is_data.device)
    codes = (layout.is_data * flags).sum(1)
    for code in codes[codes > 0].unique():
        elements, streams = (codes == code).nonzero(), (code & flags).nonzero()[:, 0]
        yield (
            streams.tolist(),
            (slice(None), elements, streams),
            (slice(None), elements[..., None], streams[:, None], streams),
        )


@torch.no_grad()
def _distance(new: Noise, old: Noise, mixture: Mixture, channels: Channels) -> Tensor:
    """[frame]: the rms change in the logarithm of what the detector takes as noise."""
    error, used = channels.error(mixture), mixture.layout.used
    levels = (((new.level + error) / (old.level + error)).log().square() * used).sum(
        1
    ) / used.sum().clamp_min(1)
    first, second = (torch.linalg.slogdet(x.whitening).logabsdet for x in (new, old))
    return (levels + (2 * (first - second)).square() / mixture.y.shape[2]).sqrt()
