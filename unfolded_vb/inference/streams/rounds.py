"""The receiver for several streams: fit each transmitter's channel, detect all streams together, repeat."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_vb.inference.streams.cover_codes import check_distinct
from unfolded_vb.inference.streams.detector import EP_DAMPING
from unfolded_vb.inference.streams.model import Channels, Mixture, Symbols
from unfolded_vb.inference.streams.noise import Noise, noise_of_pilots
from unfolded_vb.inference.streams.report import report
from unfolded_vb.inference.streams.sites import Sites, cavity, measure, news
from unfolded_vb.inference.streams.symbols import update_symbols_and_noise
from unfolded_vb.inference.streams.views import Fit, fit_views, fitted_channels
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.sensing.estimate import Estimate

# Rounds after that of the pilots. They end once the sites change by less than this share of the noise.
MAX_ROUNDS, SETTLED = 6, 0.02
# Frames go through in chunks of about this many channel values, each of which is held several times.
CHUNK_VALUES = 2**23


@dataclass(frozen=True)
class StreamReceiver:
    fit: Fit
    use_data: bool = True  # False: the channels come from the pilots alone
    damping: Tensor | float = EP_DAMPING

    def __call__(self, frames: Frames, start: Estimate | None = None) -> Estimate:
        """`frames` have `num_streams`, and the same masks."""
        if frames.num_streams == 1:
            return Estimate.of_streams([self.fit(frames.stream(0), start and start.stream(0))])
        check_distinct(frames.pilots)
        size = max(CHUNK_VALUES // (frames.y[0].numel() * len(frames.transmitter)), 1)
        parts = (slice(first, first + size) for first in range(0, len(frames), size))
        return Estimate.concatenate([self._chunk(frames[part], start and start[part]) for part in parts])

    def _chunk(self, frames: Frames, start: Estimate | None) -> Estimate:
        mixture, streams = Mixture.of(frames), range(len(frames.transmitter))
        if start is None:
            # Layers may have their pilots on different combs, so at first each is fitted by itself.
            alone, channels, noise = [[s] for s in streams], Channels.guessed(mixture), Noise.white(mixture)
            sites = measure(mixture, channels, Symbols.undetected(mixture, channels), noise, alone, False)
            estimates = fit_views(self.fit, frames, mixture, sites, alone, None)
            channels = _cavity(estimates, mixture, sites)
        else:
            estimates = [start.stream(s) for s in streams]
            channels = fitted_channels(estimates, mixture)
        noise = noise_of_pilots(mixture, channels)
        symbols, noise = update_symbols_and_noise(mixture, channels, noise, self.damping)
        sites = measure(mixture, channels, symbols, noise, _transmitters(frames), self.use_data)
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
        groups = _transmitters(frames)
        estimates = fit_views(self.fit, frames, mixture, sites, groups, start)
        channels = _cavity(estimates, mixture, sites)
        symbols, noise = update_symbols_and_noise(mixture, channels, noise, self.damping)
        new = measure(mixture, channels, symbols, noise, groups, self.use_data)
        going = (news(new, sites, channels, noise, mixture) > SETTLED) & (left > 1)
        done, rest, results = (~going).nonzero()[:, 0], going.nonzero()[:, 0], []
        if len(done):
            state = (x[done] for x in (mixture, sites, channels, symbols, noise))
            results.append(report(frames[done], [x[done] for x in estimates], *state))
        if len(rest):
            onward = [x[rest] for x in estimates]
            results.append(
                self._rounds(frames[rest], mixture[rest], onward, new[rest], noise[rest], left - 1)
            )
        return Estimate.concatenate(results)[torch.cat([done, rest]).argsort()]


def _transmitters(frames: Frames) -> list[list[int]]:
    labels = frames.transmitter
    return [[stream for stream, label in enumerate(labels) if label == own] for own in sorted(set(labels))]


def _cavity(estimates: Sequence[Estimate], mixture: Mixture, sites: Sites) -> Channels:
    noise = torch.stack([x.noise_variance for x in estimates], 1) / mixture.unit.square()[:, None]
    return cavity(mixture, fitted_channels(estimates, mixture), sites, noise.to(mixture.power.dtype))
