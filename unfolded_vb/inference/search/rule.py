"""The one rule of the search: of all that could explain the residual, take what has the most evidence.

Paths, the radio's factors and the dense term can mimic one another. Each is scored by the nats that it would
win, less the price of its prior. `rivals.py` goes back over the choices that a greedy search may get wrong.
"""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vb.inference.factors.antenna_gain import AntennaGain
from unfolded_vb.inference.factors.dense import Dense
from unfolded_vb.inference.factors.spatial_noise import SpatialNoise, with_spatial_noise
from unfolded_vb.inference.factors.squint import Squint
from unfolded_vb.inference.factors.subcarrier_gain import SubcarrierGain
from unfolded_vb.inference.factors.symbol_gain import SymbolGain
from unfolded_vb.inference.model.expectations import with_paths
from unfolded_vb.inference.model.factor import Factor
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior, on_frames
from unfolded_vb.inference.model.significance import SIGNIFICANT_EVIDENCE
from unfolded_vb.inference.search.peaks import Findings, find_paths
from unfolded_vb.inference.search.revision import KEEP_SHARE, RICH, keep_level
from unfolded_vb.ofdm.geometry import HORIZONTAL
from unfolded_vb.ofdm.tensors import wrap

# The factors whose effect more paths could mimic.
RIVALS: tuple[type[Factor], ...] = (SymbolGain, SubcarrierGain, AntennaGain, Squint)
# Those that do not change within a frame, which the dense term could mimic too.
STATIC = (SubcarrierGain, AntennaGain)
# A ghost is a path that stands in for a factor. It lies within this many cells of a stronger path along the
# axes on which the factor does not vary, so that their steering vectors have at least that correlation.
GHOST_DISTANCE, GHOST_LIKENESS = 0.3, 0.85
# A faint ghost has at most this share of that path's power: an error of 8° rms, if it were all in one.
FAINT_GHOST = 0.02
# A peak with less than this share of the highest one's evidence may be a part of that, and waits its turn.
LEADING = 0.2


def search(q: Posterior, obs: Observation) -> tuple[Posterior, Findings, Tensor]:
    """Look for paths, under a spatial noise where one shows. Also tell the frames where that is new."""
    findings, had = find_paths(q, obs), q.factors.enabled(SpatialNoise, obs)
    q = on_frames(findings.coloured & ~had, with_spatial_noise, q, obs)
    new = q.factors.enabled(SpatialNoise, obs) & ~had
    return q, find_paths(q, obs) if new.any() else findings, new


@torch.no_grad()
def competing_factors(q: Posterior, obs: Observation, findings: Findings, allowed: Tensor) -> Tensor:
    """[frame, rival]: those of the `allowed` factors to enable in place of adding the `findings` as paths."""
    count, static = q.paths.active.sum(1, keepdim=True), among(obs, *STATIC)
    crowded = (count >= 2 * RICH) | q.factors.enabled(Dense, obs)[:, None]
    if not (idle := allowed & (count > 0) & ~(crowded & static)).any():
        return idle
    idle = idle & torch.stack([~q.factors.enabled(kind, obs) & kind.possible(obs) for kind in RIVALS], 1)
    columns = zip(RIVALS, idle.any(0).tolist(), strict=True)
    evidence = torch.stack([kind.evidence(q, obs) if any_ else 0 * obs.unit for kind, any_ in columns], 1)
    evidence = evidence * (idle & (evidence > SIGNIFICANT_EVIDENCE))

    # The dense term would take all that is not white, so a static gain must explain more than it leaves.
    explained = (evidence * ~static).sum(1) + (evidence * static).amax(1)
    evidence = evidence * ((2 * explained > excess(findings, obs))[:, None] | ~static)

    nats, price = findings.nats * findings.significant, keep_level(obs) / KEEP_SHARE
    of_peaks = (nats - (price * findings.white.clamp_max(1))[:, None]).clamp_min(0).sum(1)
    # Together they must beat all peaks. The best must then beat the highest, and any other all by itself.
    best = evidence == evidence.amax(1, keepdim=True)
    bar = torch.where(best, nats.amax(1, keepdim=True), of_peaks[:, None].maximum(nats.amax(1, keepdim=True)))
    return (evidence.sum(1) > of_peaks)[:, None] & (evidence > bar)


def excess(findings: Findings, obs: Observation) -> Tensor:
    """[frame]: the nats in the residual that are surely not white noise."""
    return obs.num_samples * (1 - findings.white) - 4 * obs.num_samples.sqrt()


def credible(q: Posterior, findings: Findings) -> Tensor:
    """[frame, peak]: the peaks that may be added at once. The first search has no rival to wait for."""
    leading = findings.nats >= LEADING * (findings.nats * findings.distinct).amax(1, keepdim=True)
    return findings.distinct & (leading | ~q.paths.active.any(1, keepdim=True))


def among(obs: Observation, *kinds: type[Factor]) -> Tensor:
    """[rival]: true for the `kinds`."""
    return torch.tensor([kind in kinds for kind in RIVALS], device=obs.unit.device)


def enable(q: Posterior, obs: Observation, winners: Tensor, share: float = FAINT_GHOST) -> Posterior:
    """Switch the `winners` [frame, rival] on, and drop what may be their ghosts, up to a `share` of a path.

    A real path among those is found again, and a ghost that stayed would keep its part of the effect. The
    dense term, which has been standing in for the radio too, goes as well.
    """
    dropped = torch.zeros_like(q.paths.active)
    for kind, chosen in zip(RIVALS, winners.unbind(1), strict=True):
        if chosen.any():
            factor = q.factors.get(kind) or kind.absent(obs)
            q = q.including(replace(factor, enabled=factor.enabled | chosen))
            dropped |= _parents(q, obs, kind, share).any(2) & chosen[:, None]

    def without_ghosts(q: Posterior, obs: Observation) -> Posterior:
        paths = q.paths.keep(q.paths.active & ~dropped[winners.any(1)]).compacted()
        return with_paths(replace(q, factors=q.factors.excluding(Dense)), obs, paths)

    return on_frames(winners.any(1), without_ghosts, q, obs)


def mimicked_factors(q: Posterior, obs: Observation, unexplained: Tensor) -> Tensor:
    """[frame, rival]: the enabled ones that may have left ghosts, and any that could replace most paths.

    In a frame that the paths leave `unexplained`, what looks like ghosts may be the rays of clusters. And
    paths from one direction are too common, above all on a small array, to suggest a filter.
    """
    ghosts = torch.stack(
        [_parents(q, obs, kind, 1.0).any(2).sum(1) * kind.possible(obs) for kind in RIVALS], 1
    )
    enabled = torch.stack([q.factors.enabled(kind, obs) for kind in RIVALS], 1)
    count, rays = q.paths.active.sum(1, keepdim=True), unexplained[:, None] & among(obs, *STATIC)
    most = (2 * ghosts >= count) & (ghosts > 1) & ~among(obs, SubcarrierGain)
    return most & ~(rays & (count >= 2 * RICH)) | enabled & (ghosts > 0) & ~rays


def _parents(q: Posterior, obs: Observation, kind: type[Factor], share: float) -> Tensor:
    """[frame, path, parent]: the path is under a `share` of the parent, and differs only as `kind` varies."""
    power, fixed = q.paths.power.detach(), [axis for axis in range(4) if axis not in kind.AXES]
    weaker = (share * power[:, None] > power[:, :, None]) & q.paths.active[..., None]
    if HORIZONTAL in fixed and (signature := q.paths.signature.detach()).shape[2] > 1:
        weaker &= (signature.conj() @ signature.mT).abs() > GHOST_LIKENESS * obs.num_groups[..., None]
    steps, reach = q.paths.frequency.detach()[..., fixed], GHOST_DISTANCE * obs.cell[:, None, None, fixed]
    return (wrap(steps[:, :, None] - steps[:, None]).abs() <= reach).all(3) & weaker
