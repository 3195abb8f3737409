"""The settings of a simulation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from difflib import get_close_matches
from typing import Any

import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.ofdm.checks import checked_geometry
from unfolded_vb.ofdm.frame_checks import checked_streams
from unfolded_vb.ofdm.geometry import Geometry
from unfolded_vb.ofdm.modulations import modulation_name
from unfolded_vb.simulation.settings import Range, Vector, check_range, typed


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
    modulation: str = "qpsk"  # or one for each stream, as a list or with commas
    snr_db: float = 10.0  # of each stream; inf: no noise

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

    antenna_positions: tuple[Vector, ...] | None = None  # in place of `array_shape` and `antenna_spacing`
    antenna_polarisation: tuple[float, ...] | None = None  # each antenna's slant, or the slants at each place
    unknown_array: bool = False  # the frames say nothing of the array

    num_streams: int | None = None  # None: one, and no stream axis
    transmitter: tuple[int, ...] | None = None  # of each stream; by default all differ
    cdm_size: int = 1  # so many streams in a row share a comb of pilots, under orthogonal cover codes

    # With either of these two, Doppler shifts follow from the motion, and not from `max_doppler`.
    frame_interval: float | None = None  # the frames are a sequence of one scene and radio, this far apart
    ue_speed: float = 0.0  # level, in any direction
    target_speed: Range = (2.0, 20.0)  # of the moving scatterers, in any direction
    turn_rate: float = 0.0  # rad/s: targets turn about the vertical ...
    turn_time: float = 0.0  # ... from this time on
    crossing_time: float | None = None  # all targets pass through one point then
    target_birth: Range = (0.0, 0.0)
    target_lifetime: Range | None = None  # for ever

    monostatic: bool = False  # the transmitter is at the array: no direct path, and known offsets of 0
    synchronised: bool = False  # the frames state their timing offset and CFO
    bs_orientation: Vector | None = None  # angles are drawn in the array's own axes
    min_doppler: float = 0.0  # of the moving scatterers, either sign
    clutter_points: int = 0  # static scatterers that the channel holds and the truth does not list ...
    clutter_db: float = 0.0  # ... all together, against the direct path
    clutter_delay: Range | None = None  # their excess delay; by default they lie where the scatterers may
    target_distance: Range | None = None  # of scatterers from the array, in place of `excess_delay`
    near_field: bool = False  # wavefronts are spheres about the last bounce
    # With either of these two, each symbol sees the scene as it has moved on by then.
    range_migration: bool = False
    target_acceleration: Range | None = None  # m/s², along each target's first course

    def __post_init__(self) -> None:
        if isinstance(self.modulation, list | tuple):
            object.__setattr__(self, "modulation", ",".join(map(str, self.modulation)))
        for field in fields(self):
            object.__setattr__(self, field.name, typed(field.name, getattr(self, field.name), field.type))
        names = [modulation_name(name.strip()) for name in self.modulation.split(",")]
        object.__setattr__(self, "modulation", ",".join(names))
        for field in fields(self):
            check_range(field.name, getattr(self, field.name))
        symbols = self.pilot_symbols
        if symbols is not None and not (symbols and 0 <= min(symbols) <= max(symbols) < self.num_symbols):
            raise InputError(
                f"pilot_symbols: expected indices from 0 to {self.num_symbols - 1}, got {symbols}"
            )
        if (self.tone_subcarrier or 0) >= self.num_subcarriers:
            raise InputError(
                f"tone_subcarrier: expected 0 to {self.num_subcarriers - 1}, got {self.tone_subcarrier}"
            )
        if self.dead_antennas >= self.num_antennas:
            raise InputError(f"dead_antennas: expected fewer than the array has, got {self.dead_antennas}")
        if self.max_azimuth > (math.pi / 2 if self.antenna_positions is None else math.pi):
            raise InputError(
                "max_azimuth: expected radians up to π/2, or up to π with antenna_positions, "
                f"got {self.max_azimuth}"
            )
        if self.min_doppler > self.max_doppler:
            raise InputError(
                f"min_doppler: expected at most max_doppler, {self.max_doppler:g}, got {self.min_doppler:g}"
            )
        if self.monostatic and self.ue_speed:
            raise InputError(
                "ue_speed: expected 0 for a monostatic radar, since the simulated array stands still"
            )
        streams = len(self.transmitters)
        if len(names) not in (1, streams):
            raise InputError(f"modulation: expected one name, or one for each of {streams} streams")
        if self.num_combs > min(self.pilot_spacing, self.num_subcarriers):
            raise InputError(
                f"pilot_spacing: expected room for {self.num_combs} combs of pilots, got "
                f"{self.pilot_spacing} on {self.num_subcarriers} subcarriers. See also cdm_size"
            )
        geometry = self.true_geometry  # checks the units
        duration = self.num_symbols * geometry.symbol_duration
        if self.frame_interval is not None and self.frame_interval < 0.99 * duration:
            raise InputError(
                f"frame_interval: expected at least a frame's {duration:.3g} s, got {self.frame_interval:g}"
            )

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
    def has_direct_path(self) -> bool:
        return self.direct_path and not self.monostatic

    @property
    def moves_within_frames(self) -> bool:
        return self.range_migration or self.target_acceleration is not None

    @property
    def orientation(self) -> Tensor | None:
        """`bs_orientation` [3]."""
        return None if self.bs_orientation is None else torch.tensor(self.bs_orientation, dtype=torch.float64)

    @property
    def num_antennas(self) -> int:
        return len(self._slants()) if self.antenna_polarisation else self._num_places()

    @property
    def array_keys(self) -> dict[str, Any]:
        """The real array, as arguments of `Frames`."""
        slants = self._slants() if self.antenna_polarisation else None
        if self.antenna_positions is None:
            places: dict[str, Any] = {"array_shape": self.array_shape}
        else:
            places = {"antenna_positions": self.antenna_positions * (self.num_antennas // self._num_places())}
        return places | {"antenna_spacing": self.antenna_spacing, "antenna_polarisation": slants}

    @property
    def geometry(self) -> Geometry:
        """As the frames describe it."""
        return self._geometry({}) if self.unknown_array else self.true_geometry

    @property
    def true_geometry(self) -> Geometry:
        return self._geometry(self.array_keys)

    @property
    def transmitters(self) -> tuple[int, ...]:
        """Of each stream, counted from 0."""
        return checked_streams(self.num_streams, self.transmitter)[1]

    @property
    def modulations(self) -> list[str]:
        """Of each stream."""
        names = self.modulation.split(",")
        return names * (len(self.transmitters) // len(names))

    @property
    def num_combs(self) -> int:
        return math.ceil(len(self.transmitters) / self.cdm_size)

    @property
    def pilot_mask(self) -> Tensor:
        """[stream?, subcarrier, symbol]. Comb c starts on subcarrier c. No data lie on any comb."""
        masks = torch.zeros(len(self.transmitters), self.num_subcarriers, self.num_symbols, dtype=torch.bool)
        symbols = list(self.pilot_symbols or range(self.num_symbols))
        for stream, mask in enumerate(masks):
            mask[stream // self.cdm_size :: self.pilot_spacing, symbols] = True
        return masks if self.num_streams else masks[0]

    def _geometry(self, array: dict[str, Any]) -> Geometry:
        return checked_geometry(
            (self.num_subcarriers, self.num_symbols, self.num_antennas),
            subcarrier_spacing=self.subcarrier_spacing,
            carrier_frequency=self.carrier_frequency,
            symbol_duration=1 / self.subcarrier_spacing + self.cyclic_prefix,
            **array,
        )

    def _num_places(self) -> int:
        if self.antenna_positions == ():
            raise InputError("antenna_positions: expected at least one antenna")
        return len(self.antenna_positions or ()) or math.prod(self.array_shape)

    def _slants(self) -> list[float]:
        """[antenna]. Slants that all differ, and are not one for each place, fill the array one by one."""
        slants, places = list(self.antenna_polarisation or [0.0]), self._num_places()
        if len(slants) != places and len(set(slants)) == len(slants):
            return [slant for slant in slants for _ in range(places)]
        if len(slants) != places and (self.antenna_positions or len(slants) != places * len(set(slants))):
            raise InputError(
                f"antenna_polarisation: expected a slant for each of {places} antennas, or the different "
                f"slants at each place, got {len(slants)} values"
            )
        return slants
