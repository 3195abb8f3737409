"""Make one `Frames` of an input's first frames, for work that needs them all at once."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from unfolded_vb.io.containers.limits import check_loadable
from unfolded_vb.io.frames.frame_writer import array_keys
from unfolded_vb.ofdm.frames import SITE_KEYS, Frames


def first_frames(chunks: Iterable[Frames], most: int) -> Frames:
    """Up to `most` frames on the subcarriers and streams of the first.

    Frames that differ keep what they have in common: the symbols up to where their lengths or times part, and
    only the pilots if their modulations differ.
    """
    kept: list[Frames] = []
    count = 0
    for frames in chunks:
        if not kept or _band(frames) == _band(kept[0]):
            kept.append(frames[: most - count])
            count += len(kept[-1])
            check_loadable("y", (count, *frames.y.shape[1:]), "Lower --max-frames")
        if count == most:
            break
    first = kept[0]
    if len(kept) == 1:
        return first
    shortest = min(x.geometry.num_symbols for x in kept)
    times = np.array([x.geometry.symbol_times[:shortest] for x in kept])
    symbols = int(np.isclose(times, times[0], atol=0).all(0).cumprod().sum())
    keys: dict[str, Any] = {"pilots": torch.cat([x.pilots[..., :symbols] for x in kept])}
    if first.constellation is not None and len({x.modulation for x in kept}) == 1:
        keys["data_mask"] = torch.cat([x.data_mask[..., :symbols] for x in kept])
        custom = first.modulation == "custom"
        keys |= {"constellation": first.constellation.points} if custom else {"modulation": first.modulation}
    for key in SITE_KEYS:
        if getattr(first, key) is not None:
            keys[key] = torch.cat([getattr(x, key) for x in kept])
    return Frames(
        torch.cat([x.y[:, :, :symbols] for x in kept]),
        subcarrier_spacing=first.geometry.subcarrier_spacing,
        carrier_frequency=first.geometry.carrier_frequency,
        symbol_times=times[0, :symbols],
        num_streams=first.num_streams,
        transmitter=first.transmitter,
        **keys | array_keys(first),
    )


def _band(frames: Frames) -> tuple[Any, ...]:
    grid = frames.geometry
    return grid.num_subcarriers, grid.subcarrier_spacing, grid.carrier_frequency, frames.transmitter
