"""Load and save frame files (docs/formats.md)."""

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch

from unfolded_vb.errors import InputError
from unfolded_vb.io.array_file import FORMAT_VERSION, array_writer, naming
from unfolded_vb.io.frame_reader import FrameReader
from unfolded_vb.io.limits import check_loadable
from unfolded_vb.io.options import Options
from unfolded_vb.io.truth_reader import PREFIX, with_truth
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.simulation.truth import Truth

FilePath = str | os.PathLike[str]


def load_frames(
    path: FilePath, *, config: FilePath | None = None, dtype: torch.dtype | None = None, **options: Any
) -> Frames:
    """All the frames of a .npz, .npy, .mat or HDF5 file.

    Args:
        config: a YAML file of `options`.
        dtype: of the grid. By default complex64, unless the values need complex128.
        options: how the file is laid out (`names`, `axes`, `fft_order`, `vertical_first`), a `calibration`,
            and any key that the file lacks or has wrong, as a value or a file. See docs/your-data.md.

    Raises:
        InputError: the file or an option cannot be used.
    """
    with ExitStack() as stack:
        reader = _open(path, config, options, stack)
        with naming(path):
            check_loadable("y", reader.shape, "Go through it with iter_frames")
        return next(reader.chunks(len(reader), dtype))


def iter_frames(
    path: FilePath,
    size: int | None = None,
    *,
    config: FilePath | None = None,
    dtype: torch.dtype | None = None,
    **options: Any,
) -> Iterator[Frames]:
    """The frames of a file, `size` at a time (by default up to 64 MiB), with the options of `load_frames`."""
    if size is not None and (not isinstance(size, int | np.integer) or size < 1):
        raise InputError(f"size: expected a whole number of frames from 1 up, got {size!r}")
    with ExitStack() as stack:
        yield from _open(path, config, options, stack).chunks(size, dtype)


def load_truth(path: FilePath) -> Truth:
    """The truth that a frame file holds under the prefix `true_`."""
    with ExitStack() as stack:
        reader = FrameReader(path, Options(), stack)
        with naming(path):
            check_loadable("true_channel", reader.shape, "Split the file")
        return next(with_truth(reader, len(reader)))[1]


def save_frames(path: FilePath, frames: Frames, truth: Truth | None = None) -> None:
    """Write frames, and their truth if it is given, to a .npz or .mat file, completely or not at all."""
    if truth is not None and truth.channel.shape != frames.y.shape:
        raise InputError(f"truth: expected a channel of shape {list(frames.y.shape)}, to match the frames")
    write_frames(path, [(frames, truth)])


def write_frames(path: FilePath, chunks: Iterable[tuple[Frames, Truth | None]]) -> None:
    """Write one file from chunks of one scenario. What all frames share is taken from the first chunk."""
    with array_writer(path) as append:
        shared = None
        for frames, truth in chunks:
            if shared is None:
                shared = _shared(frames)
                append(shared)
            tensors = {"y": frames.y}
            if not _is_csi(frames):
                tensors["pilots"] = frames.pilots
            if frames.constellation is not None:
                tensors["data_mask"] = frames.data_mask
            if frames.ue_position is not None:
                tensors |= {"ue_position": frames.ue_position, "bs_position": frames.bs_position}
            if truth is not None:
                tensors |= {PREFIX + key: value for key, value in truth.as_dict().items()}
            append({key: value.numpy(force=True) for key, value in tensors.items() if key not in shared})


def _open(path: FilePath, config: FilePath | None, options: dict[str, Any], stack: ExitStack) -> FrameReader:
    reader = FrameReader(path, Options.parse(config, options), stack)
    for doubt in reader.doubts:
        warnings.warn(doubt, stacklevel=3)
    return reader


def _is_csi(frames: Frames) -> bool:
    return frames.constellation is None and bool((frames.pilots == (frames.y != 0).any(-1)).all())


def _shared(frames: Frames) -> dict[str, np.ndarray]:
    geometry = frames.geometry
    keys: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "subcarrier_spacing": geometry.subcarrier_spacing,
        "carrier_frequency": geometry.carrier_frequency,
        "array_shape": geometry.array_shape,
        "antenna_spacing": geometry.antenna_spacing,
    }
    step = geometry.symbol_times[1] if geometry.num_symbols > 1 else geometry.symbol_duration
    if geometry.symbol_times == tuple(k * step for k in range(geometry.num_symbols)):
        keys["symbol_duration"] = step
    else:
        keys["symbol_times"] = geometry.symbol_times
    if frames.constellation is not None:
        if frames.modulation == "custom":
            keys["constellation"] = frames.constellation.points.numpy()
        else:
            keys["modulation"] = frames.modulation
        if (frames.data_mask == frames.data_mask[0]).all():
            keys["data_mask"] = frames.data_mask[0].numpy(force=True)
    if frames.ue_position is not None and (frames.bs_position == frames.bs_position[0]).all():
        keys["bs_position"] = frames.bs_position[0].numpy(force=True)
    return {key: np.asarray(value) for key, value in keys.items()}
