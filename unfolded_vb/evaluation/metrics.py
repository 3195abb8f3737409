"""Errors of an estimate against the truth, frame by frame."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.evaluation.matching import match_paths, matched
from unfolded_vb.ofdm.checks import as_tensor
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.geometry import Geometry
from unfolded_vb.ofdm.tensors import abs2, squared_norm
from unfolded_vb.sensing.estimate import Estimate
from unfolded_vb.sensing.localisation import locate
from unfolded_vb.simulation.truth import Truth

UNITS = {
    "ser": "1",
    "ber": "1",
    "channel_nmse": "1",
    "gain_mse": "1",
    "azimuth_mse": "rad^2",
    "elevation_mse": "rad^2",
    "delay_mse": "s^2",
    "timing_offset_mse": "s^2",
    "velocity_mse": "(m/s)^2",
    "cfo_mse": "Hz^2",
    "position_mse": "m^2",
    "uncompensated_velocity_mse": "(m/s)^2",
    "uncompensated_position_mse": "m^2",
    "missed_paths": "1/frame",
    "false_paths": "1/frame",
    "unlocated_paths": "1/frame",
    "cpu_time": "s/frame",
}
_PATH_FIELDS = ("gain", "azimuth", "elevation", "delay", "doppler")
_OFFSET_FIELDS = ("timing_offset", "cfo")
_GRID_FIELDS = ("channel", "symbols", "llr")


@dataclass(frozen=True)
class Tally:
    """A metric's sum in each frame [frame], and the number of terms in it. Its mean is Σ total / Σ count."""

    total: Tensor
    count: Tensor

    @classmethod
    def of(cls, terms: Tensor) -> "Tally":
        """The tally of `terms` [frame, ...], in which NaN marks what does not count."""
        terms = terms.reshape(len(terms), -1).double()
        return cls(terms.nansum(1), (~terms.isnan()).sum(1))

    @property
    def mean(self) -> float:
        return float(self.total.sum() / self.count.sum())


def channel_nmse(estimate: Tensor, truth: Tensor, used: Tensor | None = None) -> Tensor:
    """‖ĥ − h‖² / ‖h‖² [frame], over the `used` [frame, subcarrier, symbol] elements; by default over all."""
    peak = torch.view_as_real(truth.resolve_conj()).abs().amax((1, 2, 3, 4))
    scale = torch.where(peak > 0, 1 / peak, 1.0).view(-1, 1, 1, 1)  # squares of 1e-24 would underflow
    error, energy = squared_norm((estimate - truth) * scale).double(), squared_norm(truth * scale).double()
    if used is not None:
        error, energy = torch.where(used, error, 0), torch.where(used, energy, 0)
    return error.sum((1, 2)) / energy.sum((1, 2))


def score(estimate: Estimate | Mapping[str, Any], truth: Truth, frames: Frames) -> dict[str, Tally]:
    """Every metric of `UNITS` that the estimate's fields allow, but for the time.

    `estimate` may be a mapping that holds only some fields of an Estimate, as tensors or arrays.

    Raises:
        InputError: a field has the wrong shape, or the channel, symbols or LLRs are not finite.
    """
    fields = checked_fields(estimate, truth, frames)
    data = frames.data_mask
    tallies = {}
    if "symbols" in fields and frames.constellation is not None:
        points = frames.constellation.points
        # A symbol is right if it is nearer the true one than half the least distance between points.
        radius = torch.pdist(torch.view_as_real(points)).min() / 2
        wrong = abs2(fields["symbols"] - truth.symbols) >= radius**2
        tallies["ser"] = Tally((wrong & data).sum((1, 2)).double(), data.sum((1, 2)))
    if "llr" in fields:
        wrong = ((fields["llr"] > 0) != truth.bits.bool()) & data[..., None]
        tallies["ber"] = Tally(wrong.sum((1, 2, 3)).double(), data.sum((1, 2)) * wrong.shape[-1])
    if "channel" in fields:
        nmse = channel_nmse(fields["channel"], truth.channel, frames.used)
        tallies["channel_nmse"] = Tally.of(torch.where(nmse.isfinite(), nmse, torch.nan))
    for name in _OFFSET_FIELDS:
        if name in fields:
            tallies[f"{name}_mse"] = Tally.of((fields[name] - getattr(truth, name)).square())
    if "gain" in fields:
        tallies |= _path_tallies(fields, truth, frames)
    return tallies


def aligned_paths(fields: Mapping[str, Tensor], truth: Truth, frames: Frames) -> dict[str, Tensor]:
    """The estimated paths in the order of the true ones, [frame, true path, ...], with NaN at a miss.

    The `uncompensated_` entries are what a receiver reports that takes the offsets for delay and Doppler.
    """
    absent = dict.fromkeys(_OFFSET_FIELDS, torch.full_like(truth.cfo, torch.nan))
    absent |= {name: torch.full_like(fields["gain"].real, torch.nan) for name in _PATH_FIELDS}
    table = SimpleNamespace(**{**absent, **fields})
    index = match_paths(table, truth, frames.geometry)
    paths = {name: matched(getattr(table, name), index) for name in _PATH_FIELDS}
    wavelength = frames.geometry.wavelength
    paths["velocity"] = paths["doppler"] * wavelength
    paths["uncompensated_velocity"] = (paths["doppler"] + table.cfo[:, None]) * wavelength
    if frames.ue_position is not None:
        angles, ends = (paths["azimuth"], paths["elevation"]), (frames.ue_position, frames.bs_position)
        own = fields.get("position")
        paths["position"] = locate(*angles, paths["delay"], *ends) if own is None else matched(own, index)
        paths["uncompensated_position"] = locate(
            *angles, paths["delay"] + table.timing_offset[:, None], *ends
        )
    return paths


def _visible_azimuth(truth: Truth, geometry: Geometry) -> Tensor:
    """The true azimuth as the array reports it: a horizontal line sees only the angle from broadside."""
    if geometry.panel[1] > 1:
        return truth.azimuth
    return (truth.azimuth.sin() * truth.elevation.nan_to_num().cos()).asin()


def _path_tallies(fields: Mapping[str, Tensor], truth: Truth, frames: Frames) -> dict[str, Tally]:
    paths = aligned_paths(fields, truth, frames)
    found = paths["gain"].isfinite()
    # The direct path's delay and position are given by the convention, and would only dilute the mean.
    scattered = torch.where(truth.delay == 0, torch.nan, 1.0)
    terms = {
        "gain_mse": abs2(paths["gain"] - truth.gain),
        "azimuth_mse": (paths["azimuth"] - _visible_azimuth(truth, frames.geometry)).square(),
        "elevation_mse": (paths["elevation"] - truth.elevation).square(),
        "delay_mse": (paths["delay"] - truth.delay).square() * scattered,
        "missed_paths": truth.gain.isfinite().sum(1) - found.sum(1),
        "false_paths": fields["gain"].isfinite().sum(1) - found.sum(1),
    }
    for prefix in ("", "uncompensated_"):
        terms[f"{prefix}velocity_mse"] = (paths[f"{prefix}velocity"] - truth.velocity).square()
        if "position" in paths:
            error = (paths[f"{prefix}position"] - truth.position).square().sum(-1)
            terms[f"{prefix}position_mse"] = error * scattered
    if "position" in paths:
        terms["unlocated_paths"] = (found & (truth.delay != 0) & paths["position"].isnan().any(-1)).sum(1)
    return {name: Tally.of(value) for name, value in terms.items()}


def checked_fields(estimate: Estimate | Mapping[str, Any], truth: Truth, frames: Frames) -> dict[str, Tensor]:
    """The fields of an estimator's result that the metrics read, as tensors of the right shapes."""
    given = estimate.as_dict() if isinstance(estimate, Estimate) else estimate
    needed = (*_GRID_FIELDS, *_OFFSET_FIELDS, "gain")
    if not isinstance(given, Mapping) or not any(name in given for name in needed):
        raise InputError(
            f"expected an Estimate, or a dict with one or more of {', '.join(needed)}; "
            f"got {list(given) if isinstance(given, Mapping) else type(given).__name__}"
        )
    names = (*_GRID_FIELDS, *_OFFSET_FIELDS, *_PATH_FIELDS, "position")
    fields = {key: as_tensor(key, given[key]).detach().to(frames.y.device) for key in names if key in given}
    if "gain" not in fields and any(name in fields for name in (*_PATH_FIELDS, "position")):
        raise InputError("gain: missing, but other path fields are given. It marks which paths exist")
    if "gain" in fields and "delay" not in fields:
        raise InputError("delay: missing, but gain is given. Paths cannot be matched by their gains alone")
    paths = (len(frames), *fields["gain"].shape[-1:]) if "gain" in fields else ()
    shapes = {"channel": frames.y.shape, "symbols": frames.pilots.shape, "llr": truth.bits.shape}
    shapes |= dict.fromkeys(_OFFSET_FIELDS, frames.y.shape[:1])
    for name, value in fields.items():
        expected = shapes.get(name, (*paths, 3) if name == "position" else paths)
        if value.shape != expected:
            raise InputError(f"{name}: expected shape {list(expected)}, got {list(value.shape)}")
        if name in _GRID_FIELDS and not value.sum().isfinite() and not value.isfinite().all():
            raise InputError(f"{name}: expected finite values, got NaN or Inf")
        if value.is_complex() and name not in ("channel", "symbols", "gain"):
            raise InputError(f"{name}: expected real values, got complex ones")
    return {name: x if name in _GRID_FIELDS or x.is_complex() else x.double() for name, x in fields.items()}
