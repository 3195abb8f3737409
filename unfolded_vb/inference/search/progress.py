"""Between layers: search again, prune, and decide whose paths have converged."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from unfolded_vb.inference.factors.dense import Dense
from unfolded_vb.inference.factors.joint_step import CAUTION
from unfolded_vb.inference.factors.second_order import SecondOrder
from unfolded_vb.inference.factors.spatial_noise import SpatialNoise
from unfolded_vb.inference.model.factor import ElementWeight, Factor, Whitening
from unfolded_vb.inference.model.information import Information
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior, on_frames
from unfolded_vb.inference.search.convergence import movement, probe
from unfolded_vb.inference.search.extension import extend
from unfolded_vb.inference.search.revision import RICH, Need, prune
from unfolded_vb.inference.search.rivals import without_dense
from unfolded_vb.inference.search.rule import RIVALS
from unfolded_vb.ofdm.tensors import squared_norm

# A frame has converged when its channel has less left to move than this share of the error from noise.
TOLERANCE = 0.003
# The share of the error that a layer leaves is taken to lie between these.
FASTEST_RATE, SLOWEST_RATE = 0.008, 0.75
# Beside another factor, at least this share of the last move is yet to come.
LEAST_LEFT = 0.5
# Overlapping paths have as much left as they add to a gain's variance, up to so many times the last move.
MOST_LEFT = 2.0
# A Newton step leaves about a quarter of its move squared over the faintest path's SNR, but now and then ten
# times that. Over this ratio, the rest can be a good part of the error.
BENT = 0.05
# With a dense term or a radio's factors, it is enough that the fit gains under so many nats a parameter: once
# the channel moves by less than its error, or else after so many layers.
FIT_TOLERANCE, PATIENCE = 0.05, 3
# The residual is searched again once the channel has changed by this share of its energy.
STALE = 1e-4
# Paths overlap when they put this factor on the variance of a gain.
OVERLAP = 2.0


@dataclass(frozen=True)
class PathProgress:
    """What the loop remembers of each frame from one layer to the next."""

    running: Tensor  # not yet converged
    channel: Tensor  # a probe of the channel before the last layer
    searched: Tensor  # and at the last search
    due: Tensor  # to be searched, however little the channel moves
    found: Tensor  # the last search added paths
    count: Tensor  # the number of paths before it
    fit: Tensor  # the best so far, see `_fit`

    @classmethod
    def at_start(cls, q: Posterior, obs: Observation) -> "PathProgress":
        channel, every = probe(q, obs), torch.ones_like(obs.unit, dtype=torch.bool)
        return cls(every, channel, channel, every, ~every, q.paths.active.sum(1), _fit(q, obs))

    def revise(
        self, q: Posterior, obs: Observation, depth: int, max_paths: int, mean_field: Tensor, leading: Tensor
    ) -> tuple[Posterior, "PathProgress"]:
        """Prune and extend the posterior that layer number `depth` gave. See `extend` for the masks."""
        channel = probe(q, obs)
        moving = self._moving(q, obs, channel, depth)
        stale = squared_norm(channel - self.searched) > STALE * squared_norm(channel)

        active, had = q.paths.active.sum(1), _factors(q, obs)
        q = on_frames(self.running, prune, q, obs)
        count = q.paths.active.sum(1)
        stuck = self.found & (count <= self.count)
        due = self.running & (self.due | stale) & (leading | ~stuck)
        q = on_frames(
            due,
            partial(
                extend,
                max_paths=max_paths,
                stuck=stuck[due],
                mean_field=mean_field[due],
                leading=leading[due],
            ),
            q,
            obs,
        ).compacted()
        found = q.paths.active.sum(1) > count

        gained = _factors(q, obs) & ~had
        changed = found | (count < active) | gained.any(1)
        running = self.running & torch.where(leading, moving | changed, found | gained.any(1))
        # Only paths that overlap can have stopped short, and a rival would make up for that.
        if (few := self.running & ~running & mean_field & had[:, 0] & (count < RICH)).any():
            q = on_frames(
                few & (q.remembered(Need.of, obs).inflation.amax(1) > OVERLAP), without_dense, q, obs
            )
            changed = changed | (few & ~q.factors.enabled(Dense, obs))
            running = running | (few & changed)
        fit = torch.where(changed, _fit(q, obs), _fit(q, obs).maximum(self.fit))
        searched = torch.where(due[:, None], channel, self.searched)
        due = (found & ~stuck) | gained[:, 1:].any(1)
        return q, PathProgress(running, channel, searched, due, found, count, fit)

    def _moving(self, q: Posterior, obs: Observation, channel: Tensor, depth: int) -> Tensor:
        move, snr = movement(self.channel, channel, q, obs), q.remembered(Need.of, obs).snr
        bent = (q.paths.active & (move.square()[:, None] > BENT * snr)).any(1)
        moving = bent | (move * _left_to_go(q, obs).square() > TOLERANCE)
        if depth == 1 or not q.factors.members:
            return moving
        # Their priors are chosen anew each time, so they never come quite to rest.
        freedom = sum((factor.freedom for factor in q.factors.all(Factor)), torch.ones_like(obs.unit))
        gaining = _fit(q, obs) - self.fit > FIT_TOLERANCE * freedom
        return moving & (~q.factors.enabled(Factor, obs) | gaining | (move > 1) & (depth < PATIENCE))


@torch.no_grad()
def _left_to_go(q: Posterior, obs: Observation) -> Tensor:
    """[frame]: the distance that the layers have yet to cover, over that of the last one.

    The joint step is Newton's, so with certain symbols one is enough. Otherwise the error shrinks by the
    missing share of the information each time. Frames with any other factor converge more slowly, and
    so do overlapping paths, whose likelihood is far from quadratic.
    """
    rate = (1 - Information.of(q).along[:, 0]).clamp(FASTEST_RATE, SLOWEST_RATE)
    plain = ~q.factors.enabled(Factor, obs) & (q.caution < CAUTION)
    overlap = (q.remembered(Need.of, obs).inflation.amax(1) - 1).clamp_max(MOST_LEFT)
    return torch.where(plain, overlap, LEAST_LEFT).maximum(rate / (1 - rate))


def _factors(q: Posterior, obs: Observation) -> Tensor:
    """[frame, kind]: what the search has enabled. The dense term comes first."""
    return torch.stack(
        [q.factors.enabled(kind, obs) for kind in (Dense, SpatialNoise, SecondOrder, *RIVALS)], 1
    )


@torch.no_grad()
def _fit(q: Posterior, obs: Observation) -> Tensor:
    """[frame]: the log-likelihood, but for a constant."""
    shapes = (*q.factors.all(ElementWeight), *q.factors.all(Whitening))
    return q.noise_precision.log() * obs.num_samples - sum(factor.cost for factor in shapes)
