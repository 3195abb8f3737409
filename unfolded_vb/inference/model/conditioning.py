"""Bring a frame into a safe range, and find its dead antennas."""

import torch
from torch import Tensor

from unfolded_vb.ofdm.tensors import abs2

# Beyond this magnitude, or below its inverse, sums of squares leave the range of float32.
SAFE_MAGNITUDE = 1e10
# An antenna is dead below the first share of the median antenna's power, or below the second if its
# squared correlation with the others is at most so many times that of noise, and this share of their own.
SILENT_SHARE, WEAK_SHARE, CHANCE_CORRELATION, STRAY_CORRELATION = 1e-3, 0.6, 8.0, 0.04


def conditioned(grid: Tensor) -> tuple[Tensor, float, Tensor]:
    """One frame within a safe range and with its dead antennas cleared; its divisor; its live antennas."""
    low, high = torch.view_as_real(grid.detach()).aminmax()
    peak, divisor = max(-float(low), float(high)), 1.0
    if peak > 0 and not 1 / SAFE_MAGNITUDE < peak < SAFE_MAGNITUDE:
        grid, divisor = torch.view_as_complex(torch.view_as_real(grid).double() / peak).to(grid.dtype), peak
    parts = torch.view_as_real(grid.detach()).flatten(0, 1).flatten(1)
    power = parts.square().sum(0).view(-1, 2).sum(1).double()
    if not power.any():
        return grid, divisor, torch.ones_like(power)
    dead = _dead(grid.detach().flatten(0, 1), power)
    if (dead & (power > 0)).any():
        grid = grid * ~dead
    return grid, divisor, (~dead).double()


def _dead(samples: Tensor, power: Tensor) -> Tensor:
    """[antenna]: silent, or weak and hearing nothing of what the others share. A weak live one has a gain."""
    heard = power[power > 0]
    dead = power < SILENT_SHARE * heard.median()
    weak = ~dead & (power < WEAK_SHARE * -(-heard).median())
    strong = ~dead & ~weak
    if weak.any() and strong.sum() > 1:
        samples = samples * power.clamp_min(1e-30).rsqrt().to(samples.real.dtype)
        shared, chance = abs2(samples.mH @ samples[:, strong]).sum(1), 1 / samples.any(1).sum()
        among_strong = (shared[strong].mean() - 1) / (strong.sum() - 1)
        alone = shared / strong.sum() < torch.minimum(
            CHANCE_CORRELATION * chance, STRAY_CORRELATION * among_strong
        )
        dead |= weak & alone
    return dead
