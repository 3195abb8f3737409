"""Frames as the updates see them: at unit power, with their indices, and behind a few products."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from unfolded_vb.inference.model.conditioning import conditioned
from unfolded_vb.inference.model.learnt import ANALYTIC, LearntPriors
from unfolded_vb.ofdm.constellation import Constellation
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.geometry import Geometry
from unfolded_vb.ofdm.lattice import Lattice
from unfolded_vb.ofdm.steering import Axes
from unfolded_vb.ofdm.tensors import Batched, abs2, blank, squared_norm

# Delays are sought from this share of the unambiguous range before the strongest path, to the rest after it.
EARLY_SHARE = 0.25


@dataclass(frozen=True)
class Allocation:
    """What a batch of frames shares: the indices, and what is sent where."""

    geometry: Geometry
    axes: Axes
    pilot_mask: Tensor  # [subcarrier, symbol]
    data_mask: Tensor  # [subcarrier, symbol]
    constellation: Constellation | None  # None: no data is used
    subcarriers: Tensor  # [subcarrier], whole numbers: the rows of the full grid that these are
    symbols: Tensor  # [symbol]: and its columns
    lattice: Lattice  # of the elements in use
    band: tuple[int, int]  # the first and the last row in use of the full grid
    priors: LearntPriors = ANALYTIC

    @cached_property
    def used(self) -> Tensor:
        return self.pilot_mask | self.data_mask


@dataclass(frozen=True)
class Observation(Batched):
    """A batch of frames with one allocation, scaled so that a channel of unit power explains all of y.

    The grid is never copied: the scale goes into the small side of each product, and the frames are kept
    as separate views, so that dropping a converged one from the batch costs nothing.
    """

    allocation: Allocation
    grids: tuple[Tensor, ...]  # one [subcarrier, symbol, antenna] a frame
    grid_scale: Tensor  # [frame]: y is `grids` times this
    unit: Tensor  # [frame]: a gain of 1 in the caller's units
    pilots: Tensor  # [frame, subcarrier, symbol]
    power: Tensor  # [frame, subcarrier, symbol]: ‖y‖²
    antennas: Tensor  # [frame, antenna]: 1 if live, else 0
    spanned: Tensor  # [frame, 4]: the axes along which a phase step shows
    spread: Tensor  # [frame, 4]: the mean square index along each axis
    prior: Tensor | None = None  # [frame, subcarrier, symbol, bit]: what a decoder knows, as LLRs

    @classmethod
    def of(cls, frames: Frames, *, centred: bool = True, priors: LearntPriors = ANALYTIC) -> "Observation":
        """Prepare frames whose masks are all the same."""
        pilot_mask, data_mask = frames.pilot_mask[0], frames.data_mask[0]
        used = pilot_mask | data_mask
        axes, rows = Axes.of(frames.geometry, frames.y.device), used.any(1).nonzero()[:, 0]
        allocation = Allocation(
            frames.geometry,
            axes.centred(used) if centred else axes,
            pilot_mask,
            data_mask,
            frames.constellation if data_mask.any() else None,
            axes.subcarrier.long(),
            torch.arange(used.shape[1], device=used.device),
            Lattice.of(used),
            (int(rows[0]), int(rows[-1])),
            priors,
        )
        grids, divisors, antennas = zip(*map(conditioned, frames.y), strict=True)
        live = torch.stack(antennas)
        power = torch.stack([squared_norm(grid) for grid in grids])
        sent = (abs2(frames.pilots) + data_mask).sum((1, 2)).double() * live.sum(1)
        received = power.detach().sum((1, 2)).double()
        level = torch.where(received > 0, received / sent, 1.0).sqrt()
        power = power / level.square().to(power.dtype)[:, None, None]
        unit = level * level.new_tensor(divisors)
        sampling = _sampling(allocation, live)
        return cls(
            allocation, grids, 1 / level, unit, frames.pilots, power, live, *sampling, frames.prior_llr
        )

    def __len__(self) -> int:
        return len(self.grids)

    def __getitem__(self, index: slice | Tensor | Sequence[int]) -> Self:
        rows = torch.arange(len(self), device=self.power.device)[index].tolist()
        if rows == list(range(len(self))):
            return self
        return replace(super().__getitem__(index), grids=tuple(self.grids[row] for row in rows))

    @property
    def axes(self) -> Axes:
        return self.allocation.axes

    @property
    def dtype(self) -> torch.dtype:
        return self.pilots.dtype

    @cached_property
    def num_antennas(self) -> Tensor:
        """M [frame], the live ones."""
        return self.antennas.sum(1)

    @cached_property
    def groups(self) -> Tensor:
        """[frame, group]: the live antennas in each group that shares a path's gain."""
        return self.antennas @ self.axes.array.members.T

    @cached_property
    def num_groups(self) -> Tensor:
        """G [frame, 1], the live ones."""
        return (self.groups > 0).sum(1, keepdim=True, dtype=torch.float64)

    @cached_property
    def shown(self) -> tuple[int, ...]:
        """The axes that any frame spans."""
        return tuple(self.spanned.any(0).nonzero()[:, 0].tolist())

    @cached_property
    def num_samples(self) -> Tensor:
        """[frame], the number of complex values in use."""
        return self.allocation.used.sum() * self.num_antennas

    @cached_property
    def cell(self) -> Tensor:
        """[frame, 4]: the resolution along each axis, as a phase step."""
        return 2 * torch.pi / (12 * self.spread + 1).sqrt()

    def beamform(self, beams: Tensor) -> Tensor:
        """bᴴy [frame, beam, subcarrier, symbol] for `beams` [frame, beam, antenna]."""
        total = blank(self.pilots, *beams.shape[:2], self.pilots[0].numel())
        for frame, (w, grid) in enumerate(zip(self._scaled(beams.conj()), self.grids, strict=True)):
            total[frame].addmm_(w, grid.flatten(0, 1).mT, beta=0)
        return total.unflatten(2, self.pilots.shape[1:])

    def correlate(self, waveforms: Tensor, symbols: Tensor) -> Tensor:
        """Σ_nk (w x)* y [frame, waveform, antenna] for `waveforms` [frame, waveform, subcarrier, symbol]."""
        rows = [
            (w * x).flatten(1).conj_physical() @ grid.flatten(0, 1)
            for w, x, grid in zip(waveforms, symbols, self.grids, strict=True)
        ]
        return self._scaled(torch.stack(rows))

    def combine_symbols(self, weights: Tensor) -> Tensor:
        """Σ_k w y [frame, subcarrier, mode, antenna] for `weights` [frame, subcarrier, mode, symbol]."""
        total = blank(self.pilots, *weights.shape[:3], self.antennas.shape[1])
        for frame, (w, grid) in enumerate(zip(self._scaled(weights), self.grids, strict=True)):
            total[frame].baddbmm_(w, grid, beta=0)
        return total

    def match(self, channel: Tensor) -> Tensor:
        """hᴴy [frame, subcarrier, symbol] for a whole `channel`."""
        rows = [torch.linalg.vecdot(h, grid) for h, grid in zip(channel, self.grids, strict=True)]
        return self._scaled(torch.stack(rows))

    def rows(self, subcarriers: slice | Tensor) -> Tensor:
        """y [frame, subcarrier, symbol, antenna] itself, on a few `subcarriers`."""
        return self._scaled(torch.stack([grid[subcarriers] for grid in self.grids]))

    def power_through(self, matrix: Tensor) -> Tensor:
        """‖Wy‖² [frame, subcarrier, symbol] for a `matrix` W [frame, antenna, antenna]."""
        pairs = zip(self._scaled(matrix), self.grids, strict=True)
        return torch.stack([squared_norm(grid @ w.mT) for w, grid in pairs])

    def without_data(self) -> "Observation":
        """The pilots alone, on the whole grid."""
        mask = self.allocation.pilot_mask
        allocation = replace(
            self.allocation, data_mask=torch.zeros_like(mask), constellation=None, lattice=Lattice.of(mask)
        )
        spanned, spread = _sampling(allocation, self.antennas)
        return replace(self, allocation=allocation, power=self.power * mask, spanned=spanned, spread=spread)

    def pilots_only(self, symbol: int | None = None) -> "Observation":
        """The pilots, or those of one symbol, on a grid of just the rows and columns that hold any."""
        whole = self.allocation
        mask = whole.pilot_mask
        if symbol is not None:
            mask = mask & (torch.arange(mask.shape[1], device=mask.device) == symbol)
        rows, columns = mask.any(1).nonzero()[:, 0], mask.any(0).nonzero()[:, 0]
        kept = mask[rows][:, columns]
        allocation = replace(
            whole,
            axes=replace(whole.axes, subcarrier=whole.axes.subcarrier[rows], time=whole.axes.time[columns]),
            pilot_mask=kept,
            data_mask=torch.zeros_like(kept),
            constellation=None,
            subcarriers=rows,
            symbols=columns,
            lattice=Lattice.of(mask),
        )
        spanned, spread = _sampling(allocation, self.antennas)
        return replace(
            self,
            allocation=allocation,
            grids=tuple(grid.index_select(0, rows).index_select(1, columns) for grid in self.grids),
            pilots=self.pilots[:, rows][..., columns] * kept,
            power=self.power[:, rows][..., columns] * kept,
            spanned=spanned,
            spread=spread,
            prior=None,
        )

    @cached_property
    def _scale(self) -> Tensor:
        return self.grid_scale.to(self.dtype)

    def _scaled(self, x: Tensor) -> Tensor:
        return x.to(self.dtype) * self._scale.view(-1, *[1] * (x.ndim - 1))


def _sampling(allocation: Allocation, antennas: Tensor) -> tuple[Tensor, Tensor]:
    axes, used = allocation.axes, allocation.used.double()
    spanned = axes.spanned(used.expand(len(antennas), -1, -1), antennas)
    share = used / used.sum().clamp_min(1)
    grid = [share.sum(1) @ axes.subcarrier.square(), share.sum(0) @ axes.time.square()]
    return spanned, torch.stack([*grid, *axes.array.spread]) * spanned
