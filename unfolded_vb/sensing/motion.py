"""The Doppler shifts that static paths have because the transmitter moves."""

import torch
from torch import Tensor

from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.manifold import direction
from unfolded_vb.ofdm.orientation import to_global
from unfolded_vb.sensing.localisation import locate
from unfolded_vb.sensing.offsets import SIGNIFICANT
from unfolded_vb.sensing.site import is_monostatic

KEYS = ("azimuth", "elevation", "delay")


@torch.no_grad()
def static_doppler(frames: Frames, paths: dict[str, Tensor], is_direct: Tensor) -> tuple[Tensor, Tensor]:
    """Its mean and variance [frame, path] in Hz, for `paths` with the `KEYS` and their `_std`.

    The shift is the velocity along the direction in which a path leaves. That takes `ue_position` and both
    angles, except for the direct path, which needs either. Otherwise the speed only bounds it. A radar's
    array moves with its transmitter, which doubles the shift of every echo and leaves the direct path none.
    """
    assert frames.ue_velocity is not None
    ue, orientation = frames.ue_position, frames.bs_orientation
    legs = torch.where(is_monostatic(frames)[:, None], 2 * ~is_direct, 1)
    velocity = legs[..., None] * frames.ue_velocity[:, None] / frames.geometry.wavelength

    def shift(azimuth: Tensor, elevation: Tensor, delay: Tensor) -> Tensor:
        if ue is None:
            arriving = to_global(direction(azimuth, elevation), orientation)
            leaving = torch.where(is_direct[..., None], -arriving, torch.nan)
        else:
            scatterer = locate(azimuth, elevation, delay, ue, frames.bs_position, orientation)
            leaving = torch.where(is_direct[..., None], frames.bs_position[:, None], scatterer) - ue[:, None]
        return (leaving * velocity).sum(-1) / leaving.norm(dim=-1)

    values = {key: paths[key] for key in KEYS}
    if ue is None:  # a row of antennas takes the direct path to be level
        values["elevation"] = values["elevation"].nan_to_num()
    mean = shift(**values)
    moved = [shift(**values | {key: values[key] + paths[f"{key}_std"].nan_to_num()}) for key in KEYS]
    variance = (torch.stack(moved) - mean).square().sum(0)
    known = variance.isfinite()
    return mean.where(known, 0.0), variance.where(known, (velocity.norm(dim=-1) / SIGNIFICANT).square())
