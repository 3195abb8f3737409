"""A receiver of your own: every layer ends with a small learnt denoiser of the channel.

    python train.py --config examples/denoiser-train.yaml
    python evaluate.py --config examples/denoiser-evaluate.yaml

Without paths, the receiver's prior is a product of one spectrum over the array and one over delay, so it
expects power at every pair of a strong direction and a strong delay. The denoiser looks at both together, and
learns to take out the pairs that hold only noise.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import nn

from unfolded_vb import InputError, Received, Receiver, State

OVERSAMPLING = 2


class Denoise(nn.Module):
    """Scales each cell of the beam-delay map by what its neighbourhood shows. It starts as the identity."""

    def __init__(self, width: int) -> None:
        super().__init__()
        last = nn.Conv2d(width, 1, 1)
        self.network = nn.Sequential(
            nn.Conv2d(1, width, 5, padding=2, padding_mode="circular"), nn.ReLU(), last
        )
        for parameter in last.parameters():
            nn.init.zeros_(parameter)

    def forward(self, q: State, obs: Received) -> State:
        channel = q.messages.channel  # its mean is [frame, stream, antenna, subcarrier, symbol]
        antennas, subcarriers = channel.mean.shape[2:4]
        size = (OVERSAMPLING * antennas, OVERSAMPLING * subcarriers)
        cells = torch.fft.fft2(channel.mean, size, dim=(2, 3), norm="ortho")
        power = (cells.real.square() + cells.imag.square()).mean(4)
        error = channel.variance.mean((2, 3), keepdim=True) + 1e-12
        level = (power / error).log1p().flatten(0, 1)[:, None] / 4
        share = self.network(level.to(self.network[0].weight)).tanh().view_as(power)
        # Only a cell that is near the error can be noise, so the strong ones keep their value.
        share = share / (1 + power / (30 * error))
        change = torch.fft.ifft2(cells * share[..., None], dim=(2, 3), norm="ortho")
        change = change[:, :, :antennas, :subcarriers]
        channel = replace(channel, mean=channel.mean + change, cavity=channel.cavity + change)
        return replace(q, messages=replace(q.messages, channel=channel))


class DenoisingReceiver(Receiver):
    """Needs `max_paths=0`, with which every frame has its channel in `State.messages`."""

    def __init__(self, width: int = 8, **options: Any) -> None:
        super().__init__(**{"max_paths": 0} | options)
        if self.max_paths:
            raise InputError(f"max_paths: expected 0 for the denoiser, got {self.max_paths}")
        for layer in self.layers:
            layer.steps["denoise"] = Denoise(width)
