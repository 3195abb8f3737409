"""Join the paths of one body. A long frame resolves a walker's limbs, and each change of pace."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from unfolded_vb.tracking.belief import difference
from unfolded_vb.tracking.motion import GROWTH
from unfolded_vb.tracking.sighting import Sighting

# Paths of one body lie in one cell of delay and angle, with gaps of at most so many m/s between them: a
# swinging limb is about that much off the body's speed.
LIMB_SPEED = 1.5
# An array whose beam is wider than this, in radians, hears a body's echoes from all sides.
WIDEST_BEAM = 0.6


def with_bodies_joined(sighting: Sighting) -> Sighting:
    """Each body as one path, at the mean of its parts by power, which their spread makes uncertain.

    Only paths that are a Doppler cell or more from the static ones count as parts, and all on one side.
    """
    if not len(sighting):
        return sighting
    value, cell = sighting.value, sighting.cell
    gap = np.nan_to_num(abs(difference(value[:, None], value)))
    growth = value[:, GROWTH] - value[sighting.still, GROWTH]
    way = np.where(abs(growth) > cell[GROWTH], np.sign(growth), 0)
    reach = np.nan_to_num(cell, nan=np.inf)
    reach[2:][cell[2:] > WIDEST_BEAM] = np.inf
    reach[GROWTH] = LIMB_SPEED
    count, body = connected_components((gap <= reach).all(2) & (way * way[:, None] > 0), directed=False)
    if count == len(sighting):
        return sighting

    power = (body == np.arange(count)[:, None]) * abs(sighting.gain) ** 2  # [body, path]
    main, weight = power.argmax(1), power / power.sum(1, keepdims=True)
    offset = difference(value, value[main][body])
    shift, share = weight @ offset, weight.max(1)
    return replace(
        sighting,
        value=value[main] + shift,
        variance=weight**2 @ sighting.variance
        + (weight**2).sum(1)[:, None] * (weight @ (offset - shift[body]) ** 2),
        phase=sighting.phase[main],
        phase_variance=sighting.phase_variance[main] + (1 / share - 1) * (sighting.wavelength / np.pi) ** 2,
        gain=sighting.gain[main] / np.sqrt(share),
        pointing=sighting.pointing[main],
        still=int(body[sighting.still]),
    )
