"""Between layers: revise the paths, drop a rival that has lost, and decide which frames have converged."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_vb.inference.model.received import Received
from unfolded_vb.inference.search.progress import PathProgress
from unfolded_vb.inference.state import Channel, Messages, State
from unfolded_vb.inference.steps.combine import DECISIVE
from unfolded_vb.ofdm.tensors import abs2

# The messages are at rest when the channel's posterior has under so many nats an element left to move.
TOLERANCE = 0.01
# Each move is a share of the one before, which is taken to lie between these.
FASTEST_RATE, SLOWEST_RATE = 0.2, 0.6
# Priors are chosen anew in each layer, so a frame may never come quite to rest. After so many layers the
# tolerance grows by this factor in each. Where one symbol of pilots must reach all others, each gets a layer.
PATIENCE, IMPATIENCE = 4, 1.8
# A rival is dropped once the odds would still be these, if it won as much again as in the last layer.
LOST = 2 * DECISIVE


@dataclass(frozen=True)
class Progress:
    """What the loop remembers of each frame from one layer to the next."""

    running: Tensor  # [frame]: not yet converged
    links: tuple[PathProgress, ...]
    before: Messages | None  # the last layer's
    move: Tensor  # [frame]: that layer's, see `_move`

    @classmethod
    def at_start(cls, q: State, obs: Received) -> "Progress":
        links = tuple(map(PathProgress.at_start, q.links, q.views(obs)))
        every = torch.ones_like(obs.whole.unit, dtype=torch.bool)
        return cls(every, links, q.messages, torch.zeros_like(obs.whole.unit))

    def revise(
        self, q: State, obs: Received, depth: int, max_paths: int, stop_early: bool
    ) -> tuple[State, "Progress"]:
        """After layer number `depth`."""
        move, moving, mean_field = self.move, torch.zeros_like(self.running), ~q.with_rival(obs)
        if (messages := q.messages) is not None and self.before is not None:
            move = _move(messages.channel, self.before.channel, obs)
            moving = _has_far_to_go(move, self.move, obs, depth) & ~q.without_messages(obs)
            q = replace(q, messages=_without_losers(messages, self.before))
        links, progress = [], []
        for link, view, old, streams in zip(
            q.links, q.views(obs), self.links, obs.layout.transmitters, strict=False
        ):
            leading = mean_field if messages is None else mean_field | (messages.odds[:, streams[0]] > 0)
            link, new = replace(old, running=self.running).revise(
                link, view, depth, max_paths, mean_field, leading
            )
            links.append(link)
            progress.append(new)
            moving = moving | new.running
        running = self.running & moving if stop_early else self.running
        return replace(q, links=tuple(links)), Progress(running, tuple(progress), q.messages, move)


@torch.no_grad()
def _move(channel: Channel, before: Channel, obs: Received) -> Tensor:
    """[frame]: about the KL divergence of the two an element, in the stream where it is largest."""
    now, then, used = channel.variance.clamp_min(1e-30), before.variance.clamp_min(1e-30), obs.power > 0
    nats = abs2(channel.mean - before.mean).mean(2) / now + (now.log() - then.log()).square() / 2
    return ((nats * used).sum((2, 3)) / used.sum((2, 3)).clamp_min(1)).amax(1)


def _has_far_to_go(move: Tensor, last: Tensor, obs: Received, depth: int) -> Tensor:
    """[frame], if the moves go on shrinking as they have."""
    rate = (move / last.clamp_min(1e-30)).clamp(FASTEST_RATE, SLOWEST_RATE)
    patience = PATIENCE + obs.extrapolates * obs.pilots.shape[3]
    return move * rate / (1 - rate) > TOLERANCE * IMPATIENCE ** max(depth - patience, 0)


def _without_losers(messages: Messages, before: Messages) -> Messages:
    if (rival := messages.rival) is None:
        return messages
    lost = (messages.odds > LOST + (before.odds - messages.odds).relu()).all(1)
    return replace(messages, rival=replace(rival, enabled=rival.enabled & ~lost))
