"""What one layer hands to the next.

Each transmitter has a `Posterior` of its paths, its radio and the diffuse multipath that the paths leave. A
frame that a few clear paths explain needs nothing else, and its channel is never formed on the whole grid.
Any other frame also has `Messages`, in which grids are [frame, stream, antenna?, subcarrier, symbol].
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_vb.inference.diffuse.spectra import Prior
from unfolded_vb.inference.model import posterior
from unfolded_vb.inference.model.factor import ElementGain, Factors, Whitening
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Paths, Posterior
from unfolded_vb.inference.model.received import Received
from unfolded_vb.ofdm.tensors import Batched, pad_to


@dataclass(frozen=True)
class Channel(Batched):
    """Each stream's channel. The cavity is what all other elements tell of it at an element."""

    mean: Tensor
    variance: Tensor  # the mean over the antennas
    cavity: Tensor
    cavity_variance: Tensor
    along: Tensor  # the cavity's variance in the direction of the channel itself
    modes: Tensor  # [frame, stream]: over how many directions of the array the error is spread


@dataclass(frozen=True)
class Detected(Batched):
    """The joint posterior of each element's symbols, pilots included, and what it leaves of y."""

    mean: Tensor
    covariance: Tensor  # [frame, stream, stream, subcarrier, symbol]
    matched: Tensor  # ĥᴴy over the noise, as is `energy`, ‖ĥ‖²
    energy: Tensor
    residual: Tensor  # [frame, antenna, subcarrier, symbol]: y − Σ x̂ ĥ
    doubt: Tensor  # column s of Ĥ cov(x)


@dataclass(frozen=True)
class Noise(Batched):
    """The noise that all streams share: a white floor, with the spurs and directions that stand above it."""

    floor: Tensor  # [frame]
    factors: Factors

    @property
    def level(self) -> Tensor:
        """[frame, subcarrier or 1, symbol or 1]."""
        floor = self.floor[:, None, None]
        return floor if self.factors.weight is None else floor / self.factors.weight

    def antennas(self, obs: Observation) -> Tensor:
        """The precision Λ [frame, antenna, antenna] over the floor's, and 0 on dead antennas."""
        weights = self.factors.aperture.weights(obs).to(obs.dtype)
        return weights if weights.ndim == 3 else weights.diag_embed()

    def weigh(self, x: Tensor) -> Tensor:
        """Λx for `x` [frame, stream?, antenna, subcarrier, symbol]."""
        if self.factors.get(Whitening) is None:
            return x
        matrix = self.factors.aperture.gram
        assert matrix is not None
        return ((matrix[:, None] if x.ndim == 5 else matrix).to(x.dtype) @ x.flatten(-2)).view_as(x)


@dataclass(frozen=True)
class Sites(Batched):
    """Each element as a noisy measurement of each stream's channel. Both are given for a noise of level 1."""

    precision: Tensor
    drive: Tensor  # the measurement times its precision, with the other streams' pilots still in it
    known: Tensor  # [frame, subcarrier, symbol]: the weight of an element on which all symbols are known
    # A change along the channel can pass for another symbol, so its precision is less than the mean one.
    along: Tensor

    @property
    def shortfall(self) -> Tensor:
        """[frame, stream]: the factor by which a variance along the channel exceeds the mean precision's."""
        return (self.precision.sum((2, 3)) + 1e-20) / (self.along.sum((2, 3)) + 1e-20)


@dataclass(frozen=True)
class Rival(Batched):
    """The channel without any paths: the diffuse term alone, under a gain for each symbol."""

    enabled: Tensor  # [frame]
    prior: Prior
    gains: tuple[ElementGain, ...]  # one for each stream, or none
    channel: Channel
    cost: Tensor  # [frame, stream]: the nats by which its evidence falls short of its fit


@dataclass(frozen=True)
class Messages(Batched):
    """Expectation propagation between the symbols and the channel."""

    symbols: Detected
    noise: Noise
    sites: Sites
    views: tuple[Observation, ...]  # with several streams, each transmitter's sites as a frame of pilots
    rival: Rival | None
    odds: Tensor  # [frame, stream]: the log odds of the paths against the rival, see `combined`
    channel: Channel  # of both together


@dataclass(frozen=True)
class State(Batched):
    """What a layer or a step takes and returns, at the scale at which the frame has unit power.

    It is frozen, so a step returns a changed copy from `dataclasses.replace`. A frame of one stream that a
    few paths explain has no messages, and `messages` may then be None. With `max_paths=0`, or with several
    streams, they are always there.

    Attributes:
        messages.channel.mean: [frame, stream, antenna, subcarrier, symbol], the channel that is reported.
        messages.channel.variance: [frame, stream, subcarrier, symbol], its error as a mean over the antennas.
        messages.channel.cavity: as `mean`; what all other elements tell of the channel. Symbols are detected
            with it, so the LLRs follow it.
        messages.channel.along: as `variance`; the cavity's error in the direction of the channel, which the
            detector counts as noise.
        messages.symbols.mean: [frame, stream, subcarrier, symbol], the soft symbols with the pilots.
        messages.noise.floor: [frame], the variance of the white noise.
    """

    links: tuple[Posterior, ...]  # of each transmitter; none in a network without paths
    messages: Messages | None

    @property
    def paths(self) -> Paths:
        """Those of all transmitters, one after another."""
        if not self.links:
            assert self.messages is not None
            return Paths.empty(self.messages.noise.floor.double())
        width = max(link.paths.signature.shape[2] for link in self.links)
        first, *rest = (
            replace(x.paths, signature=pad_to(x.paths.signature, width, axis=2)) for x in self.links
        )
        return first.map(lambda *parts: torch.cat(parts, 1), *rest)

    def views(self, obs: Received) -> tuple[Observation, ...]:
        """What each of the `links` is fitted to. One stream is fitted to y itself."""
        return (
            self.messages.views if self.messages and obs.num_streams > 1 else (obs.fitted,) * len(self.links)
        )

    def with_links(self, update: Callable[[Posterior, Observation], Posterior], obs: Received) -> "State":
        return replace(self, links=tuple(map(update, self.links, self.views(obs))))

    def with_rival(self, obs: Received) -> Tensor:
        """[frame]."""
        rival = self.messages and self.messages.rival
        return rival.enabled if rival else torch.zeros_like(obs.whole.unit, dtype=torch.bool)

    def without_messages(self, obs: Received) -> Tensor:
        """[frame]: those that have no messages of their own."""
        return ~self.with_rival(obs) & (obs.num_streams == 1)

    def in_use(self, obs: Received) -> "State":
        """Without the parts that none of these frames has."""
        if (messages := self.messages) is not None:
            factors = messages.noise.factors.in_use()
            messages = replace(messages, noise=replace(messages.noise, factors=factors))
            if not self.with_rival(obs).any():
                messages = replace(messages, rival=None) if obs.num_streams > 1 else None
        return State(tuple(link.in_use() for link in self.links), messages)


def alike(chosen: Tensor, q: State, obs: Received) -> Iterator[Tensor]:
    """The `chosen` [frame] frames, in groups that have the same parts."""
    rivalled = q.with_rival(obs)
    return (group for group in (chosen & rivalled, chosen & ~rivalled) if group.any())


def on_frames(chosen: Tensor, step: Callable[[State, Received], State], q: State, obs: Received) -> State:
    """Apply `step` to the `chosen` [frame] frames alone."""
    if not chosen.any():
        return q
    own = obs[chosen]
    part = step(q[chosen].in_use(own), own)
    if chosen.all():
        return part
    links = zip(part.links, part.views(own), q.links, q.views(obs), strict=True)
    placed = tuple(posterior.put(chosen, new, old, view, of_part) for new, of_part, old, view in links)
    return State(placed, _put(chosen, part.messages, q.messages, own, obs))


def _put(
    chosen: Tensor, part: Messages | None, whole: Messages | None, own: Received, obs: Received
) -> Messages | None:
    """Frames that lack a part hold a copy of another frame's, which nothing reads."""
    if part is None:
        return whole
    if whole is None:
        assert part.rival is not None
        whole = part[torch.zeros_like(chosen, dtype=torch.long)]
        assert whole.rival is not None
        whole = replace(whole, rival=replace(whole.rival, enabled=torch.zeros_like(chosen)))
    if part.rival is None or whole.rival is None:
        part = replace(part, rival=whole.rival and whole.rival[chosen])
    assert whole is not None

    def matching(one: Messages, other: Messages, obs: Received) -> Messages:
        noise = replace(one.noise, factors=one.noise.factors.matching(other.noise.factors, obs.whole))
        if one.rival and other.rival and not one.rival.gains:
            one = replace(
                one, rival=replace(one.rival, gains=tuple(x.absent(obs.fitted) for x in other.rival.gains))
            )
        return replace(one, noise=noise)

    return matching(whole, part, obs).put(chosen, matching(part, whole, own))
