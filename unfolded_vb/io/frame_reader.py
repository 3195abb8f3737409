"""Turn the variables of a file, and the user's options, into chunks of checked Frames."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack
from difflib import get_close_matches
from typing import Any, Literal

import numpy as np
import torch

from unfolded_vb.errors import InputError
from unfolded_vb.io.array_file import ArrayFile, naming
from unfolded_vb.io.hdf5 import dotted
from unfolded_vb.io.layout import PER_FRAME, in_standard_order, place
from unfolded_vb.io.limits import MAX_SETTING_ELEMENTS, check_grid, frames_per_chunk
from unfolded_vb.io.options import FRAME_KEYS, Options, Reference, replaced
from unfolded_vb.io.source import Batch, Source
from unfolded_vb.io.stored import Stored
from unfolded_vb.io.unsupported import UnsupportedKeys, unsupported
from unfolded_vb.ofdm.checks import as_tensor, checked_geometry, real_numbers
from unfolded_vb.ofdm.frames import Frames

REQUIRED = ("subcarrier_spacing", "carrier_frequency", "array_shape")
# Peak magnitudes whose squares, and sums of those, stay well inside each precision.
SAFE_PEAK = {torch.complex64: 1e15, torch.complex128: 1e100}
# A slot has 14 symbols and a coarse Wi-Fi report has 30 subcarriers: fewer suggests swapped axes.
FEW_SUBCARRIERS = 30


class FrameReader:
    """A frame file whose headers have been checked. It stays open as long as `stack`.

    Attributes:
        shape: of the grid, as [frame, subcarrier, symbol, antenna].
        gains: the calibration [subcarrier or 1, 1, antenna] by which y is divided, or None.
        doubts: what looks like a mistake, but may be meant.
    """

    def __init__(self, path: str | os.PathLike[str], options: Options, stack: ExitStack) -> None:
        self.file, self._options = ArrayFile(path, stack), options
        with naming(self.file.path):
            self.file.check_version()
            taken = [*map(dotted, options.names.values()), *filter(None, [self.file.only])]
            others = UnsupportedKeys(self.file.variables, taken)
            others.check_streams()
            if others.holds("antenna_positions") and not self._has("array_shape"):
                raise unsupported("antenna_positions")
            arrays = self._arrays(stack)
            calibration = arrays.pop("calibration", None)
            self._settings = {key: _setting(key, x) for key, x in arrays.items() if key not in PER_FRAME}
            self._array_shape = _array_shape(self._settings["array_shape"])
            antennas = math.prod(self._array_shape)
            self.shape, self._placed = place(arrays, options.axes, antennas, self.file.from_matlab)
            check_grid(self.shape)
            if (mask := self._settings.get("antenna_mask")) is not None:
                self._settings["antenna_mask"] = self._ordered(_per_antenna(mask, antennas), ("antenna",))
            self.gains = None if calibration is None else self._calibration(calibration, stack)
            ignored = list(self._ignored(others, arrays))
        self.doubts = [f"{self.file.path}: {doubt}" for doubt in (*ignored, *self._doubts(arrays))]

    def __len__(self) -> int:
        return self.shape[0]

    def source(self) -> Source:
        def batches() -> Iterator[Batch]:
            done = 0
            for frames in self.chunks():
                done += len(frames)
                yield Batch(frames, done)

        return Source(batches(), len(self), "frame", self.doubts)

    def chunks(self, size: int | None = None, dtype: torch.dtype | None = None) -> Iterator[Frames]:
        """The frames, `size` at a time. Without a `dtype`, complex64 where that can hold the values."""
        size = size or frames_per_chunk(self.shape)
        with naming(self.file.path):
            sources = {key: placed.chunks(size) for key, placed in self._placed.items()}
            for start in range(0, len(self), size):
                try:
                    frames = self._frames({key: next(source) for key, source in sources.items()}, dtype)
                except InputError as error:
                    raise InputError(_counted_from(start, str(error))) from error
                yield frames

    def _arrays(self, stack: ExitStack) -> dict[str, Stored]:
        """Each key that is present: from the options, or else from the file."""
        options, file = self._options, self.file
        arrays = {key: _given(key, value, stack) for key, value in options.values.items()}
        for key, meaning in FRAME_KEYS.items():
            if replaced(key, options.values):
                continue
            if key in options.names:
                arrays[key] = file.require(options.names[key], meaning)
            elif key == "y":
                name = file.only if file.only and file.only not in FRAME_KEYS else key
                arrays[key] = file.require(name, f"{meaning}, or its name as --name y=VARIABLE")
            elif key in REQUIRED:
                arrays[key] = file.require(key, f"{meaning}, in the file or as --{key.replace('_', '-')}")
            elif (stored := file.find(key)) and (stored.size or key in ("pilots", "data_mask")):
                arrays[key] = stored  # MATLAB's [] stands for "not given"
        for key, stored in arrays.items():
            if key != "modulation" and stored.dtype.kind in "SU":
                raise InputError(f"{key}: expected numbers, got text")
        return arrays

    def _has(self, key: str) -> bool:
        return key in self._options.values or key in self._options.names or self.file.find(key) is not None

    def _ignored(self, others: UnsupportedKeys, arrays: dict[str, Stored]) -> Iterator[str]:
        """Refuse the unsupported keys that matter, and yield warnings about the rest."""
        keys = {key: self._settings.get(key) for key in (*REQUIRED, "antenna_spacing")}
        geometry = checked_geometry((1, 1, self.shape[3]), **keys)
        order: Literal["C", "F"] = "F" if self._options.vertical_first else "C"
        rows, columns = np.unravel_index(np.arange(self.shape[3]), self._array_shape[::-1], order=order)
        grid = np.stack([0 * rows, columns, rows], 1) * (0, *geometry.antenna_spacing)
        overridden = "array_shape" in self._options.values
        yield from others.check(grid, math.prod(self.shape), geometry.wavelength, overridden=overridden)
        if others.holds("num_streams") and "pilots" in arrays and len(arrays["pilots"].shape) == 4:
            yield "num_streams is 1, and this release gives its results without a stream axis"

    def _calibration(self, stored: Stored, stack: ExitStack) -> torch.Tensor:
        """The gains as [subcarrier or 1, 1, antenna]."""
        _, subcarriers, _, antennas = self.shape
        fitted = stored.fitted((1, antennas)) or stored.fitted((subcarriers, antennas))
        if fitted is None:
            raise InputError(
                f"calibration: expected shape [antenna] = [{antennas}] or [subcarrier, antenna] = "
                f"[{subcarriers}, {antennas}], got {list(stored.shape)}"
            )
        gains, source = fitted.read(), self._options.values["calibration"]
        if not (isinstance(source, Reference) and ArrayFile(source.path, stack).find("standard_order")):
            gains = self._ordered(gains, ("subcarrier", "antenna"))
        return as_tensor("calibration", gains).to(torch.complex128)[:, None]

    def _ordered(self, array: np.ndarray, axes: tuple[str, ...]) -> np.ndarray:
        return in_standard_order(array, axes, self._options, self._array_shape)

    def _frames(self, arrays: dict[str, np.ndarray], dtype: torch.dtype | None) -> Frames:
        keys: dict[str, Any] = {key: self._ordered(array, PER_FRAME[key]) for key, array in arrays.items()}
        frames = Frames(**keys, **self._settings)
        if self.gains is not None:
            measured = frames.y != 0
            if (measured & ~(self.gains.isfinite() & (self.gains != 0))).any():
                raise InputError(
                    "calibration: expected a finite, non-zero gain wherever y is used. "
                    "Leave an antenna out with antenna_mask"
                )
            frames = frames.with_grid(torch.where(measured, frames.y / self.gains, 0))
        needed = _precision(frames)
        return frames.to(dtype=dtype or needed)

    def _doubts(self, arrays: dict[str, Stored]) -> Iterator[str]:
        _, subcarriers, symbols, _ = self.shape
        # Without its trailing axes of length 1, [frame, subcarrier] looks like [subcarrier, symbol].
        unusual = subcarriers < FEW_SUBCARRIERS or len(arrays["y"].shape) == 2
        if self._options.axes is None and subcarriers < symbols and unusual:
            yield (
                f"y is read as {subcarriers} subcarriers by {symbols} symbols. If its axes are in another "
                "order, name them with --axes"
            )
        taken = {*FRAME_KEYS, *(dotted(name).rpartition(".")[2] for name in self._options.names.values())}
        leaves = {name.rpartition(".")[2]: name for name in self.file.variables}
        spare = {leaf.lower(): name for leaf, name in leaves.items() if leaf not in taken}
        spare = {leaf: name for leaf, name in spare.items() if not leaf.startswith("true_")}
        for key in FRAME_KEYS:
            if not replaced(key, arrays) and (close := get_close_matches(key, spare, 1, cutoff=0.85)):
                yield f"{spare[close[0]]} is ignored. If it holds {key}, add --name {key}={spare[close[0]]}"


def _given(key: str, value: np.ndarray | Reference, stack: ExitStack) -> Stored:
    if not isinstance(value, Reference):
        return Stored.of(key, value)
    file = ArrayFile(value.path, stack)
    name = value.variable or file.only or key
    return file.require(name, f"the {key}; another variable is named as {value.path.name}:VARIABLE")


def _setting(key: str, stored: Stored) -> Any:
    """The value of a key that all frames share."""
    if stored.size > (1 if stored.dtype.kind in "SU" else MAX_SETTING_ELEMENTS):
        raise InputError(f"{key}: expected {FRAME_KEYS[key]}, got shape {list(stored.shape)}")
    value = stored.read()
    if key != "modulation":
        return value
    if value.dtype in (np.uint8, np.uint16) and value.size > 1:  # text without MATLAB's mark on it
        return "".join(map(chr, value.ravel().tolist()))
    if value.dtype.kind not in "SU":
        raise InputError(f"modulation: expected text, one of {FRAME_KEYS[key]}, got numbers")
    encoding = "latin-1" if value.dtype.kind == "S" else "utf-32-le"
    raw = value.astype(value.dtype.newbyteorder("<")).tobytes()
    return raw.decode(encoding, "replace").strip("\0 ") or None


def _array_shape(value: np.ndarray) -> tuple[int, int]:
    columns, rows = real_numbers("array_shape", value, (2,))
    if min(columns, rows) < 1 or columns % 1 or rows % 1 or columns * rows > 2**53:
        raise InputError(f"array_shape: expected whole numbers (N_H, N_V), got ({columns:g}, {rows:g})")
    return int(columns), int(rows)


def _per_antenna(mask: np.ndarray, antennas: int) -> np.ndarray:
    if mask.size != antennas or mask.squeeze().ndim > 1:
        raise InputError(f"antenna_mask: expected shape [antenna] = [{antennas}], got {list(mask.shape)}")
    return mask.ravel()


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
