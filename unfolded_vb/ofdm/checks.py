"""Turn what a caller passes into tensors and numbers, or raise an error that names the key."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.ofdm.geometry import SPEED_OF_LIGHT, Geometry
from unfolded_vb.ofdm.manifold import FLAT, Manifold

# Wide enough for any radio, narrow enough to catch a value given in GHz, kHz, µs or wavelengths.
CARRIER_RANGE = (1e6, 1e13)
SPACING_RANGE = (1e3, 1e9)
WAVELENGTHS_RANGE = (0.02, 20.0)
MAX_SYMBOL_STEP = 1.0
# The search for paths forms a beam for each direction that an irregular array resolves.
MAX_DIRECTIONS = 2048


def as_tensor(key: str, value: Any) -> Tensor:
    """A numeric tensor from a tensor, array or nested list of any byte order, width or memory order."""
    if isinstance(value, Tensor):
        return value.resolve_conj()
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"{key}: expected a rectangular array of numbers") from error
    if array.dtype.kind not in "biufc":
        raise InputError(f"{key}: expected numbers, got {array.dtype}")
    narrow = array.dtype.itemsize <= (8 if array.dtype.kind == "c" else 4)
    widths = {"c": (np.complex128, np.complex64), "f": (np.float64, np.float32), "b": (np.bool_, np.bool_)}
    dtype = widths.get(array.dtype.kind, (np.float64, np.float64))[narrow]
    return torch.from_numpy(np.require(array, dtype, ["C", "W", "A"]))


def real_numbers(key: str, value: Any, counts: tuple[int, ...]) -> list[float]:
    """The finite real numbers in `value`, whose number must be one of `counts`."""
    tensor = as_tensor(key, value)
    if tensor.is_complex() or tensor.numel() not in counts or tensor.squeeze().ndim > 1:
        wanted = " or ".join(map(str, counts))
        raise InputError(f"{key}: expected {wanted} real number(s), got shape {list(tensor.shape)}")
    numbers = [float(x) for x in tensor.flatten().tolist()]
    if not all(map(math.isfinite, numbers)):
        raise InputError(f"{key}: expected finite numbers, got NaN or Inf")
    return numbers


def _hertz(key: str, value: Any, limits: tuple[float, float]) -> float:
    (number,) = real_numbers(key, value, (1,))
    if not limits[0] <= number <= limits[1]:
        raise InputError(f"{key}: expected {limits[0]:g} to {limits[1]:g} Hz, got {number:g}. Is it in Hz?")
    return number


def _symbol_times(count: int, spacing: float, duration: Any, times: Any) -> tuple[float, ...]:
    if times is not None:
        key, starts = "symbol_times", real_numbers("symbol_times", times, (count,))
        steps = np.diff(starts).tolist()
    else:
        key = "symbol_duration"
        steps = [1 / spacing] if duration is None else real_numbers(key, duration, (1,))
        starts = [k * steps[0] for k in range(count)]
    # 1% of slack admits a duration that was typed with three digits.
    if steps and (min(steps) < 0.99 / spacing or np.median(steps) > MAX_SYMBOL_STEP):
        raise InputError(
            f"{key}: expected symbols from 1/subcarrier_spacing = {1 / spacing:g} s to {MAX_SYMBOL_STEP:g} s "
            f"apart, got a step of {min(steps):g}. Is it in seconds?"
        )
    return tuple(start - starts[0] for start in starts)


def checked_geometry(
    shape: tuple[int, int, int],
    *,
    subcarrier_spacing: Any,
    carrier_frequency: Any,
    array_shape: Any = None,
    symbol_duration: Any = None,
    symbol_times: Any = None,
    antenna_spacing: Any = None,
    antenna_positions: Any = None,
    antenna_polarisation: Any = None,
) -> Geometry:
    """The geometry of a [subcarrier, symbol, antenna] grid from the keys of a frame file."""
    spacing = _hertz("subcarrier_spacing", subcarrier_spacing, SPACING_RANGE)
    carrier = _hertz("carrier_frequency", carrier_frequency, CARRIER_RANGE)
    times = _symbol_times(shape[1], spacing, symbol_duration, symbol_times)
    half = SPEED_OF_LIGHT / carrier / 2
    geometry, antennas = Geometry(shape[0], spacing, carrier, times, None, (half, half)), shape[2]
    slants = [0.0] * antennas
    if antenna_polarisation is not None:
        slants = real_numbers("antenna_polarisation", antenna_polarisation, (antennas,))
    polarisation = tuple(slants) if len(set(slants)) > 1 else None

    positions = None if antenna_positions is None else _positions(antenna_positions, antennas, 2 * half)
    if array_shape is not None:
        if positions is not None and positions.requires_grad:
            raise InputError(
                "antenna_positions: expected no array_shape beside them, since they need a gradient"
            )
        panel, place = _panel(geometry, array_shape, antenna_spacing, slants)
        on_panel = panel.positions()[place]
        if positions is not None and not (positions - positions[0]).allclose(on_panel, 0, 2 * FLAT * half):
            raise InputError(
                "antenna_positions: expected either these or array_shape, but both are given and they differ"
            )
        if polarisation is None:
            return panel
        positions = on_panel
    elif antenna_spacing is not None:
        raise InputError("antenna_spacing: expected only with array_shape, which is missing")
    if positions is None:
        return (
            replace(geometry, array_shape=(1, 1))
            if antennas == 1
            else replace(geometry, unknown_antennas=antennas)
        )
    placed = tuple(map(tuple, positions.tolist()))
    geometry = replace(geometry, antenna_positions=placed, antenna_polarisation=polarisation)
    if (resolved := _directions_resolved(geometry.manifold())) > MAX_DIRECTIONS:
        raise InputError(
            f"antenna_positions: this array resolves about {resolved:.0f} directions, and the limit is "
            f"{MAX_DIRECTIONS}. Are they in metres? For antennas this far apart, leave the positions out"
        )
    return replace(geometry, live_positions=positions.clone()) if positions.requires_grad else geometry


def _positions(value: Any, antennas: int, wavelength: float) -> Tensor:
    positions = as_tensor("antenna_positions", value).cpu()
    if positions.shape != (antennas, 3) or positions.is_complex():
        raise InputError(
            f"antenna_positions: expected real shape [antenna, 3] = [{antennas}, 3], "
            f"got {list(positions.shape)}"
        )
    if not positions.isfinite().all():
        raise InputError("antenna_positions: expected finite coordinates, got NaN or Inf")
    distance = torch.pdist(positions.detach().double())
    nearest = float(distance[distance > 0].min()) / wavelength if distance.any() else 0.5
    if nearest > WAVELENGTHS_RANGE[1]:
        raise InputError(
            f"antenna_positions: expected metres (half a wavelength is {wavelength / 2:.4g} m), but the "
            f"nearest two are {nearest:.3g} wavelengths apart. For a distributed array, leave them out"
        )
    return positions.double()


def _directions_resolved(array: Manifold) -> float:
    return float(((2 * array.per_cosine / array.cell).clamp_min(1)).prod())


def _panel(geometry: Geometry, shape: Any, spacing: Any, slants: list[float]) -> tuple[Geometry, list[int]]:
    """The uniform array, and each antenna's place on it. Each polarisation may fill it once."""
    columns, rows = real_numbers("array_shape", shape, (2,))
    place = list(range(len(slants)))
    if all(slants.count(slant) == columns * rows for slant in set(slants)):
        place = [slants[:antenna].count(slant) for antenna, slant in enumerate(slants)]
    if min(columns, rows) < 1 or columns % 1 or rows % 1 or columns * rows != max(place) + 1:
        raise InputError(
            f"array_shape: expected whole numbers (N_H, N_V) whose product is the {len(slants)} antennas on "
            f"the last axis of y, got ({columns:g}, {rows:g})"
        )
    wavelength = geometry.wavelength
    steps = real_numbers("antenna_spacing", wavelength / 2 if spacing is None else spacing, (1, 2))
    distances = []
    for step, count in ((steps[0], columns), (steps[-1], rows)):
        plausible = WAVELENGTHS_RANGE[0] <= step / wavelength <= WAVELENGTHS_RANGE[1]
        # 0.5 is half a wavelength to most people, and 0.5 m only far below 1 GHz.
        if count > 1 and (not plausible or (step == 0.5 and step > 2 * wavelength)):
            raise InputError(
                f"antenna_spacing: expected metres (half a wavelength is {wavelength / 2:.4g} m), "
                f"got {step:g}, which is {step / wavelength:.3g} wavelengths"
            )
        distances.append(step if count > 1 else wavelength / 2)
    size, apart = (int(columns), int(rows)), (distances[0], distances[1])
    return replace(geometry, array_shape=size, antenna_spacing=apart), place
