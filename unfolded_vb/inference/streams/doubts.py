"""Check the streams' data against the noise that their pilots show, and say what stands above that noise."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_vb.inference.streams.model import Channels, Mixture, Symbols, by_stream
from unfolded_vb.inference.streams.noise import STRONG, Noise, noise_of_pilots, residual_power
from unfolded_vb.inference.streams.symbols import equalised
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.tensors import abs2, squared_norm
from unfolded_vb.sensing.doubts import ACROSS_FACTOR, DEVIATIONS, check_data, may_have_slipped
from unfolded_vb.sensing.estimate import Estimate

# No element counts as noisier than this, so that a few spurs or wrong symbols do not decide a mean.
OUTLIER = 10.0


@dataclass(frozen=True)
class Doubts:
    data_doubtful: Tensor  # [frame, stream]
    interference: Tensor  # [frame]
    ici_limited: Tensor  # [frame, stream]


@torch.no_grad()
def doubts(
    frames: Frames, mixture: Mixture, channels: Channels, symbols: Symbols, noise: Noise, fitted: Estimate
) -> Doubts:
    """The fitted `noise` takes in whatever is wrong with the data, so they are held to that of the pilots."""
    assert fitted.symbol_gain is not None
    layout = mixture.layout
    data, pilots = layout.is_data.any(1), layout.only_pilots
    reference = noise_of_pilots(mixture, channels) if pilots.any() else noise
    power = residual_power(reference, symbols.residual, symbols.doubt, channels.mean)
    power = power / (reference.level + channels.error(mixture)) / mixture.live.sum(1, keepdim=True)
    at_data, at_pilots = (power[:, at].clamp_max(OUTLIER).mean(1) for at in (data, pilots))
    chance = ((1 / data.sum() + 1 / pilots.sum()) / mixture.live.sum(1)).sqrt()
    louder = (at_data / at_pilots.clamp_min(1)).log() > (DEVIATIONS * chance).clamp_min(
        math.log(ACROSS_FACTOR)
    )

    matched, energy = (by_stream(x, layout) for x in equalised(mixture, channels, symbols, reference))
    root, flags = energy.sqrt()[..., None].to(matched.dtype), []
    for stream in range(matched.shape[1]):
        alone = frames.stream(stream).upright()
        alone.y = matched[:, stream, ..., None] / root[:, stream].real.clamp_min(1e-15)
        check = check_data(alone, root[:, stream], matched[:, stream], energy[:, stream])
        flags.append(check.doubtful | may_have_slipped(alone, fitted.symbol_gain[:, stream]))
    return Doubts(
        (torch.stack(flags, 1) | louder[:, None]) & layout.is_data.any(0),
        louder | noise.lines | _has_direction(noise),
        _leakage_dominates(
            mixture, channels, symbols, noise, fitted.cfo / frames.geometry.subcarrier_spacing
        ),
    )


def _has_direction(noise: Noise) -> Tensor:
    """[frame]: the noise is correlated between antennas, which uneven chains are not."""
    covariance = torch.linalg.inv(noise.whitening.to(torch.complex128))
    covariance = covariance @ covariance.mH
    scale = covariance.diagonal(dim1=1, dim2=2).real.rsqrt()
    values = torch.linalg.eigvalsh(covariance * scale[:, None] * scale[..., None])
    return values[:, -1] > STRONG * values[:, :-1].mean(1)


def _leakage_dominates(
    mixture: Mixture, channels: Channels, symbols: Symbols, noise: Noise, shift: Tensor
) -> Tensor:
    """Whether a CFO of `shift` subcarriers leaks more than the noise, and the pilots bear that out."""
    at = mixture.layout.is_pilot.any(1)
    channel, own = channels.mean[:, at], mixture.layout.is_pilot[at]
    energy = squared_norm(channel)
    along = abs2(torch.linalg.vecdot(channel, symbols.residual[:, at, None])) / energy.clamp_min(1e-30)
    snr, seen = ((x * own).sum(1) / own.sum(0) / noise.floor[:, None] for x in (energy, along))
    leakage = snr * (1 - torch.sinc(shift).square())
    return (leakage > 1) & (seen > 0.7 * (1 + leakage.clamp_max(1))) & mixture.layout.is_data.any(0)
