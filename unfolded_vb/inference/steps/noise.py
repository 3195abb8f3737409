"""The noise, from what the detected symbols leave of y."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vb.inference.factors import spatial_noise
from unfolded_vb.inference.factors.spatial_noise import SpatialNoise
from unfolded_vb.inference.factors.spurs import spurs_of, update_spurs
from unfolded_vb.inference.model.factor import Factors
from unfolded_vb.inference.model.received import Received
from unfolded_vb.inference.state import Channel, Detected, Noise, State
from unfolded_vb.inference.steps.step import Step
from unfolded_vb.ofdm.tensors import abs2, diagonalised, root, some, times

# The least noise that the grid's precision can show, as a share of the signal.
LEAST_FLOOR = {torch.complex64: 1e-7, torch.complex128: 1e-13}


class Interference(Step):
    """One step of EM on the floor, and the spurs and directions that stand above it."""

    def forward(self, q: State, obs: Received) -> State:
        if self.method.joint:
            q = q.with_links(update_spurs, obs)
        if (old := q.messages) is None:
            return q
        noise = next_noise(old.noise, old.symbols, old.channel, obs, self.tuning.noise_step())
        return replace(q, messages=replace(old, noise=noise))


def next_noise(
    noise: Noise,
    symbols: Detected,
    channel: Channel,
    obs: Received,
    step: Tensor | float = 1.0,
    shaped: bool = True,
) -> Noise:
    """The channel's own error is not counted as noise. Unless it is to be `shaped`, only the floor moves."""
    used = obs.whole.allocation.used if obs.has_data else obs.layout.only_pilots
    own = used & obs.whole.present
    floor, error = noise.floor[:, None, None], (obs.power * channel.cavity_variance).sum(1)
    if shaped:
        noise = replace(noise, factors=_directions(noise, symbols, channel, own, noise.level + error, obs))
    power = misfit(noise, symbols, channel) / obs.whole.num_antennas.to(floor.dtype)[:, None, None]
    if shaped:
        ratio, signal = (
            (1 + (power / (floor + error) - 1) * floor / (floor + error)),
            abs2(channel.cavity.detach()).sum((1, 2)),
        )
        spurs = spurs_of(ratio, used, signal, obs.whole, settled=obs.has_data)
        factors = noise.factors.excluding(type(spurs)) if spurs else noise.factors.only(SpatialNoise)
        noise = replace(noise, factors=factors.including(spurs) if spurs else factors)
    # An element tells of the floor as far as the floor makes up its level. One more sample at the floor so
    # far steadies a frame with next to no pilots.
    level = noise.level + error
    weight, one = (
        times(own * (noise.level / level).square(), noise.factors.weight),
        1 / obs.whole.antennas.shape[1],
    )
    growth = ((weight * power / level).sum((1, 2)) + one) / (weight.sum((1, 2)) + one)
    return replace(noise, floor=(noise.floor * growth**step).clamp_min(LEAST_FLOOR[obs.y.dtype]))


def misfit(noise: Noise, symbols: Detected, channel: Channel) -> Tensor:
    """⟨‖y − Ĥx‖²⟩ [frame, subcarrier, symbol], under the noise's precision over the antennas."""
    left = (symbols.residual.conj() * noise.weigh(symbols.residual)).sum(1)
    return (left + (channel.cavity.conj() * noise.weigh(symbols.doubt)).sum((1, 2))).real


def _directions(
    noise: Noise, symbols: Detected, channel: Channel, used: Tensor, level: Tensor, obs: Received
) -> Factors:
    """With the spatial noise refitted, in the frames whose residual is not plainly white."""
    weight = used / level
    residual, scale = (
        symbols.residual.flatten(2),
        (weight / used.sum((1, 2), keepdim=True).clamp_min(1)),
    )
    scale = scale.flatten(1)[:, None].to(residual.dtype)
    covariance = (residual * scale) @ residual.mH
    covariance += ((symbols.doubt.flatten(3) * scale[:, None]) @ channel.cavity.flatten(3).mH).sum(1)
    suspect, factors = (
        spatial_noise.is_coloured(covariance, used.sum((1, 2)), obs.whole),
        noise.factors,
    )
    if not some(suspect):
        return factors.excluding(SpatialNoise)
    lines = spatial_noise.sampled_lines(used.any(0))
    cavity, spread = channel.cavity[..., lines, :].permute(0, 3, 4, 1, 2), symbols.covariance[..., lines, :]
    values, vectors = diagonalised(spread.permute(0, 3, 4, 1, 2))
    doubts = (vectors * root(values)[..., None, :]).mT @ cavity
    left, mean = (
        symbols.residual[:, :, lines].permute(0, 2, 3, 1),
        symbols.mean[:, :, lines].permute(0, 2, 3, 1),
    )
    signal = (mean[..., None] * cavity).sum(3)
    sample = spatial_noise.Sample.of(left, signal, mean[..., 0], doubts, weight[:, lines], used[:, lines])
    found = spatial_noise.fitted(sample, obs.whole.unit.new_full((len(obs),), 1e-6), obs.whole)
    if found is None:
        return factors.excluding(SpatialNoise)
    return factors.including(found.where(suspect, SpatialNoise.absent(obs.whole)))
