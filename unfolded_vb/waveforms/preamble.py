"""Find a known preamble at any CFO: a bank of matched filters with a constant false-alarm rate."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, special

from unfolded_vb.waveforms.baseband import Baseband

# For each sample and CFO: one false preamble in about a minute of Wi-Fi's band full of other signals.
FALSE_ALARM = 1e-10
# The energy of so many resolvable delays is summed, since no single path need hold most of it.
TAPS = 4
MIN_BLOCK = 2**15
# Rounding errors of a block's FFT stay under this share of its strongest window's energy.
DYNAMIC_RANGE = 1e-10


@dataclass(frozen=True)
class Burst:
    """A preamble whose strongest paths arrive at about sample `start`."""

    start: int
    cfo: float  # cycles a sample
    match: float  # the share of the received energy that the preamble explains

    def is_part_of(self, earlier: "Burst", length: int) -> bool:
        """Pilots and training fields resemble a preamble. One that breaks into a burst matches far better."""
        return self.start < earlier.start + length and self.match < earlier.match / 2


class PreambleSearch:
    """Looks for the samples `preamble`.

    Args:
        occupied: the share of the sampled band that the preamble fills.
        max_cfo: in cycles a sample.
    """

    def __init__(self, preamble: np.ndarray, occupied: float, max_cfo: float) -> None:
        self._preamble = preamble / np.linalg.norm(preamble)
        self._occupied, self._width = occupied, round(TAPS / occupied) | 1
        length = len(preamble)
        self._max_cfo = max_cfo
        self.threshold = float(special.betainccinv(TAPS, max(length * occupied - TAPS, 1), FALSE_ALARM))

    @property
    def cfo_error(self) -> float:
        """The most by which the CFO of a burst is off, in cycles a sample."""
        return 1 / (4 * len(self._preamble))

    @property
    def timing_error(self) -> int:
        """The most by which its start is off, in samples."""
        return self._width

    def bursts(self, baseband: Baseband, stop: int | None = None) -> Iterator[Burst]:
        """Each preamble before sample `stop` that matches better than anything within its own length."""
        length = len(self._preamble)
        margin = length + self._width
        end = min(len(baseband), stop or len(baseband))
        size = fft.next_fast_len(min(max(MIN_BLOCK, 12 * length), end + 2 * length + 2 * margin))
        template = fft.fft(self._preamble, size).conj().astype(np.complex64)[:, None]
        hop = size - length - 2 * margin
        # The first block reaches back, for a recording that was triggered by its first preamble.
        for first in range(-length // 2, end, hop):
            match, shift = self._matches(baseband.read(first - margin, size), template)
            peaks = (match > self.threshold) & (match == ndimage.maximum_filter1d(match, 2 * length + 1))
            for index in np.flatnonzero(peaks[margin : margin + hop]).tolist():
                cfo = self._refined(baseband, first + index, shift[margin + index] / size)
                yield Burst(first + index, cfo, float(match[margin + index]))

    def _matches(self, block: np.ndarray, template: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each start, the best share of the energy that the preamble explains, and the CFO in bins."""
        size, length = len(block), len(self._preamble)
        best, shifts = np.zeros(size - length, np.float32), np.zeros(size - length, int)
        if not (present := block.any(1)).any():
            return best, shifts
        block[present] -= block[present].mean(0)
        block /= abs(block).max() or 1
        total = np.append(0, np.cumsum((abs(block[:-1]) ** 2).sum(1)))
        energy = ndimage.maximum_filter1d(total[length:] - total[:-length], self._width)
        spectrum = fft.fft(block.astype(np.complex64), axis=0)
        # A CFO midway between two of these turns the preamble by a quarter of a cycle, and costs 0.9 dB.
        step = size // (2 * length)
        count = int(self._max_cfo * size / step + 0.5)
        for shift in step * np.arange(-count, count + 1):
            matched = fft.ifft(np.roll(spectrum, -shift, 0) * template, axis=0)[: len(best)]
            power = ndimage.convolve1d((matched.real**2 + matched.imag**2).sum(1), np.ones(self._width))
            shifts[power > best] = shift
            best = np.maximum(best, power)
        return self._occupied * best / (energy + DYNAMIC_RANGE * energy.max() + np.finfo(float).tiny), shifts

    def _refined(self, baseband: Baseband, start: int, cfo: float) -> float:
        """The CFO between the bank's."""
        length = len(self._preamble)
        samples = baseband.read(start - self._width, length + 2 * self._width)
        delayed = np.lib.stride_tricks.sliding_window_view(samples - samples.mean(0), length, axis=0)
        tried = cfo + np.linspace(-2, 2, 33) * self.cfo_error
        templates = self._preamble[:, None] * np.exp(2j * np.pi * np.arange(length)[:, None] * tried)
        return float(tried[(abs(delayed @ templates.conj()) ** 2).sum((0, 1)).argmax()])
