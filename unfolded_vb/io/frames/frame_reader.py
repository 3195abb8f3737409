"""Turn the variables of a file, and the user's options, into chunks of checked Frames."""

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch

from unfolded_vb.errors import InputError
from unfolded_vb.io.containers.array_file import ArrayFile, naming
from unfolded_vb.io.containers.limits import check_grid, frames_per_chunk
from unfolded_vb.io.containers.stored import Stored
from unfolded_vb.io.frames.damage import Salvage
from unfolded_vb.io.frames.frame_keys import find_keys, setting
from unfolded_vb.io.frames.layout import PER_FRAME, place
from unfolded_vb.io.frames.mixed_frames import MixedFrames, describes_frames
from unfolded_vb.io.frames.receiving_array import ReceivingArray, antenna_count
from unfolded_vb.io.options import AXES, Options
from unfolded_vb.io.source import DAMAGED, FREE_OFFSETS, REMOVED_CFO, Batch, Source
from unfolded_vb.ofdm.frame_checks import checked_streams
from unfolded_vb.ofdm.frames import Frames

# Peak magnitudes whose squares, and sums of those, stay well inside each precision.
SAFE_PEAK = {torch.complex64: 1e15, torch.complex128: 1e100}
# A slot has 14 symbols and a coarse Wi-Fi report has 30 subcarriers: fewer suggests swapped axes.
FEW_SUBCARRIERS = 30


class FrameReader:
    """A frame file whose headers have been checked. It stays open as long as `stack`.

    Attributes:
        shape: of the grid, as [frame, subcarrier, symbol, antenna].
        num_streams: None without a stream axis.
        mixed: its frames differ in shape, modulation or timing, and `shape` is that of the largest.
        gains: the calibration by which y is divided, or None.
        doubts: what looks like a mistake, but may be meant.
    """

    def __init__(self, path: str | os.PathLike[str], options: Options, stack: ExitStack) -> None:
        self.file, self._options = ArrayFile(path, stack), options
        with naming(self.file.path):
            self.mixed = self.file.check_version() > 1 and describes_frames(self.file)
            arrays, doubts = find_keys(self.file, options, stack)
            streams = setting("num_streams", arrays["num_streams"]) if "num_streams" in arrays else None
            self.num_streams = checked_streams(streams, None)[0]
            self.shape, self._placed = place(
                arrays, options.axes, antenna_count(arrays), self.num_streams, self.file.from_matlab
            )
            check_grid(self.shape, self.num_streams)
            sizes = dict(zip(AXES, self.shape, strict=True), stream=self.num_streams or 1)
            self._own = MixedFrames(self.file, arrays, sizes) if self.mixed else None
            self._settings = {key: setting(key, x) for key, x in arrays.items() if key not in PER_FRAME}
            self._array = ReceivingArray(self._settings, self.shape[3], options.vertical_first)
            calibrated = "calibration" in options.values
            self.gains = self._array.calibration(options, self.shape[1]) if calibrated else None
        self.doubts = [f"{self.file.path}: {doubt}" for doubt in (*doubts, *self._doubts(arrays))]

    def __len__(self) -> int:
        return self.shape[0]

    def source(self) -> Source:
        """For the commands. Unlike `chunks`, it empties damaged frames and goes on."""
        with naming(self.file.path):
            times = self._frame_times()
            if self._own:
                self._own.check(self._settings.get("modulation"))
        free = self.file.find(FREE_OFFSETS)
        offsets = "per-symbol" if free and free.read().any() else "constant"
        return Source(
            self._batches(),
            len(self),
            "frame",
            self.doubts,
            alike=not self.mixed,
            offsets=offsets,
            interleaved=self.mixed,
            frame_times=times,
        )

    def chunks(self, size: int | None = None, dtype: torch.dtype | None = None) -> Iterator[Frames]:
        """The frames, `size` at a time, or fewer where those of a `mixed` file change.

        Without a `dtype`, they are complex64 where that can hold the values.
        """
        size, done = size or frames_per_chunk(self.shape, self.num_streams), 0
        with naming(self.file.path):
            for keys in self._keys(size):
                try:
                    frames = self._frames(keys, dtype)
                except InputError as error:
                    raise InputError(_counted_from(done, str(error))) from error
                yield frames
                done += len(frames)

    def _frames(self, keys: dict[str, Any], dtype: torch.dtype | None = None) -> Frames:
        frames = Frames(**keys)
        frames = frames if self.gains is None else self.gains.applied(frames)
        needed = _precision(frames)
        return frames.to(dtype=dtype or needed)

    def _batches(self) -> Iterator[Batch]:
        removed, marked, warned = self._removed_cfo(), self._marked_damaged(), False
        for first, frames, faults in self._salvaged():
            end = first + len(frames)
            if faults and not first and len(faults) == len(frames):
                self._check_any_usable(faults[0])
            # A user's variable of that name does not make a frame damaged: `convert` has emptied those.
            places = [x for x in np.flatnonzero(marked[first:end]).tolist() if not frames.y[x].any()]
            faults = dict.fromkeys(places, "the file says so") | faults
            damaged = torch.tensor([x in faults for x in range(len(frames))]) if faults else None
            if faults and not warned:
                place, warned = min(faults), True
                self.doubts.append(
                    f"{self.file.path}: frame {first + place} cannot be used ({faults[place]}). "
                    "It is left empty and flagged as damaged, as are any others that cannot"
                )
            yield Batch(
                frames, end, {} if removed is None else {REMOVED_CFO: removed[first:end]}, damaged=damaged
            )

    def _salvaged(self) -> Iterator[tuple[int, Frames, dict[int, str]]]:
        """Each chunk after the number of its first frame, and the faults of its damaged frames by place."""
        varying = {key for key, placed in self._placed.items() if "frame" in placed.axes}
        if "known_cfo" in self._placed and self.file.find(REMOVED_CFO):
            varying.add("known_cfo")
        salvage, done = Salvage(self._frames, varying), 0
        with naming(self.file.path):
            for keys in self._keys(frames_per_chunk(self.shape, self.num_streams)):
                frames, faults = salvage(keys)
                yield done, frames, {x: _counted_from(done + x, fault) for x, fault in faults.items()}
                done += len(frames)

    def _check_any_usable(self, first_fault: str) -> None:
        if all(len(faults) == len(frames) for _, frames, faults in self._salvaged()):
            others = f". Nor can any other of its {len(self)} frames be used" * (len(self) > 1)
            raise InputError(f"{self.file.path}: {first_fault}{others}")

    def _frame_times(self) -> np.ndarray | None:
        if "frame_times" not in self._placed:
            return None
        times = next(self._placed["frame_times"].chunks(len(self)))
        if times.dtype.kind not in "iuf":
            raise InputError(
                f"frame_times: expected real numbers of seconds, got values of type {times.dtype}"
            )
        for frame in np.flatnonzero(~np.isfinite(times))[:1]:
            raise InputError(f"frame_times: expected finite values, got NaN or Inf in frame {frame}")
        return times.astype(float)

    def _marked_damaged(self) -> np.ndarray:
        stored = self.file.variables.get(DAMAGED)
        fitted = stored.fitted((len(self),)) if isinstance(stored, Stored) else None
        return fitted.read() if fitted and fitted.dtype.kind in "biuf" else np.zeros(len(self), bool)

    def _removed_cfo(self) -> np.ndarray | None:
        if (stored := self.file.find(REMOVED_CFO)) is None:
            return None
        if (fitted := stored.fitted((len(self),))) is None or stored.dtype.kind not in "iuf":
            raise InputError(f"{self.file.path}: {REMOVED_CFO}: expected Hz for each of {len(self)} frames")
        return fitted.read()

    def _keys(self, size: int) -> Iterator[dict[str, Any]]:
        """The arguments of `Frames` for each chunk."""
        sources = {key: placed.chunks(size) for key, placed in self._placed.items()}
        own = self._own.chunks(size) if self._own else iter(())
        removed = self._removed_cfo() if "known_cfo" in sources else None
        for first in range(0, len(self), size):
            keys = {key: self._ordered(key, next(source)) for key, source in sources.items()}
            if removed is not None:  # the grid holds only the rest
                keys["known_cfo"] = (keys["known_cfo"].T - removed[first : first + size]).T
            keys |= self._settings | self._array.keys
            yield from self._own.split(keys, next(own)) if self._own else [keys]

    def _ordered(self, key: str, array: np.ndarray) -> np.ndarray:
        """With subcarriers from the lowest, and antennas row by row."""
        axes = PER_FRAME[key]
        if self._options.fft_order and "subcarrier" in axes:
            array = np.fft.fftshift(array, axes.index("subcarrier") - len(axes))
        return self._array.ordered(array) if key == "y" else array

    def _doubts(self, arrays: dict[str, Stored]) -> Iterator[str]:
        _, subcarriers, symbols, _ = self.shape
        # Without its trailing axes of length 1, [frame, subcarrier] looks like [subcarrier, symbol].
        unusual = subcarriers < FEW_SUBCARRIERS or len(arrays["y"].shape) == 2
        if self._options.axes is None and subcarriers < symbols and unusual:
            yield (
                f"y is read as {subcarriers} subcarriers by {symbols} symbols. If its axes are in another "
                "order, name them with --axes"
            )


def _precision(frames: Frames) -> torch.dtype:
    """The narrowest type in which every frame's values are safe, whichever type the file has."""
    needed = torch.complex64
    for key, values in (("y", frames.y), ("pilots", frames.pilots)):
        parts = torch.view_as_real(values).flatten(1)
        peaks = torch.maximum(parts.amax(1), -parts.amin(1)).double()
        for peak in peaks[peaks > 0].tolist():
            extent = max(peak, 1 / peak)
            if extent > SAFE_PEAK[torch.complex128]:
                raise InputError(f"{key}: expected each frame to peak between 1e-100 and 1e100, got {peak:g}")
            if extent > SAFE_PEAK[torch.complex64]:
                needed = torch.complex128
    return needed


def _counted_from(start: int, message: str) -> str:
    """A message about a chunk, with frames numbered as in the file."""
    return re.sub(r"(?<=in frame )\d+", lambda number: str(start + int(number[0])), message)
