"""From each stream's fit and the joint detection to one Estimate."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vb.inference.streams.model import Channels, Mixture, Symbols, by_stream
from unfolded_vb.inference.streams.noise import Noise
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.tensors import squared_norm, times
from unfolded_vb.sensing.estimate import Estimate


def report(
    frames: Frames,
    estimates: Sequence[Estimate],
    mixture: Mixture,
    channels: Channels,
    symbols: Symbols,
    noise: Noise,
) -> Estimate:
    layout = mixture.layout
    decided = _decisions(mixture, symbols)
    received = squared_norm(mixture.y.detach()).sum(1).double()
    left = squared_norm(mixture.y - (decided[:, :, None] @ channels.mean)[:, :, 0]).sum(1).detach()
    return replace(
        Estimate.of_streams(estimates),
        symbols=by_stream(decided, layout).contiguous(),
        llr=by_stream(symbols.llr, layout).contiguous(),
        noise_variance=noise.floor * mixture.unit.square() * (received > 0),
        explained=((received - left) / received.clamp_min(1e-300)).clamp(0, 1),
        empty=received == 0,
        interference=noise.lines | noise.coloured,
    )


@torch.no_grad()
def _decisions(mixture: Mixture, symbols: Symbols) -> Tensor:
    """[frame, element, stream]: the symbols of the likeliest bits, and the pilots."""
    layout = mixture.layout
    if not layout.constellations:
        return mixture.pilots
    bits = symbols.llr > (0 if mixture.prior_llr is None else -mixture.prior_llr)
    points = [x.modulate(bits[:, :, s, : x.bits_per_symbol]) for s, x in enumerate(layout.constellations)]
    return torch.where(
        layout.is_data, times(torch.stack(points, 2).to(mixture.y.dtype), layout.turn), mixture.pilots
    )
