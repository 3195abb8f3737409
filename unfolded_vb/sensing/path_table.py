"""From fitted paths to the offsets, and to each path's angles, delay, Doppler shift and position."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER, HORIZONTAL, SPEED_OF_LIGHT, Geometry
from unfolded_vb.ofdm.manifold import Manifold
from unfolded_vb.ofdm.tensors import abs2, root
from unfolded_vb.sensing.angles import Angles, angle_aliased, gain_at_origin
from unfolded_vb.sensing.estimate import PATH_KEYS
from unfolded_vb.sensing.localisation import in_plane, locate, position_covariance
from unfolded_vb.sensing.motion import static_doppler
from unfolded_vb.sensing.offsets import SIGNIFICANT, Split, nearest_aliases, static_cluster
from unfolded_vb.sensing.paths import FittedPaths
from unfolded_vb.sensing.timing import direct_path

# Paths come from different bearings if their ω differs by this much: about 7° at half-wavelength spacing.
BEARING = 0.4
# An array whose far field starts beyond so many metres gives positions without a `ue_position`.
LEAST_FAR_FIELD = 4.0

Table = dict[str, Tensor]


def no_paths(frames: Frames) -> Table:
    """The fields of `path_table` with an empty path axis."""
    unknown = frames.bs_position.new_full((len(frames),), torch.nan)
    none, no = unknown.new_zeros(len(frames), 0), unknown == 0
    table = dict.fromkeys(PATH_KEYS, none) | {
        "gain": none + 0j,
        "moving": none.bool(),
        "num_paths": no.long(),
        "position": none.view(len(frames), 0, 3),
        "position_covariance": none.view(len(frames), 0, 3, 3),
    }
    if not _has_positions(frames):
        del table["position"], table["position_covariance"]
    offsets = dict.fromkeys(("timing_offset", "timing_offset_std", "cfo", "cfo_std"), unknown)
    return table | offsets | dict.fromkeys(("timing_doubtful", "cfo_doubtful", "angle_aliased"), no)


def path_table(
    frames: Frames, paths: FittedPaths, fitted_to: Tensor, geometry: Geometry | None = None
) -> Table:
    """The offsets and the per-path fields of an Estimate, in its order and padded with NaN."""
    geometry = geometry or frames.geometry
    array, per_second = geometry.manifold(paths.gain.device), geometry.phase_per_unit[DELAY]
    shown = (paths.variance > 0).any(1)  # [frame, axis]
    rows = fitted_to.any(2).any(0).nonzero()[:, 0]
    resolution = 2 * math.pi / (int(rows[-1] - rows[0]) + 1 if len(rows) else 1)
    paths = nearest_aliases(paths, frames, fitted_to, resolution)
    is_direct, timing_doubtful = direct_path(frames, paths, array, resolution)
    if frames.known_timing_offset is None:
        timing = Split.about_mean(paths, DELAY, is_direct.double(), per_second)
    else:
        timing = Split.about_known(paths, DELAY, frames.known_timing_offset, per_second)
    angles, (distance, distance_covariance) = Angles.of(paths, array, shown), _distances(paths)
    columns = {
        "gain": gain_at_origin(paths, geometry, array),
        **angles.columns(),
        "delay": timing.relative,
        "delay_std": timing.relative_std,
        "distance": distance,
        "distance_std": root(distance_covariance[..., 2]).where(distance.isfinite(), torch.nan),
    }
    trend = torch.zeros_like(timing.relative) if paths.trend is None else paths.trend[..., DELAY]
    columns["delay_rate"] = (timing.contrast @ trend[..., None])[
        ..., 0
    ] / per_second / geometry.symbol_duration + 0.0
    if paths.evidence is not None:
        columns["path_evidence"] = paths.evidence
    rank = torch.where(is_direct, torch.inf, torch.where(paths.active, abs2(paths.gain), -1.0))
    frequency, motion, cfo_doubtful = _doppler(frames, paths, columns, is_direct, rank, array, resolution)
    columns |= motion
    if _has_positions(frames):
        columns |= _positions(frames, paths, angles, timing, is_direct, timing_doubtful)

    count = paths.active.sum(1)
    order = rank.argsort(dim=1, descending=True, stable=True)[:, : max(int(count.max()), 1)]
    listed = torch.arange(len(order), device=order.device)[:, None], order
    table = {}
    for key, x in columns.items():
        active = paths.active.view(*paths.active.shape, *[1] * (x.ndim - 2))
        table[key] = torch.where(active, x, False if key == "moving" else torch.nan)[listed]
    return table | {
        "num_paths": count,
        "angle_aliased": angle_aliased(paths, geometry),
        "timing_offset": timing.common,
        "timing_offset_std": timing.common_std,
        "cfo": frequency.common,
        "cfo_std": frequency.common_std,
        "timing_doubtful": timing_doubtful & shown[:, DELAY],
        "cfo_doubtful": cfo_doubtful & shown[:, DOPPLER],
    }


def _doppler(
    frames: Frames,
    paths: FittedPaths,
    columns: Table,
    is_direct: Tensor,
    rank: Tensor,
    array: Manifold,
    resolution: float,
) -> tuple[Split, Table, Tensor]:
    """The CFO, the columns on the paths' motion, and whether the CFO is doubtful."""
    per_hertz = frames.geometry.phase_per_unit[DOPPLER]
    static, doubt = torch.zeros_like(rank), torch.zeros_like(rank)
    if frames.ue_velocity is not None:
        shown = paths.variance[..., DOPPLER] > 0
        static, doubt = (x * shown * paths.active for x in static_doppler(frames, columns, is_direct))
    still = paths.less_doppler(static * per_hertz, doubt * per_hertz**2)
    if frames.known_cfo is None:
        bearing = (
            BEARING * (1 if array.shape else float(array.per_cosine[0]) / math.pi) * bool(array.spread[0] > 0)
        )
        cluster, doubtful = static_cluster(still, rank.argmax(1), bearing, resolution)
        frequency = Split.about_mean(still, DOPPLER, cluster, per_hertz)
    else:
        frequency = Split.about_known(still, DOPPLER, frames.known_cfo, per_hertz)
        cluster, doubtful = frequency.weights, torch.zeros_like(is_direct[:, 0])
    # A path that is most of the static reference cannot move against it: its distance tests only the others.
    moving = (cluster <= 0.5) & (frequency.relative.abs() > SIGNIFICANT * frequency.relative_std)
    doppler = frequency.relative + static
    # A path's own static shift cancels in `doppler`, except for its part in the CFO.
    variance = frequency.relative_std.nan_to_num().square() - doubt * (1 - 2 * cluster)
    trend = torch.zeros_like(doppler)
    if paths.doppler_change is not None and paths.trend is not None:
        frequency, change, more = _at_first_symbol(frequency, paths.doppler_change, per_hertz)
        changes = moving | (change.square() > SIGNIFICANT**2 * more)
        doppler, variance = doppler + change * changes, variance + more * changes
        trend = (frequency.contrast @ paths.trend[..., DOPPLER, None])[..., 0] * changes
    std = root(variance).where(frequency.relative_std.isfinite(), torch.nan)
    motion = {
        "doppler": doppler,
        "doppler_std": std,
        "velocity": doppler * frames.geometry.wavelength,
        "acceleration": trend / per_hertz * frames.geometry.wavelength / frames.geometry.symbol_duration,
        "moving": moving,
    }
    return frequency, motion, doubtful


def _at_first_symbol(frequency: Split, change: Tensor, per_hertz: float) -> tuple[Split, Tensor, Tensor]:
    """The static paths' change is the oscillator's. Also each path's own change, and its variance."""
    change, variance = change[..., 0] / per_hertz, change[..., 1] / per_hertz**2
    common = (frequency.weights * change).sum(1)
    doubt = (frequency.weights.square() * variance * (change != 0)).sum(1)
    std = root(frequency.common_std.nan_to_num().square() + doubt).where(
        frequency.common.isfinite(), torch.nan
    )
    moved = replace(frequency, common=frequency.common + common, common_std=std)
    return moved, change - common[:, None], variance + doubt[:, None]


def _has_positions(frames: Frames) -> bool:
    """The same for all frames of a file, whatever their paths."""
    return frames.ue_position is not None or frames.geometry.far_field > LEAST_FAR_FIELD


def _distances(paths: FittedPaths) -> tuple[Tensor, Tensor]:
    if paths.distance is None or paths.distance_covariance is None:
        blank = torch.zeros_like(paths.frequency[..., 1:])
        return blank[..., 0] + torch.nan, blank
    return paths.distance, paths.distance_covariance


def _positions(
    frames: Frames, paths: FittedPaths, angles: Angles, timing: Split, is_direct: Tensor, doubtful: Tensor
) -> Table:
    """By the delay, unless it gives none or is `doubtful` and the path has a distance.

    The direct path's position is the transmitter's, which is taken to be exact.
    """
    site, table = (frames.bs_position, frames.bs_orientation), {}
    if (ue := frames.ue_position) is not None:
        covariance = paths.covariance[:, :, DELAY, :, HORIZONTAL:] / frames.geometry.phase_per_unit[DELAY]
        with_steps = torch.einsum("blj,bjls->bls", timing.contrast, covariance)
        errors = with_steps, timing.relative_std.square()
        position, error = _located(angles, timing.relative, *errors, ue, *site)
        table["position"] = torch.where(is_direct[..., None], ue[:, None], position)
        table["position_covariance"] = error.where(~is_direct[..., None, None], 0.0)
        if paths.distance is None:
            return table
    # A distance places a path as the delay of a radar's echo would.
    (distance, covariance), per_metre = _distances(paths), 2 / SPEED_OF_LIGHT
    errors = covariance[..., :2] * per_metre, covariance[..., 2] * per_metre**2
    position, error = _located(angles, distance * per_metre, *errors, frames.bs_position, *site)
    if table:
        kept = (distance.isnan() | (table["position"].isfinite().all(2) & ~doubtful[:, None]))[..., None]
        position = torch.where(kept, table["position"], position)
        error = torch.where(kept[..., None], table["position_covariance"], error)
    return {"position": position, "position_covariance": error}


def _located(
    angles: Angles,
    delay: Tensor,
    with_steps: Tensor,
    variance: Tensor,
    ue: Tensor,
    bs: Tensor,
    orientation: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """Positions and their covariance. `with_steps` is the `delay`'s covariance with ω and ψ."""
    cross = angles.chain @ with_steps[..., None]
    of_delay = torch.cat([cross.mT, variance[..., None, None]], -1)
    covariance = torch.cat([torch.cat([angles.covariance, cross], -1), of_delay], -2)
    values = torch.cat([angles.values, delay[..., None]], -1)
    position = locate(*in_plane(*angles.values.unbind(-1)), delay, ue, bs, orientation)
    return position, position_covariance(values, covariance, ue, bs, orientation)
