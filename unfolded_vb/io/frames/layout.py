"""Match the arrays of a file to the axes [frame, subcarrier, symbol, antenna], from their shapes alone."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product, repeat

import numpy as np

from unfolded_vb.errors import InputError
from unfolded_vb.io.containers.stored import Stored
from unfolded_vb.io.options import AXES
from unfolded_vb.ofdm.frames import SITE_KEYS

# The keys that may change from frame to frame, and their axes.
PER_FRAME = {
    "y": AXES,
    "pilots": ("frame", "stream", "subcarrier", "symbol"),
    "data_mask": ("frame", "stream", "subcarrier", "symbol"),
    "prior_llr": ("frame", "stream", "subcarrier", "symbol", "bit"),
    "ue_position": ("frame", "stream", "coordinate"),
    "ue_velocity": ("frame", "stream", "coordinate"),
    "bs_position": ("frame", "coordinate"),
    "bs_orientation": ("frame", "coordinate"),
    "known_timing_offset": ("frame", "stream"),
    "known_cfo": ("frame", "stream"),
    "frame_times": ("frame",),
}
MAX_BITS = 12


@dataclass(frozen=True)
class Placed:
    """A stored array, the names of its axes in the file, and the order in which they are wanted."""

    stored: Stored
    axes: tuple[str, ...]
    wanted: Mapping[str, int]  # with their lengths

    def chunks(self, size: int) -> Iterator[np.ndarray]:
        """The array with the wanted axes, `size` frames at a time.

        If the file gives it no frame axis, it comes again and again as one frame.
        """
        if "frame" not in self.axes:
            return repeat(self._arranged(self.stored.read()))
        return map(self._arranged, self.stored.chunks(self.axes.index("frame"), size))

    def _arranged(self, array: np.ndarray) -> np.ndarray:
        array = array.transpose([self.axes.index(axis) for axis in self.wanted if axis in self.axes])
        for index, (axis, length) in enumerate(self.wanted.items()):
            if axis not in self.axes:
                array = np.expand_dims(array, index).repeat(1 if axis == "frame" else length, index)
        return array


def place(
    arrays: Mapping[str, Stored],
    axes: tuple[str, ...] | None,
    antennas: tuple[str, int] | None,
    streams: int | None,
    from_matlab: bool,
) -> tuple[tuple[int, ...], dict[str, Placed]]:
    """The shape [frame, subcarrier, symbol, antenna] of the grid, and the placing of each per-frame key.

    Of the ways to read y, the first is taken that agrees with the other keys and with `antennas`, which is
    the key that counts them, if any does, and its count.
    """
    y, errors = arrays["y"], []
    for named in _readings(y.shape, axes, antennas, from_matlab):
        order = (*named, *(axis for axis in AXES if axis not in named))
        shape = (*y.shape, 1, 1, 1, 1)[:4]
        sizes = dict(zip(order, shape, strict=True), coordinate=3) | ({"stream": streams} if streams else {})
        placed = {"y": Placed(replace(y, shape=shape), order, {axis: sizes[axis] for axis in AXES})}
        try:
            for key in [key for key in PER_FRAME if key != "y" and key in arrays]:
                placed[key] = _placed(key, arrays[key], order, sizes)
        except InputError as error:
            errors.append(error)
        else:
            return tuple(sizes[axis] for axis in AXES), placed
    raise errors[0]


def _readings(
    shape: tuple[int, ...], axes: tuple[str, ...] | None, antennas: tuple[str, int] | None, from_matlab: bool
) -> list[tuple[str, ...]]:
    """The possible names of the axes of y. MATLAB drops trailing axes of length 1, and keeps at least two."""
    if axes is not None:
        if any(n != 1 for n in shape[len(axes) :]) or (len(shape) < len(axes) and not from_matlab):
            raise InputError(f"axes: expected a name for each axis of y {list(shape)}, got {','.join(axes)}")
        readings = [axes]
    elif len(shape) == 4:
        readings = [AXES]
    elif len(shape) == 3:
        readings = [AXES[1:], AXES] if from_matlab else [AXES[1:]]
    elif len(shape) == 2 and from_matlab:
        readings = [AXES] if shape[0] == 1 else [AXES[1:], AXES]
    else:
        readings = []
    padded = (*shape, 1, 1, 1, 1)
    counts = [padded[names.index("antenna")] if "antenna" in names else 1 for names in readings]
    agreeing = [names for names, n in zip(readings, counts, strict=True) if not antennas or n == antennas[1]]
    if not agreeing:
        expected = ", ".join(axes or ("frame?", *AXES[1:]))
        counted = f" with the {antennas[1]:g} antennas of {antennas[0]}" if antennas else ""
        raise InputError(
            f"y: expected shape [{expected}]{counted}, "
            f"got {list(shape)}. If y has other axes, name them, as in --axes antenna,symbol,subcarrier"
        )
    return agreeing


def _orders(wanted: list[str], order: tuple[str, ...]) -> list[tuple[str, ...]]:
    """How a file may order the `wanted` axes of a key, if `order` is that of y. The likeliest come first."""
    if "subcarrier" not in wanted:
        return [tuple(wanted)]
    # Streams and bits count among a frame's own axes, whether the frame axis is first or last.
    inner = [axis for axis in order if axis != "frame"]
    leading = ["stream", *(axis for axis in inner if axis != "antenna"), "bit"]
    as_antennas = [*("stream" if axis == "antenna" else axis for axis in inner), "bit"]
    orders = []
    for names in [leading, as_antennas] if tuple(inner) == AXES[1:] else [as_antennas, leading]:
        later = [axis for axis in order[order.index("frame") :] if axis in ("subcarrier", "symbol")]
        at = 0 if len(later) == 2 else names.index(later[0]) if later else len(names)
        orders.append(tuple(axis for axis in (*names[:at], "frame", *names[at:]) if axis in wanted))
    return orders


def _placed(key: str, stored: Stored, order: tuple[str, ...], sizes: Mapping[str, int]) -> Placed:
    wanted = [axis for axis in PER_FRAME[key] if axis != "stream" or axis in sizes]
    orders = _orders(wanted, order)
    optional = [()] if key == "frame_times" else [("frame",), ()]
    if key in SITE_KEYS:  # streams may come from one place, and share a clock
        optional = [("frame", "stream"), ("frame",), ("stream",), ()]
    for left_out, axes, bits in product(optional, orders, range(1, MAX_BITS + 1) if "bit" in wanted else [0]):
        names, lengths = tuple(axis for axis in axes if axis not in left_out), {**sizes, "bit": bits}
        if fitted := stored.fitted(tuple(lengths[axis] for axis in names)):
            return Placed(fitted, names, {axis: lengths[axis] for axis in wanted})
    described = ", ".join(axis + "?" * (axis in optional[0]) for axis in orders[0])
    shapes = (
        "[" + ", ".join(str(sizes.get(axis, axis)) for axis in orders[0] if axis not in left_out) + "]"
        for left_out in optional
    )
    several = key in ("pilots", "data_mask") and "stream" not in sizes and len(stored.shape) > 2
    raise InputError(
        f"{key}: expected shape [{described}] = {' or '.join(dict.fromkeys(shapes))} to match y, "
        f"got {list(stored.shape)}" + ". Several streams need num_streams" * several
    )
