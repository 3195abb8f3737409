"""What the known paths say of frames to come, as a start for the receiver."""

from collections.abc import Sequence
from dataclasses import MISSING, fields

import numpy as np
import torch

from unfolded_vb.ofdm.geometry import SPEED_OF_LIGHT
from unfolded_vb.sensing.estimate import PATH_KEYS, Estimate
from unfolded_vb.tracking.motion import MEASURED, transition
from unfolded_vb.tracking.scene import Scene
from unfolded_vb.tracking.sighting import is_long

# A receiver's steps lead to a path from about this far off, in resolution cells.
WITHIN_REACH = 0.25


def predicted_paths(scene: Scene, times: Sequence[float], wavelength: float) -> Estimate | None:
    """An Estimate with no grids and no offsets, for frames at these `times`; None if nothing is foreseen."""
    if scene.clock is None or scene.reference is None or scene.cell is None:
        return None
    if is_long(scene.cell):  # its known paths are whole bodies, which a fit has to split again
        return None
    if scene.ends is not None and scene.ends.has_turned:  # its angles are not those of the frames
        return None
    steps = [max(time - scene.clock, 0) for time in times]
    matrices, paths, values = np.array([transition(step)[0][MEASURED] for step in steps]), [], []
    for path in sorted((x for x in scene.paths if x.share), key=lambda path: -path.share):
        doubt = path.belief.predicted(steps[-1]).interval()[1]
        if path is scene.reference or not (path.shown & (doubt > WITHIN_REACH * scene.cell)).any():
            paths.append(path)
            values.append(np.where(path.shown, matrices @ path.belief.collapsed()[0], np.nan))
    if not paths:
        return None
    length, growth, azimuth, elevation = torch.from_numpy(np.stack(values, 2)).unbind(1)
    per_frame = torch.zeros(len(times), dtype=torch.float64)
    blank = {
        f.name: 0 * length if f.name in PATH_KEYS else per_frame
        for f in fields(Estimate)
        if f.default is MISSING
    }
    listed = {
        "channel": torch.zeros(len(times), 0, 0, 0),
        "num_paths": torch.full((len(times),), len(paths)),
        "gain": torch.tensor([complex(path.share) for path in paths]).expand_as(length),
        "delay": length / SPEED_OF_LIGHT,
        "doppler": -growth / wavelength,
        "azimuth": azimuth,
        "elevation": elevation,
        "distance": torch.tensor([path.distance for path in paths]).expand_as(length),
    }
    return Estimate(**blank | listed)
