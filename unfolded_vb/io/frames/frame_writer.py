"""Write a frame file, a chunk of frames at a time."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from unfolded_vb.io.containers.array_file import FORMAT_VERSION, ArrayWriter
from unfolded_vb.io.frames.mixed_frames import Form, form_keys
from unfolded_vb.io.scratch import Scratch, written
from unfolded_vb.io.source import DAMAGED, REMOVED_CFO, with_cfo
from unfolded_vb.ofdm.frames import SITE_KEYS, Frames

_PER_FRAME = ("y", "pilots", "data_mask", "prior_llr", *SITE_KEYS, "frame_times")


class FrameWriter(ArrayWriter):
    """Takes frames, and other arrays with a frame axis.

    All chunks have one array of antennas. If they are known to be `alike` in their masks too, what the frames
    of the first share is written once.
    """

    zero_padded = _PER_FRAME

    def __init__(self, scratch: Scratch, alike: bool = False) -> None:
        super().__init__(scratch)
        self._alike = alike
        self._runs: list[tuple[Form, int]] = []
        self._forms: dict[Form, Form] = {}
        self._first_form: dict[str, Any] = {}
        self._once: dict[str, Any] = {}
        self.count = 0
        self.damaged: list[int] = []

    def append(self, frames: Frames, others: Mapping[str, np.ndarray], damaged: Tensor | None = None) -> None:
        tensors = {key: x for key in _PER_FRAME if (x := getattr(frames, key)) is not None}
        if frames.ue_position is None:
            del tensors["bs_position"]
        if frames.known_cfo is not None and REMOVED_CFO in others:  # a file states the whole CFO
            tensors["known_cfo"] = with_cfo(frames.known_cfo, others[REMOVED_CFO])
        if not self._runs:
            self._first_form = _form_keys(frames)
            self._once = _said_once(frames, tensors) if self._alike else {}
            self.write(_arrays({"format_version": FORMAT_VERSION, **array_keys(frames), **self._once}))
        arrays = {key: x.numpy(force=True) for key, x in tensors.items() if key not in self._once}
        self.write(arrays | {**others})
        form = Form.of(frames)
        self._runs.append((self._forms.setdefault(form, form), len(frames)))
        if damaged is not None:
            self.damaged += (self.count + damaged.nonzero()[:, 0]).tolist()
        self.count += len(frames)

    def finish(self) -> None:
        if len(self._forms) == 1:
            self.write(_arrays(self._first_form))
        else:
            for keys in form_keys(self._runs, streams="num_streams" in self._first_form):
                self.write(keys)
        if self.damaged:
            self.write({DAMAGED: np.isin(np.arange(self.count), self.damaged)})
        super().finish()


@contextmanager
def frame_writer(
    path: str | os.PathLike[str], *, alike: bool
) -> Iterator[Callable[[Frames, Mapping[str, np.ndarray]], None]]:
    """Yield `FrameWriter.append`. The file appears when the block ends normally."""
    with written(path, partial(FrameWriter, alike=alike)) as writer:
        yield writer.append


def _arrays(keys: Mapping[str, Any]) -> dict[str, np.ndarray]:
    return {key: np.asarray(value) for key, value in keys.items() if value is not None}


def _said_once(frames: Frames, tensors: Mapping[str, Any]) -> dict[str, Any]:
    """The keys that need no frame axis. Those that go without saying are None."""
    keys = {
        key: tensors[key][0].numpy(force=True)
        for key in ("data_mask", "bs_position", "bs_orientation")
        if key in tensors and (tensors[key] == tensors[key][0]).all()
    }
    if frames.constellation is None:
        keys["data_mask"] = None
        if not frames.num_streams and (frames.pilots == (frames.y != 0).any(-1)).all():
            keys["pilots"] = None
    return keys


def array_keys(frames: Frames) -> dict[str, Any]:
    geometry = frames.geometry
    keys = {
        key: getattr(geometry, key) for key in ("array_shape", "antenna_positions", "antenna_polarisation")
    }
    return keys | {"antenna_spacing": geometry.array_shape and geometry.antenna_spacing}


def _form_keys(frames: Frames) -> dict[str, Any]:
    geometry = frames.geometry
    keys: dict[str, Any] = {
        "subcarrier_spacing": geometry.subcarrier_spacing,
        "carrier_frequency": geometry.carrier_frequency,
    }
    step = geometry.symbol_times[1] if geometry.num_symbols > 1 else geometry.symbol_duration
    if geometry.symbol_times == tuple(k * step for k in range(geometry.num_symbols)):
        keys["symbol_duration"] = step
    else:
        keys["symbol_times"] = geometry.symbol_times
    if frames.constellation is not None and frames.modulation == "custom":
        keys["constellation"] = frames.constellation.points.numpy()
    else:
        keys["modulation"] = frames.modulation
    if frames.num_streams:
        keys |= {"num_streams": frames.num_streams, "transmitter": frames.transmitter}
    return keys
