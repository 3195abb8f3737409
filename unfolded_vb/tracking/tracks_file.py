"""Save and load tracks files (docs/formats.md)."""

import math
import os
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.io.atomic import check_suffix
from unfolded_vb.io.captures import refuse_captures
from unfolded_vb.io.containers.array_file import ArrayFile, ArrayWriter, naming
from unfolded_vb.io.containers.limits import check_loadable
from unfolded_vb.io.containers.table_writers import CsvWriter, JsonWriter
from unfolded_vb.io.results.result_file import RESULT_SUFFIXES
from unfolded_vb.io.results.result_table import columns
from unfolded_vb.io.scratch import Scratch, written
from unfolded_vb.ofdm.checks import as_tensor
from unfolded_vb.tracking.tracks import SHAPES, TRACK_KEYS, Rows, Tracks

FilePath = str | os.PathLike[str]
# Version 1 of .npz and .mat has arrays [frame, track] in place of rows. CSV and JSON have always had rows.
FORMAT_VERSION, TABLE_VERSION = 2, 1
_EXPECTED = "the output of `unfolded-vb track`"


class ArrayTracksWriter(ArrayWriter):
    def __init__(self, scratch: Scratch) -> None:
        super().__init__(scratch)
        self._frames = 0
        self._transmitters: dict[int, int] = {}

    def append(self, tracks: Tracks) -> None:
        self._transmitters |= tracks.transmitters()
        if len(tracks):
            self._write_rows(tracks)

    def finish(self) -> None:
        none = Tracks.blank(torch.zeros(0, dtype=torch.float64), self._transmitters)
        if not self._frames:  # so that a file without frames has every key too
            self._write_rows(none)
        self.write({"track": none.track.numpy(), "transmitter": none.transmitter.numpy()})
        self.write({"format_version": np.array(FORMAT_VERSION)})
        super().finish()

    def _write_rows(self, tracks: Tracks) -> None:
        frame, column, values = tracks.rows()
        places = {"row_frame": self._frames + frame, "row_track": tracks.track[column]}
        arrays = {"frame_times": tracks.frame_times, **places, **values}
        self.write({key: x.numpy(force=True) for key, x in arrays.items()})
        self._frames += len(tracks)


class JsonTracksWriter(JsonWriter):
    def __init__(self, scratch: Scratch) -> None:
        super().__init__(scratch, TABLE_VERSION)

    def append(self, tracks: Tracks) -> None:
        self.add_frames({"frame_time": time, "tracks": targets} for time, targets in _records(tracks))


class CsvTracksWriter(CsvWriter):
    """A row for each target in each frame. A frame without targets has one row, with none in it."""

    def append(self, tracks: Tracks) -> None:
        none = [dict.fromkeys(_table(tracks)[1])]
        if not self.scratch.size:
            self.write(",".join(["frame", "frame_time", *none[0], "format_version"]) + "\n")
        self.add_frames(
            [{"frame_time": time, **target, "format_version": TABLE_VERSION} for target in targets or none]
            for time, targets in _records(tracks)
        )


def tracks_writer(scratch: Scratch) -> ArrayTracksWriter | CsvTracksWriter | JsonTracksWriter:
    """The writer for the output's suffix. It appends what one tracker returns."""
    suffix = check_suffix(scratch.output, RESULT_SUFFIXES)
    if suffix == ".json":
        return JsonTracksWriter(scratch)
    return CsvTracksWriter(scratch) if suffix == ".csv" else ArrayTracksWriter(scratch)


def save_tracks(path: FilePath, tracks: Tracks) -> None:
    """Write tracks to a .npz, .mat, .csv or .json file, completely or not at all.

    Raises:
        InputError: the file cannot be written, or is a frame file.
    """
    refuse_captures([path])
    with written(path, tracks_writer) as writer:
        writer.append(tracks)


def load_tracks(path: FilePath) -> Tracks:
    """The tracks in a .npz or .mat file.

    Raises:
        InputError: it is not such a file, is damaged, or comes from a newer release.
    """
    with ExitStack() as stack, naming(path):
        file = ArrayFile(path, stack)
        file.check_version(FORMAT_VERSION)
        times, track = _read(file, "frame_times"), _whole(file, "track")
        head = times, track, _whole(file, "transmitter", len(track))
        if file.find("row_frame") is None:  # version 1
            return Tracks(*head, **_values(file, len(times), len(track)))
        frame = _whole(file, "row_frame")
        column = _columns_of(_whole(file, "row_track", len(frame)), track)
        if ((frame < 0) | (frame >= len(times))).any():
            raise InputError(f"row_frame: expected places, from 0, among the {len(times)} frame_times")
        if len((frame * len(track) + column).unique()) < len(frame):
            raise InputError("row_track: expected one row at most for each target in each frame")
        return Tracks.of_rows(*head, Rows(frame, column, _values(file, len(frame))))


def _values(file: ArrayFile, *shape: int) -> dict[str, Tensor]:
    keys = [key for key in TRACK_KEYS if key != "position_covariance" or file.find(key)]
    return {key: _read(file, key, *shape, *SHAPES[key]) for key in keys}


def _read(file: ArrayFile, key: str, *shape: int) -> Tensor:
    """Real numbers of this shape, or without one a list of any length."""
    stored = file.require(key, _EXPECTED)
    shape = shape or (stored.size,)
    check_loadable(key, shape, "Read parts of it with NumPy or h5py")
    if 0 in shape and not stored.size:
        return torch.zeros(shape, dtype=torch.float64)
    if (fitted := stored.fitted(shape)) is None or stored.dtype.kind not in "iuf":
        raise InputError(f"{key}: expected real shape {list(shape)}, got {list(stored.shape)}")
    return as_tensor(key, fitted.read()).double()


def _whole(file: ArrayFile, key: str, *shape: int) -> Tensor:
    values = _read(file, key, *shape)
    if (values % 1 != 0).any():
        raise InputError(f"{key}: expected whole numbers")
    return values.long()


def _columns_of(numbers: Tensor, track: Tensor) -> Tensor:
    if not torch.isin(numbers, track).all():
        raise InputError("row_track: expected only the numbers that `track` lists")
    rising, order = track.sort()
    return order[torch.searchsorted(rising, numbers)]


def _table(tracks: Tracks) -> tuple[Tensor, dict[str, Tensor]]:
    """The frame [row] of each target that exists, and a table's columns [row]."""
    frame, column, values = tracks.rows()
    table = {"track": tracks.track[column], "transmitter": tracks.transmitter[column]}
    for key in filter(values.__contains__, TRACK_KEYS):
        table |= columns(key, values[key])
    exists = values["velocity"].isfinite()
    return frame[exists], {name: x[exists] for name, x in table.items()}


def _records(tracks: Tracks) -> Iterator[tuple[float, list[dict[str, Any]]]]:
    """Each frame's time, and the columns of its targets, with None for NaN."""
    frame, table = _table(tracks)
    targets = (
        {name: x.item() if math.isfinite(x) else None for name, x in zip(table, row, strict=True)}
        for row in zip(*(x.numpy(force=True) for x in table.values()), strict=True)
    )
    counts = frame.bincount(minlength=len(tracks))
    for time, count in zip(tracks.frame_times.tolist(), counts.tolist(), strict=True):
        yield time, list(islice(targets, count))
