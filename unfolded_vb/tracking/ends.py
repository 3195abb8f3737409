"""The two ends of a link at one time, and what they make of a path: its place, and its velocity if static."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.geometry import SPEED_OF_LIGHT
from unfolded_vb.ofdm.manifold import direction
from unfolded_vb.ofdm.orientation import angles_of, to_array, to_global
from unfolded_vb.sensing.localisation import in_plane, locate, position_covariance
from unfolded_vb.sensing.site import is_monostatic

# Room for a transmitter's reported velocity to be off, as a share of its speed.
VELOCITY_TOLERANCE = 0.005
# A path may have bounced once more, off the ground or the transmitter's vehicle, about this many metres away.
NEAR_BOUNCE = 5.0
# The jitter of the transmitter's velocity is a mean over about so many frames.
JITTER_FRAMES = 8
# The step in radians by which angles are differentiated.
NUDGE = 1e-6


@dataclass(frozen=True)
class Ends:
    """Angles are in the scene's axes, which are the array's in the first frame: it may turn later."""

    ue_position: np.ndarray  # [3], NaN if it is not known
    ue_velocity: np.ndarray  # [3]; twice a radar's, whose array moves too, as its mirror images do
    bs_position: np.ndarray  # [3]
    monostatic: bool
    orientation: Tensor | None  # [1, 3], of the array in this frame
    axes: Tensor | None  # and in the first
    change: np.ndarray | None = None  # [3], of `ue_velocity` since the frame before
    jitter: np.ndarray = field(
        default_factory=lambda: np.zeros((3, 3))
    )  # its covariance about a smooth course

    @classmethod
    def of(cls, frame: Frames, before: "Ends | None") -> "Ends":
        """Of one frame of one stream."""
        position = np.full(3, np.nan) if frame.ue_position is None else frame.ue_position[0].numpy()
        velocity = np.zeros(3) if frame.ue_velocity is None else frame.ue_velocity[0].numpy()
        monostatic = bool(is_monostatic(frame))
        velocity = velocity * (1 + monostatic)
        orientation = None if frame.bs_orientation is None else frame.bs_orientation.clone()
        axes = orientation if before is None else before.axes
        ends = cls(
            position.copy(), velocity, frame.bs_position[0].numpy().copy(), monostatic, orientation, axes
        )
        if before is None:
            return ends
        change = velocity - before.ue_velocity
        bend = change - (change if before.change is None else before.change)
        # A second difference has six times the variance of white jitter.
        jitter = before.jitter + (np.outer(bend, bend) / 6 - before.jitter) / JITTER_FRAMES
        return replace(ends, change=change, jitter=jitter)

    @property
    def speed(self) -> float:
        return float(np.linalg.norm(self.ue_velocity))

    @property
    def has_turned(self) -> bool:
        own, first = (torch.zeros(1, 3) if x is None else x for x in (self.orientation, self.axes))
        return bool((own != first).any())

    def turned(
        self, angles: np.ndarray, variance: np.ndarray, back: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Angles [path, 2] and their variances, from the array's axes into the scene's, or `back`."""
        if not self.has_turned:
            return angles, variance
        source, target = (self.axes, self.orientation) if back else (self.orientation, self.axes)
        nudged = torch.from_numpy(angles + NUDGE * np.eye(3, 2)[:, None])
        towards = to_array(to_global(direction(*in_plane(*nudged.unbind(-1))), source), target)
        *others, mean = angles_of(towards).numpy()
        slopes = np.sin(np.array(others) - mean) / NUDGE  # [old angle, path, new angle]
        return mean + 0 * angles, np.einsum("apb,pa->pb", slopes**2, np.nan_to_num(variance)) + 0 * variance

    def locate(self, value: np.ndarray) -> np.ndarray:
        """Positions [path, 3] of single bounces, from measurements [path, 4] with both angles."""
        length, _, azimuth, elevation = torch.from_numpy(value).T[:, None]
        return locate(azimuth, elevation, length / SPEED_OF_LIGHT, *self._places(), self.axes)[0].numpy()

    def region(self, values: np.ndarray, std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A position [3] and its covariance, from azimuth, elevation and delay in the array's own axes."""
        mean, spread = (torch.from_numpy(x)[None, None] for x in (values, np.diag(std**2)))
        site = *self._places(), self.orientation
        azimuth, elevation = in_plane(mean[..., 0], mean[..., 1])
        position = locate(azimuth, elevation, mean[..., 2], *site)
        return position[0, 0].numpy(), position_covariance(mean, spread, *site)[0, 0].numpy()

    def direct_velocity(self) -> float:
        """That of the direct path, whether or not there is one; 0 if the transmitter's place is not known."""
        return float(self.static_velocity(np.array([[0, 0, np.nan, np.nan]]), np.zeros((1, 4)))[0, 0])

    def static_velocity(self, value: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """[3, path]: the velocity that the transmitter alone gives paths [path, 4], and two doubts.

        They are its variance, and a bound on a further error: the transmitter's whole speed, where it is not
        known in which direction a path left. A path of no length is the direct one.
        """
        speed = self.speed
        if not speed:
            return np.zeros((3, len(value)))
        nudges = np.sqrt(np.nan_to_num(variance)) * np.eye(5, 4)[:, None]
        *nudged, mean = (self._departure((value + nudges).reshape(-1, 4)) @ self.ue_velocity).reshape(5, -1)
        spread = ((nudged - mean) ** 2).sum(0)
        known = np.isfinite(spread)
        near = np.nan_to_num(NEAR_BOUNCE / np.linalg.norm(self.locate(value) - self.ue_position, axis=1))
        bound = speed * np.clip(near**2, VELOCITY_TOLERANCE, 1)
        return np.where(known, np.stack([mean, spread, bound]), np.array([[0], [0], [speed]]))

    def shaking(self, value: np.ndarray) -> float:
        """The variance that the `jitter` adds to a path's [4] velocity against the direct path's."""
        if not self.jitter.any():
            return 0.0
        own, direct = self._departure(np.stack([value, 0 * value]))
        variance = (own - direct) @ self.jitter @ (own - direct)
        return float(variance if np.isfinite(variance) else np.trace(self.jitter))

    def _places(self) -> tuple[Tensor, Tensor]:
        return torch.from_numpy(self.ue_position)[None], torch.from_numpy(self.bs_position)[None]

    def _departure(self, value: np.ndarray) -> np.ndarray:
        back = (self.bs_position - self.ue_position) * (not self.monostatic)
        if np.isnan(back).any():
            back = -to_global(direction(*torch.from_numpy(value[None, :, 2:]).unbind(2)), self.axes)[
                0
            ].numpy()
        towards = np.where(value[:, :1] == 0, back, self.locate(value) - self.ue_position)
        return towards / np.linalg.norm(towards, axis=1, keepdims=True).clip(1e-300)
