"""What the posterior's means may be off by. Mean-field variances would be too small."""

from functools import reduce

import torch
from torch import Tensor

from unfolded_vb.inference.factors.antenna_gain import AntennaGain
from unfolded_vb.inference.factors.dense import Dense, clutter
from unfolded_vb.inference.factors.gain import Gain
from unfolded_vb.inference.factors.spatial_noise import SpatialNoise
from unfolded_vb.inference.factors.symbol_gain import timing_variance
from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.information import Information
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.model.terms import bends
from unfolded_vb.inference.search.revision import keep_level
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER
from unfolded_vb.ofdm.steering import free_parameters, gain_couplings, invert_information, path_information
from unfolded_vb.ofdm.tensors import abs2, squared_norm
from unfolded_vb.sensing.paths import FittedPaths

# A path is barely found under this many times the SNR that it needs to stay.
BARELY = 5.0


def channel_error(q: Posterior, obs: Observation) -> Tensor:
    """[frame]. Uncertain symbols can mimic a change along the channel, so those parameters count for more.

    They are a common gain, delay and Doppler shift, or one in M of all parameters if that is more.
    """
    information = q.remembered(Information.of)
    common, total = 1 + obs.spanned[:, [DELAY, DOPPLER]].sum(1) / 2, expectations.freedom(q, obs)
    along = torch.maximum(common, total / obs.num_antennas)
    excess = along / total.clamp_min(1) * (information.across / information.along - 1)[:, 0]
    # Rays fade away without a gap, so each that was barely found stands for another that barely was not.
    level = keep_level(obs)
    snr = abs2(q.paths.gain) * (q.noise_precision * expectations.known_energy(q, obs))[:, None]
    barely = (q.paths.active & (snr < BARELY * level[:, None])).sum(1)
    missed = barely * level / (1 + q.factors.enabled(Dense, obs))
    return expectations.channel_variance(q, obs) * (1 + excess + missed / total.clamp_min(1))


def colour(q: Posterior, obs: Observation) -> Tensor:
    """[frame]: the factor on the `channel_error` from its part along interferers, which is hard to see."""
    if (noise := q.factors.get(SpatialNoise)) is None:
        return torch.ones_like(obs.unit)
    paths, free = q.paths, free_parameters(q.paths.active, obs.spanned)
    heard, whole = (
        path_information(obs.axes, paths.gain, paths.frequency, q.weight, weights, paths.signature)
        * (free[:, :, None] & free[:, None])
        for weights in (q.factors.aperture.weights(obs), obs.antennas)
    )
    in_paths = ((invert_information(heard) * whole).sum((1, 2)) - free.sum(1)) / 2
    # What is free at each antenna takes the noise's whole power.
    power = (squared_norm(torch.linalg.inv_ex(noise.matrix).inverse) * obs.antennas).sum(1) / obs.num_antennas
    unknown = obs.num_groups[:, 0] == obs.num_antennas
    loose = paths.active.sum(1) * obs.num_antennas * unknown
    loose = loose + sum(x.freedom for kind in (Dense, AntennaGain) for x in q.factors.all(kind))
    excess = (in_paths * ~unknown + (power - 1) * loose).clamp_min(0) * noise.enabled
    return 1 + excess / expectations.freedom(q, obs).clamp_min(1)


def path_covariance(q: Posterior, obs: Observation) -> tuple[Tensor, Tensor]:
    """The `covariance` and the `shared` variance of `FittedPaths`."""
    weight, antennas = q.weight.double() * q.noise_precision[:, None, None], q.factors.aperture.weights(obs)
    # The information is that of the paths as they were fitted, before they took over the gains' trends.
    paths, taken = q.paths, _taken(q, obs, weight, antennas)
    bent = bends(paths.frequency, paths.terms, obs)
    bound = FittedPaths.with_bound(
        obs.axes, paths.gain, paths.frequency, paths.active, weight, antennas, taken, paths.signature, bent
    )
    shared = sum((x.trend(obs).variance for x in q.factors.all(Gain)), torch.zeros_like(obs.spread))
    shared = shared + timing_variance(q, obs)[:, None] * shared.new_tensor([1, 0, 0, 0])
    return _widened(bound.covariance, q, obs), shared


def inflation(q: Posterior, obs: Observation) -> Tensor:
    """[frame, path]: the factor on a path's variances from dense multipath and uncertain symbols."""
    return (1 + clutter(q, obs)) / q.remembered(Information.of).across


def _widened(covariance: Tensor, q: Posterior, obs: Observation) -> Tensor:
    """The known-data `covariance` [frame, path, 4, path, 4], widened for dense multipath and symbols.

    Uncertain symbols cost every parameter a share of its information. They also mimic a change of all delays
    or all Doppler shifts together, which widens the offsets and cancels between paths.
    """
    information = q.remembered(Information.of)
    scale = q.remembered(inflation, obs).sqrt()
    energy = q.noise_precision * (q.weight * q.response.energy).sum((1, 2))
    common = (1 / information.along - 1 / information.across) / (2 * energy[:, None] * obs.spread).clamp_min(
        1e-30
    )
    common = common * common.new_tensor([1, 1, 0, 0])
    common = torch.diag_embed(common * obs.spanned)[:, None, :, None]
    both = (q.paths.active[:, :, None] & q.paths.active[:, None])[:, :, None, :, None]
    return covariance * scale[:, :, None, None, None] * scale[:, None, None, :, None] + common * both


def _taken(q: Posterior, obs: Observation, weight: Tensor, antennas: Tensor) -> Tensor | None:
    """The paths' information that the radio's gains use up, as where a gain could mimic a weak path."""
    if not (gains := q.factors.all(Gain)):
        return None
    couplings = gain_couplings(obs.axes, q.paths.gain, q.paths.frequency, weight, antennas, q.paths.signature)
    parts = (torch.view_as_real(couplings[x.AXES[0]]).movedim(3, 1) for x in gains)
    return reduce(
        torch.add, (x.regression(q, obs).taken(x.enabled, part) for x, part in zip(gains, parts, strict=True))
    )
