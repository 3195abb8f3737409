"""From each stream's fit and the joint detection to one Estimate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfolded_vb.inference.streams.doubts import doubts
from unfolded_vb.inference.streams.model import Channels, Mixture, Symbols, by_stream
from unfolded_vb.inference.streams.noise import Noise
from unfolded_vb.inference.streams.sites import Sites
from unfolded_vb.inference.streams.symbols import final_llr
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.tensors import squared_norm, times
from unfolded_vb.sensing.estimate import RADIO_KEYS, SHARED_KEYS, Estimate


def report(
    frames: Frames,
    estimates: Sequence[Estimate],
    mixture: Mixture,
    sites: Sites,
    channels: Channels,
    symbols: Symbols,
    noise: Noise,
    unsettled: Tensor,
    ici_removed: bool,
) -> Estimate:
    layout = mixture.layout
    whole, llr = Estimate.of_streams(estimates), final_llr(mixture, channels, noise, symbols.llr)
    assert whole.work_capped is not None
    found = doubts(frames, mixture, channels, symbols, noise, whole)
    decided = _decisions(mixture, llr)
    received = squared_norm(mixture.y.detach()).sum(1).double()
    left = squared_norm(mixture.y - (decided[:, :, None] @ channels.mean)[:, :, 0]).sum(1).detach()
    return replace(
        _widened(whole, sites),
        symbols=by_stream(decided, layout).contiguous(),
        llr=by_stream(llr, layout).contiguous(),
        noise_variance=noise.floor * mixture.unit.square() * (received > 0),
        explained=((received - left) / received.clamp_min(1e-300)).clamp(0, 1),
        empty=received == 0,
        **_radio(estimates, mixture, channels),
        work_capped=whole.work_capped | unsettled[:, None],
        data_doubtful=found.data_doubtful,
        interference=found.interference,
        ici_limited=found.ici_limited & (not ici_removed),
    )


def _radio(estimates: Sequence[Estimate], mixture: Mixture, channels: Channels) -> dict[str, Any]:
    """Each transmitter's fit has found the receiver's gains by itself. The strongest knows them best."""
    best = (squared_norm(channels.mean.detach()) * mixture.power).sum(1).argmax(1)
    pick = best, torch.arange(len(best), device=best.device)
    return {
        key: torch.stack([getattr(x, key) for x in estimates])[pick]
        for key in RADIO_KEYS
        if key in SHARED_KEYS
    }


def _widened(estimate: Estimate, sites: Sites) -> Estimate:
    """The views were fitted as if their symbols were known."""
    overall, along = sites.shortfall.double(), sites.shortfall_along.double()
    return replace(
        estimate,
        channel_variance=estimate.channel_variance * overall[..., None, None],
        azimuth_std=estimate.azimuth_std * overall.sqrt()[..., None],
        elevation_std=estimate.elevation_std * overall.sqrt()[..., None],
        delay_std=estimate.delay_std * overall.sqrt()[..., None],
        doppler_std=estimate.doppler_std * overall.sqrt()[..., None],
        timing_offset_std=estimate.timing_offset_std * along.sqrt(),
        cfo_std=estimate.cfo_std * along.sqrt(),
    )


@torch.no_grad()
def _decisions(mixture: Mixture, llr: Tensor) -> Tensor:
    """[frame, element, stream]: the symbols of the likeliest bits, and the pilots."""
    layout = mixture.layout
    if not layout.constellations:
        return mixture.pilots
    bits = llr > (0 if mixture.prior_llr is None else -mixture.prior_llr)
    points = [x.modulate(bits[:, :, s, : x.bits_per_symbol]) for s, x in enumerate(layout.constellations)]
    return torch.where(
        layout.is_data, times(torch.stack(points, 2).to(mixture.y.dtype), layout.turn), mixture.pilots
    )
