"""Turn a scenario's settings into their annotated types, and check each one's range."""

import math
from types import NoneType, UnionType
from typing import Any, get_args, get_origin

import numpy as np

from unfolded_vb.errors import InputError
from unfolded_vb.ofdm.frame_checks import LIMITS

Range = tuple[float, float]
Vector = tuple[float, float, float]

_SIGNED = (
    "snr_db",
    "path_power_db",
    "timing_offset",
    "cfo",
    "clock_drift",
    "tone_db",
    "interferer_db",
    "clipping_db",
    "antenna_positions",
    "antenna_polarisation",
    "turn_rate",
    "target_birth",
    "bs_orientation",
    "clutter_db",
    "target_acceleration",
)
_POSITIVE = (
    "num_subcarriers",
    "num_symbols",
    "subcarrier_spacing",
    "array_shape",
    "pilot_spacing",
    "rays_per_path",
    "ue_distance",
    "cdm_size",
    "clutter_delay",
    "target_distance",
)
_RANGES = (
    "filter_cycles",
    "path_power_db",
    "excess_delay",
    "timing_offset",
    "cfo",
    "target_speed",
    "target_birth",
    "target_lifetime",
    "clutter_delay",
    "target_distance",
    "target_acceleration",
)


def check_range(name: str, value: Any) -> None:
    if value is None or isinstance(value, str) or (name == "snr_db" and value == math.inf):
        return
    numbers = np.ravel(value).tolist()
    if not all(map(math.isfinite, numbers)):
        raise InputError(f"{name}: expected a finite value, got {value}")
    if name in _POSITIVE and min(numbers) <= 0:
        raise InputError(f"{name}: expected a positive value, got {value}")
    if name not in _SIGNED and min(numbers, default=0) < 0:
        raise InputError(f"{name}: expected zero or more, got {value}")
    if name in _RANGES and value[0] > value[1]:
        raise InputError(f"{name}: expected [low, high], got {list(value)}")
    if name == "max_elevation" and value > math.pi / 2:
        raise InputError(f"{name}: expected radians up to π/2, got {value}")
    if name == "bs_orientation" and max(map(abs, value)) > LIMITS[name][0]:
        raise InputError(f"{name}: expected radians up to 2π either way, got {list(value)}")


def typed(name: str, value: Any, kind: Any) -> Any:
    """`value` as the annotated `kind`. One number stands for a range of zero width."""
    if isinstance(kind, UnionType):
        return (
            None
            if value is None
            else typed(name, value, next(k for k in get_args(kind) if k is not NoneType))
        )
    if value is None:
        raise InputError(f"{name}: expected a value, but it is empty or null. Give one, or remove the line")
    if get_origin(kind) is tuple:
        value = value.tolist() if hasattr(value, "tolist") else value
        item, *rest = get_args(kind)
        values = list(value) if isinstance(value, list | tuple) else [value] * (2 if kind == Range else 1)
        if rest != [...] and len(values) != len(rest) + 1:
            raise InputError(f"{name}: expected {'three' if rest[1:] else 'two'} numbers, got {value!r}")
        return tuple(typed(name, x, item) for x in values)
    if kind in (bool, str):
        if not isinstance(value, kind):
            raise InputError(f"{name}: expected {'text' if kind is str else 'true or false'}, got {value!r}")
        return value
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if isinstance(value, bool) or math.isnan(number) or (kind is int and not number.is_integer()):
        raise InputError(f"{name}: expected a {'whole ' if kind is int else ''}number, got {value!r}")
    return kind(number)
