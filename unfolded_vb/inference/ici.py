"""Undo the leakage between subcarriers that a CFO causes within each symbol."""

from collections.abc import Callable

import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.tensors import phasor
from unfolded_vb.sensing.estimate import Estimate


def without_leakage(frames: Frames, receive: Callable[[Frames], Estimate]) -> Frames:
    """Estimate the CFO from symbol to symbol, and turn each symbol's samples back about their middle.

    No one turn suits several transmitters, so what each leaks beyond their mean is rebuilt and subtracted.
    The turn between symbols stays in the grid, so the receiver still finds the CFO. The subcarriers are taken
    as one whole FFT; where they are only part of one, the few at either edge keep some of their leakage.
    """
    if (frames.used.any(1).sum(1) < 2).any():
        raise InputError("remove_ici: needs frames of two symbols or more, since one symbol shows no CFO")
    first = receive(frames)
    channel, symbols = (x if frames.num_streams else x[:, None] for x in (first.channel, first.symbols))
    geometry, size = frames.geometry, frames.y.shape[1]
    gaps = torch.tensor(geometry.symbol_times, dtype=torch.float64, device=channel.device).diff()
    steps = torch.linalg.vecdot(
        *(x.to(torch.complex128) for x in (channel[:, :, :, :-1], channel[:, :, :, 1:]))
    ).sum(2)
    weight = steps.abs() * (gaps < 1.5 * geometry.symbol_duration)
    rate = (steps.angle() / gaps * weight).sum(2) / weight.sum(2).clamp_min(1e-300)
    common = rate.mean(1, keepdim=True)
    samples = (torch.arange(size, dtype=torch.float64, device=rate.device) - (size - 1) / 2) / size

    def turn(rate: Tensor) -> Tensor:
        return phasor(rate[..., None] / geometry.subcarrier_spacing * samples).to(channel.dtype)[
            ..., None, None
        ]

    signal = torch.fft.ifft(frames.y, dim=1) * turn(-common)[:, 0]
    if channel.shape[1] > 1:
        signal = signal - (
            torch.fft.ifft(symbols[..., None] * channel, dim=2) * (turn(rate - common) - 1)
        ).sum(1)
    return frames.with_grid(torch.fft.fft(signal, dim=1).contiguous())
