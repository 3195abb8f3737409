"""Split the timing offset and the CFO from the paths' delays and Doppler shifts.

The likelihood only sees their sums. Unless the frames state an offset, the split is therefore a convention:
the direct path has no excess delay, and the static paths have no Doppler shift.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER, HORIZONTAL
from unfolded_vb.ofdm.lattice import Lattice
from unfolded_vb.ofdm.tensors import abs2, phasor, root, wrap
from unfolded_vb.sensing.paths import FittedPaths

# A path within 10 dB of the strongest is strong enough to be the direct one.
STRONG = 0.1
# Two values differ when they are this many standard deviations apart: once in 2,000 by chance.
SIGNIFICANT = 3.5
# A radio's filters spread one arrival over so many delay cells either way, and a fit gives it several paths.
ARRIVAL_CELLS = 1.5
# A transmitter that stands still has a static direct path, so that path's cluster counts for this much more.
DIRECT_VOTE = 1.5


@dataclass(frozen=True)
class Split:
    """An offset, and each path's distance from it, in SI units. What a frame cannot show is NaN."""

    common: Tensor  # [frame]
    common_std: Tensor
    relative: Tensor  # [frame, path]
    relative_std: Tensor
    weights: Tensor  # [frame, path]: each path's part in `common`

    @classmethod
    def about_mean(cls, paths: FittedPaths, axis: int, weights: Tensor, per_unit: float) -> "Split":
        """The offset is a weighted mean of one phase step over the paths."""
        step, covariance = paths.frequency[..., axis], paths.covariance[:, :, axis, :, axis]
        pivot = step.gather(1, weights.argmax(1, keepdim=True))
        around = wrap(step - pivot)
        shift, contrast = (weights * around).sum(1, keepdim=True), _contrast(weights)
        variance = torch.einsum("bl,bli,bi->b", weights, covariance, weights)[:, None]
        if paths.shared is not None:
            variance = variance + paths.shared[:, axis, None]
        common = _in_units(paths, axis, wrap(pivot + shift), variance, per_unit)
        relative = _in_units(
            paths, axis, around - shift, ((contrast @ covariance) * contrast).sum(2), per_unit
        )
        return cls(common[0][:, 0], common[1][:, 0], *relative, weights)

    @classmethod
    def about_known(cls, paths: FittedPaths, axis: int, known: Tensor, per_unit: float) -> "Split":
        """The offset is `known` [frame], and the paths are its `nearest_aliases`."""
        step = paths.frequency[..., axis] - known[:, None] * per_unit
        relative = _in_units(paths, axis, step, own_variance(paths, axis), per_unit)
        return cls(known.clone(), torch.zeros_like(known), *relative, torch.zeros_like(step))

    @property
    def contrast(self) -> Tensor:
        """[frame, path, path]: the derivative of `relative` by the paths' own values."""
        return _contrast(self.weights)


def _contrast(weights: Tensor) -> Tensor:
    return torch.eye(weights.shape[1], dtype=weights.dtype, device=weights.device) - weights[:, None, :]


def _in_units(
    paths: FittedPaths, axis: int, step: Tensor, variance: Tensor, per_unit: float
) -> tuple[Tensor, Tensor]:
    """A value and its standard deviation. A product with NaN would put NaN into the gradient."""
    shown = (paths.variance[..., axis] > 0).any(1, keepdim=True)
    value = step / per_unit + 0.0  # adding zero turns −0.0 into 0.0
    return value.where(shown, torch.nan), (root(variance) / abs(per_unit)).where(shown, torch.nan)


def own_variance(paths: FittedPaths, axis: int) -> Tensor:
    """[frame, path], of a phase step by itself. It holds the error that cancels between two paths."""
    variance = paths.variance[..., axis]
    return variance if paths.shared is None else variance + paths.shared[:, axis, None]


def search_window(period: Tensor, resolution: float) -> Tensor:
    """[..., 2]: where one `period` [..., 2] of θ and φ starts, counted from the known offsets.

    Doppler shifts lie on both sides of the CFO. No path precedes the timing offset by more than a filter
    spreads it, so nearly the whole period of the delay is left for echoes. θ falls with delay.
    """
    early = (period[..., DELAY] / 4).clamp_max(ARRIVAL_CELLS * resolution)
    return torch.stack([early - period[..., DELAY], -period[..., DOPPLER] / 2], -1)


def known_steps(frames: Frames) -> Tensor:
    """[frame, stream?, 2]: θ and φ of the known offsets, and NaN for one that is not known."""
    unknown = frames.bs_position.new_full(frames.pilots.shape[:-2], torch.nan)
    offsets = [unknown if x is None else x for x in (frames.known_timing_offset, frames.known_cfo)]
    return torch.stack(offsets, -1) * unknown.new_tensor(frames.geometry.phase_per_unit[:HORIZONTAL])


def nearest_aliases(paths: FittedPaths, frames: Frames, fitted_to: Tensor, resolution: float) -> FittedPaths:
    """Of the paths that the elements `fitted_to` cannot tell apart, those in the `search_window`."""
    if (frames.known_timing_offset is None and frames.known_cfo is None) or not fitted_to.any():
        return paths
    geometry, mask = frames.geometry, fitted_to.any(0)
    lattice, (subcarrier, symbol) = Lattice.of(mask), mask.nonzero()[0].tolist()
    period = 2 * math.pi / paths.frequency.new_tensor([lattice.subcarrier_stride, lattice.symbol_stride])
    start = known_steps(frames)[:, None] + search_window(period, resolution)
    turns = ((paths.frequency.detach()[..., :HORIZONTAL] - start) / period).floor().nan_to_num()
    shift = torch.nn.functional.pad(-period * turns, (0, 2)) * (paths.variance > 0)
    # An alias has the same phase on the elements, and so another at subcarrier 0 and symbol 0.
    element = shift.new_tensor([subcarrier, geometry.symbol_times[symbol] / geometry.symbol_duration, 0, 0])
    return replace(paths, gain=paths.gain * phasor(-shift @ element), frequency=paths.frequency + shift)


def static_cluster(
    paths: FittedPaths, anchor: Tensor, beamwidth: float, resolution: float
) -> tuple[Tensor, Tensor]:
    """Weights [frame, path] whose mean of the Doppler shifts is the CFO, and whether it is doubtful.

    Of the sets of paths that agree with one of them, the cluster is that whose scatterers have the highest
    sum of amplitudes. A count of paths would let a target win that the fit has split into many weak ones, and
    a sum of powers one strong target against many witnesses. The members then count by precision. With no two
    paths in agreement, the direct path stands alone.

    `beamwidth` is the step of ω that makes another bearing, and `resolution` that of θ for another delay.
    """
    phi, variance = paths.frequency[..., DOPPLER], paths.variance[..., DOPPLER]
    precision = paths.active / variance.clamp_min(1e-100)
    is_anchor = torch.arange(phi.shape[1], device=phi.device) == anchor[:, None]
    gap = wrap(phi[:, None, :] - phi[:, :, None])  # [frame, seed, member]
    agree = gap.square() <= SIGNIFICANT**2 * (variance[:, None, :] + variance[:, :, None])
    # An uncertain path agrees with everything, so it may only gather paths that are no more precise.
    member = agree & (precision[:, None, :] <= precision[:, :, None]) & paths.active[:, None, :]
    # A vote is worth less from a path that would also agree with rival clusters.
    power = abs2(paths.gain)
    claimed = member * power[:, None] / member.sum(1, keepdim=True).clamp_min(1)
    # Paths that the frame cannot resolve are one scatterer, whose amplitude is the root of their power.
    apart = wrap(paths.frequency[:, None] - paths.frequency[:, :, None]).abs()
    together = (apart[..., DELAY] < resolution) & (apart[..., HORIZONTAL:].norm(dim=-1) <= beamwidth)
    votes = (claimed / (claimed @ together.double()).clamp_min(1e-300).sqrt()).sum(2)
    score = votes * torch.where((member & is_anchor[:, None]).any(2), DIRECT_VOTE, 1) * paths.active
    frame, seed = torch.arange(len(phi), device=phi.device), score.argmax(1)
    cluster = member[frame, seed]
    size = cluster.sum(1)
    weights = torch.where(size[:, None] > 1, cluster * precision, is_anchor.double())

    # Echoes off the ground leave a moving transmitter in the direct path's direction and share its Doppler
    # shift, and faint paths agree with anything. So a cluster needs a witness from another bearing.
    bearing = wrap(paths.frequency[..., HORIZONTAL] - paths.frequency[frame, seed, HORIZONTAL, None]).abs()
    unanimous = (cluster == paths.active).all(1, keepdim=True)
    credible = unanimous | (power >= STRONG**2 * power.amax(1, keepdim=True))
    alone = ~(cluster & credible & (bearing >= beamwidth)).any(1)
    doubtful = (size < 2) | (2 * size < paths.active.sum(1)) | alone
    return weights / weights.sum(1, keepdim=True), doubtful
