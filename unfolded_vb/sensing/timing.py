"""Which path is the direct one, and whether the timing offset can be trusted."""

import torch
from torch import Tensor

from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.geometry import DELAY, HORIZONTAL
from unfolded_vb.ofdm.manifold import Manifold
from unfolded_vb.ofdm.tensors import abs2, wrap
from unfolded_vb.sensing.angles import points_at
from unfolded_vb.sensing.offsets import ARRIVAL_CELLS, SIGNIFICANT, STRONG, known_steps, own_variance
from unfolded_vb.sensing.paths import FittedPaths
from unfolded_vb.sensing.site import baseline, is_behind, is_monostatic

# A direct path is taken on trust when it has twice the power of any other, and a third of the total.
DOMINANCE, MIN_SHARE = 2.0, 1 / 3


@torch.no_grad()
def direct_path(
    frames: Frames, paths: FittedPaths, array: Manifold, resolution: float
) -> tuple[Tensor, Tensor]:
    """[frame, path], true for the direct path; and [frame], whether the timing offset is doubtful.

    With `known_timing_offset` a frame need have no direct path. Otherwise some path has to be taken for it.
    `resolution` is the phase step between paths that are a delay cell apart.
    """
    anchor = _earliest(paths, paths.active, resolution)
    angles = (paths.variance[..., HORIZONTAL:] > 0).any(1).sum(1)  # so many test the transmitter's direction
    aimed, monostatic, behind = paths.active & False, angles < 0, angles < 0
    if frames.ue_position is None:
        angles = 0 * angles
    else:
        monostatic, behind = is_monostatic(frames), is_behind(frames) & (angles > 0)
        angles = angles * ~monostatic
        aimed = paths.active & points_at(array, baseline(frames), paths) & (angles > 0)[:, None]
        anchor = _from_transmitter(paths, anchor, aimed, array, resolution)
    is_anchor = torch.arange(paths.gain.shape[1], device=anchor.device) == anchor
    confirmed = (is_anchor & aimed).any(1)
    if frames.known_timing_offset is None:
        # Two matching angles settle all doubt.
        unproven = ((angles > 0) & ~confirmed) | ((angles < 2) & _has_rivals(paths, anchor, resolution))
        return is_anchor, unproven | behind | monostatic

    power, doubt = abs2(paths.gain), SIGNIFICANT * own_variance(paths, DELAY).sqrt()
    lead = paths.frequency[..., DELAY] - known_steps(frames)[:, DELAY, None]
    # A path from the transmitter is the direct one even if the known offset is a little off. A radar has no
    # such test, and a target may well be that near.
    margin = doubt.where(monostatic[:, None], doubt.clamp_min(resolution / 4))
    timed = paths.active & (paths.variance[..., DELAY] > 0)  # one subcarrier shows no delay
    candidates = timed & (lead.abs() <= margin) & (aimed | (angles == 0)[:, None])
    is_direct = candidates & (power == (power * candidates).amax(1, keepdim=True))
    found = is_direct.any(1)
    too_early = (lead > doubt.clamp_min(resolution / 4)) & (power >= STRONG * power.amax(1, keepdim=True))
    from_elsewhere = (paths.active & (lead.abs() <= doubt)).any(1)
    contradicted = ~found & (from_elsewhere | (confirmed & (angles == 2)))
    return is_direct, (too_early & paths.active).any(1) | contradicted | (found & behind)


def _lead(paths: FittedPaths, other: Tensor, resolution: float) -> tuple[Tensor, Tensor]:
    """The phase step [frame, path] by which each path precedes the `other` [frame, 1], and whether it counts.

    It takes more than the path's own uncertainty and a quarter cell: any nearer, the two are one arrival.
    """
    theta = paths.frequency[..., DELAY]
    lead = wrap(theta - theta.gather(1, other))  # θ falls with delay
    margin = (SIGNIFICANT * paths.variance[..., DELAY].sqrt()).clamp_min(resolution / 4)
    return lead, paths.active & (lead > margin)


def _earliest(paths: FittedPaths, among: Tensor, resolution: float, aimed: Tensor | None = None) -> Tensor:
    """The index [frame, 1] of the earliest strong path `among` some.

    Of those that are `aimed` at the transmitter a fainter one will do, unless a filter can have made it. A
    filter spreads an arrival over the next cells, and its ripple gives it an echo on either side.
    """
    power = abs2(paths.gain)
    peak, strongest = (power * among).max(1, keepdim=True)
    lead, earlier = _lead(paths, strongest, resolution)
    credible = power >= STRONG * peak
    if aimed is not None:
        mirrored = (lead[:, :, None] + lead[:, None]).abs() < resolution / 2
        ripple = (mirrored & ((power * aimed)[:, None] > STRONG * power[:, :, None])).any(2)
        credible |= (power >= STRONG**2 * peak) & (lead > ARRIVAL_CELLS * resolution) & ~ripple
    best, first = torch.where(among & earlier & credible, lead, 0.0).max(1, keepdim=True)
    return torch.where(best > 0, first, strongest)


def _from_transmitter(
    paths: FittedPaths, anchor: Tensor, aimed: Tensor, array: Manifold, resolution: float
) -> Tensor:
    """In place of the `anchor` [frame, 1], a path that is `aimed` at the transmitter and does not follow it.

    It has to be an arrival of its own: a fit also puts faint paths right beside a strong one.
    """
    lead, earlier = _lead(paths, anchor, resolution)
    steps = paths.frequency[..., HORIZONTAL:]
    beside = (wrap(steps - steps.take_along_dim(anchor[..., None], 1)).abs() > array.cell / 2).any(2)
    beside &= lead > -SIGNIFICANT * paths.variance[..., DELAY].sqrt()
    among = aimed & (earlier | beside | (torch.arange(lead.shape[1], device=lead.device) == anchor))
    return torch.where(among.any(1, keepdim=True), _earliest(paths, among, resolution, aimed), anchor)


def _has_rivals(paths: FittedPaths, anchor: Tensor, resolution: float) -> Tensor:
    """[frame]: by power and delay alone, another path than the `anchor` could be the direct one."""
    power = abs2(paths.gain)
    peak, strongest = power.max(1, keepdim=True)
    together = _lead(paths, anchor, resolution)[0].abs() <= resolution / 4
    own, rival = (power * together).sum(1), (power * ~together).amax(1)
    # Filter ripple shows as echoes on both sides of a strong path, 20 dB or more below it.
    preceded = (_lead(paths, strongest, resolution)[1] & (power >= STRONG**2 * peak)).any(1)
    return preceded | (own < DOMINANCE * rival) | (own < MIN_SHARE * power.sum(1))
