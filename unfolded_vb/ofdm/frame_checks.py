"""Check the arguments of `Frames` that vary from frame to frame. `streams` is None without a stream axis."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.ofdm.checks import SPACING_RANGE, as_tensor, real_numbers
from unfolded_vb.ofdm.constellation import Constellation

# Joint detection inverts a matrix of this size for every element.
MAX_STREAMS = 8
KNOWN_OFFSETS = ("known_timing_offset", "known_cfo")
# A larger value is in another unit. No symbol is longer than the first, and the second allows for rounding.
LIMITS = {
    "known_timing_offset": (1 / SPACING_RANGE[0], "seconds"),
    "bs_orientation": (2.01 * math.pi, "radians"),
}


def checked_grid(y: Any) -> Tensor:
    grid = as_tensor("y", y)
    if grid.ndim not in (3, 4) or grid.numel() == 0:
        raise InputError(f"y: expected shape [frame?, subcarrier, symbol, antenna], got {list(grid.shape)}")
    if not grid.is_complex():
        raise InputError("y: expected complex values (I + jQ), got real ones")
    grid = grid.to(torch.promote_types(grid.dtype, torch.complex64))
    return (grid if grid.ndim == 4 else grid[None]).contiguous()


def checked_streams(num_streams: Any, transmitter: Any) -> tuple[int | None, tuple[int, ...]]:
    """The number of streams, and each one's transmitter, counted from 0 in order of appearance."""
    (count,) = [1.0] if num_streams is None else real_numbers("num_streams", num_streams, (1,))
    if count % 1 or not 1 <= count <= MAX_STREAMS:
        raise InputError(f"num_streams: expected a whole number from 1 to {MAX_STREAMS}, got {count:g}")
    labels: Sequence[float] = range(int(count))
    if transmitter is not None:
        if num_streams is None and as_tensor("transmitter", transmitter).numel() > 1:
            raise InputError("num_streams: missing, but transmitter names several streams")
        labels = real_numbers("transmitter", transmitter, (int(count),))
    distinct = list(dict.fromkeys(labels))
    return None if num_streams is None else int(count), tuple(map(distinct.index, labels))


def checked_constellations(modulation: Any, points: Any, count: int) -> tuple[Constellation, ...]:
    """One for each of `count` streams, or none for frames without data."""
    if points is not None:
        if modulation is not None and not (isinstance(modulation, str) and modulation == "custom"):
            raise InputError(
                f"constellation: expected either its points or modulation {modulation!r}, not both"
            )
        return (Constellation.custom(as_tensor("constellation", points)),) * count
    if modulation is None:
        return ()
    names = modulation.tolist() if hasattr(modulation, "tolist") else modulation
    names = list(names) if isinstance(names, list | tuple) else str(names).split(",")
    if len(names) not in (1, count):
        raise InputError(f"modulation: expected one name, or one for each of {count} streams, got {names}")
    return tuple(map(Constellation.named, names)) * (count // len(names))


def checked_mask(key: str, value: Tensor) -> Tensor:
    if not ((value == 0) | (value == 1)).all():
        raise InputError(f"{key}: expected only true and false, or 1 and 0")
    return value != 0


def _per_element(key: str, value: Any, grid: Tensor, streams: int | None, bits: Sequence[int] = ()) -> Tensor:
    """[frame or 1, stream, subcarrier, symbol, bit?]."""
    tensor = as_tensor(key, value).to(grid.device)
    shape = (*[streams or 1] * bool(streams), *grid.shape[1:3], *bits)
    if tensor.shape not in (shape, (len(grid), *shape), (1, *shape)):
        names = "stream, " * bool(streams) + "subcarrier, symbol" + ", bit" * len(bits)
        advice = ". Several streams need num_streams" * (not streams and tensor.ndim > len(shape) + 1)
        raise InputError(
            f"{key}: expected shape [frame?, {names}] = {list(shape)} or "
            f"{[len(grid), *shape]} to match y, got {list(tensor.shape)}{advice}"
        )
    return tensor.reshape(-1, streams or 1, *grid.shape[1:3], *bits)


def checked_allocation(
    grid: Tensor, pilots: Any, data_mask: Any, has_data: bool, streams: int | None
) -> tuple[Tensor, Tensor]:
    """The pilots and the data mask, [frame, stream, subcarrier, symbol]."""
    shape = (len(grid), streams or 1, *grid.shape[1:3])
    if pilots is not None:
        known = _per_element("pilots", pilots, grid, streams).to(grid.dtype)
        if not known.isfinite().all():
            raise InputError("pilots: expected finite values, with 0 off the pilots, got NaN or Inf")
    elif has_data:
        raise InputError("pilots: missing, but a modulation is given. Data cannot be detected with no pilots")
    elif shape[1] > 1:
        raise InputError("pilots: missing, but only pilots can tell several streams apart")
    else:
        known = (grid != 0).any(-1).to(grid.dtype)[:, None]
    is_pilot = (known != 0).expand(shape)
    piloted = is_pilot.any(-1).any(-1)
    blind = ~piloted.any(1)
    if pilots is not None and (blind.all() or grid[blind].any()):  # a dropped frame's pilots may be 0 too
        raise InputError("pilots: expected at least one pilot (a non-zero value) in every frame, got none")
    data = ~is_pilot.any(1, keepdim=True) & (piloted | blind[:, None])[..., None, None] & has_data
    if data_mask is not None:
        data = checked_mask("data_mask", _per_element("data_mask", data_mask, grid, streams)).expand(shape)
        if not has_data and data.any():
            raise InputError("modulation: missing, but data_mask marks elements as data")
        if (data & is_pilot).any():
            raise InputError("data_mask: expected false on the pilots, but it marks some of them as data")
    if (lost := data.any(-1).any(-1) & ~piloted & ~blind[:, None]).any():
        frame, stream = lost.nonzero()[0].tolist()
        raise InputError(f"pilots: stream {stream} has data but no pilot in frame {frame}")
    return known.expand(shape), data


def checked_prior(value: Any, grid: Tensor, streams: int | None, bits: int) -> Tensor:
    """[frame, stream, subcarrier, symbol, bit]."""
    if not bits:
        raise InputError("modulation: missing, but prior_llr describes the bits of data")
    prior = _per_element("prior_llr", value, grid, streams, (bits,))
    if prior.is_complex() or prior.isnan().any():
        raise InputError(
            "prior_llr: expected real values of ln P(1)/P(0), or ±inf for known bits, and no NaN"
        )
    return prior.to(grid.real.dtype).expand(len(grid), *prior.shape[1:])


def finite_where_used(grid: Tensor, used: Tensor) -> Tensor:
    """The grid with its unused elements cleared; the others must be finite."""
    if not used.all():
        grid = torch.where(used[..., None], grid, 0)
    if torch.compiler.is_exporting():  # a graph has no values to check
        return grid
    extremes = torch.stack(torch.view_as_real(grid.detach()).aminmax())
    if not extremes.isfinite().all():
        frame, subcarrier, symbol, antenna = (~grid.isfinite()).nonzero()[0].tolist()
        raise InputError(
            f"y: expected finite values on pilots and data, got NaN or Inf in frame {frame} at "
            f"subcarrier {subcarrier}, symbol {symbol}, antenna {antenna}"
        )
    return grid


def checked_site_key(key: str, value: Any, grid: Tensor, streams: int | None) -> Tensor | None:
    """A known offset [frame, stream?], or three numbers [frame, stream?, 3] such as a position; or None.

    With streams, a single leading axis is that of the streams if it fits.
    """
    if value is None:
        return None
    values, frames = as_tensor(key, value), len(grid)
    own = () if key in KNOWN_OFFSETS else (3,)
    allowed: dict[tuple[int, ...], tuple[int, int]] = {(frames, *own): (frames, 1)}
    if streams:
        allowed[streams, *own] = allowed[1, streams, *own] = (1, streams)
        allowed[frames, streams, *own] = (frames, streams)
    leading = (1, 1) if values.numel() == math.prod(own) else allowed.get(tuple(values.shape))
    if leading is None or values.is_complex():
        wanted = " or ".join(str(list(x)) for x in (own, *allowed))
        raise InputError(f"{key}: expected real shape {wanted}, got {list(values.shape)}")
    if not values.isfinite().all():
        raise InputError(f"{key}: expected finite {'coordinates' if own else 'values'}, got NaN or Inf")
    values = values.to(grid.device, torch.float64)
    limit, unit = LIMITS.get(key, (math.inf, ""))
    if (largest := float(values.detach().abs().max())) > limit:
        raise InputError(
            f"{key}: expected at most {limit:.3g} {unit} either way, got {largest:g}. Is it in {unit}?"
        )
    values = values.reshape(*leading, *own).expand(frames, streams or 1, *own)
    return values if streams else values[:, 0]


def checked_times(value: Any, grid: Tensor) -> Tensor:
    """[frame]. Their order matters only to a tracker, which checks it."""
    times = real_numbers("frame_times", value, (len(grid),))
    return torch.tensor(times, dtype=torch.float64, device=grid.device)
