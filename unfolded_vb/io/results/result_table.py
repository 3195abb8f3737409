"""Write the offsets, flags and path table of estimates as JSON or CSV, one frame at a time."""

import math
from collections.abc import Iterator, Mapping
from itertools import combinations_with_replacement, starmap
from typing import Any

import numpy as np
from torch import Tensor

from unfolded_vb.io.containers.array_file import FORMAT_VERSION
from unfolded_vb.io.containers.table_writers import CsvWriter, JsonWriter
from unfolded_vb.io.scratch import Scratch
from unfolded_vb.io.source import Reception
from unfolded_vb.sensing.estimate import GRID_KEYS, PATH_KEYS, SHARED_KEYS

Record = dict[str, Any]


class JsonResultWriter(JsonWriter):
    def __init__(self, scratch: Scratch) -> None:
        super().__init__(scratch, FORMAT_VERSION)

    def append(self, reception: Reception, facts: Mapping[str, np.ndarray]) -> None:
        self.add_frames(starmap(_nested, _records(reception, facts)))


class CsvResultWriter(CsvWriter):
    """A row for each path. A frame without paths has one row, with none in it."""

    def append(self, reception: Reception, facts: Mapping[str, np.ndarray]) -> None:
        self.add_frames(starmap(_rows, _records(reception, facts)))


def columns(key: str, value: Tensor) -> dict[str, Tensor]:
    """A table's columns for a field: the coordinates of a position, or the upper half of its covariance."""
    if key == "position":
        return {f"{key}_{name}": value[..., i] for i, name in enumerate("xyz")}
    if key == "position_covariance":
        pairs = combinations_with_replacement(enumerate("xyz"), 2)
        return {f"{key}_{row}{column}": value[..., i, j] for (i, row), (j, column) in pairs}
    return {key: value}


def _nested(shared: Record, streams: list[tuple[Record, list[Record]]]) -> Record:
    found = [{**own, "paths": paths[: own["num_paths"]]} for own, paths in streams]
    return {**shared, **({"streams": found} if shared else found[0])}


def _rows(shared: Record, streams: list[tuple[Record, list[Record]]]) -> Iterator[Record]:
    for own, paths in streams:
        place = {"stream": own["stream"]} if shared else {}
        scalars = {key: value for key, value in (own | shared).items() if not isinstance(value, list)}
        found = [{"path": index, **paths[index]} for index in range(own["num_paths"])]
        for path in found or [dict.fromkeys(["path", *paths[0]])]:
            yield place | path | scalars | {"format_version": FORMAT_VERSION}


def _records(
    reception: Reception, facts: Mapping[str, np.ndarray]
) -> Iterator[tuple[Record, list[tuple[Record, list[Record]]]]]:
    """For each frame what its streams share, and for each stream its own values and its path axis' slots.

    Without a stream axis nothing counts as shared. An empty path axis gives one blank slot, so that a table
    has the same columns with and without paths.
    """
    estimate, streams = reception.estimate, reception.estimate.num_streams
    shared: Record = {}
    own: Record = {"stream": np.tile(np.arange(streams), (len(estimate), 1))} if streams else {}
    per_path: Record = {}
    for key, value in estimate.as_dict().items():
        if key == "gain":
            per_path |= {"gain_real": value.real, "gain_imag": value.imag}
        elif key in PATH_KEYS:
            per_path |= columns(key, value)
        elif key not in GRID_KEYS:
            (shared if streams and key in SHARED_KEYS else own)[key] = value
    for key, fact in facts.items():
        (shared if streams and fact.ndim == 1 else own)[key] = fact
    if reception.payloads is not None:  # the prefix keeps a spreadsheet from taking 0012 or 1e50 for a number
        own["payload"] = np.reshape([f"0x{x.hex()}" for x in reception.payloads], estimate.num_paths.shape)

    def values(arrays: Record, index: int | tuple[int, int]) -> Record:
        return {key: _plain(value[index].tolist()) for key, value in arrays.items()}

    def stream(index: int | tuple[int, int]) -> tuple[Record, list[Record]]:
        slots = zip(*values(per_path, index).values(), strict=True)
        paths = [dict(zip(per_path, slot, strict=True)) for slot in slots]
        return values(own, index), paths or [dict.fromkeys(per_path)]

    for frame in range(len(estimate)):
        yield values(shared, frame), [stream((frame, s)) for s in range(streams or 0)] or [stream(frame)]


def _plain(value: Any) -> Any:
    """`value` with None for what is not finite, which neither format can spell."""
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
