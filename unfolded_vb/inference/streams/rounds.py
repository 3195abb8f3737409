"""The receiver for several streams: fit each transmitter's channel, detect all streams together, repeat."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_vb.inference.streams.aliases import without_aliases
from unfolded_vb.inference.streams.cover_codes import check_distinct
from unfolded_vb.inference.streams.detector import EP_DAMPING
from unfolded_vb.inference.streams.leakage import without_leakage
from unfolded_vb.inference.streams.model import Channels, Mixture, Symbols
from unfolded_vb.inference.streams.noise import Noise, noise_of_pilots
from unfolded_vb.inference.streams.report import report
from unfolded_vb.inference.streams.sites import Sites, cavity, measure, news
from unfolded_vb.inference.streams.symbols import update_symbols_and_noise
from unfolded_vb.inference.streams.views import Fit, fit_views, fitted_channels
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.tensors import squared_norm
from unfolded_vb.sensing.estimate import Estimate

# Rounds after that of the pilots. They end once the sites change by less than this share of the noise.
MAX_ROUNDS, SETTLED = 6, 0.03
# An estimate is of the frames if it leaves less of their pilots than so many times what it left before.
MISFIT = 4.0
# Frames go through in chunks of about this many channel values, each of which is held several times.
CHUNK_VALUES = 2**23


@dataclass(frozen=True)
class StreamReceiver:
    fit: Fit
    use_data: bool = True  # False: the channels come from the pilots alone
    damping: Tensor | float = EP_DAMPING
    remove_ici: bool = False

    def __call__(self, frames: Frames, start: Estimate | None = None) -> Estimate:
        """`frames` have several streams, and the same masks."""
        check_distinct(frames.pilots)
        size = max(CHUNK_VALUES // (frames.y[0].numel() * len(frames.transmitter)), 1)
        parts = (slice(first, first + size) for first in range(0, len(frames), size))
        return Estimate.concatenate([self._chunk(frames[part], start and start[part]) for part in parts])

    def _chunk(self, frames: Frames, start: Estimate | None) -> Estimate:
        mixture, streams = Mixture.of(frames), range(len(frames.transmitter))
        estimates = None if start is None else [start.stream(stream) for stream in streams]
        if estimates is not None and _explains(estimates, frames):
            channels = fitted_channels(estimates, mixture)
        else:
            # Layers may have their pilots on different combs, so at first each is fitted by itself.
            alone, channels = [[stream] for stream in streams], Channels.unknown(mixture)
            pilots = Symbols.undetected(mixture, channels)
            sites = measure(mixture, channels, pilots, Noise.white(mixture), alone, use_data=False)
            estimates = fit_views(self.fit, frames, mixture, sites, alone, estimates)
            channels = _cavity(estimates, mixture, sites)
        noise = noise_of_pilots(mixture, channels)
        if self.use_data:
            estimates, channels = without_aliases(estimates, mixture, channels, noise, frames.geometry)
        mixture, _, noise, sites = self._detect(frames, mixture, estimates, channels, noise)
        return self._rounds(frames, mixture, estimates, sites, noise, MAX_ROUNDS)

    def _rounds(
        self,
        frames: Frames,
        mixture: Mixture,
        start: Sequence[Estimate],
        sites: Sites,
        noise: Noise,
        left: int,
    ) -> Estimate:
        """One round for all frames, and further ones for those that have not settled."""
        estimates = fit_views(self.fit, frames, mixture, sites, _transmitters(frames), start)
        channels = _cavity(estimates, mixture, sites)
        mixture, symbols, noise, new = self._detect(frames, mixture, estimates, channels, noise)
        unsettled = news(new, sites, channels, noise, mixture) > SETTLED
        going = unsettled & (left > 1)
        done, rest, results = (~going).nonzero()[:, 0], going.nonzero()[:, 0], []
        if len(done):
            at = done if len(rest) else slice(None)
            state = mixture[at], sites[at], channels[at], symbols[at], noise[at]
            results.append(
                report(frames[at], [x[at] for x in estimates], *state, unsettled[at], self.remove_ici)
            )
        if len(rest):
            onward = [x[rest] for x in estimates]
            results.append(
                self._rounds(frames[rest], mixture[rest], onward, new[rest], noise[rest], left - 1)
            )
        return (
            results[0]
            if len(results) == 1
            else Estimate.concatenate(results)[torch.cat([done, rest]).argsort()]
        )

    def _detect(
        self,
        frames: Frames,
        mixture: Mixture,
        estimates: Sequence[Estimate],
        channels: Channels,
        noise: Noise,
    ) -> tuple[Mixture, Symbols, Noise, Sites]:
        symbols, noise = update_symbols_and_noise(mixture, channels, noise, self.damping)
        if self.remove_ici:
            cfo = torch.stack([x.cfo for x in estimates], 1)
            mixture = without_leakage(frames, mixture, channels, symbols, cfo)
            symbols, noise = update_symbols_and_noise(mixture, channels, noise, self.damping)
        sites = measure(mixture, channels, symbols, noise, _transmitters(frames), self.use_data)
        return mixture, symbols, noise, sites


@torch.no_grad()
def _explains(estimates: Sequence[Estimate], frames: Frames) -> bool:
    """Whether the estimates are of these very frames, and not a prediction of their paths."""
    if estimates[0].channel.shape != frames.y.shape:
        return False
    at = frames.pilot_mask[0].any(0)
    y = frames.y[:, at].to(torch.complex128)
    rebuilt = sum((x.channel[:, at] * x.symbols[:, at, None] for x in estimates), torch.zeros_like(y))
    misfit, received = (squared_norm(x.flatten(1)) for x in (y - rebuilt, y))
    claimed = 1 - estimates[0].explained
    return bool((misfit <= (MISFIT * claimed + 1e-2).clamp_max(1) * received).all())


def _transmitters(frames: Frames) -> list[list[int]]:
    labels = frames.transmitter
    return [[stream for stream, label in enumerate(labels) if label == own] for own in sorted(set(labels))]


def _cavity(estimates: Sequence[Estimate], mixture: Mixture, sites: Sites) -> Channels:
    noise = torch.stack([x.noise_variance for x in estimates], 1) / mixture.unit.square()[:, None]
    return cavity(mixture, fitted_channels(estimates, mixture), sites, noise.to(mixture.power.dtype))
