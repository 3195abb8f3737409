"""The settings of a simulation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from difflib import get_close_matches
from types import NoneType, UnionType
from typing import Any, get_args, get_origin

import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.ofdm.checks import checked_geometry
from unfolded_vb.ofdm.geometry import Geometry
from unfolded_vb.ofdm.modulations import modulation_name

Range = tuple[float, float]


@dataclass(frozen=True)
class Scenario:
    """A family of frames; the defaults are the paper's. Units are SI and radians; ranges are uniform.

    >>> Scenario(snr_db=0, modulation="16-QAM", array_shape=[4, 4]).geometry.num_antennas
    16
    """

    num_subcarriers: int = 1024
    num_symbols: int = 10
    subcarrier_spacing: float = 100e6 / 1024
    cyclic_prefix: float = 0.0
    carrier_frequency: float = 15e9
    array_shape: tuple[int, int] = (8, 8)
    antenna_spacing: float | None = None  # half a wavelength

    pilot_spacing: int = 16  # subcarriers
    pilot_symbols: tuple[int, ...] | None = None  # every symbol
    modulation: str = "qpsk"
    snr_db: float = 10.0  # inf: no noise

    num_paths: int = 6  # the direct path included
    num_moving: int = 2  # as far as there are scatterers
    direct_path: bool = True  # False: it is blocked, and all `num_paths` are scatterers
    path_power_db: Range = (-15.0, -5.0)  # of scatterers against the direct path; the total is scaled to 1
    excess_delay: Range = (152e-9, 288e-9)
    max_doppler: float = 2.5e3
    max_azimuth: float = math.pi / 3
    max_elevation: float = math.pi / 3
    ue_distance: float = 50.0

    rays_per_path: int = 1  # more make each scatterer a cluster, with these standard deviations
    cluster_delay_spread: float = 5e-9
    cluster_angle_spread: float = math.radians(3)
    cluster_doppler_spread: float = 100.0

    timing_offset: Range = (0.0, 288e-9)
    cfo: Range = (-5e3, 5e3)
    timing_jitter: float = 0.0  # each symbol's timing is off by up to this much more
    random_phase: bool = False  # each symbol after the first has a phase of its own
    time_domain: bool = False  # pass through IFFT, cyclic prefix, CFO and FFT, so that subcarriers leak

    antenna_phase_error: float = 0.0  # rms, independent between antennas
    antenna_gain_error_db: float = 0.0
    dead_antennas: int = 0  # they hear only noise
    filter_ripple: float = 0.0  # the peak of a ripple in amplitude, as a share
    filter_cycles: Range = (2.0, 8.0)  # of that ripple, across the band
    filter_droop_db: float = 0.0  # at the edges of the band
    filter_phase: float = 0.0  # the peak of a phase that is curved across the band
    radio_seed: int | None = None  # one draw of the antennas and the filter for all frames, not one for each
    phase_noise: float = 0.0  # rms step of a random walk, from symbol to symbol
    agc_step_db: float = 0.0  # each symbol's gain is up or down by this much, or neither
    clock_drift: float = 0.0  # of the sampling clock: 20e-6 is 20 ppm
    beam_squint: bool = False  # each subcarrier has its own wavelength at the array

    noise_spread_db: float = 0.0  # rms, between antennas; the mean stays
    tone_db: float | None = None  # a tone on one subcarrier, against the signal there
    tone_subcarrier: int | None = None  # at random
    interferer_db: float | None = None  # Gaussian, from one direction, against the signal
    clipping_db: float | None = None  # each antenna's samples are limited this far above their mean power

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, _typed(field.name, getattr(self, field.name), field.type))
        object.__setattr__(self, "modulation", modulation_name(self.modulation))
        for field in fields(self):
            _check_range(field.name, getattr(self, field.name))
        symbols = self.pilot_symbols
        if symbols is not None and not (symbols and 0 <= min(symbols) <= max(symbols) < self.num_symbols):
            raise InputError(
                f"pilot_symbols: expected indices from 0 to {self.num_symbols - 1}, got {symbols}"
            )
        if (self.tone_subcarrier or 0) >= self.num_subcarriers:
            raise InputError(
                f"tone_subcarrier: expected 0 to {self.num_subcarriers - 1}, got {self.tone_subcarrier}"
            )
        if self.dead_antennas >= math.prod(self.array_shape):
            raise InputError(f"dead_antennas: expected fewer than the array has, got {self.dead_antennas}")
        _ = self.geometry  # checks the units

    @classmethod
    def from_mapping(cls, settings: Mapping[str, Any]) -> "Scenario":
        """A scenario from plain values, as read from YAML. An unknown name is an error."""
        names = [field.name for field in fields(cls)]
        for name in settings:
            if name not in names:
                expected = get_close_matches(str(name), names) or names
                raise InputError(f"{name}: not a scenario setting; expected one of {', '.join(expected)}")
        return cls(**settings)

    @property
    def geometry(self) -> Geometry:
        return checked_geometry(
            (self.num_subcarriers, self.num_symbols, math.prod(self.array_shape)),
            subcarrier_spacing=self.subcarrier_spacing,
            carrier_frequency=self.carrier_frequency,
            array_shape=self.array_shape,
            symbol_duration=1 / self.subcarrier_spacing + self.cyclic_prefix,
            antenna_spacing=self.antenna_spacing,
        )

    @property
    def pilot_mask(self) -> Tensor:
        """[subcarrier, symbol]."""
        mask = torch.zeros(self.num_subcarriers, self.num_symbols, dtype=torch.bool)
        mask[:: self.pilot_spacing, list(self.pilot_symbols or range(self.num_symbols))] = True
        return mask


_SIGNED = (
    "snr_db",
    "path_power_db",
    "timing_offset",
    "cfo",
    "clock_drift",
    "tone_db",
    "interferer_db",
    "clipping_db",
)
_POSITIVE = (
    "num_subcarriers",
    "num_symbols",
    "subcarrier_spacing",
    "array_shape",
    "pilot_spacing",
    "rays_per_path",
    "ue_distance",
)
_RANGES = ("filter_cycles", "path_power_db", "excess_delay", "timing_offset", "cfo")


def _check_range(name: str, value: Any) -> None:
    if value is None or isinstance(value, str) or (name == "snr_db" and value == math.inf):
        return
    numbers = value if isinstance(value, tuple) else (value,)
    if not all(map(math.isfinite, numbers)):
        raise InputError(f"{name}: expected a finite value, got {value}")
    if name in _POSITIVE and min(numbers) <= 0:
        raise InputError(f"{name}: expected a positive value, got {value}")
    if name not in _SIGNED and min(numbers, default=0) < 0:
        raise InputError(f"{name}: expected zero or more, got {value}")
    if name in _RANGES and value[0] > value[1]:
        raise InputError(f"{name}: expected [low, high], got {list(value)}")
    if name in ("max_azimuth", "max_elevation") and value > math.pi / 2:
        raise InputError(f"{name}: expected radians up to π/2, got {value}")


def _typed(name: str, value: Any, kind: Any) -> Any:
    """`value` as the annotated `kind`. One number stands for a range of zero width."""
    if isinstance(kind, UnionType):
        return (
            None
            if value is None
            else _typed(name, value, next(k for k in get_args(kind) if k is not NoneType))
        )
    if value is None:
        raise InputError(f"{name}: expected a value, but it is empty or null. Give one, or remove the line")
    if get_origin(kind) is tuple:
        item, *rest = get_args(kind)
        values = list(value) if isinstance(value, list | tuple) else [value] * (2 if kind == Range else 1)
        if rest != [...] and len(values) != 2:
            raise InputError(f"{name}: expected two numbers, got {value!r}")
        return tuple(_typed(name, x, item) for x in values)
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
