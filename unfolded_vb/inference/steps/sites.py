"""The one message from the symbols to the channel: each element as a noisy measurement of it.

This is expectation propagation. The measurement is the cavity plus the likelihood's slope over its curvature,
and an uncertain symbol has less curvature than a pilot. For a known symbol it is x*y, as in the mean field.
"""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vb.inference.diffuse.filter import Measurements, scaled
from unfolded_vb.inference.factors.spatial_noise import SpatialNoise
from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.information import information_along
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.received import Received
from unfolded_vb.inference.model.views import view_of
from unfolded_vb.inference.state import Channel, Detected, Messages, Noise, Sites, State
from unfolded_vb.inference.steps.step import Step
from unfolded_vb.ofdm.tensors import abs2, root

# The share of its new value that a site of data takes.
DAMPING = 0.85
# A symbol waits while its channel's relative variance is above this share of the points' squared distance.
MARGIN = 0.03


class Measure(Step):
    """The sites of the data. With several streams, they become the views that the paths are fitted to."""

    def forward(self, q: State, obs: Received) -> State:
        if (old := q.messages) is None:
            return q
        if obs.has_data:
            share = self.tuning.site_damping(DAMPING).to(old.noise.floor.dtype)
            old = replace(old, sites=_with_data(old.sites, old.symbols, old.channel, old.noise, obs, share))
        q = replace(q, messages=old)
        return with_views(q, obs) if obs.num_streams > 1 else q


def of_pilots(obs: Received, unheard: Tensor) -> Sites:
    """Data on a pilot's element counts as noise, of a power `unheard` [frame, stream] over the floor's."""
    known = obs.layout.is_pilot.any(0) / (
        1 + (obs.layout.data_power.to(unheard) * unheard[..., None, None]).sum(1)
    )
    drive = scaled(obs.pilots.conj(), known[:, None])[:, :, None] * obs.y[:, None]
    precision = abs2(obs.pilots) * known[:, None]
    return Sites(precision, drive, known, precision)


def measurements(sites: Sites, noise: Noise, obs: Received) -> Measurements:
    """The sites at the noise's level. Pilots of several streams on one element couple their channels."""
    scale = noise.level.reciprocal()[:, None]

    def coupling(channel: Tensor) -> Tensor:
        sent = obs.pilots[:, :, None] * channel
        return scaled(obs.pilots.conj(), sites.known[:, None] * scale)[:, :, None] * (
            sent.sum(1, keepdim=True) - sent
        )

    drive, antennas = scaled(sites.drive, scale[:, None]), noise.antennas(obs.whole)[:, None]
    return Measurements(sites.precision * scale, drive, antennas, coupling if obs.layout.collides else None)


def with_views(q: State, obs: Received) -> State:
    """Hand each transmitter's paths its sites."""
    if not q.links:
        return q
    assert q.messages is not None
    views = views_of(q.messages, obs)
    links = (expectations.carried(link, view) for link, view in zip(q.links, views, strict=True))
    return State(tuple(links), replace(q.messages, views=views))


def views_of(messages: Messages, obs: Received) -> tuple[Observation, ...]:
    seen, mean = measurements(messages.sites, messages.noise, obs), messages.channel.mean
    floor = messages.noise.floor[:, None, None, None]
    weight, slope = seen.precision * floor, scaled(seen.slope(mean), floor[..., None])
    whitening = (messages.noise.factors.get(SpatialNoise) or SpatialNoise.absent(obs.whole)).matrix
    return tuple(view_of(streams, mean, weight, slope, whitening, obs) for streams in obs.layout.transmitters)


def _with_data(
    old: Sites, x: Detected, channel: Channel, noise: Noise, obs: Received, share: Tensor
) -> Sites:
    layout, across = obs.layout, abs2(x.mean)
    along = _information_along(x, obs)
    # The larger of the two, with a rounded corner: for QPSK they are equal, and gradients would have a kink.
    across = (across + along + root((across - along).square() + (1e-2 * along).square() * layout.is_data)) / 2
    # Only in the span of the channels can a change pass for other symbols.
    inside = (layout.is_data.sum(0) / channel.modes[..., None, None]).clamp_max(1)
    mean = torch.lerp(across, along, inside)

    error = (obs.power * channel.along).sum(1, keepdim=True) / noise.level[:, None]
    own = channel.along / noise.level[:, None]
    mixed = ~layout.only_pilots
    gain = (mixed & obs.whole.present[:, None]) / (1 + error - mean * own).clamp_min(1)
    gain = gain * torch.where(layout.is_data, _reached(channel, obs), 1.0)
    slope = x.mean.conj()[:, :, None] * x.residual[:, None] - x.doubt
    drive = scaled(channel.cavity, (mean * gain)[:, :, None]) + scaled(slope, gain[:, :, None])
    keep = 1 - share * mixed
    precision = keep * old.precision + share * mean * gain
    # Pilots under other streams' data are now among the rest, with the other pilots already taken out.
    drive = scaled(old.drive, keep) + scaled(drive, share)
    return Sites(precision, drive, old.known * keep, keep * old.along + share * along * gain)


def _reached(channel: Channel, obs: Received) -> Tensor:
    """[frame, stream, 1, symbol]: how far a symbol is let in.

    Where the channel's phase is too uncertain to decide a point, a site would only hold the channel where it
    is. Such symbols wait until those nearer the pilots have lowered the variance there.
    """
    data = obs.layout.is_data & obs.whole.present[:, None]
    count = data.sum(2, keepdim=True)
    error, power = (
        (x * data).sum(2, keepdim=True) / count.clamp_min(1)
        for x in (channel.along, abs2(channel.cavity).sum(2))
    )
    share = torch.where(count > 0, error / power.amax(3, keepdim=True).clamp_min(1e-30), 1e6).clamp_max(1e6)
    distance = torch.stack([c.squared_distance for c in obs.layout.constellations]).to(share)[:, None, None]
    return (-((share - share.amin(3, keepdim=True)) / (MARGIN * distance)).square()).clamp_min(-30).exp()


def _information_along(x: Detected, obs: Received) -> Tensor:
    """What each symbol tells of a change of its channel along itself. A pilot of unit power tells 1."""
    columns = []
    for stream, constellation in enumerate(obs.layout.constellations):
        blind = information_along(constellation, x.energy[:, stream])
        if obs.prior is not None:  # what the decoder knows of a symbol, it tells as a pilot would
            mean, power = constellation.moments(0 * x.mean[:, stream], 0 * blind, obs.prior[:, stream])
            known = abs2(x.mean[:, stream]) + x.covariance[:, stream, stream].real
            blind = blind + abs2(mean) / power * (known - blind)
        columns.append(blind)
    return torch.where(obs.layout.is_data, torch.stack(columns, 1), abs2(obs.pilots))
