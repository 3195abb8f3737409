"""Decide whether the radio explains the residual better than more paths would."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vb.inference.factors.antenna_gain import AntennaGain
from unfolded_vb.inference.factors.dense import Dense
from unfolded_vb.inference.factors.gain import Gain
from unfolded_vb.inference.factors.spatial_noise import SpatialNoise, with_spatial_noise
from unfolded_vb.inference.factors.squint import Squint
from unfolded_vb.inference.factors.subcarrier_gain import SubcarrierGain
from unfolded_vb.inference.factors.symbol_gain import SymbolGain
from unfolded_vb.inference.model.expectations import with_paths
from unfolded_vb.inference.model.factor import Factor
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior, on_frames
from unfolded_vb.inference.model.significance import SIGNIFICANT_EVIDENCE
from unfolded_vb.inference.search.peaks import CROWDED, Findings, find_paths
from unfolded_vb.inference.search.revision import KEEP_SHARE, RICH, keep_level
from unfolded_vb.ofdm.geometry import DELAY, HORIZONTAL, VERTICAL
from unfolded_vb.ofdm.tensors import abs2, wrap

# The factors whose effect more paths could mimic.
RIVALS: tuple[type[Factor], ...] = (SymbolGain, SubcarrierGain, AntennaGain, Squint)
# Those that do not change within a frame.
STATIC = (SubcarrierGain, AntennaGain)
# The radio is preferred if it wins this share of what the peaks would. The start checks that choice later.
PEAK_SHARE = 0.7
# It must also explain this share of all that is not white, or dense multipath is the better guess.
EXCESS_SHARE = 0.5
# Phases that jump from symbol to symbol hide the other paths, which count as excess until the gain is there.
SYMBOL_EXCESS_SHARE = 0.25
# Uneven symbol energies bias the estimate of what is white by up to about this much.
FLOOR_ERROR = 0.03
# In a crowded frame, any pattern over antennas or subcarriers fits some of the rays that are left. A gain
# must then win this many times what the peaks would.
CROWDED_MARGIN = 3.0
# A factor with under this share of the best one's evidence may only be catching its leakage, and waits.
RUNNER_UP = 0.1
# A ghost lies within this many cells of a stronger path along the axes on which the factor does not vary.
GHOST_DISTANCE = 0.3
# Those of a drifting clock, and what a path that is still off leaves over, lie within this many in delay.
GHOST_REACH = 1.5
# Steering vectors that are so far apart have this correlation, which is asked of signatures too.
GHOST_LIKENESS = 0.85
# And it has at most this share of that path's power: an error of 8° rms, if it were all in one ghost.
GHOST_SHARE = 0.02
# Two ghosts are twins if their gains, each over its parent's, differ by less than this share.
TWIN_TOLERANCE = 0.5
# In a rich channel a few are by chance, but not this share of the paths.
TWIN_SHARE = 0.2
# Nor have so many paths a companion at their own delay and Doppler shift, with this share of all being one.
HAUNTED_PATHS, HAUNTED_SHARE = 3, 0.33
# So many peaks that differ only in their Doppler shifts may be one path under a symbol gain.
COMB, STILL = 4, [DELAY, HORIZONTAL, VERTICAL]
# Beside a gain, one search adds only the peaks with this share of the highest.
LEADING_SHARE = 0.2


def search(q: Posterior, obs: Observation) -> tuple[Posterior, Findings, Tensor]:
    """Look for paths, under a spatial noise where one shows. Also tell the frames where that is new."""
    findings, had = find_paths(q, obs), q.factors.enabled(SpatialNoise, obs)
    q = on_frames(findings.coloured & ~had, with_spatial_noise, q, obs)
    new = q.factors.enabled(SpatialNoise, obs) & ~had
    return q, find_paths(q, obs) if new.any() else findings, new


def competing_factors(q: Posterior, obs: Observation, findings: Findings, allowed: Tensor) -> Tensor:
    """[frame, rival]: those of the `allowed` factors to enable in place of adding the `findings` as paths."""
    count = q.paths.active.sum(1, keepdim=True)
    idle = allowed & (count > 0) & ((count < 2 * RICH) | among(obs, SymbolGain, Squint))
    if not idle.any():
        return idle.expand(-1, len(RIVALS))
    idle = idle & torch.stack([~q.factors.enabled(kind, obs) & kind.possible(obs) for kind in RIVALS], 1)
    # The dense term is free over antennas and delays, so beside it those two gains would only be a guess.
    idle &= ~(q.factors.enabled(Dense, obs)[:, None] & among(obs, *STATIC))
    columns = zip(RIVALS, idle.any(0).tolist(), strict=True)
    evidence = torch.stack([kind.evidence(q, obs) if any_ else 0 * obs.unit for kind, any_ in columns], 1)
    evidence = evidence * (idle & (evidence > SIGNIFICANT_EVIDENCE))
    nats, crowded = findings.nats * findings.significant, q.paths.active.sum(1) >= CROWDED
    bar = CROWDED_MARGIN * (nats.sum(1) + keep_level(obs)) * (crowded & findings.diffuse)
    evidence = evidence * (evidence > bar[:, None] * among(obs, *STATIC))
    total, best = evidence.sum(1), evidence.amax(1)

    price = keep_level(obs) / KEEP_SHARE * findings.white.clamp_max(1)
    peaks = (nats - price[:, None]).clamp_min(0).sum(1)
    excess = obs.num_samples * (1 - findings.white * (1 + FLOOR_ERROR + 4 / obs.num_samples.sqrt()))
    share = torch.where(among(obs, SymbolGain)[evidence.argmax(1)], SYMBOL_EXCESS_SHARE, EXCESS_SHARE)
    wins = (total > PEAK_SHARE * peaks) & (total > share * excess)
    # A path that lies in a factor's reach lends it less evidence than it has itself.
    return wins[:, None] & (evidence > torch.maximum(RUNNER_UP * best, nats.amax(1))[:, None])


def among(obs: Observation, *kinds: type[Factor]) -> Tensor:
    """[rival]: true for the `kinds`."""
    return torch.tensor([kind in kinds for kind in RIVALS], device=obs.unit.device)


def enable(q: Posterior, obs: Observation, winners: Tensor, share: float = GHOST_SHARE) -> Posterior:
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


def haunted(q: Posterior, obs: Observation, unexplained: Tensor) -> Tensor:
    """[frame, rival]: the factors that may have left ghosts among the paths.

    For one that is enabled, any path in a ghost's place will do, unless dense multipath has put it there.
    Otherwise a share of the paths must be twins: companions of two parents at the same distance and relative
    gain, as when the radio puts one pattern on both. Antenna errors also show as several faint companions
    of one path, and large ones as companions of most paths.
    """
    paths, columns = q.paths, []
    for kind in RIVALS:
        parents = _parents(q, obs, kind, 1.0)
        is_ghost, parent = parents.any(2), (parents * paths.power[:, None]).argmax(2)
        distance = paths.frequency - paths.frequency.take_along_dim(parent[..., None], 1)
        ratio = paths.gain / torch.where(is_ghost, paths.gain.gather(1, parent), 1.0)
        twins = _near(distance, obs).all(3) & (parent[:, None] != parent[:, :, None])
        twins &= abs2(ratio[:, None] - ratio[:, :, None]) < TWIN_TOLERANCE**2 * abs2(ratio[:, None])
        count = (twins & is_ghost[:, None] & is_ghost[:, :, None]).any(2).sum(1)
        repeated = (count > TWIN_SHARE * paths.active.sum(1)) & kind.possible(obs) & bool(kind.AXES)
        if kind is AntennaGain:
            several = _parents(q, obs, kind, GHOST_SHARE).sum(1).amax(1) > 1
            heads = (parents & ~is_ghost[:, None]).any(1).sum(1)
            everywhere = (heads >= HAUNTED_PATHS) & (is_ghost.sum(1) >= HAUNTED_SHARE * paths.active.sum(1))
            repeated |= (several | everywhere) & kind.possible(obs) & ~unexplained
        repeated &= ~(unexplained & (paths.active.sum(1) >= 2 * RICH))
        suspect = q.factors.enabled(kind, obs) & is_ghost.any(1) & ~(unexplained & (kind in STATIC))
        columns.append(repeated | suspect)
    suspects = torch.stack(columns, 1)
    # On a small array a filter can take real paths, so it is not tried beside a likelier cause.
    unproven = among(obs, SubcarrierGain) & ~q.factors.enabled(SubcarrierGain, obs)[:, None]
    return suspects & ~(unproven & (suspects.sum(1, keepdim=True) > 1))


def credible(q: Posterior, obs: Observation, findings: Findings) -> Tensor:
    """[frame, peak]: the peaks that may be added at once.

    A gain takes part of a path that is not yet found, and so puts false peaks beside all the others. A peak
    in a ghost's place waits too until it leads, so that the radio can compete for it. So does
    a first search's comb of Doppler shifts.
    """
    leading = findings.nats >= LEADING_SHARE * (findings.nats * findings.distinct).amax(1, keepdim=True)
    cells = (
        wrap(findings.frequency[:, :, None] - q.paths.frequency.detach()[:, None]).abs()
        / obs.cell[:, None, None]
    )
    alike = (cells <= GHOST_DISTANCE).unflatten(3, (2, 2)).all(4).any(3)  # on the grid, or on the array
    ghostly = (alike & (cells[..., DELAY] <= GHOST_REACH) & q.paths.active[:, None]).any(2)
    ghostly &= q.paths.active.sum(1, keepdim=True) < CROWDED
    comb = _near(findings.frequency, obs)[:, 0][..., STILL].all(2) & findings.significant
    comb &= ((comb.sum(1) >= COMB) & ~q.paths.active.any(1))[:, None]
    comb[:, 0] = False
    return findings.distinct & ~comb & (leading | ~(ghostly | q.factors.enabled(Gain, obs)[:, None]))


def _parents(q: Posterior, obs: Observation, kind: type[Factor], share: float) -> Tensor:
    """[frame, path, parent]: the path is under a `share` of the parent, and differs only as `kind` varies."""
    power, fixed = q.paths.power.detach(), [axis for axis in range(4) if axis not in kind.AXES]
    weaker = (share * power[:, None] > power[:, :, None]) & q.paths.active[..., None]
    if HORIZONTAL in fixed and (signature := q.paths.signature.detach()).shape[2] > 1:
        weaker &= (signature.conj() @ signature.mT).abs() > GHOST_LIKENESS * obs.num_groups[..., None]
    return _near(q.paths.frequency.detach(), obs)[..., fixed].all(3) & weaker


def _near(frequency: Tensor, obs: Observation) -> Tensor:
    """[frame, path, path, 4]."""
    return wrap(frequency[:, :, None] - frequency[:, None]).abs() <= GHOST_DISTANCE * obs.cell[:, None, None]
