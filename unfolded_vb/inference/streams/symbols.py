"""The joint posterior of the symbols, in turn with the noise."""

import torch
from torch import Tensor

from unfolded_vb.inference.streams.detector import detect
from unfolded_vb.inference.streams.model import Channels, Mixture, Symbols
from unfolded_vb.inference.streams.noise import Noise, update_noise
from unfolded_vb.ofdm.tensors import times

# The symbols are detected again while the noise moves by more than this share, at most so many times.
NOISE_TOLERANCE, MAX_DETECTIONS = 0.06, 6


def statistics(mixture: Mixture, channels: Channels, noise: Noise) -> tuple[Tensor, Tensor]:
    """The detector's `matched` and `gram` [frame, element, ...]. The channels' error counts as more noise.

    Pilots are taken out of y, and a stream has no channel where it has no data.
    """
    layout = mixture.layout
    y = mixture.y - (mixture.pilots[:, :, None] @ channels.mean)[:, :, 0]
    channel = noise.whitened(channels.mean)
    scale = times(layout.is_data * (noise.level + channels.error(mixture)).rsqrt()[..., None], layout.turn)
    y = noise.whitened(y) * (noise.level + channels.error(mixture)).rsqrt()[..., None]
    matched = torch.linalg.vecdot(channel, y[:, :, None]) * scale.conj()
    return matched, (channel @ channel.mH).mT * scale[..., None].conj() * scale[:, :, None]


def update_symbols(mixture: Mixture, channels: Channels, noise: Noise, damping: Tensor | float) -> Symbols:
    layout = mixture.layout
    if not layout.constellations:
        return Symbols.undetected(mixture, channels)
    matched, gram = (x.flatten(0, 1) for x in statistics(mixture, channels, noise))
    prior = None if mixture.prior_llr is None else mixture.prior_llr.flatten(0, 1)
    found = detect(matched, gram, layout.constellations, prior, damping=damping)
    mean, covariance, llr = (x.unflatten(0, (len(mixture.y), -1)) for x in vars(found).values())
    sent = times(layout.is_data, layout.turn)
    covariance = covariance * sent[:, :, None] * sent[:, None].conj()
    return Symbols.of(
        mixture, channels, mixture.pilots + mean * sent, covariance, llr * layout.is_data[..., None]
    )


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


@torch.no_grad()
def _distance(new: Noise, old: Noise, mixture: Mixture, channels: Channels) -> Tensor:
    """[frame]: the rms change in the logarithm of what the detector takes as noise."""
    error, used = channels.error(mixture), mixture.layout.used
    levels = (((new.level + error) / (old.level + error)).log().square() * used).sum(
        1
    ) / used.sum().clamp_min(1)
    first, second = (torch.linalg.slogdet(x.whitening).logabsdet for x in (new, old))
    return (levels + (2 * (first - second)).square() / mixture.y.shape[2]).sqrt()
