"""The noise that all streams share, from what they leave of y: a white floor, strong directions and spurs."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_vb.inference.model.significance import SIGNIFICANT_EVIDENCE
from unfolded_vb.inference.streams.model import Channels, Mixture, Symbols
from unfolded_vb.ofdm.tensors import Batched, apply, squared_norm

# The floor that is assumed before anything is fitted, and the least that the grid's precision can show.
FIRST_FLOOR, LEAST_FLOOR = 0.1, {torch.complex64: 1e-7, torch.complex128: 1e-13}
# An excess under this factor changes no decision, and a fit's own errors come near it.
STRONG = 2.0
# A sample's largest eigenvalue passes the Marchenko–Pastur edge by less than this.
EDGE_MARGIN = 1.25
# Steps of EM on the pilots: the floor, the floor beside the channels' error, and the floor without spurs.
PILOT_STEPS = 3


@dataclass(frozen=True)
class Noise(Batched):
    """An element's covariance is `floor` × `spurs` × (WᴴW)⁻¹."""

    floor: Tensor  # [frame]
    spurs: Tensor  # [frame, element], 1 or more
    whitening: Tensor  # W [frame, antenna, antenna]
    coloured: Tensor  # [frame]: W is not the identity
    lines: Tensor  # [frame]: whole subcarriers or symbols have spurs

    @classmethod
    def white(cls, mixture: Mixture, floor: Tensor | float = FIRST_FLOOR) -> "Noise":
        ones, no = torch.ones_like(mixture.power[..., 0]), torch.zeros_like(mixture.live[:, 0])
        floor = (ones[:, 0] * floor).to(ones.dtype).clamp_min(LEAST_FLOOR[mixture.y.dtype])
        return cls(floor, ones, torch.diag_embed(torch.ones_like(mixture.y[:, 0])), no, no)

    @property
    def level(self) -> Tensor:
        """[frame, element], after `whitened`."""
        return self.floor[:, None] * self.spurs

    def whitened(self, x: Tensor) -> Tensor:
        """`x` [frame, ..., antenna]."""
        return apply(self.whitening, x) if self.coloured.any() else x


@torch.no_grad()
def update_noise(noise: Noise, mixture: Mixture, channels: Channels, symbols: Symbols, at: Tensor) -> Noise:
    """One step of EM on the elements `at` [element]. The channels' own error is not counted as noise."""
    index, antennas = at.nonzero()[:, 0], mixture.live.sum(1)
    part = index if len(index) < len(at) / 2 else slice(None)  # a copy pays only if it leaves most out
    error = channels.error(mixture)[:, part]
    residual, doubt, channel = (x[:, part] for x in (symbols.residual, symbols.doubt, channels.mean))
    level = noise.level[:, part] + error
    # Each element tells of the floor as far as the floor makes up its level.
    weight = at[part] * noise.floor[:, None] / level
    scale = (weight / level / weight.sum(1, keepdim=True).clamp_min(1e-30))[..., None]
    covariance = (residual * scale).mT @ residual.conj()
    covariance += (doubt * scale[..., None]).flatten(1, 2).mT @ channel.flatten(1, 2).conj()
    samples = weight.sum(1).square() / weight.square().sum(1).clamp_min(1e-30)
    least = LEAST_FLOOR[mixture.y.dtype] / noise.floor
    change, whitening, coloured = _directions(covariance, samples, antennas, least)
    floor = noise.floor * change
    noise = replace(noise, floor=floor, whitening=whitening, coloured=coloured)

    ratio, expected = torch.zeros_like(noise.spurs), floor[:, None] + channels.error(mixture)
    ratio[:, part] = residual_power(noise, residual, doubt, channel) / antennas[:, None]
    grids = (x.unflatten(1, mixture.layout.shape) for x in (ratio / expected, at * antennas[:, None]))
    excess, lines = _spurs(*grids)
    return replace(noise, spurs=1 + (excess.flatten(1) - 1) * expected / floor[:, None], lines=lines)


def noise_of_pilots(mixture: Mixture, channels: Channels) -> Noise:
    """From the elements that hold pilots and no data, if there are any."""
    noise, at = Noise.white(mixture), mixture.layout.only_pilots
    symbols = Symbols.undetected(mixture, channels)
    for _ in range(PILOT_STEPS if at.any() else 0):
        noise = update_noise(noise, mixture, channels, symbols, at)
    return noise


def residual_power(noise: Noise, residual: Tensor, doubt: Tensor, channel: Tensor) -> Tensor:
    """[frame, element]: ⟨‖W(y − Hx)‖²⟩ from two fields of `Symbols` and the channels' mean."""
    doubt, channel = (torch.view_as_real(noise.whitened(x)).flatten(2) for x in (doubt, channel))
    return squared_norm(noise.whitened(residual)) + torch.einsum("bei,bei->be", doubt, channel)


def _directions(
    covariance: Tensor, samples: Tensor, antennas: Tensor, least: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The floor of a sample `covariance`, the matrix that brings all directions down to it, and if any do."""
    values, vectors = torch.linalg.eigh(covariance.to(torch.complex128))
    size = values.shape[1]
    rank = torch.arange(1, size + 1, device=values.device) - (size - antennas[:, None])  # dead antennas first
    means = (values.cumsum(1) / rank.clamp_min(1)).maximum(least[:, None])
    edge = EDGE_MARGIN * (1 + (antennas / samples.clamp_min(1)).sqrt()).square()
    white = (values <= edge[:, None] * means) * torch.arange(size, device=values.device)
    last = white.amax(1, keepdim=True)
    floor = means.gather(1, last)
    above = torch.arange(size, device=values.device) > last
    gain = torch.where(above, (floor / values.clamp_min(1e-30)).sqrt(), 1.0)
    whitening = ((vectors * gain[:, None]) @ vectors.mH).to(covariance.dtype)
    return floor[:, 0].to(covariance.real.dtype), whitening, above.any(1)


def _spurs(ratio: Tensor, samples: Tensor) -> tuple[Tensor, Tensor]:
    """The excess of subcarriers, then of symbols, then of elements; and whether a whole line has one.

    Args:
        ratio: [frame, subcarrier, symbol], the residual's power over what is expected.
        samples: likewise, the number of complex values behind it.
    """
    excess, lines = torch.ones_like(ratio), ratio.new_zeros(len(ratio), dtype=torch.bool)
    for axis in (2, 1, None):
        total, count = ratio / excess * samples, samples
        if axis is not None:
            total, count = total.sum(axis, keepdim=True), count.sum(axis, keepdim=True)
        mean = (total / count.clamp_min(1)).clamp_min(1)
        evidence = count * (mean - 1 - mean.log())
        found = (mean > STRONG) & (evidence > SIGNIFICANT_EVIDENCE + math.log(mean[0].numel()))
        excess = excess * torch.where(found, mean, 1)
        lines = lines if axis is None else lines | found.flatten(1).any(1)
    return excess, lines
