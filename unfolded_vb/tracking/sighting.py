"""One frame's paths as a tracker measures them: lengths, their growth, angles and phases."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.geometry import SPEED_OF_LIGHT, Geometry
from unfolded_vb.ofdm.manifold import direction
from unfolded_vb.ofdm.orientation import angles_of
from unfolded_vb.ofdm.tensors import abs2
from unfolded_vb.sensing.estimate import Estimate
from unfolded_vb.sensing.offsets import SIGNIFICANT
from unfolded_vb.sensing.site import baseline
from unfolded_vb.tracking.ends import Ends
from unfolded_vb.tracking.motion import GROWTH, LENGTH

# No phase is taken to be known better than this, in radians: frames without noise have rounding errors.
LEAST_PHASE_ERROR = 1e-4
# A swinging limb is about so many m/s off the body's speed.
LIMB_SPEED = 1.5
# The rms phase, over evenly spread samples, between two paths that are a resolution cell apart.
_CELL = 2 * math.pi / math.sqrt(12)


@dataclass(frozen=True)
class Sighting:
    """Paths [path, ...] up to an offset that they share in length, in growth and in phase.

    Each variance is a path's own: that of a difference is the sum of two. NaN is what the frame cannot show.
    """

    middle: float  # s from the start of the frame to the time that the values are of
    value: np.ndarray  # [path, 4]: length, its growth in m/s, azimuth, elevation
    variance: np.ndarray  # [path, 4]
    phase: np.ndarray  # as a length, modulo the `wavelength`
    phase_variance: np.ndarray
    gain: np.ndarray
    wavelength: float  # of the subcarrier at which the phase is taken
    cell: np.ndarray  # [4], the resolution
    pointing: np.ndarray  # [path, 2]: the variance of errors in angle that are the same in every frame
    distance: np.ndarray  # [path, 2]: by the wavefront, and its standard deviation
    still: int  # a path that is likely to be static, and if possible the direct one
    synchronised: bool = False  # the offsets are known, and path 0 is the direct path even if it has no gain

    def __len__(self) -> int:
        return len(self.gain)

    @property
    def share(self) -> np.ndarray:
        """[path], of the frame's amplitude."""
        return abs(self.gain) / np.linalg.norm(self.gain)

    @classmethod
    def of(cls, frame: Frames, estimate: Estimate, frequency: float, ends: Ends) -> "Sighting":
        """From one frame of one stream. The phase is taken `frequency` Hz above subcarrier 0."""
        geometry, count = frame.geometry, int(estimate.num_paths)
        paths = {key: x[0, :count].numpy() for key, x in estimate.as_dict().items() if key in _PATH_KEYS}
        energy = abs2(estimate.symbols[0].to(torch.complex128)).numpy() * frame.used[0].numpy()
        centre, bandwidth = _moments(np.arange(len(energy)) * geometry.subcarrier_spacing, energy.sum(1))
        middle, duration = _moments(np.array(geometry.symbol_times), energy.sum(0))
        antennas, lever, aperture = _array(geometry)
        # The paths are those of the first symbol.
        change = middle * paths.get("acceleration", 0.0) / geometry.wavelength
        paths["delay"] = paths["delay"] + middle * paths.get("delay_rate", 0.0)
        paths["doppler"] = paths["doppler"] + change
        # What one radian of error in the phase means for the length and its growth.
        spans = np.array([bandwidth / SPEED_OF_LIGHT, duration / geometry.wavelength])
        per_radian = 1 / (2 * np.pi * np.where(spans > 0, spans, np.nan))

        # Antenna 0 of an unknown array may be dead. Its paths then have lengths, but no phases.
        gain = np.where(paths["gain"] == 0, 1e-9 * math.sqrt(estimate.noise_variance) + 1e-150, paths["gain"])
        white = float(estimate.noise_variance) / (2 * max(energy.sum(), 1e-300) * antennas * abs(gain) ** 2)
        white = np.maximum(white, LEAST_PHASE_ERROR**2)
        timed, tuned = frame.known_timing_offset is not None, frame.known_cfo is not None
        own = (SPEED_OF_LIGHT * paths["delay_std"] / per_radian[0]) ** 2
        own = np.fmax(own, white) if timed else _own_variance(own, white)
        growth = (geometry.wavelength * paths["doppler_std"]) ** 2 - own[:1] * per_radian[1] ** 2 * (
            not tuned
        )
        angles = np.stack([paths["azimuth_std"], paths["elevation_std"]], 1) ** 2
        angles = np.maximum(angles, (LEAST_PHASE_ERROR * aperture) ** 2)
        common = _common_variance(estimate)
        pointing = angles * (common / (common + own))[:, None]
        variance = [
            own * per_radian[0] ** 2,
            np.fmax(own * per_radian[1] ** 2, growth),
            *(angles - pointing).T,
        ]

        length, velocity = SPEED_OF_LIGHT * paths["delay"], geometry.wavelength * paths["doppler"]
        turns = np.angle(gain) / (2 * np.pi) - frequency * np.nan_to_num(paths["delay"])
        turns += middle * np.nan_to_num(paths["doppler"] - change / 2)
        lowest = geometry.carrier_frequency - geometry.num_subcarriers // 2 * geometry.subcarrier_spacing
        wavelength = SPEED_OF_LIGHT / (lowest + frequency)
        off_centre = ((frequency - centre) / bandwidth) ** 2 if bandwidth else 0
        value = np.stack([length, -velocity, paths["azimuth"], paths["elevation"]], 1)
        cell = np.r_[per_radian * _CELL, aperture, aperture]
        if is_long(cell):  # A mover then stands apart in Doppler, however crowded its delay is.
            reported = np.fmax((geometry.wavelength * paths["doppler_std"]) ** 2, white * per_radian[1] ** 2)
            variance[GROWTH] = np.fmin(variance[GROWTH], reported)
        phase_variance = np.maximum(own, white) * (1 + lever) + own * (off_centre + _crowding(value / cell))
        moving = paths["moving"] & (timed or bool(estimate.timing_doubtful & ~estimate.cfo_doubtful))
        sighting = cls(
            middle,
            value,
            np.stack(variance, 1),
            -turns * wavelength,
            phase_variance * (wavelength / (2 * np.pi)) ** 2,
            gain,
            wavelength,
            cell,
            pointing,
            np.stack([paths.get(key, np.nan * length) for key in ("distance", "distance_std")], 1),
            int(np.argmin(moving)) if count else 0,
        )
        if not count:
            return sighting
        if timed and tuned:
            sighting = sighting._with_direct_path(ends)
        if common > own[0]:
            sighting = sighting._aimed(frame)
        angles, spread = ends.turned(sighting.value[:, 2:], sighting.variance[:, 2:])
        return replace(
            sighting,
            value=np.c_[sighting.value[:, :2], angles],
            variance=np.c_[sighting.variance[:, :2], spread],
        )

    def _with_direct_path(self, ends: Ends) -> "Sighting":
        """Known offsets tell the direct path's length and growth exactly, whether or not the frame shows it.

        If it does not, it has no angles and no phase, so the phases of the others count from nothing.
        """
        arrays = {key: x.copy() for key, x in vars(self).items() if key in _BLANK_PATH}
        if not abs(self.value[0, LENGTH]) <= SIGNIFICANT * np.sqrt(self.variance[0, LENGTH]):
            arrays = {key: np.insert(x, 0, _BLANK_PATH[key], 0) for key, x in arrays.items()}
        arrays["value"][0, :2] = np.array([0, -ends.direct_velocity()]) + 0 * self.value[0, :2]
        arrays["variance"][0, :2] = (LEAST_PHASE_ERROR * self.cell[:2] / _CELL) ** 2
        return replace(self, **arrays, still=0, synchronised=True)

    def _aimed(self, frame: Frames) -> "Sighting":
        """Take out the pointing error that the direct path shows against the transmitter's known place."""
        if frame.ue_position is None or np.isnan(self.value[0, 2:]).any():
            return self
        towards, array = baseline(frame)[0], frame.geometry.manifold()
        steps = array.steps(direction(*torch.from_numpy(self.value[:, 2:]).unbind(1)))
        steps = steps + array.steps(towards / towards.norm()) - steps[0]
        angles = angles_of(array.direction(steps)[0]).numpy()
        if not (abs(angles[0] - self.value[0, 2:]) <= SIGNIFICANT * np.sqrt(self.pointing[0])).all():
            return self
        variance = self.variance + np.r_[0, 0, self.variance[0, 2:]]
        return replace(self, value=np.c_[self.value[:, :2], angles], variance=variance, pointing=0 * angles)


_BLANK_PATH = dict.fromkeys(("value", "variance", "phase", "distance"), np.nan) | dict.fromkeys(
    ("phase_variance", "gain", "pointing"), 0.0
)
_PATH_KEYS = (
    "gain",
    "moving",
    "acceleration",
    "delay_rate",
    *(key + end for key in ("delay", "doppler", "azimuth", "elevation", "distance") for end in ("", "_std")),
)


def is_long(cell: np.ndarray) -> bool:
    """Whether a frame with this resolution [4] tells the speeds of a person's parts apart."""
    return bool(cell[GROWTH] < LIMB_SPEED)


def centre_frequency(frame: Frames) -> float:
    """The middle of the subcarriers in use, in Hz above subcarrier 0."""
    used = frame.used[0].sum(1).numpy()
    return _moments(np.arange(len(used)) * frame.geometry.subcarrier_spacing, used)[0]


def _moments(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The mean and the standard deviation."""
    if np.count_nonzero(weights) < 2:
        return float(values[weights.argmax()]), 0.0
    mean = np.average(values, weights=weights)
    return float(mean), math.sqrt(np.average((values - mean) ** 2, weights=weights))


def _array(geometry: Geometry) -> tuple[int, float, float]:
    """The number of antennas that `gain` is of, their lever, and the array's resolution in radians.

    The lever is how much the errors in angle add to the variance of the phase, at the array's origin.
    """
    places = geometry.positions()[geometry.manifold().group == 0].numpy() / geometry.wavelength
    centre = places.mean(0)
    spread = (places - centre).T @ (places - centre) / len(places)
    width = math.sqrt(12 * np.linalg.eigvalsh(spread)[-1] + 0.25)
    return len(places), float(centre @ np.linalg.pinv(spread, 1e-6) @ centre), 1 / width


def _crowding(cells: np.ndarray) -> np.ndarray:
    """[path]: neighbours trade gains, by the error in their places over the distance between them."""
    distance = np.nansum((_CELL * (cells[:, None] - cells)) ** 2, 2) + np.diag(np.full(len(cells), np.inf))
    return 1 / distance.min(1, initial=np.inf).clip(1e-12)


def _own_variance(relative: np.ndarray, white: np.ndarray) -> np.ndarray:
    """Split the variances [path] of differences from path 0, in the proportions that `white` noise gives."""
    if len(white) < 2 or not np.isfinite(relative).all():
        return white
    first = (relative * white[0] / (white + white[0]))[1:].min()
    return np.maximum(np.r_[first, relative[1:] - first], LEAST_PHASE_ERROR**2)


def _common_variance(estimate: Estimate) -> float:
    """The variance of the mean of the antennas' phase errors, which scales that of their slope."""
    if estimate.antenna_gain is None:
        return 0.0
    errors = estimate.antenna_gain[0].angle()
    return float(errors.square().mean()) / max(len(errors) - 3, 1)
