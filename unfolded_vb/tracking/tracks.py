"""What a tracker returns."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor

VALUE_KEYS = tuple(
    key + end for end in ("", "_std") for key in ("azimuth", "elevation", "delay", "doppler", "velocity")
)
TRACK_KEYS = (*VALUE_KEYS, "position")


@dataclass(frozen=True, repr=False, eq=False)
class Tracks:
    """The moving targets of consecutive frames, in the units and conventions of an `Estimate`'s paths.

    A column is one target. It is NaN in frames where that does not exist, and where they cannot show a value.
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

    def __len__(self) -> int:
        return len(self.frame_times)

    def __repr__(self) -> str:
        return f"Tracks({len(self)} frames, {len(self.track)} targets)"

    @property
    def exists(self) -> Tensor:
        """[frame, track]."""
        return self.velocity.isfinite()

    def at(self, frame: int) -> "Tracks":
        """One frame, with only the targets that exist in it."""
        there = self.exists[frame]
        values = {key: getattr(self, key)[frame, there][None] for key in TRACK_KEYS}
        return Tracks(self.frame_times[[frame]], self.track[there], self.transmitter[there], **values)

    def as_dict(self) -> dict[str, Tensor]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def blank(cls, frame_times: Tensor, transmitters: dict[int, int]) -> "Tracks":
        """All NaN, with a column for each key of `transmitters`, in rising order."""
        numbers, shape = sorted(transmitters), (len(frame_times), len(transmitters))
        return cls(
            frame_times,
            torch.tensor(numbers, dtype=torch.long),
            torch.tensor([transmitters[number] for number in numbers], dtype=torch.long),
            position=frame_times.new_full((*shape, 3), torch.nan),
            **{key: frame_times.new_full(shape, torch.nan) for key in VALUE_KEYS},
        )

    @classmethod
    def concatenate(cls, parts: Sequence["Tracks"]) -> "Tracks":
        """Join what one tracker returned, along the frame axis, with a column for every target."""
        owners = {int(n): int(t) for part in parts for n, t in zip(part.track, part.transmitter, strict=True)}
        whole, first = cls.blank(torch.cat([part.frame_times for part in parts]), owners), 0
        for part in parts:
            columns = torch.searchsorted(whole.track, part.track)
            for key in TRACK_KEYS:
                getattr(whole, key)[first : first + len(part), columns] = getattr(part, key)
            first += len(part)
        return whole
