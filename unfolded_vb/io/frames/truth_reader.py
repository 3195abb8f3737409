"""Read the `true_` keys of a frame file."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.io.containers.array_file import naming
from unfolded_vb.io.containers.limits import MAX_SETTING_ELEMENTS
from unfolded_vb.io.containers.stored import Stored
from unfolded_vb.io.frames.frame_reader import FrameReader
from unfolded_vb.ofdm.checks import as_tensor
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.tensors import pad_to
from unfolded_vb.sensing.estimate import SHARED_KEYS
from unfolded_vb.simulation.truth import Truth

PREFIX = "true_"
SECOND_ORDER = "distance", "acceleration", "delay_rate"
# These follow from the others or are seldom needed, so a file from another simulator may leave them out.
DERIVED = (
    "bits",
    "num_paths",
    "velocity",
    "moving",
    "position",
    "group_gain",
    "clutter_points",
    *SECOND_ORDER,
)

_GRID = ("subcarrier", "symbol")
_AXES: dict[str, tuple[str, ...]] = {
    "channel": (*_GRID, "antenna"),
    "symbols": _GRID,
    "bits": (*_GRID, "bit"),
    **dict.fromkeys(("noise_variance", "timing_offset", "cfo", "num_paths", "clutter_points"), ()),
    **dict.fromkeys(("gain", "azimuth", "elevation", "delay", "doppler", "velocity", "moving"), ("path",)),
    "position": ("path", "coordinate"),
    **dict.fromkeys(SECOND_ORDER, ("path",)),
    "group_gain": ("path", "group"),
}
_TYPES = {"bits": torch.bool, "moving": torch.bool, "num_paths": torch.int64, "clutter_points": torch.int64}
_TYPES |= dict.fromkeys(("gain", "group_gain"), torch.complex128)


def has_truth(reader: FrameReader) -> bool:
    return any(name.rpartition(".")[2].startswith(PREFIX) for name in reader.file.variables)


def with_truth(reader: FrameReader, size: int) -> Iterator[tuple[Frames, Truth]]:
    """The frames of a file and their truth, `size` frames at a time. The truth has the standard layout."""
    with naming(reader.file.path):
        sources = {key: stored.chunks(0, size) for key, stored in _stored(reader).items()}
        for frames in reader.chunks(size):
            yield frames, _truth({key: next(source) for key, source in sources.items()}, frames, reader)


def first_truth(reader: FrameReader, frames: Frames) -> Truth:
    """The truth of `frames`, which are the first of the file."""
    with naming(reader.file.path):
        return _truth(
            {key: stored.head(len(frames)) for key, stored in _stored(reader).items()}, frames, reader
        )


def _stored(reader: FrameReader) -> dict[str, Stored]:
    count, subcarriers, symbols, antennas = reader.shape
    sizes = {"subcarrier": subcarriers, "symbol": symbols, "antenna": antennas, "coordinate": 3}
    streams = sizes["stream"] = reader.num_streams or 1
    if reader.mixed:
        raise InputError("frame_shape: expected frames that are all alike in a file with truth")
    arrays = {}
    for key, axes in _AXES.items():
        name = PREFIX + key
        if reader.num_streams and key not in SHARED_KEYS:
            axes = ("stream", *axes)
        if key in DERIVED and reader.file.find(name) is None:
            continue
        stored = reader.file.require(name, f"the true {key}, as `unfolded-vb simulate` writes it")
        if key == "gain":
            sizes["path"] = min(stored.size // (count * streams), MAX_SETTING_ELEMENTS)
        if key == "group_gain":
            sizes["group"] = min(stored.size // (count * streams * max(sizes["path"], 1)), antennas)
        if key == "bits":
            sizes["bit"] = min(stored.size // (count * streams * subcarriers * symbols), 64)
        shape = (count, *(sizes[axis] for axis in axes))
        fitted = stored.fitted(shape) if stored.size or 0 not in shape else Stored.of(name, np.empty(shape))
        if fitted is None:
            raise InputError(
                f"{name}: expected shape [{', '.join(('frame', *axes))}] = {list(shape)}, "
                f"got {list(stored.shape)}"
            )
        arrays[key] = fitted
    return arrays


def _tensor(key: str, array: np.ndarray, frames: Frames) -> Tensor:
    tensor = as_tensor(PREFIX + key, array)
    dtype = frames.y.dtype if key in ("channel", "symbols") else _TYPES.get(key, torch.float64)
    if tensor.is_complex() and not dtype.is_complex:
        raise InputError(f"{PREFIX}{key}: expected real numbers, got complex ones")
    return tensor.to(dtype)


def _truth(arrays: dict[str, np.ndarray], frames: Frames, reader: FrameReader) -> Truth:
    values = {key: _tensor(key, array, frames) for key, array in arrays.items()}
    if reader.gains is not None:  # the receiver sees the channel after the calibration
        calibrated = values["channel"] / reader.gains.values
        values["channel"] = calibrated.nan_to_num(0, 0, 0).to(values["channel"].dtype)
    doppler = values["doppler"]
    derived = {
        "num_paths": values["gain"].isfinite().sum(-1),
        "velocity": doppler * frames.geometry.wavelength,
        "moving": doppler.abs() > 0,
        "position": doppler.new_full((*doppler.shape, 3), torch.nan),
    }
    if "bits" not in values and frames.num_streams:
        bits = [_bits(frames.stream(s), x) for s, x in enumerate(values["symbols"].unbind(1))]
        derived["bits"] = torch.stack([pad_to(x, max(x.shape[-1] for x in bits), False, -1) for x in bits], 1)
    elif "bits" not in values:
        derived["bits"] = _bits(frames, values["symbols"])
    return Truth(**(derived | values))


def _bits(frames: Frames, symbols: Tensor) -> Tensor:
    """Those of one stream's symbols: the signs of their LLRs without noise."""
    if frames.constellation is None:
        return torch.zeros(*symbols.shape, 0, dtype=torch.bool)
    symbols = symbols if (turn := frames.data_turn) is None else symbols * turn.conj()
    sure = torch.full(symbols.shape[1:], 1e6, dtype=torch.float64)
    # One frame at a time, since 4096QAM takes 128 logits for each element.
    bits = [frames.constellation.llr(frame * sure, sure) > 0 for frame in symbols]
    return torch.stack(bits) & frames.data_mask[..., None]
