"""Save and load result files (docs/formats.md)."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import MISSING, fields

import numpy as np
import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.io.atomic import check_suffix
from unfolded_vb.io.captures import refuse_captures
from unfolded_vb.io.containers.array_file import FORMAT_VERSION, ArrayFile, ArrayWriter, naming
from unfolded_vb.io.containers.limits import check_loadable
from unfolded_vb.io.containers.stored import Stored
from unfolded_vb.io.results.result_table import CsvResultWriter, JsonResultWriter
from unfolded_vb.io.scratch import Scratch, written
from unfolded_vb.io.source import Reception
from unfolded_vb.ofdm.checks import as_tensor
from unfolded_vb.sensing.estimate import PATH_KEYS, RADIO_KEYS, SHARED_KEYS, Estimate

RESULT_SUFFIXES = (".npz", ".mat", ".json", ".csv")

# The axes after the frame axis, for the keys that have any.
_AXES = dict.fromkeys(PATH_KEYS, ("path",)) | {
    "channel": ("subcarrier", "symbol", "antenna"),
    "channel_variance": ("subcarrier", "symbol"),
    "symbols": ("subcarrier", "symbol"),
    "llr": ("subcarrier", "symbol", "bit"),
    "position": ("path", "coordinate"),
    "position_covariance": ("path", "coordinate", "coordinate"),
    "symbol_timing_offset": ("symbol",),
    "symbol_phase": ("symbol",),
    "antenna_gain": ("antenna",),
    "subcarrier_gain": ("subcarrier",),
    "symbol_gain": ("symbol",),
}
_COMPLEX = ("channel", "symbols", "gain", *RADIO_KEYS)


def save_result(path: str | os.PathLike[str], estimate: Estimate) -> None:
    """Write an estimate, completely or not at all.

    A .npz or .mat file holds all of it; a .json or .csv file holds the offsets, flags and path table.

    Raises:
        InputError: the file cannot be written, or is a frame file, which may well be the input.
    """
    refuse_captures([path])
    with written(path, result_writer) as writer:
        writer.append(Reception(estimate), {})


class ArrayResultWriter(ArrayWriter):
    zero_padded = ("llr", "symbols")

    def append(self, reception: Reception, facts: Mapping[str, np.ndarray]) -> None:
        estimate = reception.estimate
        # These have a frame axis too, so that every array of the file can be indexed by frame.
        arrays = {"format_version": np.full(len(estimate), FORMAT_VERSION)}
        if estimate.num_streams:
            arrays["num_streams"] = np.full(len(estimate), estimate.num_streams)
        arrays |= {key: value.numpy(force=True) for key, value in estimate.as_dict().items()} | {**facts}
        if reception.payloads is not None:
            arrays |= _payload_arrays(reception.payloads, estimate.num_paths.shape)
        self.write(arrays)


def result_writer(scratch: Scratch) -> ArrayResultWriter | CsvResultWriter | JsonResultWriter:
    """The writer for the output's suffix. It appends a batch's reception, and its facts [frame, stream?]."""
    suffix = check_suffix(scratch.output, RESULT_SUFFIXES)
    if suffix == ".json":
        return JsonResultWriter(scratch)
    return CsvResultWriter(scratch) if suffix == ".csv" else ArrayResultWriter(scratch)


def load_result(path: str | os.PathLike[str]) -> Estimate:
    """The estimate in a .npz or .mat result file.

    Raises:
        InputError: it is not such a file, is damaged, or comes from a newer release.
    """
    with ExitStack() as stack, naming(path):
        file = ArrayFile(path, stack)
        file.check_version()
        sizes, streams = {"coordinate": 3}, file.find("num_streams") is not None
        arrays = {
            field.name: _fitted(
                field.name, file.require(field.name, "a result of `unfolded-vb infer`"), sizes, streams
            )
            for field in fields(Estimate)
            if field.default is MISSING or file.find(field.name)
        }
        estimate = Estimate(**{key: _tensor(key, stored) for key, stored in arrays.items()})
        if not sizes["path"] and estimate.num_paths.any():
            raise InputError("gain: expected the paths that num_paths counts, but the path axis is empty")
        return estimate


def _payload_arrays(payloads: Sequence[bytes], shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    lengths = np.reshape([len(payload) for payload in payloads], shape)
    padded = b"".join(payload.ljust(lengths.max(), b"\0") for payload in payloads)
    return {
        "payload": np.frombuffer(padded, np.uint8).reshape(*shape, lengths.max()),
        "payload_length": lengths,
    }


def _fitted(key: str, stored: Stored, sizes: dict[str, int], streams: bool) -> Stored:
    """`stored` with all of its axes. The first key to have an axis adds its length to `sizes`."""
    axes = ("frame", *["stream"] * (streams and key not in SHARED_KEYS), *_AXES.get(key, ()))
    lengths = zip(axes, (*stored.shape, 1, 1, 1, 1, 1), strict=False)
    shape = tuple(sizes.setdefault(axis, length if stored.size else 0) for axis, length in lengths)
    check_loadable(key, shape, "Read parts of it with NumPy or h5py")
    # A frame without data has no bits, and a receiver with `max_paths=0` has no paths.
    empty = not stored.size and sizes.get(next((x for x in axes if x in ("bit", "path")), "")) == 0
    fitted = Stored.of(key, np.empty(shape, stored.dtype)) if empty else stored.fitted(shape)
    if fitted is None or not (empty or stored.size):
        raise InputError(
            f"{key}: expected shape [{', '.join(axes)}] = {list(shape)}, got {list(stored.shape)}"
        )
    return fitted


def _tensor(key: str, stored: Stored) -> Tensor:
    tensor = as_tensor(key, stored.read())
    if key in _COMPLEX:  # MATLAB drops an imaginary part that is all zeros
        return tensor.to(torch.promote_types(tensor.dtype, torch.complex64))
    if key == "moving":  # an empty array of a v7.3 file is read as floating point
        return tensor.bool()
    return tensor.long() if stored.dtype.kind in "iu" else tensor
