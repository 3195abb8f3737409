"""Bring frames into a safe range, and find their dead antennas."""

import torch
from torch import Tensor

from unfolded_vb.ofdm.tensors import abs2, some

# Beyond this magnitude, or below its inverse, sums of squares leave the range of float32.
SAFE_MAGNITUDE = 1e10
# An antenna is dead below the first share of the median antenna's power, or below the second if its
# squared correlation with the others is at most so many times that of noise, and this share of their own.
SILENT_SHARE, WEAK_SHARE, CHANCE_CORRELATION, STRAY_CORRELATION = 1e-3, 0.6, 8.0, 0.04


def conditioned(y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The frames in a safe range, dead antennas cleared; their divisors [frame]; 1 for each live antenna."""
    parts = torch.view_as_real(y.detach()).flatten(1)
    peak = torch.maximum(parts.amax(1), -parts.amin(1)).double()
    unsafe = (peak > 0) & ((peak < 1 / SAFE_MAGNITUDE) | (peak > SAFE_MAGNITUDE))
    divisor = torch.where(unsafe, peak, 1.0)
    if some(unsafe):
        y = torch.view_as_complex(torch.view_as_real(y).double() / divisor.view(-1, 1, 1, 1, 1)).to(y.dtype)
    samples = y.detach().flatten(1, 2)
    # A frame at a time, so that the squares stay in the cache.
    power = torch.stack([torch.view_as_real(x).flatten(1).square().sum(0) for x in samples])
    power = power.unflatten(1, (-1, 2)).sum(2).double()
    dead = _dead(samples, power)
    if some(dead & (power > 0)):
        y = y * ~dead[:, None, None]
    return y, divisor, (~dead).double()


def _dead(samples: Tensor, power: Tensor) -> Tensor:
    """[frame, antenna]: silent, or weak and hearing nothing of what the others share."""
    heard = torch.where(power > 0, power, torch.nan)
    dead = power < SILENT_SHARE * heard.nanmedian(1, keepdim=True).values
    weak = ~dead & (power < WEAK_SHARE * -(-heard).nanmedian(1, keepdim=True).values)
    strong = ~dead & ~weak
    count = strong.sum(1, keepdim=True)
    if not some(weak := weak & (count > 1)):
        return dead
    scale = power.clamp_min(1e-30).rsqrt()
    shared = (abs2((samples.mH @ samples) * scale[:, None] * scale[..., None]) * strong[:, None]).sum(2)
    among_strong = ((shared * strong).sum(1, keepdim=True) / count - 1) / (count - 1)
    chance = 1 / samples.any(2).sum(1, keepdim=True)
    return dead | weak & (
        shared / count < (CHANCE_CORRELATION * chance).minimum(STRAY_CORRELATION * among_strong)
    )
