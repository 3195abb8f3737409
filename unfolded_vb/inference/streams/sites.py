"""What each element tells each stream's channel, as a measurement with Gaussian noise.

This is expectation propagation. A symbol is detected with the channel that all other elements give, its
cavity, so that a wrong decision cannot confirm itself. The measurement is the cavity plus the likelihood's
slope over its curvature, and an uncertain symbol has less curvature than a pilot.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_vb.inference.streams.model import Channels, Mixture, Symbols
from unfolded_vb.inference.streams.noise import Noise
from unfolded_vb.ofdm.tensors import Batched, abs2, squared_norm

# A change across all streams' channels has the full curvature, so a step under half of that would diverge.
LEAST_SHARE = 0.55
# No element is taken to have decided more of its own estimate than this.
MOST_LEVERAGE = 0.7
# Under this weight an element tells nothing, and float32 could not divide by it.
LEAST_WEIGHT = 1e-20


@dataclass(frozen=True)
class Sites(Batched):
    """`value` = `amplitude` × channel + noise of the floor's variance, as if `amplitude` were a pilot."""

    amplitude: Tensor  # [frame, element, stream], real
    value: Tensor  # [frame, element, stream, antenna]


def measure(
    mixture: Mixture,
    channels: Channels,
    symbols: Symbols,
    noise: Noise,
    groups: Sequence[Sequence[int]],
    use_data: bool,
) -> Sites:
    """The streams of each of the `groups` get one amplitude, so that they can be fitted as one array."""
    layout, antennas = mixture.layout, mixture.live.sum(1)[:, None, None]
    slope = symbols.mean.conj()[..., None] * symbols.residual[:, :, None] - symbols.doubt
    errors = mixture.power * channels.variance
    level = (noise.level + errors.sum(2))[..., None]
    curvature = abs2(symbols.mean) + squared_norm(noise.whitened(symbols.doubt)) / (antennas * level)
    with torch.no_grad():
        # The Fisher information is the variance of the slope.
        seen = (squared_norm(noise.whitened(slope)) / (antennas * level) * layout.is_data).sum(
            1, keepdim=True
        )
        share = seen / (curvature * layout.is_data).sum(1, keepdim=True).clamp_min(LEAST_WEIGHT)
    curvature = curvature * torch.where(layout.is_data, share.clamp(LEAST_SHARE, 1), 1)

    # Neither a stream's own error, as far as this measures it, nor a pilot's that cancels is noise to it.
    others = 1 - torch.eye(errors.shape[2], dtype=errors.dtype, device=errors.device)
    rest = torch.where(layout.cancels, (errors * layout.is_data) @ others, errors @ others)
    rest = rest + (mixture.power - curvature).clamp_min(0) * channels.variance
    trust = noise.floor[:, None, None] / (noise.level[..., None] + rest) * (layout.is_pilot | use_data)

    home = layout.home.expand_as(trust)
    weight = torch.zeros_like(trust).scatter_add(1, home, curvature * trust)
    slope = slope * trust[..., None]
    if layout.cancels.any():
        slope = torch.zeros_like(slope).scatter_add(1, home[..., None].expand_as(slope), slope)
    together = torch.zeros_like(others)
    for group in groups:
        together[torch.tensor(group)[:, None], group] = 1 / len(group)
    weight = weight @ together
    inverse = weight.clamp_min(LEAST_WEIGHT).rsqrt() * (weight > LEAST_WEIGHT)
    amplitude = weight * inverse
    return Sites(amplitude, amplitude[..., None] * channels.mean + inverse[..., None] * slope)


def cavity(mixture: Mixture, fitted: Channels, sites: Sites, noise: Tensor) -> Channels:
    """The `fitted` channels without each element's own site. `noise` [frame, stream] is what the fit saw."""
    gain = (fitted.variance * sites.amplitude / noise[:, None].clamp_min(1e-30)).detach()
    leverage = gain * sites.amplitude.detach()
    left = 1 - leverage.clamp_max(MOST_LEVERAGE)
    gain = gain / (leverage / MOST_LEVERAGE).clamp_min(1) / left
    shift = gain[..., None] * (sites.value - sites.amplitude[..., None] * fitted.mean)
    if mixture.layout.cancels.any():
        home = mixture.layout.home.expand_as(left)
        shift, left = shift.gather(1, home[..., None].expand_as(shift)), left.gather(1, home)
    return Channels(fitted.mean - shift, fitted.variance / left)


@torch.no_grad()
def news(new: Sites, old: Sites, fitted: Channels, noise: Noise, mixture: Mixture) -> Tensor:
    """[frame]: by what share of the noise the sites have changed, for the stream where that is most."""
    slopes = [x.amplitude[..., None] * (x.value - x.amplitude[..., None] * fitted.mean) for x in (new, old)]
    change = squared_norm(noise.whitened(slopes[0] - slopes[1])).sum(1)
    scale = new.amplitude.square().sum(1) * (noise.floor * mixture.live.sum(1))[:, None]
    return (change / scale.clamp_min(1e-30)).amax(1)
