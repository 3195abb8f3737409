"""What waveforms of bursts share: from their grids to batches, and the likely cause if there are none."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import groupby, islice

import numpy as np

from unfolded_vb.errors import InputError
from unfolded_vb.io.containers.limits import frames_per_chunk
from unfolded_vb.io.recordings.raw_file import RAW_TYPES
from unfolded_vb.io.recordings.recording import Recording
from unfolded_vb.io.recordings.samples import Samples
from unfolded_vb.io.source import REMOVED_CFO, Batch, Decoded, Source, with_cfo
from unfolded_vb.sensing.estimate import Estimate
from unfolded_vb.waveforms.baseband import DAMAGED, Baseband
from unfolded_vb.waveforms.fourier import Windows

CUT_SHORT = "its end missing"
# Noise and other signals now and then pass for a preamble, and are then counted under this.
UNREADABLE = "a header that fails its check"
# Other readings of a recording are tried on so many of its first samples, and on these rates.
PROBED = 2**18
RATE_FACTORS = (1, 2, 4, 1.25, 2.5, 1.536, 3.072, 5)


@dataclass(frozen=True)
class Grid:
    """One burst. Those whose `decode` is equal have the same pilots, data mask and modulation."""

    y: np.ndarray  # [subcarrier, symbol, antenna]
    pilots: np.ndarray
    data_mask: np.ndarray
    modulation: str | None
    windows: Windows
    facts: Mapping[str, float]
    decode: Callable[[Estimate], Decoded] | None


@dataclass(frozen=True)
class BurstWaveform:
    """A function from a `Recording` to its `Source`.

    Attributes:
        name: what a burst is called in messages.
        grids: the bursts that start before a sample, if one is given. It counts those that it skips, by what
            they have.
        tuned: finds the waveform in the samples, if it need not lie at their centre. It may warn.
    """

    name: str
    rate: float
    bandwidth: float
    grids: Callable[[Baseband, Counter[str], int | None], Iterator[Grid]]
    carrier_frequency: float | None = None  # if the recording does not tell it
    tuned: Callable[[Samples, Callable[[str], None]], Baseband] | None = None

    def __call__(self, recording: Recording) -> Source:
        samples = recording.samples(self.rate, self.carrier_frequency)
        baseband = (
            self.tuned(samples, recording.doubt)
            if self.tuned
            else Baseband(samples, self.rate, self.bandwidth)
        )
        batches = self._batches(recording, baseband)
        return Source(batches, len(baseband.samples), "sample", recording.doubts, interleaved=True)

    def _batches(self, recording: Recording, baseband: Baseband) -> Iterator[Batch]:
        skipped: Counter[str] = Counter()
        found = 0
        for run in _runs(self.grids(baseband, skipped, None), baseband):
            found += len(run)
            yield _batch(recording, baseband, run)
        others = ", ".join(f"{count} with {what}" for what, count in skipped.items() if what != CUT_SHORT)
        hint = self._better_reading(recording, baseband) if found <= skipped[UNREADABLE] else None
        if not found:
            raise InputError(f"no {self.name} found. {hint or _cause(baseband, skipped, others)}")
        if skipped[CUT_SHORT]:
            recording.doubt(f"it is cut short within a {self.name}, which is left out")
        if others:
            recording.doubt(f"left out: {others}" + f". {hint}" * bool(hint))
        if baseband.damaged:
            recording.doubt(DAMAGED)

    def _better_reading(self, recording: Recording, baseband: Baseband) -> str | None:
        """Advice, if the samples hold far more bursts when they are read in another way."""

        def count(samples: Samples) -> int:
            other = Baseband(samples, baseband.rate, 0, baseband.offset)
            skipped: Counter[str] = Counter()
            received = sum(1 for _ in self.grids(other, skipped, PROBED))
            # A burst of a kind that is not received shows as well that the samples are read right.
            return received + skipped.total() - skipped[UNREADABLE] - skipped[CUT_SHORT]

        counts = {
            advice: count(samples)
            for advice, samples in _readings(recording, baseband.samples, baseband.rate)
        }
        best = max(counts, key=counts.__getitem__)
        return f"There are some {best}" if counts[best] > 2 * count(baseband.samples) else None


def _cause(baseband: Baseband, skipped: Counter[str], others: str) -> str:
    if skipped[CUT_SHORT] and not others:
        return "The file is cut short within the first"
    if skipped.keys() - {UNREADABLE, CUT_SHORT}:
        return f"It holds only kinds that are not received: {others}"
    if baseband.damaged:
        return "Some samples are NaN, infinite or huge, so check --format"
    return (
        f"The likely causes are another waveform, a sample rate other than {baseband.samples.rate:g} Hz, "
        "another format, a radio tuned to another channel, and too weak a signal"
        + f". Left out: {others}"
        * bool(others)
    )


def _readings(recording: Recording, samples: Samples, rate: float) -> Iterator[tuple[str, Samples]]:
    for factor in RATE_FACTORS:
        if factor * rate != samples.rate:
            yield f"with --sample-rate {factor * rate:.10g}", replace(samples, rate=factor * rate)
    swapped = [replace(dataset, swapped=not dataset.swapped) for dataset in samples.datasets]
    yield f"with{'out' * samples.datasets[0].swapped} --swap-iq", replace(samples, datasets=swapped)
    if recording.format not in RAW_TYPES:
        return
    (own,) = samples.datasets
    size = own.length * own.channels * own.component.itemsize
    others = {f"--format {name}": (component, own.channels) for name, component in RAW_TYPES.items()}
    others |= {f"--num-channels {channels}": (own.component, channels) for channels in (1, 2, 3, 4, 8)}
    for flag, (component, channels) in others.items():
        if (component, channels) != (own.component, own.channels):
            other = replace(
                own, component=component, channels=channels, length=size // (channels * component.itemsize)
            )
            yield f"with {flag}" + " (complex128)" * flag.endswith("cf64"), replace(samples, datasets=[other])


def _runs(grids: Iterable[Grid], baseband: Baseband) -> Iterator[list[Grid]]:
    """Consecutive bursts that can be one batch."""

    def form(grid: Grid) -> tuple[tuple[int, ...], object, float]:
        return grid.y.shape, grid.decode, baseband.carrier_frequency(grid.windows.starts[0])

    for (shape, _, _), alike in groupby(grids, form):
        while run := list(islice(alike, frames_per_chunk((1, *shape)))):
            yield run


def _batch(recording: Recording, baseband: Baseband, run: list[Grid]) -> Batch:
    first, windows, rate = run[0], run[0].windows, baseband.rate
    spacing = rate / windows.size
    frames = recording.frames(
        np.stack([grid.y for grid in run]).astype(np.complex64),
        first.pilots,
        data_mask=first.data_mask,
        modulation=first.modulation,
        subcarrier_spacing=spacing,
        carrier_frequency=baseband.carrier_frequency(windows.starts[0])
        + spacing * windows.subcarriers.mean(),
        symbol_times=(windows.starts - windows.starts[0]) / rate,
        frame_times=[baseband.time(grid.windows.starts[0]) for grid in run],
    )
    facts = {key: np.array([grid.facts[key] for grid in run]) for key in first.facts}
    facts[REMOVED_CFO] = np.array([grid.windows.cfo * rate for grid in run])
    if frames.known_timing_offset is not None:
        raise InputError(
            "known_timing_offset: expected none for bursts, since each one's FFT window is placed by its own "
            "arrival. Cut the frames on the shared clock, and give them as a frame file"
        )
    if frames.known_cfo is not None:
        frames.known_cfo = with_cfo(frames.known_cfo, -facts[REMOVED_CFO])
    position = min(int(baseband.recorded(run[-1].windows.starts[-1])), len(baseband.samples))
    return Batch(frames, position, facts, first.decode)
