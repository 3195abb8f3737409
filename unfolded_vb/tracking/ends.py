"""The two ends of a link at one time, and what they make of a path: its place, and its velocity if static."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch

from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.geometry import SPEED_OF_LIGHT
from unfolded_vb.ofdm.manifold import direction
from unfolded_vb.sensing.localisation import locate

# Room for a transmitter's reported velocity to be off, as a share of its speed.
VELOCITY_TOLERANCE = 0.005
# A path may have bounced once more, off the ground or the transmitter's vehicle, about this many metres away.
NEAR_BOUNCE = 5.0
# The jitter of the transmitter's velocity is a mean over about so many frames.
JITTER_FRAMES = 8


@dataclass(frozen=True)
class Ends:
    ue_position: np.ndarray  # [3], NaN if it is not known
    ue_velocity: np.ndarray  # [3]
    bs_position: np.ndarray  # [3]
    change: np.ndarray | None = None  # [3], of `ue_velocity` since the frame before
    jitter: np.ndarray = field(
        default_factory=lambda: np.zeros((3, 3))
    )  # its covariance about a smooth course

    @classmethod
    def of(cls, frame: Frames, before: "Ends | None") -> "Ends":
        """Of one frame of one stream."""
        position = np.full(3, np.nan) if frame.ue_position is None else frame.ue_position[0].numpy()
        velocity = np.zeros(3) if frame.ue_velocity is None else frame.ue_velocity[0].numpy()
        ends = cls(position.copy(), velocity.copy(), frame.bs_position[0].numpy().copy())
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

    def locate(self, value: np.ndarray) -> np.ndarray:
        """Positions [path, 3] of single bounces, from measurements [path, 4]."""
        length, _, azimuth, elevation = torch.from_numpy(value).T[:, None]
        ue, bs = (torch.from_numpy(x)[None] for x in (self.ue_position, self.bs_position))
        return locate(azimuth, elevation, length / SPEED_OF_LIGHT, ue, bs)[0].numpy()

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

    def _departure(self, value: np.ndarray) -> np.ndarray:
        back = self.bs_position - self.ue_position
        if np.isnan(back).any():
            back = -direction(*torch.from_numpy(value[:, 2:]).unbind(1)).numpy()
        towards = np.where(value[:, :1] == 0, back, self.locate(value) - self.ue_position)
        return towards / np.linalg.norm(towards, axis=1, keepdims=True).clip(1e-300)
