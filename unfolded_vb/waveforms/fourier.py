"""From a burst's samples to its grid: where the FFT windows go, and which CFO and DC offset come out first."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from unfolded_vb.waveforms.baseband import Baseband

# Steps of the search for a residual CFO within one resolution cell of the burst.
OVERSAMPLING = 8
# A delay holds a path if its power is this far above the median, which is noise.
SIGNIFICANT = 8.0
# Samples by which a preamble's start may be off, however short the prefix.
LEAST_REACH = 16


@dataclass(frozen=True)
class Windows:
    """FFTs of `size` samples from each of `starts`, after a shift by `-cfo` cycles a sample."""

    starts: np.ndarray
    size: int
    subcarriers: np.ndarray  # consecutive, and counted from DC
    cfo: float
    null_dc: bool = True  # nothing is sent at DC

    def grid(self, baseband: Baseband) -> np.ndarray:
        """[subcarrier, symbol, antenna], from unitary FFTs.

        With the CFO out, subcarriers do not leak. The receiver's DC offset then does, so it is measured in
        the empty bin and subtracted from all.
        """
        offsets = (self.starts - self.starts[0])[None] + np.arange(self.size)[:, None]
        samples = baseband.read(int(self.starts[0]), int(offsets.max()) + 1)[offsets]
        turn = np.exp(-2j * np.pi * self.cfo * offsets)[..., None]
        if self.null_dc:
            seen = turn.sum(0)
            # The floor keeps a CFO of whole subcarriers, which hides the offset, from amplifying the noise.
            energy = (abs(seen) ** 2).sum() + self.size**2 / 100
            samples = samples - (seen.conj() * (samples * turn).sum(0)).sum(0) / energy
        return fft.fft(samples * turn, axis=0, norm="ortho")[self.subcarriers]

    def aligned(self, baseband: Baseband, pilots: np.ndarray, prefix: int, cfo_error: float) -> "Windows":
        """The windows and the CFO that `pilots` [subcarrier, symbol] suggest. Their first symbol is full."""
        y = self.grid(baseband)
        full = ((pilots != 0) >= (pilots[:, :1] != 0)).all(0).cumprod().sum()
        channel = (y[:, :full] * pilots[:, :full, None].conj()).mean(1)
        cfo = self.cfo + residual_cfo(y, pilots, self.starts, cfo_error)
        return replace(self, starts=self.starts + lateness(channel, self.size, prefix), cfo=cfo)


def lateness(channel: np.ndarray, size: int, prefix: int) -> int:
    """By how many samples the FFT windows should move on, given the `channel` [subcarrier, antenna] in them.

    Paths outside the cyclic `prefix` leak in proportion to their excess. The quadratic term centres the others
    in it, clear of the filters' ringing and of a clock's drift.
    """
    tapered = channel * np.hanning(len(channel) + 2)[1:-1, None]
    power = (abs(fft.ifft(tapered, size, axis=0)) ** 2).sum(1)
    power = np.maximum(power - min(SIGNIFICANT * np.median(power), power.max() / 2), 0)
    reach = min(max(prefix, LEAST_REACH), size // 2)
    moves = np.arange(-reach, reach + 1)
    delays = np.flatnonzero(power)
    off_centre = abs((delays - moves[:, None] - prefix / 2 + size / 2) % size - size / 2)
    cost = np.maximum(off_centre - prefix / 2, 0) + off_centre**2 / (8 * max(prefix, 1))
    return int(moves[(cost @ power[delays]).argmin()]) if len(delays) else 0


def residual_cfo(y: np.ndarray, pilots: np.ndarray, windows: np.ndarray, reach: float) -> float:
    """The likeliest CFO within `reach` cycles a sample, for any channel that stays the same over a burst."""
    repeated = (pilots != 0).sum(1) > 1
    y, pilots, times = y[repeated], pilots[repeated], windows - windows[0]
    if not repeated.any():
        return 0.0
    seen = y * (pilots.conj() / np.linalg.norm(pilots, axis=1, keepdims=True))[..., None]
    step = 1 / (OVERSAMPLING * times[-1])
    shifts = np.arange(-int(reach / step) - 1, int(reach / step) + 2) * step
    # Subcarriers that are known only in the preamble give a broad peak; the search adds the others' narrow one.
    power = np.zeros(len(shifts))
    for row, known in zip(seen, pilots != 0, strict=True):
        power += (abs(np.exp(-2j * np.pi * shifts[:, None] * times[known]) @ row[known]) ** 2).sum(1)
    best = int(power[1:-1].argmax()) + 1
    before, peak, after = power[best - 1 : best + 2]
    curvature = 2 * peak - before - after
    return float(shifts[best] + step * np.clip((after - before) / (2 * curvature), -1, 1) if curvature > 0 else 0)
