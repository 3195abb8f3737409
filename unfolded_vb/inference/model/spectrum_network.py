"""A small network that corrects the analytic update of one spectrum of the diffuse term."""

import torch
from torch import Tensor, nn

CUES, WIDTH, BLOCKS = 8, 24, 2
# It changes a cell's power by at most so many nats in one update.
MOST_NATS = 6.0


class SpectrumNetwork(nn.Module):
    """From what a frame shows of each cell to a change of its log power, which starts at zero.

    Cells exchange their features by the weights that pool them, which follow the frame's resolution. So one
    network serves spectra of any size.
    """

    def __init__(self) -> None:
        super().__init__()
        self.first, self.last = nn.Linear(CUES, WIDTH), nn.Linear(WIDTH, 1)
        self.blocks = nn.ModuleList(nn.Linear(4 * WIDTH, WIDTH) for _ in range(BLOCKS))
        for parameter in self.last.parameters():
            nn.init.zeros_(parameter)

    def forward(self, cues: Tensor, near: Tensor) -> Tensor:
        """[..., cell] for logarithmic `cues` [..., cell, CUES] and pooling weights `near` [cell, cell]."""
        features = nn.functional.silu(self.first((cues / 2).asinh().to(self.first.weight.dtype)))
        pooling = (near / near.sum(1, keepdim=True)).to(features.dtype)
        for block in self.blocks:
            close = pooling @ features
            around, overall = pooling @ (pooling @ (pooling @ close)), features.mean(-2, keepdim=True)
            context = [features, features - close, close - around, overall.expand_as(features)]
            features = features + nn.functional.silu(block(torch.cat(context, -1)))
        return (MOST_NATS * (self.last(features)[..., 0] / MOST_NATS).tanh()).to(cues.dtype)
