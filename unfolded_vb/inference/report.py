"""From the posterior to an Estimate in the caller's units."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vb.inference.factors.dense import clutter
from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.information import Information
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER
from unfolded_vb.ofdm.tensors import phasor, squared_norm, wrap
from unfolded_vb.sensing.estimate import Estimate
from unfolded_vb.sensing.paths import FittedPaths
from unfolded_vb.sensing.readout import Combined, read_out


def report(q: Posterior, obs: Observation, frames: Frames, num_layers: Tensor) -> Estimate:
    """Read out `q`. `frames` may hold data that `obs` left out, which is then detected here."""
    heard = obs.power.detach().any(2).any(1)
    channel = expectations.channel(q, obs, unit=obs.unit)
    noise_variance = obs.unit.square() / q.noise_precision * heard
    # With no path found, all that is known is that the channel is no stronger than what was received.
    variance = torch.where(q.paths.active.any(1), _channel_variance(q, obs), 1.0)
    variance = variance * obs.unit.square() * heard
    if obs.allocation.constellation is frames.constellation:
        matched = combined(q, obs)
    else:
        live = obs.antennas.to(obs.power.dtype)[:, None, None]
        matched = Combined.of(frames.y * live, channel * live, noise_variance + variance)
    paths = fitted_paths(q, obs)
    estimate = read_out(
        frames,
        paths,
        channel,
        noise_variance,
        fitted_to=obs.allocation.used.expand_as(obs.power),
        channel_variance=variance[:, None, None].expand_as(obs.power),
        combined=matched,
    )
    estimate = replace(estimate, num_layers=num_layers, dense_share=_dense_share(q, obs))
    return _with_symbol_offsets(estimate, q, obs, paths) if q.offsets.per_symbol else estimate


def _channel_variance(q: Posterior, obs: Observation) -> Tensor:
    """[frame]. Uncertain symbols can mimic a change along the channel, so those parameters count for more.

    They are a common gain, delay and Doppler shift, or one in M of all parameters if that is more.
    """
    information = Information.of(q)
    common, total = 1 + obs.spanned[:, [DELAY, DOPPLER]].sum(1) / 2, expectations.freedom(q, obs)
    along = torch.maximum(common, total / obs.num_antennas)
    excess = along / total.clamp_min(1) * (information.across / information.along - 1)[:, 0]
    return expectations.channel_variance(q, obs) * (1 + excess)


def combined(q: Posterior, obs: Observation) -> Combined:
    """The statistics behind the LLRs. The channel's error counts as more noise."""
    error = expectations.channel_variance(q, obs)
    precision = (1 / (1 / q.noise_precision + error)).to(obs.power.dtype)[:, None, None]
    matched = q.offsets.rotation.conj() * q.response.matched
    return Combined(matched * precision, q.response.energy * precision, obs.power * precision)


def path_parameters(q: Posterior, obs: Observation) -> tuple[Tensor, Tensor]:
    """Gains at the origin of the indices, and phase steps with the common offsets added in."""
    offsets, gain = q.offsets.mean, q.paths.gain
    if q.offsets.per_symbol:
        # The paths take the mean timing, and the phase of symbol 0 at subcarrier 0.
        step, used = offsets[..., DELAY], obs.allocation.used.any(0)
        common = step[:, used].mean(1)
        gain = gain * phasor(offsets[:, 0, DOPPLER] + (step[:, 0] - common) * obs.axes.subcarrier[0])[:, None]
        offsets = torch.stack([common, torch.zeros_like(common)], -1)[:, None]
    return gain, q.paths.frequency + torch.cat([offsets, torch.zeros_like(offsets)], -1)


@torch.no_grad()
def _widened(covariance: Tensor, q: Posterior, obs: Observation) -> Tensor:
    """The known-data `covariance` [frame, path, 4, path, 4], widened for dense multipath and symbols.

    Uncertain symbols cost every parameter a share of its information. They also mimic a change of all delays
    or all Doppler shifts together, which widens the offsets and cancels between paths.
    """
    information = Information.of(q)
    scale = ((1 + clutter(q, obs)) / information.across).sqrt()
    energy = q.noise_precision * (q.symbols.power * q.response.energy).sum((1, 2))
    common = (1 / information.along - 1 / information.across) / (2 * energy[:, None] * obs.spread).clamp_min(
        1e-30
    )
    common = torch.diag_embed(common * obs.spanned * common.new_tensor([1, 1, 0, 0]))[:, None, :, None]
    both = (q.paths.active[:, :, None] & q.paths.active[:, None])[:, :, None, :, None]
    return covariance * scale[:, :, None, None, None] * scale[:, None, None, :, None] + common * both


def fitted_paths(q: Posterior, obs: Observation) -> FittedPaths:
    gain, frequency = path_parameters(q, obs)
    weight = q.symbols.power.double() * q.noise_precision[:, None, None]
    paths = FittedPaths.with_bound(obs.axes, gain, frequency, q.paths.active, weight, obs.antennas)
    return replace(paths, gain=paths.gain * obs.unit[:, None], covariance=_widened(paths.covariance, q, obs))


def _dense_share(q: Posterior, obs: Observation) -> Tensor:
    if q.dense is None:
        return torch.zeros_like(obs.unit)
    used = obs.allocation.used
    dense, whole = (squared_norm(q.dense.mean) * used).sum((1, 2)), (q.response.energy * used).sum((1, 2))
    return (dense / whole.clamp_min(1e-30)).double().clamp_max(1).detach()


def _with_symbol_offsets(estimate: Estimate, q: Posterior, obs: Observation, paths: FittedPaths) -> Estimate:
    """Report each symbol's own timing and phase. A CFO cannot be told from a phase that is free."""
    per_second, per_hertz, _, _ = obs.allocation.geometry.phase_per_unit
    step, phase = q.offsets.mean.unbind(-1)
    used = obs.allocation.used.any(0)
    jitter = (step - step[:, used].mean(1, keepdim=True)) / per_second
    drift = (estimate.cfo.nan_to_num() * per_hertz)[:, None] * (obs.axes.time - obs.axes.time[0])
    phase = phase + step * obs.axes.subcarrier[0] + drift
    shown = torch.where(used & paths.active.any(1, keepdim=True), 1.0, torch.nan)
    unknown = torch.full_like(estimate.cfo, torch.nan)
    return replace(
        estimate,
        symbol_timing_offset=(estimate.timing_offset[:, None] + jitter) * shown,
        symbol_phase=wrap(phase - phase[:, :1]) * shown,
        cfo=unknown,
        cfo_std=unknown,
        ici_limited=torch.zeros_like(estimate.ici_limited),
    )
