"""Cancel the leakage between subcarriers. With a CFO for each transmitter, no one turn of y can undo it."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vb.inference.streams.model import Channels, Mixture, Symbols
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.tensors import phasor


def without_leakage(
    frames: Frames, mixture: Mixture, channels: Channels, symbols: Symbols, cfo: Tensor
) -> Mixture:
    """Rebuild each stream, turn its samples by its `cfo` [frame, stream], and take what that adds out of y.

    The subcarriers are taken as one whole FFT.
    """
    layout, size = mixture.layout, mixture.layout.shape[0]
    per_sample = 2 * torch.pi * cfo.detach().nan_to_num() / (frames.geometry.subcarrier_spacing * size)
    samples = torch.arange(size, dtype=torch.float64, device=cfo.device) - (size - 1) / 2
    excess = (phasor(samples[:, None] * per_sample[:, None]) - 1).to(mixture.y.dtype)
    sent = (symbols.mean[..., None] * channels.mean).unflatten(1, layout.shape)
    leaked = torch.fft.fft(torch.einsum("bnksm,bns->bnkm", torch.fft.ifft(sent, dim=1), excess), dim=1)
    y = frames.y / mixture.unit.to(mixture.power.dtype).view(-1, 1, 1, 1) - leaked
    return replace(mixture, y=y.flatten(1, 2) * layout.used[:, None])
