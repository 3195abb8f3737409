"""Errors of an estimate against the truth, frame by frame."""

from collections.abc import Mapping, Sequence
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
from unfolded_vb.ofdm.manifold import direction
from unfolded_vb.ofdm.tensors import Batched, abs2, squared_norm, wrap
from unfolded_vb.sensing.estimate import Estimate
from unfolded_vb.sensing.localisation import in_plane, locate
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
PER_STREAM = "_stream"
_PATH_FIELDS = ("gain", "azimuth", "elevation", "delay", "doppler")
_OFFSET_FIELDS = ("timing_offset", "cfo")
_GRID_FIELDS = ("channel", "symbols", "llr")


@dataclass(frozen=True)
class Tally(Batched):
    """A metric's sum in each frame [frame], and the number of terms in it. Its mean is Σ total / Σ count."""

    total: Tensor
    count: Tensor
    abstained: Tensor  # terms that the truth has, and for which the estimate is NaN

    @classmethod
    def of(cls, terms: Tensor, due: Tensor | None = None) -> "Tally":
        """The tally of `terms` [frame, ...]. NaN does not count; where a term is `due`, it abstains."""
        terms = terms.reshape(len(terms), -1).double()
        left_out = terms.isnan() & (False if due is None else due.reshape(terms.shape))
        return cls(terms.nansum(1), (~terms.isnan()).sum(1), left_out.sum(1))

    @classmethod
    def events(cls, happened: Tensor, among: Tensor) -> "Tally":
        count = among.expand_as(happened).flatten(1).sum(1)
        return cls((happened & among).flatten(1).sum(1).double(), count, torch.zeros_like(count))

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
    Frames with several streams get each metric for all together, and for each as in `ser_stream0`.

    Raises:
        InputError: a field has the wrong shape, or the channel, symbols or LLRs are not finite.
    """
    fields = checked_fields(estimate, truth, frames)
    return over_streams(
        [_score(*one_stream(fields, truth, frames, s)) for s in range(frames.num_streams or 1)]
    )


def one_stream(
    fields: Mapping[str, Tensor], truth: Truth, frames: Frames, index: int
) -> tuple[dict[str, Tensor], Truth, Frames]:
    """That stream's part of all three, without a stream axis."""
    own = {key: x[:, index] if frames.num_streams else x for key, x in fields.items()}
    return own, truth.stream(index), frames.stream(index)


def over_streams(streams: Sequence[dict[str, Tally]]) -> dict[str, Tally]:
    """The tallies of all `streams` together and, if they are several, of each."""
    tallies = {}
    for name in dict.fromkeys(name for own in streams for name in own):
        first, *rest = (own[name] for own in streams if name in own)
        tallies[name] = first.map(lambda *values: torch.stack(values).sum(0), *rest)
    for index, own in enumerate(streams if len(streams) > 1 else ()):
        tallies |= {f"{name}{PER_STREAM}{index}": tally for name, tally in own.items()}
    return tallies


def _score(fields: Mapping[str, Tensor], truth: Truth, frames: Frames) -> dict[str, Tally]:
    data, constellation = frames.data_mask, frames.constellation
    tallies = {}
    if "symbols" in fields and constellation is not None:
        # A symbol is right if it is nearer the true one than half the least distance between points.
        radius = torch.pdist(torch.view_as_real(constellation.points)).min() / 2
        tallies["ser"] = Tally.events(abs2(fields["symbols"] - truth.symbols) >= radius**2, data)
    if "llr" in fields and constellation is not None:
        wrong = (fields["llr"] > 0) != truth.bits.bool()
        tallies["ber"] = Tally.events(wrong[..., : constellation.bits_per_symbol], data[..., None])
    if "channel" in fields:
        # An error may overflow, and then counts as infinite. Only a channel of zeros has no relative error.
        nmse = channel_nmse(fields["channel"], truth.channel, frames.used).nan_to_num(torch.inf, torch.inf)
        heard = ((truth.channel != 0).any(3) & frames.used).flatten(1).any(1)
        tallies["channel_nmse"] = Tally.of(torch.where(heard, nmse, torch.nan))
    for name in _OFFSET_FIELDS:
        if name in fields and getattr(frames, f"known_{name}") is None:
            true = getattr(truth, name)
            tallies[f"{name}_mse"] = Tally.of((fields[name] - true).square(), true.isfinite())
    if "gain" in fields:
        tallies |= _path_tallies(fields, truth, frames)
    return tallies


def path_fields(fields: Mapping[str, Tensor], truth: Truth) -> dict[str, Tensor]:
    """The `fields`, with NaN for those that matching reads and they lack."""
    absent = dict.fromkeys(_OFFSET_FIELDS, torch.full_like(truth.cfo, torch.nan))
    absent |= {name: torch.full_like(fields["gain"].real, torch.nan) for name in _PATH_FIELDS}
    return {**absent, **fields}


def aligned_paths(fields: Mapping[str, Tensor], truth: Truth, frames: Frames) -> dict[str, Tensor]:
    """The estimated paths in the order of the true ones, [frame, true path, ...], with NaN at a miss.

    The `uncompensated_` entries are what a receiver reports that takes the offsets for delay and Doppler.
    """
    table = SimpleNamespace(**path_fields(fields, truth))
    index = match_paths(table, truth, frames.geometry)
    paths = {name: matched(getattr(table, name), index) for name in _PATH_FIELDS}
    wavelength = frames.geometry.wavelength
    paths["velocity"] = paths["doppler"] * wavelength
    paths["uncompensated_velocity"] = (paths["doppler"] + table.cfo[:, None]) * wavelength
    if frames.ue_position is not None:
        azimuth, elevation = in_plane(paths["azimuth"], paths["elevation"])
        ends = frames.ue_position, frames.bs_position, frames.bs_orientation
        own = fields.get("position")
        paths["position"] = (
            locate(azimuth, elevation, paths["delay"], *ends) if own is None else matched(own, index)
        )
        paths["uncompensated_position"] = locate(
            azimuth, elevation, paths["delay"] + table.timing_offset[:, None], *ends
        )
    return paths


def _visible_angles(truth: Truth, geometry: Geometry) -> tuple[Tensor, Tensor]:
    """The true azimuth and elevation as the array reports them.

    A flat array takes every direction to lie on its front, and a line sees only the angle from broadside.
    """
    array = geometry.manifold(truth.gain.device)
    if not array.flat:
        return truth.azimuth, truth.elevation
    towards = direction(truth.azimuth.nan_to_num(), truth.elevation.nan_to_num())
    cosines = towards @ array.basis[:2].T * (array.indices.std(1, correction=0) > 0)
    ahead = (1 - cosines.square().sum(-1, keepdim=True)).clamp_min(0).sqrt()
    x, y, z = (torch.cat([cosines, ahead], -1) @ array.basis).unbind(-1)
    return y.atan2(x) + 0 * truth.azimuth, z.clamp(-1, 1).asin() + 0 * truth.elevation


def _visible_positions(truth: Truth, frames: Frames, azimuth: Tensor, elevation: Tensor) -> Tensor:
    """The true positions; for a linear array, those in its plane that have the same angle and delay."""
    spread = frames.geometry.manifold().spread
    if frames.ue_position is None or (spread > 0).sum() != 1:
        return truth.position
    ends = frames.ue_position, frames.bs_position, frames.bs_orientation
    return locate(azimuth, elevation, truth.delay, *ends)


def _path_tallies(fields: Mapping[str, Tensor], truth: Truth, frames: Frames) -> dict[str, Tally]:
    paths = aligned_paths(fields, truth, frames)
    found, (azimuth, elevation) = paths["gain"].isfinite(), _visible_angles(truth, frames.geometry)
    # The direct path's delay and position are given by the convention, and would only dilute the mean.
    scattered = torch.where(truth.delay == 0, torch.nan, 1.0)
    true = {
        "gain": truth.gain,
        "azimuth": azimuth,
        "elevation": elevation,
        "delay": truth.delay * scattered,
        "velocity": truth.velocity,
        "position": _visible_positions(truth, frames, azimuth, elevation) * scattered[..., None],
    }
    tallies = {}
    for name, estimated in paths.items():
        if (value := true.get(name.removeprefix("uncompensated_"))) is not None:
            size = 3 if name.endswith("position") else 1
            error = wrap(estimated - value) if name == "azimuth" else estimated - value
            squared = error.abs().square().view(*found.shape, size).sum(2)
            tallies[f"{name}_mse"] = Tally.of(
                squared, found & value.isfinite().view(*found.shape, size).all(2)
            )
    tallies["missed_paths"] = Tally.of(truth.gain.isfinite().sum(1) - found.sum(1))
    tallies["false_paths"] = Tally.of(fields["gain"].isfinite().sum(1) - found.sum(1))
    if "position" in paths:
        unlocated = found & (truth.delay != 0) & paths["position"].isnan().any(-1)
        tallies["unlocated_paths"] = Tally.of(unlocated.sum(1))
    return tallies


def checked_fields(
    estimate: Estimate | Mapping[str, Any], truth: Truth, frames: Frames, more: Sequence[str] = ()
) -> dict[str, Tensor]:
    """The fields of an estimator's result that the metrics read, and `more` of its paths, in their shapes."""
    given = estimate.as_dict() if isinstance(estimate, Estimate) else estimate
    if isinstance(estimate, Estimate) and not estimate.gain.shape[-1]:
        # No paths were asked for, so none is missed, and there are no offsets to abstain from.
        given = {key: given[key] for key in _GRID_FIELDS}
    needed = (*_GRID_FIELDS, *_OFFSET_FIELDS, "gain")
    if not isinstance(given, Mapping) or not any(name in given for name in needed):
        raise InputError(
            f"expected an Estimate, or a dict with one or more of {', '.join(needed)}; "
            f"got {list(given) if isinstance(given, Mapping) else type(given).__name__}"
        )
    names = (*_GRID_FIELDS, *_OFFSET_FIELDS, *_PATH_FIELDS, "position", *(more if "gain" in given else ()))
    fields = {key: as_tensor(key, given[key]).detach().to(frames.y.device) for key in names if key in given}
    if "gain" not in fields and any(name in fields for name in (*_PATH_FIELDS, "position")):
        raise InputError("gain: missing, but other path fields are given. It marks which paths exist")
    if "gain" in fields and "delay" not in fields:
        raise InputError("delay: missing, but gain is given. Paths cannot be matched by their gains alone")
    paths = (*truth.cfo.shape, *fields["gain"].shape[-1:]) if "gain" in fields else ()
    shapes = {"channel": truth.channel.shape, "symbols": frames.pilots.shape, "llr": truth.bits.shape}
    shapes |= dict.fromkeys(_OFFSET_FIELDS, truth.cfo.shape)
    for name, value in fields.items():
        expected = shapes.get(name, (*paths, 3) if name == "position" else paths)
        if value.shape != expected:
            raise InputError(f"{name}: expected shape {list(expected)}, got {list(value.shape)}")
        if name in _GRID_FIELDS and not value.sum().isfinite() and not value.isfinite().all():
            raise InputError(f"{name}: expected finite values, got NaN or Inf")
        if value.is_complex() and name not in ("channel", "symbols", "gain"):
            raise InputError(f"{name}: expected real values, got complex ones")
    return {name: x if name in _GRID_FIELDS or x.is_complex() else x.double() for name, x in fields.items()}
