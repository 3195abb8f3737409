"""Between layers: search again, prune, and decide which frames have converged."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from unfolded_vb.inference.factors.joint_step import CAUTION
from unfolded_vb.inference.model.information import Information
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior, on_frames
from unfolded_vb.inference.search.convergence import movement, probe
from unfolded_vb.inference.search.revision import Need, extend, prune
from unfolded_vb.ofdm.tensors import squared_norm

# A frame has converged when its channel has less left to move than this share of the error from noise.
TOLERANCE = 0.003
# The share of the error that a layer leaves is taken to lie between these.
FASTEST_RATE, SLOWEST_RATE = 0.008, 0.75
# Paths overlap when they inflate a gain's variance by this much.
OVERLAP = 1.5
# With a dense term, after so many layers, it is enough that the fit gains under so many nats a parameter.
DENSE_LAYERS, DENSE_TOLERANCE = 4, 0.05
# The residual is searched again once the channel has changed by this share of its energy.
STALE = 1e-4


@dataclass(frozen=True)
class Progress:
    """What the loop remembers of each frame from one layer to the next."""

    running: Tensor  # not yet converged
    channel: Tensor  # a probe of the channel before the last layer
    searched: Tensor  # and at the last search
    due: Tensor  # to be searched, however little the channel moves
    found: Tensor  # the last search added paths
    count: Tensor  # the number of paths before it
    precision: Tensor  # of the noise, before the last layer

    @classmethod
    def at_start(cls, q: Posterior, obs: Observation) -> "Progress":
        channel, every = probe(q, obs), torch.ones_like(obs.unit, dtype=torch.bool)
        return cls(every, channel, channel, every, ~every, q.paths.active.sum(1), q.noise_precision.detach())

    def revise(
        self, q: Posterior, obs: Observation, depth: int, max_paths: int, stop_early: bool
    ) -> tuple[Posterior, "Progress"]:
        """Prune and extend the posterior that layer number `depth` gave."""
        channel = probe(q, obs)
        moving = self._moving(q, obs, channel, depth)
        stale = squared_norm(channel - self.searched) > STALE * squared_norm(channel)
        due = self.running & (self.due | stale)

        active, was_dense = q.paths.active.sum(1), _has_dense(q)
        q = on_frames(self.running, prune, q, obs)
        count = q.paths.active.sum(1)
        stuck = self.found & (count <= self.count)
        q = on_frames(due, partial(extend, max_paths=max_paths, stuck=stuck[due]), q, obs).compacted()
        found = q.paths.active.sum(1) > count

        changed = found | (count < active) | (_has_dense(q) & ~was_dense)
        running = self.running & (moving | changed | (not stop_early))
        searched = torch.where(due[:, None], channel, self.searched)
        return q, Progress(
            running, channel, searched, found & ~stuck, found, count, q.noise_precision.detach()
        )

    def _moving(self, q: Posterior, obs: Observation, channel: Tensor, depth: int) -> Tensor:
        moving = movement(self.channel, channel, q, obs) * _left_to_go(q, obs).square() > TOLERANCE
        if q.dense is not None:  # its atoms are chosen anew each time, so it never comes quite to rest
            gained = (q.noise_precision / self.precision).log() * obs.num_samples
            moving &= ~q.dense.enabled | (gained > DENSE_TOLERANCE * q.dense.freedom) | (depth < DENSE_LAYERS)
        return moving


@torch.no_grad()
def _left_to_go(q: Posterior, obs: Observation) -> Tensor:
    """[frame]: the distance that the layers have yet to cover, over that of the last one.

    The joint step is Newton's, so with certain symbols one is enough. Otherwise the error shrinks by the
    missing share of the information each time. Dense terms and per-symbol offsets converge more slowly, and
    so do overlapping paths, whose likelihood is far from quadratic.
    """
    rate = (1 - Information.of(q).along[:, 0]).clamp(FASTEST_RATE, SLOWEST_RATE)
    plain = ~_has_dense(q) & (q.caution < CAUTION) & (not q.offsets.per_symbol)
    left, apart = rate / (1 - rate), Need.of(q, obs).inflation.amax(1) < OVERLAP
    return torch.where(plain, torch.where(apart, left, left.clamp_min(1)), 1.0)


def _has_dense(q: Posterior) -> Tensor:
    return torch.zeros_like(q.caution, dtype=torch.bool) if q.dense is None else q.dense.enabled
