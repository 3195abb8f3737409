"""Where the transmitter stands, as the array sees it."""

import torch
from torch import Tensor

from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.orientation import to_array

# A transmitter within so many metres of an antenna is on the array's own mount.
SAME_MOUNT = 0.25
# Room for a surveyed position or an array's alignment to be off, as a direction cosine (about 2°).
POINTING_TOLERANCE = 0.035


def baseline(frames: Frames) -> Tensor:
    """[frame, 3]: from the array to one stream's transmitter, in the array's axes; NaN if it is not known."""
    if frames.ue_position is None:
        return torch.full_like(frames.bs_position, torch.nan)
    return to_array((frames.ue_position - frames.bs_position)[:, None], frames.bs_orientation)[:, 0]


def is_monostatic(frames: Frames) -> Tensor:
    """[frame]: the transmitter is at the array. It then has no direction, and the two move together."""
    offset = baseline(frames)
    return (offset[:, None] - frames.geometry.positions(offset.device)).norm(dim=2).amin(1) < SAME_MOUNT


def is_behind(frames: Frames) -> Tensor:
    """[frame]: the transmitter is behind a flat array, which takes all that it hears to come from ahead."""
    offset = baseline(frames)
    array = frames.geometry.manifold(offset.device)
    behind = offset @ array.basis[2] < -POINTING_TOLERANCE * offset.norm(dim=1)
    return behind & ~is_monostatic(frames) & (array.flat and bool(array.spread.any()))
