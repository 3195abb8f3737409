"""Set out from an Estimate: an earlier one of the same frames, or a prediction of their paths."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_vb.inference.factors.antenna_gain import AntennaGain
from unfolded_vb.inference.factors.dense import update_dense, with_dense_enabled
from unfolded_vb.inference.factors.noise import with_noise
from unfolded_vb.inference.factors.second_order import SecondOrder
from unfolded_vb.inference.factors.spatial_noise import with_spatial_noise
from unfolded_vb.inference.factors.subcarrier_gain import SubcarrierGain
from unfolded_vb.inference.factors.symbol_gain import FreeSymbolGain, SymbolGain, aligned_gain
from unfolded_vb.inference.factors.symbols import symbols_given, update_symbols
from unfolded_vb.inference.model import expectations, von_mises
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Paths, Posterior, on_frames
from unfolded_vb.inference.model.quadratic import Quadratic
from unfolded_vb.inference.model.terms import CURVATURE, NEARNESS, TERMS
from unfolded_vb.inference.search.pilot_fit import settle
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER
from unfolded_vb.ofdm.manifold import direction
from unfolded_vb.ofdm.orientation import angles_of
from unfolded_vb.ofdm.tensors import Batched, abs2, phasor, squared_norm, wrap
from unfolded_vb.sensing.estimate import Estimate

# An estimate is of these frames if it leaves less of the pilots than so many times the error that it claims.
MISFIT = 4.0
# So many of the strongest paths find a frame's offsets.
ALIGNING_PATHS = 4


@dataclass(frozen=True)
class Listed(Batched):
    """The paths of an Estimate, [frame, path]."""

    frequency: Tensor  # [frame, path, 4]
    power: Tensor  # 0 in the empty slots
    terms: Tensor  # [frame, path, term]: the curvature that each `distance` gives

    @classmethod
    def of(cls, x: Estimate, obs: Observation, max_paths: int) -> "Listed":
        delay, doppler = (
            own.nan_to_num() + offset.nan_to_num()[:, None]
            for own, offset in ((x.delay, x.timing_offset), (x.doppler, x.cfo))
        )
        values = (v.double() for v in (delay, doppler, x.azimuth.nan_to_num(), x.elevation.nan_to_num()))
        power = abs2(x.gain.to(torch.complex128)).clamp_min(1e-300).nan_to_num(0)
        geometry, terms = obs.allocation.geometry, power.new_zeros(*power.shape, TERMS)
        delay, doppler, azimuth, elevation = values
        if x.distance is not None and x.distance.isfinite().any():  # a fit is about the array's middle
            nearness = (1 / x.distance.detach().double()).nan_to_num()[..., None]
            source = direction(azimuth, elevation) - nearness * geometry.positions(power.device).mean(0)
            length = source.norm(dim=2, keepdim=True)
            azimuth, elevation = angles_of(source / length).unbind(2)
            terms[..., CURVATURE:] = nearness / length / NEARNESS
        frequency = geometry.frequency(delay, doppler, azimuth, elevation) * obs.spanned[:, None]
        return cls(frequency[:, :max_paths], power[:, :max_paths], terms[:, :max_paths])


def is_of(earlier: Estimate, obs: Observation) -> Tensor:
    """[frame]: whether its channel explains the pilots."""
    if earlier.channel.shape[1:] != obs.grid.shape[1:]:
        return torch.zeros_like(obs.unit, dtype=torch.bool)
    mask = obs.allocation.pilot_mask
    rows, unit = mask.any(1), obs.unit.to(obs.power.dtype)[:, None, None]
    pilots = obs.pilots[:, rows]
    fitted = earlier.channel[:, rows] * (pilots / unit)[..., None]
    claimed = earlier.noise_variance[:, None, None] + earlier.channel_variance[:, rows] * abs2(pilots)
    misfit, received = squared_norm(obs.rows(rows) - fitted)[:, mask[rows]], obs.power[:, mask]
    allowed = MISFIT * obs.num_antennas * (claimed / unit.square())[:, mask[rows]].mean(
        1
    ) + 1e-2 * received.mean(1)
    return misfit.mean(1) < torch.minimum(allowed, received.mean(1))


def resumed(q: Posterior, obs: Observation, earlier: Estimate, max_paths: int) -> Posterior:
    """Fill the empty `q` from an estimate that `is_of` these frames."""
    unit = obs.unit.to(obs.power.dtype)[:, None, None]
    channel = earlier.channel.to(obs.dtype) / unit[..., None]
    noise = ((earlier.noise_variance[:, None, None] + earlier.channel_variance) / unit.square()).to(
        unit.dtype
    )
    noise = noise.clamp_min(torch.finfo(unit.dtype).eps)
    symbols = symbols_given(obs, obs.match(channel) / noise, squared_norm(channel) / noise)
    q = replace(q, symbols=symbols, noise_precision=1 / noise.double().mean((1, 2)))
    q = _with_listed(_with_radio(q, obs, earlier), obs, Listed.of(earlier, obs, max_paths))
    if earlier.dense_share is not None and (dense := earlier.dense_share > 0).any():
        q = expectations.with_response(update_dense(with_dense_enabled(q, obs, dense), obs), obs)
    q = with_noise(q, obs)
    return q if earlier.interference is None else on_frames(earlier.interference, with_spatial_noise, q, obs)


def predicted(q: Posterior, pilots: Observation, listed: Listed) -> Posterior:
    """Give the empty `q` those of the `listed` paths that the `pilots` confirm, at the offsets they show."""
    moved = replace(listed, frequency=listed.frequency + _offsets(q, pilots, listed)[:, None])
    return settle(with_noise(_with_listed(q, pilots, moved), pilots), pilots)


def with_unconfirmed(q: Posterior, obs: Observation, listed: Listed) -> Posterior:
    """Add the `listed` paths that are too weak for the pilots alone, so that the data may confirm them."""
    strongest = listed.frequency[torch.arange(len(obs)), listed.power.argmax(1)]
    frequency = (
        listed.frequency + ((q.paths.strongest - strongest) * strongest.new_tensor([1, 1, 0, 0]))[:, None]
    )
    near = (wrap(frequency[:, :, None] - q.paths.frequency[:, None]).abs() < obs.cell[:, None, None] / 2).all(
        3
    )
    found = (near & q.paths.active[:, None]).any(2)
    power = listed.power * ~found * (found & (listed.power > 0)).any(1, keepdim=True)
    missing = replace(listed, frequency=frequency, power=power)
    chosen = missing.power.any(1)
    return on_frames(
        chosen, lambda q, obs: _with_listed(update_symbols(q, obs), obs, missing[chosen]), q, obs
    )


def _with_listed(q: Posterior, obs: Observation, listed: Listed) -> Posterior:
    """Add the paths, and fit all gains."""
    one = torch.ones_like(listed.power)
    signature = Paths.none(obs).signature.expand(-1, one.shape[1], -1)
    new = Paths.plane(
        0j * one, 0 * one, one, listed.frequency, 0 * listed.frequency, listed.power > 0, signature
    )
    new = replace(new, terms=listed.terms).keep(new.active)
    if (curved := new.terms.flatten(1).any(1)).any():
        q = q.including(
            replace(SecondOrder.absent(obs), enabled=curved | q.factors.enabled(SecondOrder, obs))
        )
    q = expectations.with_paths(q, obs, q.paths.joined(new))
    paths = q.paths
    paths = paths.with_group_gains(Quadratic.about(q, obs).group_gains(paths, 0 * paths.frequency), obs)
    snr = abs2(paths.gain) * (q.noise_precision * expectations.known_energy(q, obs))[:, None]
    born = Paths.born(paths.gain, paths.frequency, paths.signature, snr, paths.active, obs)
    return expectations.with_paths(q, obs, replace(born, terms=paths.terms).compacted())


def _with_radio(q: Posterior, obs: Observation, x: Estimate) -> Posterior:
    gains = {AntennaGain: x.antenna_gain, SubcarrierGain: x.subcarrier_gain, SymbolGain: x.symbol_gain}
    if x.symbol_timing_offset is not None and x.symbol_phase is not None:
        step = (
            x.symbol_timing_offset - x.timing_offset[:, None]
        ).nan_to_num() * obs.allocation.geometry.phase_per_unit[DELAY]
        phase = x.symbol_phase.nan_to_num() + step * obs.axes.origin[DELAY]
        q, gains[SymbolGain] = q.including(aligned_gain(FreeSymbolGain, step, phase, obs)), None
    for kind, gain in gains.items():
        if gain is not None and (enabled := (gain != 1).any(1)).any():
            flat, gain = kind.absent(obs).profile, gain.to(torch.complex128)
            phase = wrap(gain.angle().diff(prepend=0 * gain.real[:, :1])).cumsum(1)
            mean = torch.stack(
                [gain.abs().log(), gain.angle() if kind is AntennaGain else phase, 0 * phase], 1
            )
            q = q.including(kind.of(enabled, replace(flat, mean=mean[:, : flat.mean.shape[1]]), obs))
    return q


def _offsets(q: Posterior, pilots: Observation, listed: Listed) -> Tensor:
    """[frame, 4]: the shift in delay and Doppler under which the strongest paths hear the most."""
    power, best = listed.power.topk(min(ALIGNING_PATHS, listed.power.shape[1]))
    frequency, axes = listed.frequency.take_along_dim(best[..., None], 1), pilots.axes
    g, u, b = (x.to(pilots.dtype) for x in axes.steering(frequency))
    beams = (
        b[:, :, None]
        * axes.array.members.to(b.dtype)
        * (power / power[:, :1].clamp_min(1e-300)).sqrt().to(b.dtype)[..., None, None]
    )
    heard = pilots.beamform(beams.flatten(1, 2)).unflatten(1, beams.shape[1:3])
    heard = (heard * (g[..., None] * u[:, :, None] * q.sent[:, None]).conj()[:, :, None]).flatten(1, 2)
    lattice = pilots.allocation.lattice
    theta = _loudest(heard.mT.flatten(1, 2), axes.subcarrier, lattice.subcarrier_stride)
    per_symbol = (phasor(-theta[:, None] * axes.subcarrier).to(heard.dtype)[:, None, None] @ heard)[:, :, 0]
    shift = torch.stack([theta, _loudest(per_symbol, axes.time, lattice.symbol_stride)], 1)
    # Of the shifts that the pilots cannot tell apart, the one that leaves the strongest path nearest zero.
    periods = shift.new_tensor([2 * math.pi / lattice.subcarrier_stride, 2 * math.pi / lattice.symbol_stride])
    total = shift + frequency[:, 0, : DOPPLER + 1]
    return torch.nn.functional.pad(shift - periods * (total / periods).round(), (0, 2)) * pilots.spanned


def _loudest(series: Tensor, index: Tensor, stride: int) -> Tensor:
    """The phase step [frame] with the most power in all `series` [frame, any, index] together."""
    grid, values = von_mises.spectrum(series, index, stride)
    return grid[abs2(values).sum(1).argmax(1)]
