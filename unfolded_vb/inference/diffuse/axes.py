"""What the diffuse term can hold along the array, delay and time. All of it depends on the layout alone.

A spectrum gives a power to each cell, a plane wave counted from the term's centre. Its prior is a mixture of
profiles, each of some width and shift.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from unfolded_vb.inference.model.band import Band
from unfolded_vb.ofdm.geometry import Geometry
from unfolded_vb.ofdm.tensors import phasor, wrap

# The cyclic prefix as a share of the symbol, where the frame's timing suggests less or more.
PREFIX_RANGE = (0.07, 0.25)
# Frequency shifts are mostly within this share of the subcarrier spacing.
TYPICAL_SHIFT = 0.01
# The delays that the term spans, in prefixes from its centre, and the Doppler shifts, in typical ones.
DELAYS, DOPPLERS = (-0.45, 1.05), 6.5
# A narrow band cannot resolve late echoes as paths. Its term spans so many resolution cells, up to so many
# prefixes.
LATE_CELLS, LATEST = 12, 3.0
# However large the frame, a prefix and a typical shift count for at most so many resolution cells.
PREFIX_CELLS, SHIFT_CELLS = 256, 2
# Where the timing shows no prefix, it may be the longest, as far as so many cells reach.
UNKNOWN_CELLS = 24
# The profiles: exponential in delay, Gaussian in Doppler and Laplacian over the array. Widths are in
# prefixes, typical shifts and phase steps. Delay profiles begin so many of their widths before the centre.
DELAY_WIDTHS = (0.002, 0.008, 0.02, 0.05, 0.12, 0.3)
DELAY_LEADS = (-1.5, -0.6, -0.2, 0, 0.2, 0.5, 1, 1.6, 2.5, 4)
DOPPLER_WIDTHS = (0.01, 0.04, 0.12, 0.3, 0.7, 1.6, 4.0)
DOPPLER_SHIFTS = (-3, -2, -1.4, -1, -0.7, -0.45, -0.25, -0.1, 0, 0.1, 0.25, 0.45, 0.7, 1, 1.4, 2, 3)
ARRAY_WIDTHS = (0.05, 0.2, 0.6, 1.5, 1e3)
# A learnt share of the power comes in late echoes, spread this many times as far as the rest.
TAIL_LENGTH = 4.0
# A spectrum has so many cells to a resolution cell, and no fewer than so many in all.
OVERSAMPLING, LEAST_CELLS = 2.5, 96
# Directions with less than this share of the largest amplitude are left out.
NEGLIGIBLE = 1e-4
# Profiles are judged on so many prefixes' worth of resolution cells, and on so many antennas.
JUDGED_CELLS, JUDGED_ANTENNAS = 8, 16
# Cells within about this share of a resolution cell are pooled when their power is learnt.
POOLING = 0.2


@dataclass(frozen=True)
class Axis:
    positions: Tensor  # [index, dimension]: what a phase step multiplies
    basis: Tensor  # [index, rank], orthonormal
    atoms: Tensor  # [rank, cell]: the plane waves in that basis, in double precision
    near: Tensor  # [cell, cell]: the weights by which cells are pooled
    widths: Tensor  # [width, 1], in the axis's `unit`
    shifts: Tensor  # [width, shift], likewise
    unit: float  # as a phase step
    profiles: Tensor  # [width·shift, cell], each of sum 1
    tails: Tensor  # the same, but wider
    judged: slice  # the indices on which profiles are compared
    roots: Tensor  # [width, judged index, rank]: L Lᴴ is a width's correlation, before any shift
    turns: Tensor  # [width or 1, judged index, shift]: what undoes each shift


def axes_of(geometry: Geometry, band: Band, dtype: torch.dtype, device: torch.device) -> tuple[Axis, ...]:
    """Along the array, the band and time. They are kept for later frames unless they need a gradient."""
    return (_axes if geometry.live_positions is None else _axes.__wrapped__)(geometry, band, dtype, device)


@lru_cache(32)
@torch.inference_mode(False)
def _axes(geometry: Geometry, band: Band, dtype: torch.dtype, device: torch.device) -> tuple[Axis, ...]:
    with torch.device("cpu"):
        axes = _array(geometry), _delay(geometry, band.width), _time(geometry, band.hop)

    def moved(key: str, x: Tensor) -> Any:
        return x.to(device, x.dtype if key == "atoms" else dtype if x.is_complex() else dtype.to_real())

    return tuple(
        replace(axis, **{k: moved(k, x) for k, x in vars(axis).items() if isinstance(x, Tensor)})
        for axis in axes
    )


def prefix_of(geometry: Geometry) -> float:
    """The cyclic prefix as a phase step between subcarriers."""
    share = geometry.symbol_duration * geometry.subcarrier_spacing - 1
    return 2 * math.pi * min(max(share, PREFIX_RANGE[0]), PREFIX_RANGE[1])


def typical_shift(geometry: Geometry) -> float:
    """As a phase step between symbols."""
    return min(2 * math.pi * TYPICAL_SHIFT * geometry.symbol_duration * geometry.subcarrier_spacing, 0.48)


def _delay(geometry: Geometry, size: int) -> Axis:
    resolution = 2 * math.pi / size
    unit = min(prefix_of(geometry), PREFIX_CELLS * resolution)
    if geometry.symbol_duration * geometry.subcarrier_spacing < 1 + PREFIX_RANGE[0] / 2:
        unit = max(unit, min(2 * math.pi * PREFIX_RANGE[1], UNKNOWN_CELLS * resolution))
    latest = min(max(DELAYS[1], LATE_CELLS * resolution / unit), LATEST)
    cells, pitch = _cells(DELAYS[0], latest, resolution / unit)
    widths = _doubles(DELAY_WIDTHS)[:, None]
    shifts = -(widths + min(resolution / unit, 1) / 6) * _doubles(DELAY_LEADS)
    shifts = _whole_cells(shifts.clamp(DELAYS[0] + pitch, DELAYS[1] / 2), pitch)

    def binned(widths: Tensor, onsets: Tensor) -> Tensor:
        edges = (cells[:, None] + _doubles((-pitch / 2, pitch / 2)) - onsets[..., None, None]).clamp_min(0)
        return -(-edges / widths[..., None, None]).exp().diff()[..., 0]

    count = min(size, math.ceil(2 * math.pi * JUDGED_CELLS / unit))
    shapes = binned(widths, shifts), binned(TAIL_LENGTH * widths, shifts), binned(widths, 0 * widths)[:, 0]
    positions = (size - 1) / 2 - torch.arange(size, dtype=torch.float64)  # the phase falls with delay
    judged = slice((size - count) // 2, (size + count) // 2)
    return _line(positions, torch.ones(1, size), cells, resolution, widths, shifts, unit, shapes, judged)


def _time(geometry: Geometry, hop: tuple[int, ...]) -> Axis:
    """Hops share their spectrum, but not their phases."""
    times = _doubles(geometry.symbol_times) / geometry.symbol_duration
    resolution = 2 * math.pi / (float(times[-1]) + 1)
    unit = min(typical_shift(geometry), SHIFT_CELLS * resolution)
    cells, pitch = _cells(-DOPPLERS, DOPPLERS, resolution / unit)
    widths = _doubles(DOPPLER_WIDTHS)[:, None]
    shifts = _whole_cells(_doubles(DOPPLER_SHIFTS), pitch)[None]

    def binned(middles: Tensor) -> Tensor:
        edges = cells[:, None] + _doubles((-pitch / 2, pitch / 2)) - middles[..., None, None]
        return torch.special.ndtr(edges / widths[..., None, None]).diff()[..., 0]

    shapes = binned(shifts), binned(shifts), binned(0 * widths)[:, 0]
    members = torch.nn.functional.one_hot(torch.tensor(hop)).T
    return _line(times - times.mean(), members, cells, resolution, widths, shifts, unit, shapes, slice(None))


def _line(
    positions: Tensor,
    members: Tensor,
    cells: Tensor,
    resolution: float,
    widths: Tensor,
    shifts: Tensor,
    unit: float,
    shapes: tuple[Tensor, ...],
    judged: slice,
) -> Axis:
    """The groups of `members` [group, index] are independent.

    `shapes` holds the profiles, their tails, and the profiles before any shift.
    """
    waves = (phasor(unit * positions[:, None] * cells)[:, None] * members.T[..., None]).flatten(1)
    waves, cells = waves * len(members) ** 0.5, cells.repeat(len(members))
    profiles, tails, centred = (_normalised(x.tile(len(members))) for x in shapes)
    basis, atoms = _spanned(waves)
    roots = _roots(waves[judged], centred)
    turns = phasor(-unit * shifts[:, None] * positions[judged, None])
    near = _pooling((cells[:, None] - cells) * unit / resolution)
    tables = profiles.flatten(0, 1), tails.flatten(0, 1), judged, roots, turns
    return Axis(positions[:, None], basis, atoms, near, widths, shifts.expand(len(widths), -1), unit, *tables)


def _array(geometry: Geometry) -> Axis:
    """The cells are beams, where the array has any, and single antennas."""
    array = geometry.manifold().centred()
    size, beamed = array.indices.shape[1], bool(array.flat and array.spread.any())
    near, waves = torch.eye(size, dtype=torch.float64), size**0.5 * torch.eye(size, dtype=torch.complex128)
    widths, profiles = _doubles(ARRAY_WIDTHS[-1:])[:, None], _normalised(torch.ones(1, size).double())
    if beamed:
        steps, widths = beam_steps(geometry), _doubles(ARRAY_WIDTHS)[:, None]
        beams = array.beams(steps).transpose(0, 1).flatten(0, 1).T * array.num_groups**0.5
        steps = steps.repeat(array.num_groups, 1)
        spreads = _normalised((-(2**0.5) * steps.norm(dim=1) / widths).exp())
        near = torch.block_diag(_pooling((wrap(steps[:, None] - steps) / array.cell).norm(dim=2)), near)
        waves = torch.cat([beams, waves], 1)
        # Only the widest profile, of independent antennas, has a part in the single ones.
        profiles = _normalised(torch.cat([spreads, profiles * (widths == widths[-1])], 1))
    judged = slice(JUDGED_ANTENNAS)
    roots, basis = _roots(waves[judged], profiles), torch.eye(size, dtype=waves.dtype)
    tables = profiles, profiles, judged, roots, waves.new_ones(1, 1, 1)
    return Axis(array.indices[:2].T * beamed, basis, waves, near, widths, 0 * widths, 1.0, *tables)


def beam_steps(geometry: Geometry) -> Tensor:
    """[beam, 2]: phase steps all round the circle, two to a resolution cell on all but the largest arrays."""
    array = geometry.manifold().centred()
    counts = ((2 * math.pi / array.cell).round().clamp(6, 24) * (array.spread > 0)).long().tolist()
    return torch.cartesian_prod(*(torch.arange(-n, max(n, 1)).double() * math.pi / max(n, 1) for n in counts))


def _cells(low: float, high: float, resolution: float) -> tuple[Tensor, float]:
    """An even grid that holds zero, and its pitch."""
    pitch = min(resolution / OVERSAMPLING, (high - low) / LEAST_CELLS)
    return pitch * torch.arange(math.floor(low / pitch), math.ceil(high / pitch) + 1).double(), pitch


def _whole_cells(shifts: Tensor, pitch: float) -> Tensor:
    """Shifted by a part of a cell, a narrow profile would be judged in one place and put in another."""
    return pitch * (shifts / pitch).round()


def _spanned(waves: Tensor) -> tuple[Tensor, Tensor]:
    """An orthonormal basis of the `waves`, and they in it.

    On positions that are symmetric about zero they are real in a suitable basis, which saves work.
    """
    if not torch.allclose(waves.flip(0), waves.conj()):
        basis = _root(waves, normal=True)
        return basis, basis.mH @ waves
    basis = _root(waves.real + waves.imag, normal=True)
    return (basis * (1 + 1j) + basis.flip(0) * (1 - 1j)) / 2, basis.T @ (waves.real + waves.imag)


def _roots(waves: Tensor, profiles: Tensor) -> Tensor:
    roots = [_root(waves * profile.sqrt()).T for profile in profiles]
    return torch.nn.utils.rnn.pad_sequence(roots, batch_first=True).mT.contiguous()


def _root(matrix: Tensor, normal: bool = False) -> Tensor:
    """Orthogonal columns L with L Lᴴ = `matrix` `matrix`ᴴ, as few as will do; or those of unit length."""
    fixed, tall = matrix.detach(), len(matrix) > matrix.shape[1]
    values, vectors = torch.linalg.eigh(fixed.mH @ fixed if tall else fixed @ fixed.mH)
    kept = values > NEGLIGIBLE**2 * values[-1]
    sizes = values[kept].sqrt()
    # With the right singular vectors held constant, L Lᴴ still has its exact gradient.
    columns = matrix @ (vectors[:, kept] if tall else fixed.mH @ (vectors[:, kept] / sizes))
    return columns / sizes if normal else columns


def _pooling(distance: Tensor) -> Tensor:
    """For a `distance` in resolution cells. Far tails would be denormal numbers, which are slow."""
    return (-(distance / POOLING).square() / 2).exp() * (distance.abs() < 4 * POOLING)


def _normalised(profiles: Tensor) -> Tensor:
    profiles = profiles.clamp_min(1e-12 * profiles.amax(-1, keepdim=True))
    return profiles / profiles.sum(-1, keepdim=True)


def _doubles(values: tuple[float, ...]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)
