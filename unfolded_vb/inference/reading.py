"""What a state says of each stream: its channel, that channel's error, and the statistics of its symbols."""

from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from unfolded_vb.inference.factors.dense import Dense
from unfolded_vb.inference.factors.gain import Gain
from unfolded_vb.inference.factors.spatial_noise import SpatialNoise
from unfolded_vb.inference.factors.spurs import Spurs
from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.factor import Factors, disabled
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.model.received import Received
from unfolded_vb.inference.model.views import by_stream
from unfolded_vb.inference.state import Detected, Messages, State
from unfolded_vb.inference.steps.combine import share_of_paths
from unfolded_vb.inference.steps.detect import Statistics, detected, equalised
from unfolded_vb.inference.uncertainty import channel_error, colour
from unfolded_vb.ofdm.tensors import Batched, abs2, dot, times
from unfolded_vb.sensing.readout import Combined


@dataclass(frozen=True)
class Reading(Batched):
    """The uncertainties of one stream, in the caller's units."""

    variance: Tensor  # [frame, subcarrier, symbol]
    noise: Tensor  # [frame]
    share: Tensor  # [frame]: of the paths in the channel, against their rival
    dense_share: Tensor
    interference: Tensor


def channel_of(q: State, obs: Received, subcarriers: slice | Tensor = expectations.ALL) -> Tensor:
    """[frame, stream, subcarrier, symbol, antenna], in the caller's units."""

    def of_paths() -> Tensor:
        return expectations.channel(q.links[0], obs.fitted, subcarriers, obs.whole.unit)[:, None]

    if q.messages is None:
        return of_paths()
    mean = q.messages.channel.mean[:, :, :, subcarriers]
    channel = (mean * obs.whole.unit.to(mean.dtype).view(-1, 1, 1, 1, 1)).permute(0, 1, 3, 4, 2).contiguous()
    mean_field = q.without_messages(obs)
    return (
        torch.where(mean_field.view(-1, 1, 1, 1, 1), of_paths(), channel)
        if q.links and mean_field.any()
        else channel
    )


def statistics_of(q: State, obs: Received, stream: int = 0) -> Combined:
    """What a stream's LLRs are made of. The channel's error counts as more noise."""
    if q.messages is None:
        return _combined(q.links[0], obs)
    seen = q.messages.remembered(statistics, obs)
    matched, energy = (
        (seen.matched, seen.energy) if obs.num_streams == 1 else q.messages.remembered(_equalised, obs)
    )
    received = (obs.y.conj() * q.messages.noise.weigh(obs.y)).real.sum(1) / seen.level
    own, mean_field = Combined(matched[:, stream], energy[:, stream], received), q.without_messages(obs)
    return _combined(q.links[0], obs).where(mean_field, own) if q.links and mean_field.any() else own


def statistics(messages: Messages, obs: Received) -> Statistics:
    return Statistics.of(messages.channel, messages.noise, obs)


def symbols_of(messages: Messages, obs: Received) -> Detected:
    return detected(messages.channel, messages.noise, replace(obs, use_data=True))


def _equalised(messages: Messages, obs: Received) -> tuple[Tensor, Tensor]:
    """On its pilots, a stream has all that the others sent taken out."""
    seen, sent = messages.remembered(statistics, obs), messages.remembered(symbols_of, obs).mean
    matched, energy, _ = equalised(seen, obs)
    own = seen.matched - (seen.gram * sent[:, None]).sum(2) + seen.energy * obs.pilots
    return torch.where(obs.layout.is_pilot, own, matched), torch.where(
        obs.layout.is_pilot, seen.energy, energy
    )


def readings(q: State, obs: Received) -> list[Reading]:
    """For each stream. Frames with messages are read from those, and the others from their paths."""
    if q.messages is None:
        return [_of_paths(q.links[0], obs)]
    found, mean_field = _of_messages(q, q.messages, obs), q.without_messages(obs)
    return [_of_paths(q.links[0], obs).where(mean_field, found[0])] if q.links and mean_field.any() else found


def _of_paths(q: Posterior, obs: Received) -> Reading:
    view, heard = obs.fitted, obs.whole.power.detach().flatten(1).any(1)
    # With no path found, all that is known is that the channel is no stronger than what was received.
    variance = torch.where(q.paths.active.any(1), channel_error(q, view), 1.0) * colour(q, view) * heard
    units = view.unit.square()
    return Reading(
        (variance * units)[:, None, None].expand_as(view.power),
        heard / q.noise_precision * units,
        torch.ones_like(units),
        _dense_share(q, view),
        _interference(q.factors, view),
    )


def _combined(q: Posterior, obs: Received) -> Combined:
    error = expectations.channel_variance(q, obs.fitted)
    precision = (1 / (1 / q.noise_precision + error)).to(obs.whole.power.dtype)[:, None, None]
    matched, energy = (
        q.carrier.conj() * q.response.matched,
        times(q.response.energy, q.factors.weighted_power),
    )
    return Combined(matched * precision, energy * precision, expectations.received(q, obs.whole) * precision)


def _of_messages(q: State, messages: Messages, obs: Received) -> list[Reading]:
    channel, noise, whole = messages.channel, messages.noise, obs.whole
    heard = whole.power.detach().flatten(1).any(1)
    shares = torch.where(q.with_rival(obs)[:, None], share_of_paths(messages.odds), 1.0)
    units, result = whole.unit.square() * heard, []
    for stream, share in enumerate(shares.unbind(1)):
        mean, variance, dense = channel.mean[:, stream], channel.variance[:, stream].double(), 1 - share
        if q.links:
            link, view, layer = link_of(q, obs, stream)
            excess = channel_error(link, view) * colour(link, view) - expectations.channel_variance(
                link, view
            )
            variance = variance + (share * torch.where(link.paths.active.any(1), excess, 1.0))[:, None, None]
            paths = by_stream(
                expectations.channel(link, view).detach(), view.antennas.shape[1] // mean.shape[1]
            )
            rest, total = (
                abs2(x).sum(1)[:, whole.allocation.used].sum(1) for x in (mean - paths[:, layer], mean)
            )
            dense = (_dense_share(link, view) + rest.detach() / total.detach().clamp_min(1e-30)).clamp_max(1)
        result.append(
            Reading(
                variance * units[:, None, None],
                noise.floor * units,
                share,
                dense.detach(),
                _interference(noise.factors, whole),
            )
        )
    return result


def link_of(q: State, obs: Received, stream: int) -> tuple[Posterior, Observation, int]:
    """The posterior and the view of the stream's transmitter, and which of its layers the stream is."""
    index = obs.layout.owners[stream]
    return q.links[index], q.views(obs)[index], obs.layout.transmitters[index].index(stream)


def _interference(factors: Factors, obs: Observation) -> Tensor:
    found = (factors.get(Spurs), factors.get(SpatialNoise))
    return reduce(torch.logical_or, (x.foreign for x in found if x), disabled(obs)[0])


def path_parameters(q: Posterior, obs: Observation) -> tuple[Tensor, Tensor]:
    """Gains at the origin of the indices, and phase steps, with all that the paths share added in."""
    gain, frequency = q.paths.gain, q.paths.frequency + torch.nn.functional.pad(q.offsets.mean, (0, 2))
    for factor in q.factors.all(Gain):
        trend = factor.trend(obs)
        gain, frequency = gain * trend.log_gain.exp()[:, None], frequency + trend.slope[:, None]
    return gain, frequency


def _dense_share(q: Posterior, obs: Observation) -> Tensor:
    if (factor := q.factors.get(Dense)) is None:
        return torch.zeros_like(obs.unit)
    used = obs.allocation.used
    dense, whole = (
        (dot(factor.mean, q.factors.aperture.load(factor.mean)).real * used).sum((1, 2)),
        (q.response.energy * used).sum((1, 2)),
    )
    return (dense / whole.clamp_min(1e-30)).double().clamp_max(1).detach()
