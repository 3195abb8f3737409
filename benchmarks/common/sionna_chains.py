"""Sionna's own receivers, set up for our frames so that only Sionna's work is timed.

chain = ls_linear(frames, noise_variance)
output = chain.run()                  # time this
channel, llr = chain.read(output)     # our layout; llr is None from a channel estimator
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import LinearDetector, LMMSEChannelEstimator, LSChannelEstimator
from torch import Tensor

from unfolded_vb.interop.sionna_layout import SionnaLayout
from unfolded_vb.ofdm.frames import Frames

Output = list[tuple[Tensor, Tensor | None]]


@dataclass(frozen=True)
class Chain:
    """A Sionna receiver and its input. It runs a frame at a time: batches are no faster, and fill memory."""

    layout: SionnaLayout
    y: Tensor
    step: Callable[[Tensor], tuple[Tensor, Tensor | None]]

    def run(self) -> Output:
        with torch.no_grad():
            return [self.step(y) for y in self.y.split(1)]

    def read(self, output: Output) -> tuple[Tensor, Tensor | None]:
        """The channel [frame, subcarrier, symbol, antenna] and LLRs [frame, subcarrier, symbol, bit]."""
        channel = self.layout.channel(torch.cat([h for h, _ in output]))
        llrs = [llr for _, llr in output if llr is not None]
        return channel, self.layout.llr(torch.cat(llrs)) if llrs else None

    def __call__(self) -> tuple[Tensor, Tensor | None]:
        return self.read(self.run())


def ls_linear(frames: Frames, noise_variance: float, interpolation: str = "lin") -> Chain:
    """Least squares at the pilots, interpolated linearly, or with "nn" as by Sionna's default."""
    layout, y = _converted(frames)
    estimator, no = LSChannelEstimator(layout.resource_grid, interpolation), torch.tensor(noise_variance)
    return Chain(layout, y, lambda y: (estimator(y, no)[0], None))


def ls_to_llr(frames: Frames, noise_variance: float, equaliser: str = "mf") -> Chain:
    """`ls_linear`, then an equaliser ("mf", "zf" or "lmmse") and the max-log demapper."""
    layout, y = _converted(frames)
    grid, no = layout.resource_grid, torch.tensor(noise_variance)
    estimator = LSChannelEstimator(grid, "lin")
    streams = StreamManagement(np.ones((1, 1), int), 1)
    bits = frames.constellation.bits_per_symbol
    detector = LinearDetector(equaliser, "bit", "maxlog", grid, streams, "qam", bits)

    def step(y: Tensor) -> tuple[Tensor, Tensor]:
        h_hat, err_var = estimator(y, no)
        return h_hat, detector(y, h_hat, err_var, no)

    return Chain(layout, y, step)


def lmmse(
    frames: Frames,
    noise_variance: float,
    covariances: tuple[Tensor, Tensor, Tensor],
    order: str = "t-f",
    precision: str = "single",
) -> Chain:
    """The LMMSE estimator, given covariances over time, frequency and space, filtering in `order`.

    Sionna builds a subcarrier × subcarrier matrix for every antenna and symbol, 5 GB on the default grid.
    Where `order` has no spatial step the antennas are independent, and go through one at a time.
    """
    layout, y = _converted(frames.to(torch.complex128 if precision == "double" else torch.complex64))
    estimator = LMMSEChannelEstimator(layout.resource_grid, *covariances, order=order, precision=precision)
    no, together = torch.tensor(noise_variance), y.shape[2] if "s" in order else 1
    return Chain(
        layout, y, lambda y: (torch.cat([estimator(x, no)[0] for x in y.split(together, 2)], 2), None)
    )


def _converted(frames: Frames) -> tuple[SionnaLayout, Tensor]:
    """Sionna's grid has one pilot sequence, so every frame's pilots are turned into those of the first."""
    layout = SionnaLayout.of(frames[0])
    turn = torch.where(frames.pilot_mask, frames.pilots[:1] / frames.pilots, 1)
    return layout, layout.sionna_grid(frames.y * turn[..., None])
