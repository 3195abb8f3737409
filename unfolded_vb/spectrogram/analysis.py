"""From a log to its Doppler spectra and its rhythm."""

import os
import warnings
from array import array
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.io.containers.array_file import naming
from unfolded_vb.io.options import Options
from unfolded_vb.io.source import Source
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.spectrogram.offsets import without_offsets
from unfolded_vb.spectrogram.packets import PacketReader, Packets, Sliding
from unfolded_vb.spectrogram.rhythm import Rhythm
from unfolded_vb.spectrogram.spectrum import LEAST_PACKETS, Spectra, Windows
from unfolded_vb.waveforms.opening import open_source

# The windows are chosen from the times of so many packets at the start.
FIRST_PACKETS = 2048
# Noise, summed over some tens of values, stays under so many times its median.
NOISE_FLOOR = 2.0


@dataclass(frozen=True, repr=False, eq=False)
class Spectrogram:
    """What `unfolded-vb doppler` writes (docs/formats.md)."""

    time: Tensor  # [time], s from the first packet; pauses in the traffic are skipped
    doppler: Tensor  # [shift], Hz; positive where a path gets shorter
    power: Tensor  # [time, shift]; its sum over the shifts is the moving part's share of the channel
    rhythm: Tensor  # [time], Hz; NaN where nothing moves slowly and periodically

    def __repr__(self) -> str:
        return f"Spectrogram({len(self.time)} times, {len(self.doppler)} shifts)"

    def as_dict(self) -> dict[str, Tensor]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


class DopplerAnalysis:
    """Works through frames without holding them: first take all `spectra`, and then the `rhythm`.

    Raises:
        InputError: the frames have no times, or too few packets.
    """

    def __init__(self, batches: Iterable[Frames]) -> None:
        self.reader = PacketReader()
        stream, first, count = self.reader.read(batches), [], 0
        while count < FIRST_PACKETS and (packets := next(stream, None)) is not None:
            first.append(packets)
            count += len(packets)
        times = np.concatenate([[], *(x.times for x in first)])[:FIRST_PACKETS]
        self.windows = Windows.suited_to(times)
        if len(self.reader.tones) < 2:
            raise InputError("pilots: expected a symbol with two or more, to find each packet's timing from")
        self._stream = without_offsets(chain(first, stream), self.reader.tones, self.windows.static_duration)
        self._rhythm = Rhythm(times)
        self._times, self._moving = array("d"), array("d")

    def spectra(self) -> Iterator[tuple[float, np.ndarray]]:
        """Each window's time, and its power [shift]."""
        spectra = Spectra(self.windows)
        for time, packets in self._windows():
            if (power := spectra.at(time, packets)) is not None:
                self._times.append(time)
                self._moving.append((power - NOISE_FLOOR * np.median(power)).clip(0).sum())
                yield time, power
        if not self._times:
            raise InputError(
                f"expected {LEAST_PACKETS} packets within {self.windows.duration:.2g} s somewhere"
            )

    @property
    def times(self) -> np.ndarray:
        """Those of the spectra so far."""
        return np.array(self._times)

    def rhythm(self) -> np.ndarray:
        """In Hz or NaN, for each of the `times`."""
        return self._rhythm.finish(self.times, np.array(self._moving))

    def warnings(self) -> list[str]:
        if not self.reader.left_out:
            return []
        return [
            f"{self.reader.left_out} frames are empty or unlike the first in their pilots, and are left out"
        ]

    def _windows(self) -> Iterator[tuple[float, Packets]]:
        sliding = Sliding(self.windows.hop, self.windows.static_duration / 2)
        for packets in self._stream:
            self._rhythm.add(packets)
            yield from sliding.add(packets)
        yield from sliding.finish()


def open_joined(path: str | os.PathLike[str], options: Options, stack: ExitStack) -> Source:
    """A step from one frame of a log to the next would pass for motion."""
    return open_source(path, replace(options, log_frames="joined"), stack)


def doppler(log: str | os.PathLike[str] | Frames | Iterable[Frames], **options: Any) -> Spectrogram:
    """Doppler against time, and the rate of breathing, in windows that the packets' times decide.

    Args:
        log: a CSI log or any other input of `open_recording`; or frames with `frame_times`, whose symbols
            are the packets.
        options: those of `open_recording`, for a file.

    Raises:
        InputError: the input cannot be read, has no times, or has too few packets.
    """
    batches: Iterable[Frames]
    doubts: list[str] = []
    with ExitStack() as stack:
        if isinstance(log, str | os.PathLike):
            source = open_joined(log, Options.parse(options.pop("config", None), options), stack)
            batches, doubts = (batch.frames for batch in source.batches), source.doubts
            stack.enter_context(naming(log))
        elif options:
            raise InputError(f"{next(iter(options))}: expected only for a file, not for frames")
        else:
            batches = log if isinstance(log, Iterable) and not isinstance(log, Frames) else [log]
        analysis = DopplerAnalysis(batches)
        power = np.stack([power for _, power in analysis.spectra()])
    for warning in [*doubts, *analysis.warnings()]:
        warnings.warn(warning, stacklevel=2)
    arrays = analysis.times, analysis.windows.shifts, power, analysis.rhythm()
    return Spectrogram(*map(torch.from_numpy, arrays))
