"""Whether a doubt about the offsets bears on what a frame's paths show.

The flags of an `Estimate` say that an offset is not proven. That matters only if the frame holds another
arrival, which would give the paths other delays or velocities.
"""

import torch
from torch import Tensor

from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.tensors import abs2, wrap
from unfolded_vb.sensing.estimate import Estimate
from unfolded_vb.sensing.offsets import ARRIVAL_CELLS

# Shares of the paths' power: of other arrivals that rival the direct one, and of one that can be noticed.
RIVAL, NOTICEABLE = 0.1, 0.01


class Arrivals:
    """The paths of one stream's frames, and which of them the frames resolve from each other."""

    def __init__(self, frames: Frames, estimate: Estimate) -> None:
        geometry, self._estimate = frames.geometry, estimate
        power = abs2(estimate.gain.detach()).nan_to_num()
        self._share = power / power.sum(1, keepdim=True).clamp_min(torch.finfo(power.dtype).tiny)
        rows = frames.used.any(2).any(0).nonzero()
        span = int(rows[-1] - rows[0]) + 1 if len(rows) else 1
        places = geometry.positions()
        extent = float(torch.cdist(places, places).max()) / geometry.wavelength
        delay, azimuth, elevation = (
            (x.detach()[:, :, None] - x.detach()[:, None]).nan_to_num()
            for x in (estimate.delay, estimate.azimuth, estimate.elevation)
        )
        # [frame, path, path]. Half a beam is λ / 2 over the aperture, which is λ / 2 more than the extent.
        self._apart = (delay.abs() * span * geometry.subcarrier_spacing > ARRIVAL_CELLS) | (
            wrap(azimuth).hypot(elevation) > 0.5 / (extent + 0.5)
        )

    def rival_the_first(self) -> Tensor:
        """[frame]: other arrivals are strong or early enough to be the direct one."""
        others = self._share * self._apart[:, :1].any(1)
        return (others.sum(1) >= RIVAL) | ((others * (self._estimate.delay < 0)).sum(1) >= NOTICEABLE)

    def count(self, which: Tensor) -> Tensor:
        """[frame]: the noticeable arrivals among `which` paths [frame, path]. A walker's limbs are one."""
        share, order = self._share * which, torch.arange(which.shape[1], device=which.device)
        stronger = (share[:, None] > share[..., None]) | (
            (share[:, None] == share[..., None]) & (order < order[:, None])
        )
        leads = ~(stronger & ~self._apart).any(2)
        return (leads & which & ((share[:, None] * ~self._apart).sum(2) >= NOTICEABLE)).sum(1)

    def rival_the_static(self) -> Tensor:
        """[frame]: what is listed as moving could as well be the static scene."""
        moving = self._estimate.moving
        static = self._share * ~moving
        agreed = ((static >= NOTICEABLE).sum(1) > 1) & (static.sum(1) > 0.5)
        return self.count(moving) > agreed.long()
