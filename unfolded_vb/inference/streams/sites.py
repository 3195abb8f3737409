"""What each element tells each stream's channel, as a measurement with Gaussian noise.

This is expectation propagation. A symbol is detected with the channel that all other elements give, its
cavity, so that a wrong decision cannot confirm itself. The measurement is the cavity plus the likelihood's
slope over its curvature, and an uncertain symbol has less curvature than a pilot.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_vb.inference.streams.cover_codes import despread
from unfolded_vb.inference.streams.model import Channels, Mixture, Symbols
from unfolded_vb.inference.streams.noise import Noise
from unfolded_vb.ofdm.tensors import Batched, abs2, squared_norm

# A change across all streams' channels has the full curvature, so a step under half of that would diverge.
LEAST_SHARE = 0.55
# Nor is any direction stepped along as if it had under this share, which is mostly noise.
LEAST_INFORMATION = 0.1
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
    pooled: bool  # the pilots' sites are at their homes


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
    share = along = torch.ones_like(full[:, 0])
    evening = None
    if use_data:
        share, along, evening = _information(mixture, channels, noise, slope, full, level)
    if evening is not None:
        slope = torch.where(layout.is_data[..., None], torch.einsum("bsij,besj->besi", evening, slope), slope)
    taken = share.maximum(torch.where(antennas > 1, LEAST_SHARE, LEAST_INFORMATION))
    curvature = full * torch.where(layout.is_data, taken[:, None], 1)

    # Data tells the streams of a CDM group apart. Without it, each block of pilots becomes one site.
    pooled = bool(layout.cancels.any()) and not (use_data and layout.is_data.any())
    # Neither a stream's own error, as far as this measures it, nor a pilot's that cancels is noise to it.
    others = 1 - torch.eye(errors.shape[2], dtype=errors.dtype, device=errors.device)
    rest = torch.where(layout.cancels & pooled, (errors * layout.is_data) @ others, errors @ others)
    rest = rest + (mixture.power - curvature).clamp_min(0) * channels.variance
    # Without a decoder, the data of a stream that is not heard would only teach it the noise.
    heard = (mixture.power * squared_norm(channels.mean)).sum(1) > antennas * errors.sum(1)
    counts = layout.is_pilot | ((heard | (mixture.prior_llr is not None)) & use_data)[:, None]
    trust = counts * noise.floor[:, None, None] / (noise.level[..., None] + rest)

    weight = curvature * trust
    if pooled:
        slope = slope + despread(symbols.residual, mixture.pilots * layout.cancels, layout.home, layout.shape)
    slope = slope * trust[..., None]
    if pooled:
        weight = torch.zeros_like(weight).scatter_add(1, layout.home.expand_as(weight), weight)
        slope = torch.zeros_like(slope).scatter_add(1, layout.home[..., None].expand_as(slope), slope)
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
    return Sites(amplitude, value, (along + (antennas - 1) * across) / antennas, along, pooled)


@torch.no_grad()
def _information(
    mixture: Mixture, channels: Channels, noise: Noise, slope: Tensor, full: Tensor, level: Tensor
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The data's Fisher information, the variance of the `slope`, as a share of the `full` curvature.

    It is least along the channels, and a fit would take that for noise that is weak there and trust it most.

    Returns:
        The share over all directions, and along a stream's own channel, [frame, stream] each; and if it is
        uneven, the matrices [frame, stream, antenna, antenna] that even the slope's variance out.
    """
    data, antennas = mixture.layout.is_data, mixture.live.sum(1)[:, None, None]
    total = (full * data).sum(1, keepdim=True).clamp_min(LEAST_WEIGHT)
    white, channel = (
        noise.whitened(slope) * (data / level / total).sqrt()[..., None],
        noise.whitened(channels.mean),
    )
    along = (abs2(torch.linalg.vecdot(channel, white)) / squared_norm(channel).clamp_min(LEAST_WEIGHT)).sum(1)
    values, vectors = torch.linalg.eigh(
        torch.einsum("besi,besj->bsij", white, white.conj()).to(torch.complex128)
    )
    values = values.to(full.dtype)
    share = values.sum(2, keepdim=True) / antennas
    samples = (total.square() / (full * data).square().sum(1, keepdim=True).clamp_min(LEAST_WEIGHT)).mT
    is_live = torch.arange(values.shape[2], 0, -1, device=values.device) <= antennas
    values = values.clamp(LEAST_INFORMATION, 1)
    mean = (values * is_live).sum(2, keepdim=True) / antennas
    # The eigenvalues of a sample spread by chance too. Only the rest is evened out, as by Ledoit and Wolf.
    deviation = (values / mean - 1) * is_live
    real = (
        (1 - antennas.square() / samples / deviation.square().sum(2, keepdim=True)).nan_to_num().clamp(0, 1)
    )
    evening = None
    if real.any():
        evening = ((vectors * (1 + real * deviation).rsqrt()[:, :, None]) @ vectors.mH).to(slope.dtype)
        evening = torch.linalg.solve(noise.whitening[:, None], evening @ noise.whitening[:, None])
    return share[..., 0].clamp_max(1), along.clamp_max(1), evening


def cavity(mixture: Mixture, fitted: Channels, sites: Sites, noise: Tensor) -> Channels:
    """The `fitted` channels without each element's own site. `noise` [frame, stream] is what the fit saw."""
    gain = (fitted.variance * sites.amplitude / noise[:, None].clamp_min(1e-30)).detach()
    leverage = gain * sites.amplitude.detach()
    left = 1 - leverage.clamp_max(MOST_LEVERAGE)
    gain = gain / (leverage / MOST_LEVERAGE).clamp_min(1) / left
    shift = gain[..., None] * sites.value.addcmul(sites.amplitude[..., None], fitted.mean, value=-1)
    if sites.pooled:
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
