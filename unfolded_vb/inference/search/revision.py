"""Change the set of paths between layers. The choices are discrete and carry no gradient."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.expectations import with_paths
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Paths, Posterior, on_frames
from unfolded_vb.inference.model.significance import threshold
from unfolded_vb.inference.model.terms import bends
from unfolded_vb.inference.search.peaks import Findings
from unfolded_vb.ofdm.tensors import abs2, apply

# A path stays while its SNR is this share of what it needed to get in, so that none flickers.
KEEP_SHARE = 0.6
# Past this factor on a gain's variance, float32 cannot tell its path from the others.
MAX_INFLATION = 1e4
# Gains whose errors have more than this squared correlation stand in for one another.
ENTANGLED = 0.1
# With this many paths and still more to find, a channel is rich, and the dense term need not wait.
RICH = 16


def add_paths(
    q: Posterior, obs: Observation, findings: Findings, wanted: Tensor, max_paths: int | Tensor
) -> Posterior:
    """Append the `wanted` [frame, peak] findings, as far as there is room."""
    room = (max_paths - q.paths.active.sum(1))[:, None]
    accepted = wanted & (wanted.cumsum(1) <= room)
    new = Paths.born(findings.gain, findings.frequency, findings.signature, findings.snr, accepted, obs)
    chosen = accepted.any(1)
    return on_frames(chosen, lambda q, obs: with_paths(q, obs, q.paths.joined(new[chosen])), q, obs)


def lasting(findings: Findings, obs: Observation) -> Tensor:
    """[frame, peak]: those that would not be pruned at once, at the noise level so far."""
    return findings.nats > keep_level(obs)[:, None]


def prune(q: Posterior, obs: Observation) -> Posterior:
    """Drop the paths that the others make needless."""
    need = q.remembered(Need.of, obs)
    # The prior has shrunk each gain by the share that noise has in its SNR, which is a nat for each group.
    level = keep_level(obs)[:, None]
    lacking = ((level - obs.num_groups).square() / level - need.snr) * q.paths.active
    weak = lacking > (pilots_excess(q, obs).relu() if (lacking > 0).any() else 0)
    doomed = weak | (q.paths.active & (need.inflation > MAX_INFLATION))
    if not doomed.any():
        return q
    # Of paths that stand in for one another, only the least needed goes; the rest are judged again later.
    entangled = abs2(need.covariance) > ENTANGLED * need.inflation[:, :, None] * need.inflation[:, None, :]
    rank = need.snr.argsort(dim=1, stable=True).argsort(1)
    spared = (entangled & doomed[:, None, :] & (rank[:, None, :] < rank[:, :, None])).any(2)
    return without_paths(q, obs, doomed & ~spared, need)


@torch.no_grad()
def pilots_excess(q: Posterior, obs: Observation) -> Tensor:
    """[frame, path]: the nats that each path brings beyond its SNR, where the data's symbols are uncertain.

    Such data shows a path only by its power. That can hold a gain well under what the pilots ask for, and yet
    costs the likelihood next to nothing.
    """
    if obs.allocation.constellation is None:
        return torch.zeros_like(q.paths.gain_variance)
    known, sent = ((x * obs.data_mask).sum((1, 2)) for x in (abs2(q.symbols.mean), q.symbols.power))
    mask, gain = obs.allocation.pilot_mask, q.paths.gain
    heard = torch.linalg.vecdot(q.beams.waveform[..., mask], expectations.beam_residual(q)[..., mask])
    pull = (gain.conj() * heard).real - q.paths.power * q.beams.energy * q.weight[:, mask].sum(
        1, keepdim=True
    )
    return 2 * pull * (q.noise_precision * (1 - known / sent.clamp_min(1e-30)))[:, None]


def keep_level(obs: Observation) -> Tensor:
    """[frame]: the nats of likelihood that a path must bring to stay."""
    return obs.remembered(_keep_level)


def _keep_level(obs: Observation) -> Tensor:
    cells = max(int(obs.allocation.used.sum()) * obs.antennas.shape[1], 1)
    # Each further group's gain fits a nat of noise.
    return KEEP_SHARE * threshold(cells, obs) + (1 - KEEP_SHARE) * (obs.num_groups[:, 0] - 1)


@dataclass(frozen=True)
class Need:
    """How far each path [frame, path] is needed, given the others."""

    snr: Tensor
    inflation: Tensor  # the factor that the others put on the variance of its gain
    covariance: Tensor  # [frame, path, path] of the gains' errors, with `inflation` on the diagonal

    @classmethod
    def of(cls, q: Posterior, obs: Observation) -> "Need":
        paths, weight = q.paths, q.known_weight.double()
        g, u, b = obs.axes.steering(paths.frequency, bends=bends(paths.frequency, paths.terms, obs))
        likeness = b.conj() @ apply(q.factors.aperture.weights(obs), b).mT
        norm = likeness.diagonal(dim1=1, dim2=2).real.clamp_min(1e-12)
        likeness = likeness * (norm[:, None] * norm[:, :, None]).rsqrt()
        for vectors, weights in ((g, weight.sum(2)), (u, weight.sum(1))):
            share = weights / weights.sum(1, keepdim=True).clamp_min(1e-30)
            likeness = likeness * ((vectors.conj() * share[:, None]) @ vectors.mT)
        eye = torch.eye(g.shape[1], dtype=torch.float64, device=g.device)
        both = paths.active[:, :, None] & paths.active[:, None, :] & (eye == 0)
        covariance = torch.linalg.inv_ex(likeness * both + eye * (1 + 1e-9)).inverse
        inflation = covariance.diagonal(dim1=1, dim2=2).real.clamp_min(1)
        # Close paths inflate a gain's variance once at fixed phase steps, and about once more as those are
        # free. So this SNR vanishes for a pair that drifts together with large opposite gains.
        energy = q.noise_precision * weight.sum((1, 2))
        return cls(abs2(paths.gain) * energy[:, None] * q.beams.energy / inflation**2, inflation, covariance)


def without_paths(q: Posterior, obs: Observation, dropped: Tensor, need: Need) -> Posterior:
    """Remove the `dropped` [frame, path], and hand their gains to the others by least squares."""
    chosen = dropped.any(1)
    transfer, dropped = (need.covariance / need.inflation[:, None, :])[chosen], dropped[chosen]

    def drop(q: Posterior, obs: Observation) -> Posterior:
        gains = q.paths.gain[..., None] * q.paths.signature
        paths = q.paths.with_group_gains(gains - transfer @ (gains * dropped[..., None]), obs)
        q = replace(q, paths=paths.keep(q.paths.active & ~dropped)).compacted()
        return with_paths(q, obs, q.paths) if gains.shape[2] > 1 else expectations.with_response(q, obs)

    return on_frames(chosen, drop, q, obs)
