"""The spectrum over time of symbols that need not be evenly spaced, at a cost that grows with their count."""

import math

import torch
from torch import Tensor

from unfolded_vb.ofdm.tensors import phasor

# Up to so many times or frequencies, the sum itself is less work than its FFT.
SHORT = 64
# The series ends where its next term is under this share of the first.
PRECISION = 1e-4


def over_time(values: Tensor, time: Tensor, steps: Tensor, pitch: float) -> Tensor:
    """Σ_k values_k · exp(−j · step · time_k), [any, step, row], for `values` [any, row, time].

    The `steps` are whole multiples of `pitch`. Each time goes to the nearest point of the grid whose FFT
    reaches them all, and a Taylor series in what it is off by makes up the rest: one term if they are even.
    """
    if min(len(time), len(steps)) <= SHORT:
        return phasor(-steps[:, None] * time).to(values.dtype).expand(len(values), -1, -1).bmm(values.mT)
    bins = (steps / pitch).round().long()
    size = int(bins.max() - bins.min()) + 1
    spacing = 2 * math.pi / (size * pitch)
    slots = ((time - time[0]) / spacing).round().long()
    off, factor = time - time[0] - slots * spacing, phasor(-steps * time[0])
    total, bound, reach = values.new_zeros(()), 1.0, float(off.abs().max() * steps.abs().max())
    order = 0
    while bound > PRECISION:
        line = values.new_zeros(*values.shape[:2], size).index_add_(2, slots % size, values)
        total = total.addcmul(torch.fft.fft(line)[..., bins % size], factor.to(values.dtype))
        order += 1
        values, factor = values * (off / spacing).to(values.dtype), factor * steps * (-1j * spacing / order)
        bound *= reach / order
    return total.mT
