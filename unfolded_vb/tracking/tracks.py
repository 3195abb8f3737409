"""What a tracker returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

VALUE_KEYS = tuple(
    key + end for end in ("", "_std") for key in ("azimuth", "elevation", "delay", "doppler", "velocity")
)
# Each array's axes after [frame, track].
SHAPES: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(VALUE_KEYS, ()),
    "position": (3,),
    "position_covariance": (3, 3),
}
TRACK_KEYS = tuple(SHAPES)


class Rows(NamedTuple):
    """A row for each target in each frame where it has a value, by frame and then by column."""

    frame: Tensor  # [row]
    column: Tensor  # [row]
    values: dict[str, Tensor]  # each of the `TRACK_KEYS` that is present, [row, ...]


@dataclass(frozen=True, repr=False, eq=False)
class Tracks:
    """The moving targets of consecutive frames, in the units and conventions of an `Estimate`'s paths.

    A column is one target. It is NaN in frames where that does not exist, and where they cannot show a value.

    Where targets come and go, nearly all of such an array is NaN. Long sequences are therefore held as
    `rows`, and each array is made when it is first read. `rows` and `at` make none.
    """

    frame_times: Tensor  # [frame]
    track: Tensor  # [track]: each column's number, which is the same in all that one tracker returns
    transmitter: Tensor  # [track]: whose signal the target reflects, counted from 0
    azimuth: Tensor  # [frame, track], as are all down to `velocity_std`
    elevation: Tensor
    delay: Tensor
    doppler: Tensor
    velocity: Tensor
    azimuth_std: Tensor
    elevation_std: Tensor
    delay_std: Tensor
    doppler_std: Tensor
    velocity_std: Tensor
    position: Tensor  # [frame, track, 3]
    # [frame, track, 3, 3]; None in tracks of release 0.2. A plain default would hide it from `__getattr__`.
    position_covariance: Tensor | None = field(default_factory=lambda: None)

    def __len__(self) -> int:
        return len(self.frame_times)

    def __repr__(self) -> str:
        return f"Tracks({len(self)} frames, {len(self.track)} targets)"

    if not TYPE_CHECKING:  # a type checker would take any misspelt name for a field

        def __getattr__(self, key: str) -> Tensor | None:
            if key not in TRACK_KEYS:
                raise AttributeError(f"'Tracks' object has no attribute {key!r}")
            frame, column, values = vars(self)["_rows"]
            if key not in values:
                return None
            array = values[key].new_full((len(self), len(self.track), *values[key].shape[1:]), torch.nan)
            array[frame, column] = values[key]
            return vars(self).setdefault(key, array)

    @property
    def exists(self) -> Tensor:
        """[frame, track]: true where the target exists."""
        return self.velocity.isfinite()

    def rows(self) -> Rows:
        """All values, in memory that grows only with their number."""
        return self._rows_of(0, len(self))

    def at(self, frame: int) -> "Tracks":
        """One frame, with only the targets that exist in it."""
        frame = range(len(self))[frame]
        _, columns, values = self._rows_of(frame, frame + 1)
        there = values["velocity"].isfinite()
        columns, values = columns[there], {key: x[there][None] for key, x in values.items()}
        return Tracks(self.frame_times[[frame]], self.track[columns], self.transmitter[columns], **values)

    def as_dict(self) -> dict[str, Tensor]:
        """The fields that are present, by name."""
        return {f.name: value for f in fields(self) if (value := getattr(self, f.name)) is not None}

    @classmethod
    def of_rows(cls, frame_times: Tensor, track: Tensor, transmitter: Tensor, rows: Rows) -> "Tracks":
        """The inverse of `rows`. These may come in any order."""
        order = (rows.frame * len(track) + rows.column).argsort()
        rows = Rows(rows.frame[order], rows.column[order], {key: x[order] for key, x in rows.values.items()})
        tracks = object.__new__(cls)
        vars(tracks).update(frame_times=frame_times, track=track, transmitter=transmitter, _rows=rows)
        return tracks

    @classmethod
    def blank(cls, frame_times: Tensor, transmitters: dict[int, int]) -> "Tracks":
        """All NaN, with a column for each key of `transmitters`, in rising order."""
        shape = (len(frame_times), len(transmitters))
        return cls(
            frame_times,
            *_columns(transmitters),
            **{key: frame_times.new_full((*shape, *own), torch.nan) for key, own in SHAPES.items()},
        )

    @classmethod
    def concatenate(cls, parts: Sequence["Tracks"]) -> "Tracks":
        """Join what one tracker returned, along the frame axis, with a column for every target."""
        track, transmitter = _columns({n: t for part in parts for n, t in part.transmitters().items()})
        frames, columns, values, first = [], [], [], 0
        for part in [part for part in parts if len(part)] or parts[:1]:
            rows = part.rows()
            frames.append(first + rows.frame)
            columns.append(torch.searchsorted(track, part.track[rows.column]))
            values.append(rows.values)
            first += len(part)
        joined = {
            key: torch.cat([x[key] for x in values]) for key in TRACK_KEYS if all(key in x for x in values)
        }
        times = torch.cat([part.frame_times for part in parts])
        return cls.of_rows(times, track, transmitter, Rows(torch.cat(frames), torch.cat(columns), joined))

    def transmitters(self) -> dict[int, int]:
        """By each target's number."""
        return dict(zip(self.track.tolist(), self.transmitter.tolist(), strict=True))

    def _rows_of(self, first: int, end: int) -> Rows:
        """Arrays that have been made come before the rows that they came from: they may have been edited."""
        arrays = {key: x for key, x in vars(self).items() if key in TRACK_KEYS and x is not None}
        if "_rows" in vars(self):
            held: Rows = vars(self)["_rows"]
            span = slice(*torch.searchsorted(held.frame, torch.tensor([first, end])).tolist())
            frame, column = held.frame[span], held.column[span]
            values = {key: x[span] for key, x in held.values.items()}
        else:
            cells = torch.cat([x[first:end, :, None].flatten(2) for x in arrays.values()], 2)
            frame, column = (~cells.isnan()).any(2).nonzero().unbind(1)
            frame, values = first + frame, {}
        return Rows(frame, column, values | {key: x[frame, column] for key, x in arrays.items()})


def _columns(transmitters: dict[int, int]) -> tuple[Tensor, Tensor]:
    """The fields `track` and `transmitter`."""
    numbers = sorted(transmitters)
    owners = [transmitters[number] for number in numbers]
    return torch.tensor(numbers, dtype=torch.long), torch.tensor(owners, dtype=torch.long)
