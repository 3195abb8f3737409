"""y = Σ_s x_s h_s + w on each element: what is known of it, and the beliefs about each part.

The subcarriers and symbols are one axis of elements here, and every frame is scaled to unit power.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_vb.inference.streams.cover_codes import homes
from unfolded_vb.ofdm.constellation import Constellation
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.tensors import Batched, abs2, squared_norm


@dataclass(frozen=True)
class Layout:
    """What a batch of frames shares. The tensors are [element, stream]."""

    shape: tuple[int, int]  # subcarriers and symbols
    constellations: tuple[Constellation, ...]
    is_pilot: Tensor
    is_data: Tensor
    home: Tensor  # see cover_codes.homes
    cancels: Tensor
    turn: Tensor | None  # of π/2-BPSK

    @property
    def used(self) -> Tensor:
        """[element]."""
        return (self.is_pilot | self.is_data).any(1)

    @property
    def only_pilots(self) -> Tensor:
        """[element]: where all that was sent is known."""
        return self.is_pilot.any(1) & ~self.is_data.any(1)


@dataclass(frozen=True)
class Mixture(Batched):
    """Frames of several streams with one allocation."""

    layout: Layout
    y: Tensor  # [frame, element, antenna]
    unit: Tensor  # [frame]: a value of 1 in the caller's units
    live: Tensor  # [frame, antenna]: False where an antenna holds only zeros
    pilots: Tensor  # [frame, element, stream]
    power: Tensor  # [frame, element, stream]: ⟨|x|²⟩ before anything is received
    prior_llr: Tensor | None  # [frame, element, stream, bit]

    @classmethod
    def of(cls, frames: Frames) -> "Mixture":
        pilots, is_data, turn = by_element(frames.pilots), by_element(frames.data_mask)[0], frames.data_turn
        places = zip(*(homes(frames.pilots, stream) for stream in range(pilots.shape[2])), strict=True)
        home, cancels = (torch.stack(x, 1) for x in places)
        layout = Layout(
            (frames.y.shape[1], frames.y.shape[2]),
            frames.constellations,
            pilots[0] != 0,
            is_data,
            home,
            cancels,
            None if turn is None else by_element(turn)[0],
        )
        y = frames.y.flatten(1, 2)
        # The peak goes first, since the squares of a capture may leave the range of float32.
        peak = torch.view_as_real(y.detach()).abs().amax((1, 2, 3))
        y = torch.view_as_complex(torch.view_as_real(y) / torch.where(peak > 0, peak, 1).view(-1, 1, 1, 1))
        live = (y != 0).any(1) | (peak == 0)[:, None]
        level = (squared_norm(y.detach()).sum(1) / (layout.used.sum() * live.sum(1)).clamp_min(1)).sqrt()
        level = torch.where(peak > 0, level, 1)
        data_power = [float(abs2(x.points).mean()) for x in frames.constellations] or [0.0]
        return cls(
            layout,
            y / level[:, None, None],
            torch.where(peak > 0, peak.double() * level, 1),
            live,
            pilots,
            abs2(pilots) + is_data * level.new_tensor(data_power),
            None if frames.prior_llr is None else by_element(frames.prior_llr),
        )


@dataclass(frozen=True)
class Channels(Batched):
    mean: Tensor  # [frame, element, stream, antenna]
    variance: Tensor  # [frame, element, stream], the same on every antenna

    @classmethod
    def unknown(cls, mixture: Mixture) -> "Channels":
        """Before any fit, the streams share the received power evenly."""
        sent = mixture.power.sum((1, 2), keepdim=True) / mixture.layout.used.sum().clamp_min(1)
        mean = mixture.y.new_zeros(*mixture.pilots.shape, mixture.y.shape[2])
        return cls(mean, sent.detach().clamp_min(1e-30).reciprocal().expand_as(mixture.power))

    def error(self, mixture: Mixture) -> Tensor:
        """[frame, element]: the noise that their variance adds to y."""
        return (mixture.power * self.variance).sum(2)


@dataclass(frozen=True)
class Symbols(Batched):
    """The moments of the symbols, pilots included, and what they leave of y under some `Channels`."""

    mean: Tensor  # [frame, element, stream]
    llr: Tensor  # [frame, element, stream, bit]
    residual: Tensor  # [frame, element, antenna]: y − H⟨x⟩
    doubt: Tensor  # [frame, element, stream, antenna]: column s of H cov(x)

    @classmethod
    def of(
        cls, mixture: Mixture, channels: Channels, mean: Tensor, covariance: Tensor, llr: Tensor
    ) -> "Symbols":
        residual = mixture.y - (mean[:, :, None] @ channels.mean)[:, :, 0]
        return cls(mean, llr, residual, covariance.mT @ channels.mean)

    @classmethod
    def undetected(cls, mixture: Mixture, channels: Channels) -> "Symbols":
        """The pilots, and no claim about the data."""
        residual = mixture.y - (mixture.pilots[:, :, None] @ channels.mean)[:, :, 0]
        llr = mixture.power.new_zeros(*mixture.power.shape, 0)
        return cls(mixture.pilots, llr, residual, residual.new_zeros(()).expand_as(channels.mean))


def by_element(grid: Tensor) -> Tensor:
    """[frame, stream, subcarrier, symbol, ...] as [frame, element, stream, ...]."""
    return grid.flatten(2, 3).transpose(1, 2)


def by_stream(values: Tensor, layout: Layout) -> Tensor:
    """The inverse of `by_element`."""
    return values.transpose(1, 2).unflatten(2, layout.shape)
