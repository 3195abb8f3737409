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
    # [frame, stream]: the factors by which a fit's variances fall short, since one amplitude serves all
    # directions: over all of them, and for a change along the channel, which another symbol can mimic.
    shortfall: Tensor
    shortfall_along: Tensor


def measure(
    mixture: Mixture,
    channels: Channels,
    symbols: Symbols,
    noise: Noise,
    groups: Sequence[Sequence[int]],
    use_data: bool,
) -> Sites:
    """The streams of each of the `groups` get one amplitude, so that they can be fitted as one array."""
    layout, antennas = mixture.layout, mixture.live.sum(1, keepdim=True)
    slope = (symbols.mean.conj()[..., None] * symbols.residual[:, :, None]).sub_(symbols.doubt)
    errors = mixture.power * channels.variance
    level = (noise.level + errors.sum(2))[..., None]
    full = abs2(symbols.mean) + squared_norm(noise.whitened(symbols.doubt)) / (antennas[..., None] * level)
    with torch.no_grad():
        # The Fisher information is the variance of the slope: these are its shares of the full curvature.
        white, channel = noise.whitened(slope), noise.whitened(channels.mean)
        along = abs2(torch.linalg.vecdot(channel, white)) / squared_norm(channel).clamp_min(LEAST_WEIGHT)
        total = (full * layout.is_data).sum(1).clamp_min(LEAST_WEIGHT)
        share, along = (
            ((x / level * layout.is_data).sum(1) / total).clamp_max(1)
            for x in (squared_norm(white) / antennas[..., None], along)
        )
        taken = share.maximum(torch.where(antennas > 1, LEAST_SHARE, 0.1))
    curvature = full * torch.where(layout.is_data, taken[:, None], 1)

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
    value = (slope * inverse[..., None]).addcmul_(channels.mean, amplitude[..., None])

    known, unknown = ((full * trust * at).sum(1).detach() for at in (layout.is_pilot, layout.is_data))
    claimed, mean, along = ((known + x * unknown).clamp_min(LEAST_WEIGHT) for x in (taken, share, along))
    across = ((antennas * mean - along) / (antennas - 1).clamp_min(1)).maximum(mean)
    # Where more curvature is taken than there is, the fit also sees less noise than there is.
    along, across = (claimed / mean * claimed / x for x in (along.minimum(mean), across))
    return Sites(amplitude, value, (along + (antennas - 1) * across) / antennas, along)


def cavity(mixture: Mixture, fitted: Channels, sites: Sites, noise: Tensor) -> Channels:
    """The `fitted` channels without each element's own site. `noise` [frame, stream] is what the fit saw."""
    gain = (fitted.variance * sites.amplitude / noise[:, None].clamp_min(1e-30)).detach()
    leverage = gain * sites.amplitude.detach()
    left = 1 - leverage.clamp_max(MOST_LEVERAGE)
    gain = gain / (leverage / MOST_LEVERAGE).clamp_min(1) / left
    shift = gain[..., None] * sites.value.addcmul(sites.amplitude[..., None], fitted.mean, value=-1)
    if mixture.layout.cancels.any():
        home = mixture.layout.home.expand_as(left)
        shift, left = shift.gather(1, home[..., None].expand_as(shift)), left.gather(1, home)
    return Channels(fitted.mean - shift, fitted.variance * sites.shortfall[:, None] / left)


@torch.no_grad()
def news(new: Sites, old: Sites, fitted: Channels, noise: Noise, mixture: Mixture) -> Tensor:
    """[frame]: by what share of the noise the sites have changed, for the stream where that is most."""
    change = new.value * new.amplitude[..., None]
    change.addcmul_(old.value, old.amplitude[..., None], value=-1)
    change.addcmul_(fitted.mean, (old.amplitude.square() - new.amplitude.square())[..., None])
    change = squared_norm(noise.whitened(change)).sum(1)
    scale = new.amplitude.square().sum(1) * (noise.floor * mixture.live.sum(1))[:, None]
    return (change / scale.clamp_min(1e-30)).amax(1)
