"""Point targets as an array hears them, in NumPy and with none of the package's code."""

import numpy as np
from scipy.spatial.transform import Rotation

from unfolded_vb import Frames

C = 299_792_458.0
CARRIER, SUBCARRIERS, SPACING, SYMBOLS, STEP = 28e9, 64, 1.92e6, 8, 2e-5
STATION = np.array([0.0, 0.0, 5.0])


def heard(
    points,
    velocities=0.0,
    levels=0.0,
    *,
    ue=STATION,
    direct=None,
    orientation=(0, 0, 0),
    shape=(8, 4),
    offsets=(0.0, 0.0),
    snr=10.0,
    count=1,
    seed=0,
):
    """The channel [frame, subcarrier, symbol, antenna] in noise, and the rate at which each path shortens.

    `levels` are the echoes' powers in dB, and `direct` is that of the direct path if there is one.
    """
    rng, points, wavelength = np.random.default_rng(seed), np.array(points, float), C / CARRIER
    out, back = points - ue, points - STATION
    length = np.linalg.norm(out, axis=1) + np.linalg.norm(back, axis=1) - np.linalg.norm(ue - STATION)
    closing = -((_unit(out) + _unit(back)) * velocities).sum(1)
    levels, rates = np.broadcast_to(levels, len(points)), closing
    if direct is not None:
        back, levels = np.vstack([ue - STATION, back]), np.r_[direct, levels]
        length, rates = np.r_[0, length], np.r_[0, closing]
    row, column = np.divmod(np.arange(shape[0] * shape[1]), shape[0])
    antennas = Rotation.from_euler("ZYX", orientation).apply(np.c_[0 * row, column, row] * wavelength / 2)
    gain = 10 ** (levels / 20) * np.exp(2j * np.pi * rng.random((count, len(length))))
    y = np.einsum(
        "fl,nl,kl,il->fnki",
        gain / np.linalg.norm(gain[0]),
        np.exp(-2j * np.pi * np.outer(np.arange(SUBCARRIERS) * SPACING, offsets[0] + length / C)),
        np.exp(2j * np.pi * np.outer(np.arange(SYMBOLS) * STEP, offsets[1] + rates / wavelength)),
        np.exp(2j * np.pi * antennas @ _unit(back).T / wavelength),
        optimize=True,
    )
    return y + rng.normal(0, 10 ** (-snr / 20) / 2**0.5, (*y.shape, 2)) @ [1, 1j], closing


def frames_of(y, pilots=None, shape=(8, 4), ue=STATION, **keys):
    grid = {"subcarrier_spacing": SPACING, "carrier_frequency": CARRIER, "symbol_duration": STEP}
    return Frames(
        y.astype(np.complex64), pilots, array_shape=shape, ue_position=ue, bs_position=STATION, **grid | keys
    )


def nearest(found, points):
    """[frame, point]: the index of the position in `found` [frame, path, 3] that is nearest each point."""
    distance = np.linalg.norm(np.asarray(found)[:, None] - np.asarray(points)[..., None, :], axis=-1)
    return np.nan_to_num(distance, nan=np.inf).argmin(2)


def at(values, index):
    return np.asarray(values)[np.arange(len(index))[:, None], index]


def share_inside(error, covariance):
    """Of errors [..., n] that lie inside the 95% ellipsoids of their `covariance` [..., n, n]."""
    squared = (error * np.linalg.solve(covariance, error[..., None])[..., 0]).sum(-1)
    return (squared < {2: 5.991, 3: 7.815}[error.shape[-1]]).mean()


def _unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
