"""Join the paths of one body. A long frame resolves a walker's limbs, and each change of pace."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from unfolded_vb.tracking.belief import difference
from unfolded_vb.tracking.motion import GROWTH
from unfolded_vb.tracking.sighting import LIMB_SPEED, Sighting, is_long

# An array whose beam is wider than this, in radians, hears a body's echoes from all sides.
WIDEST_BEAM = 0.6
# In Doppler cells: how far a static path may seem to move, and the gap in the comb of a body that turns.
STATIC_CELLS, TURNING_CELLS = 0.25, 4.0


def body_reach(cell: np.ndarray) -> np.ndarray:
    """[4]: how far apart two neighbouring paths of one body may be."""
    reach = np.nan_to_num(cell, nan=np.inf)
    reach[2:][cell[2:] > WIDEST_BEAM] = np.inf
    reach[GROWTH] = LIMB_SPEED
    return reach


def with_bodies_joined(sighting: Sighting) -> Sighting:
    """Each body as one path, at the mean of its parts by power, which their spread makes uncertain.

    A body whose speed changes within the frame is a comb of Doppler lines, on both sides of the static paths
    if it turns round. Further apart than such lines, paths on opposite sides are two bodies.
    """
    if not len(sighting):
        return sighting
    value, cell = sighting.value, sighting.cell
    gap = np.nan_to_num(abs(difference(value[:, None], value)))
    growth = value[:, GROWTH] - value[sighting.still, GROWTH]
    way = np.where(abs(growth) > STATIC_CELLS * cell[GROWTH], np.sign(growth), 0)
    sides = way * way[:, None]
    together = (sides > 0) | ((sides < 0) & (gap[..., GROWTH] < TURNING_CELLS * cell[GROWTH]))
    # Static echoes within a cell of each other are split anew in each frame, so they cannot be followed one
    # by one. Where the frame is long enough to tell that they are static, they are one path too.
    together |= (way == 0) & (way[:, None] == 0) & is_long(cell)
    count, body = connected_components((gap <= body_reach(cell)).all(2) & together, directed=False)
    if count == len(sighting):
        return sighting

    power = (body == np.arange(count)[:, None]) * (abs(sighting.gain) ** 2).clip(1e-300)  # [body, path]
    main, weight = power.argmax(1), power / power.sum(1, keepdims=True)
    main[body[sighting.still]] = sighting.still
    offset = np.nan_to_num(difference(value, value[main][body]))
    shift, share = weight @ offset, weight[np.arange(count), main].clip(1e-12)
    spread = weight @ (offset - shift[body]) ** 2
    shift[body[sighting.still]] = 0  # lengths count from the direct path
    # The lines of a comb trade places with each other, which makes each uncertain but not their mean.
    variance = sighting.variance.copy()
    parts = np.bincount(body)[body] > 1
    variance[parts, GROWTH] = variance[parts, GROWTH].clip(max=(STATIC_CELLS * cell[GROWTH]) ** 2)
    return replace(
        sighting,
        value=value[main] + shift,
        variance=weight**2 @ np.nan_to_num(variance)
        + 0 * variance[main]
        + (weight**2).sum(1)[:, None] * spread,
        phase=sighting.phase[main],
        phase_variance=sighting.phase_variance[main] + (1 / share - 1) * (sighting.wavelength / np.pi) ** 2,
        gain=sighting.gain[main] / np.sqrt(share),
        pointing=sighting.pointing[main],
        distance=sighting.distance[main],
        still=int(body[sighting.still]),
    )
