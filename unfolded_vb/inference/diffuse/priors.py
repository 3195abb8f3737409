"""Stationary priors along delay, time and the array, each a mixture of shapes of some width and centre."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from unfolded_vb.inference.model.learnt import LearntPriors
from unfolded_vb.ofdm.geometry import Geometry
from unfolded_vb.ofdm.manifold import Manifold
from unfolded_vb.ofdm.tensors import phasor, squared_norm

# A kernel is factorised through at most this many of its points, and to this share of its largest eigenvalue.
ANCHORS, NEGLIGIBLE = 64, 1e-7
# The cyclic prefix as a share of the symbol, where the frame's timing suggests less or more.
PREFIX_RANGE = (0.07, 0.25)
# Frequency shifts are mostly within this share of the subcarrier spacing. Their prior has heavy tails.
TYPICAL_SHIFT = 0.01
# The log odds against a channel that begins outside the prefix.
OUTSIDE_PREFIX = 5.0
# A learnt share of the power comes in late echoes, spread this many times as far as the rest.
TAIL_LENGTH = 4.0
GROUP_DISTANCE = 1e4


@dataclass(frozen=True)
class Axis:
    """Hypotheses [width, centre] for the channel's correlation between the `positions` of one axis."""

    positions: Tensor  # [index, dimension]
    kernel: Callable[[Tensor, Tensor], Tensor]  # of a lag [..., dimension] and a width, for the centre 0
    widths: Tensor  # [width]
    centres: Tensor  # [width, centre, dimension], as phase steps
    log_prior: Tensor  # [width, centre]

    @cached_property
    def roots(self) -> list[Tensor]:
        """For each width, L [index, rank] with L Lᴴ its correlation about the centre 0."""
        return [self._root(self.kernel(self._lags[0], width)) for width in self.widths]

    def mixture(self, log_weights: Tensor) -> Tensor:
        """The root of the mean correlation under the hypotheses' `log_weights`."""
        return self._root(self._mean_kernel(self._lags[0], log_weights))

    def correlation(self, log_weights: Tensor) -> Tensor:
        """That mean correlation in full, [index, index]. Unlike its root, it has a gradient."""
        lags, place = (
            (self.positions[:, None] - self.positions).flatten(0, 1).unique(dim=0, return_inverse=True)
        )
        return self._mean_kernel(lags, log_weights)[place].view(len(self.positions), -1)

    def surprise(self, evidence: Tensor) -> Tensor:
        """−ln p(y) under the prior, given each hypothesis's log `evidence`, counted from the best one's."""
        return self.log_prior.logsumexp((0, 1)) - (self.log_prior + evidence - evidence.max()).logsumexp(
            (0, 1)
        )

    def _mean_kernel(self, lags: Tensor, log_weights: Tensor) -> Tensor:
        weights = log_weights.flatten().softmax(0).view_as(log_weights)
        turns = (phasor(self.centres @ lags.T) * weights[..., None]).sum(1)
        return (turns * self.kernel(lags, self.widths[:, None])).sum(0)

    @cached_property
    def _lags(self) -> tuple[Tensor, Tensor, Tensor]:
        """The distinct lags from the anchors, which of them each [index, anchor] has, and the anchors."""
        count = len(self.positions)
        anchors = (
            torch.linspace(0, count - 1, min(count, ANCHORS), device=self.positions.device).round().long()
        )
        lags = self.positions[:, None] - self.positions[anchors]
        if lags.shape[2] > 1:
            return (
                lags.flatten(0, 1),
                torch.arange(lags[..., 0].numel(), device=lags.device).view(count, -1),
                anchors,
            )
        distinct, place = lags[..., 0].unique(return_inverse=True)
        return distinct[:, None], place, anchors

    def _root(self, correlation: Tensor) -> Tensor:
        """Nyström's factorisation, which is exact if every point is an anchor."""
        _, place, anchors = self._lags
        columns = correlation.to(torch.complex128)[place]
        values, vectors = torch.linalg.eigh(columns[anchors])
        kept = values > NEGLIGIBLE * values[-1]
        return columns @ (vectors[:, kept] * values[kept].rsqrt())


def delay_axis(rows: Tensor, drive: Tensor, geometry: Geometry, stride: int, learnt: LearntPriors) -> Axis:
    """Exponential delay profiles that begin about the peak of `drive` [subcarrier, any], in noise units."""
    share = geometry.symbol_duration * geometry.subcarrier_spacing - 1
    prefix = 2 * math.pi * min(max(share, PREFIX_RANGE[0]), PREFIX_RANGE[1])
    cell = 2 * math.pi / float(rows[-1] - rows[0] + 1)

    def log_prior(theta: Tensor) -> Tensor:  # θ falls with delay
        return -OUTSIDE_PREFIX * ((theta > prefix / 4) | (theta < -prefix)) - theta.abs() / prefix

    grid = torch.arange(
        -math.pi / stride, math.pi / stride, min(cell, prefix) / 4, dtype=rows.dtype, device=rows.device
    )
    peak = _peak(grid, rows, drive, log_prior(grid))
    widths = min(prefix, 16 * cell) * rows.new_tensor([0.002, 0.008, 0.02, 0.05, 0.12, 0.3])
    tail, reach = learnt.tail().to(rows), widths + min(cell, prefix) / 6
    centres = peak + reach[:, None] * rows.new_tensor([-1.5, -0.6, -0.2, 0, 0.2, 0.5, 1, 1.6, 2.5, 4])
    return Axis(
        rows[:, None],
        lambda lag, w: (
            (1 - tail) / (1 + 1j * w * lag[..., 0]) + tail / (1 + 1j * TAIL_LENGTH * w * lag[..., 0])
        ),
        widths,
        centres[..., None],
        log_prior(centres) + learnt.delay(widths[:, None] / prefix, -centres / prefix),
    )


def time_axis(times: Tensor, drive: Tensor, geometry: Geometry, learnt: LearntPriors) -> Axis:
    """Gaussian Doppler spectra about the peak of `drive` [symbol, any], or about 0 if that shows none."""
    typical = min(2 * math.pi * TYPICAL_SHIFT * geometry.symbol_duration * geometry.subcarrier_spacing, 0.5)
    cell = 2 * math.pi / float(times[-1] - times[0] + 1)

    def log_prior(phi: Tensor) -> Tensor:
        return -1.5 * (phi / typical).square().log1p()

    step = min(cell / 16, typical / 4)
    grid = step * torch.arange(
        -int(math.pi / step), int(math.pi / step) + 1, dtype=times.dtype, device=times.device
    )
    peak = _peak(grid, times, drive, log_prior(grid))
    widths = typical * times.new_tensor([0.01, 0.04, 0.12, 0.3, 0.7, 1.6, 4.0])
    centres = (peak + typical * torch.linspace(-2, 2, 33, dtype=times.dtype, device=times.device)).expand(
        len(widths), -1
    )
    prior = log_prior(centres) + log_prior(widths)[:, None]
    prior = prior + learnt.doppler(widths[:, None] / typical, centres / typical)
    return Axis(
        times[:, None],
        lambda lag, w: (-(w * lag[..., 0]).square() / 2).exp(),
        widths,
        centres[..., None],
        prior,
    )


def array_axis(array: Manifold, live: Tensor, drive: Tensor, learnt: LearntPriors) -> Axis:
    """Laplacian spreads of direction about the peak of `drive` [antenna, any], up to independent antennas."""
    grid = array.grid(8) if array.shape is None else _all_steps(array.shape).to(array.indices)
    peak = array.coordinates(
        grid[squared_norm((array.beams(grid)[..., live].conj() @ drive).flatten(1)).argmax()]
    )
    # Groups are independent, as if they were far apart.
    positions = torch.cat([array.indices, GROUP_DISTANCE * array.group[None]]).T[live]
    peak = torch.nn.functional.pad(peak, (0, 1))
    widths = positions.new_tensor([0.05, 0.2, 0.6, 1.5, 1e3])
    # The last has no centre to choose, so it counts for as much as a choice among the directions.
    prior = torch.where(widths < 1e3, -math.log(len(positions) + 1), 0.0)[:, None].to(positions)
    prior = prior + learnt.array(widths[:, None])
    return Axis(
        positions,
        lambda lag, w: 1 / (1 + w**2 * lag.square().sum(-1) / 2),
        widths,
        peak.expand(len(widths), 1, -1),
        prior,
    )


def _all_steps(shape: tuple[int, int]) -> Tensor:
    """Phase steps [any, 2] all round the circle, eight to a resolution cell."""
    steps = [
        torch.arange(-math.pi, math.pi, math.pi / (4 * size - 4) if size > 1 else 7.0, device="cpu")
        for size in shape
    ]
    return torch.cartesian_prod(*steps)


def _peak(grid: Tensor, index: Tensor, drive: Tensor, log_prior: Tensor) -> Tensor:
    return grid[(squared_norm(phasor(-grid[:, None] * index) @ drive) + log_prior).argmax()]
