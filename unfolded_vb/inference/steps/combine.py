"""The channel that the layer hands on: the paths and their rival, weighed by their evidence."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vb.inference.diffuse.axes import prefix_of, typical_shift
from unfolded_vb.inference.diffuse.filter import scaled
from unfolded_vb.inference.factors import paths
from unfolded_vb.inference.factors.noise import update_noise
from unfolded_vb.inference.factors.spatial_noise import update_spatial_noise
from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.factor import ElementWeight, Factor, Whitening
from unfolded_vb.inference.model.gamma import analytic_priors
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.model.received import Received
from unfolded_vb.inference.model.significance import SIGNIFICANT_EVIDENCE
from unfolded_vb.inference.model.views import by_stream
from unfolded_vb.inference.state import Channel, Messages, State
from unfolded_vb.inference.steps.detect import data_evidence
from unfolded_vb.inference.steps.diffuse import MOST_LEVERAGE
from unfolded_vb.inference.steps.sites import measurements
from unfolded_vb.inference.steps.step import Step
from unfolded_vb.ofdm.tensors import abs2

# At these odds the paths have won, and at their negative the rival.
DECISIVE = 3.0


class Combine(Step):
    """The paths' moments and their noise precision γ are brought up to date first, which ends their sweep."""

    def forward(self, q: State, obs: Received) -> State:
        def finish(link: Posterior, view: Observation) -> Posterior:
            return update_noise(update_spatial_noise(link, view), view, self.tuning.sweep(link, "local"))

        return combined(q.with_links(finish, obs), obs)


def combined(q: State, obs: Received, data: Received | None = None) -> State:
    """The two evidences are approximations, whose error grows as the root of their cost. So the log odds are
    counted in that unit.

    Args:
        data: has elements that the sites do not hold yet, and that count as evidence too.
    """
    if (old := q.messages) is None:
        return q
    if not q.links:
        assert old.rival is not None
        return replace(q, messages=replace(old, channel=old.rival.channel))
    seen = measurements(old.sites, old.noise, obs)
    mean, variance, cost = _of_links(q, obs)
    slope, precision = seen.slope(mean), seen.precision
    widening = (1 - precision * variance).clamp_min(1 - MOST_LEVERAGE).reciprocal()
    cavity = mean - scaled(slope, (variance * widening)[:, :, None])
    modes = obs.whole.num_antennas.to(variance.dtype)[:, None].expand(cost.shape)
    along, variance = (variance * x[..., None, None] for x in shortfalls(q, obs)[::-1])
    specular = Channel(
        mean, variance.expand_as(widening), cavity, variance * widening, along * widening, modes
    )
    if old.rival is None:
        return replace(q, messages=replace(old, channel=specular))

    change = mean - old.rival.channel.mean
    better = (old.noise.weigh(change).conj() * (2 * slope + seen.weigh(change))).real.sum(
        (2, 3, 4), dtype=cost.dtype
    )
    together = cost.new_tensor([[x == y for x in obs.layout.owners] for y in obs.layout.owners])
    odds = (better + old.rival.cost - cost) @ together
    if data is not None and data.has_data:
        odds = (
            odds
            + data_evidence(specular, old.noise, data)
            - data_evidence(old.rival.channel, old.noise, data)
        )
    odds = odds / (old.rival.cost @ together).clamp_min(1).sqrt()
    return replace(q, messages=_mixed(replace(old, odds=odds), specular, change))


def share_of_paths(odds: Tensor) -> Tensor:
    """Their posterior probability, stretched so that it is 0 or 1 at `DECISIVE` odds."""
    return (1 + (odds / 2).tanh() / math.tanh(DECISIVE / 2)).clamp(0, 2) / 2


def shortfalls(q: State, obs: Received) -> tuple[Tensor, Tensor]:
    """[frame, stream]: the factors on the variance of paths that were fitted as if their symbols were known.

    The first holds over all directions, and the second along the channel. Where the sites claim more
    precision than they have, the paths also see less noise than there is.
    """
    assert q.messages is not None
    along, floor = q.messages.sites.shortfall, q.messages.noise.floor
    gamma = torch.stack([q.links[label].noise_precision for label in obs.layout.owners], 1).to(floor.dtype)
    inside = (obs.num_streams / obs.whole.num_antennas).clamp_max(1).to(along.dtype)[:, None]
    quiet = (floor[:, None] * gamma).clamp_min(1).square()
    return (1 + inside * (along - 1)) * quiet, along * quiet


def _mixed(messages: Messages, specular: Channel, change: Tensor) -> Messages:
    assert messages.rival is not None
    share = share_of_paths(messages.odds).to(specular.variance.dtype)

    def mix(first: Tensor, second: Tensor) -> Tensor:
        return torch.lerp(first, second, share.view(*share.shape, *[1] * (first.ndim - 2)).to(first.dtype))

    both = messages.rival.channel.map(mix, specular)
    apart = (share * (1 - share))[..., None, None] * abs2(change).mean(2)
    wider = {key: getattr(both, key) + apart for key in ("variance", "cavity_variance", "along")}
    return replace(messages, channel=replace(both, **wider))


def _of_links(q: State, obs: Received) -> tuple[Tensor, Tensor, Tensor]:
    """Each stream's channel, its variance [frame, stream, 1, 1], and its part of its link's cost."""
    parts = []
    for link, view, streams in zip(q.links, q.views(obs), obs.layout.transmitters, strict=True):
        channel = by_stream(expectations.channel(link, view), len(streams))
        values = expectations.channel_variance(link, view), _cost(link, view) / len(streams)
        parts.append((channel, *(x[:, None].expand(-1, len(streams)) for x in values)))
    order = torch.tensor(
        [x for streams in obs.layout.transmitters for x in streams], device=obs.y.device
    ).argsort()
    mean, variance, cost = (torch.cat(x, 1).index_select(1, order) for x in zip(*parts, strict=True))
    return mean.contiguous(), variance.to(mean.real.dtype)[..., None, None], cost


def _cost(link: Posterior, view: Observation) -> Tensor:
    """The nats [frame] by which the ELBO falls short of the fit. No path at all has low prior odds."""
    own = (x.cost for x in link.factors.all(Factor) if not isinstance(x, ElementWeight | Whitening))
    count = link.paths.active.sum(1)
    cost = (
        paths.divergence(link, view, analytic_priors(view.unit)[0])
        + expectations.freedom(link, view)
        + sum(own)
    )
    # The ELBO's paths may lie anywhere. To be fair, they get the rival's odds on small delays and shifts.
    geometry = view.allocation.geometry
    likely = cost.new_tensor(
        [prefix_of(geometry), math.pi * typical_shift(geometry), 2 * math.pi, 2 * math.pi]
    )
    return (
        cost
        - count * (view.spanned * (2 * math.pi / likely).log()).sum(1)
        + SIGNIFICANT_EVIDENCE * (count == 0)
    )
