"""Frames as the updates see them: at unit power, with their indices, and behind a few products."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_vb.inference.model.band import Band
from unfolded_vb.inference.model.conditioning import conditioned
from unfolded_vb.inference.model.learnt import ANALYTIC, LearntPriors
from unfolded_vb.ofdm.constellation import Constellation
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER, Geometry
from unfolded_vb.ofdm.lattice import Lattice
from unfolded_vb.ofdm.steering import Axes
from unfolded_vb.ofdm.tensors import Batched, abs2, apply, blank, cached_property, dot, squared_norm
from unfolded_vb.sensing.offsets import search_window

# Delays are sought from this share of the unambiguous range before the strongest path, to the rest after it.
EARLY_SHARE = 0.25
# The chance that a frame lists a path that is not there, unless the user asks for another.
DEFAULT_FALSE_ALARM = 1e-3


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
    span: Tensor  # [subcarrier, symbol] of the full grid: all that is sent, in use here or not
    hops: Band  # of that
    priors: LearntPriors = ANALYTIC
    # The strides at which other streams' pilots pass for this one's, as under a cover code.
    shared: Lattice = Lattice(1, 1)  # noqa: RUF009
    false_paths: float = DEFAULT_FALSE_ALARM  # how many paths noise may give a transmitter, on average

    @classmethod
    def of(
        cls,
        geometry: Geometry,
        pilot_mask: Tensor,
        data_mask: Tensor,
        constellation: Constellation | None,
        middle: Tensor | None,
        priors: LearntPriors,
    ) -> "Allocation":
        """The indices count from the `middle` of a mask, or else from 0."""
        used, axes = pilot_mask | data_mask, Axes.of(geometry, pilot_mask.device)
        span = used if middle is None else middle
        rows = span.any(1).nonzero()[:, 0]
        return cls(
            geometry,
            axes if middle is None else axes.centred(middle),
            pilot_mask,
            data_mask,
            constellation if data_mask.any() else None,
            axes.subcarrier.long(),
            torch.arange(used.shape[1], device=used.device),
            Lattice.of(used),
            (int(rows[0]), int(rows[-1])),
            span,
            Band.of(span, pilot_mask),
            priors,
        )

    @cached_property
    def used(self) -> Tensor:
        return self.pilot_mask | self.data_mask

    @cached_property
    def pilot_lattice(self) -> Lattice:
        return Lattice.of(self.pilot_mask).coarser(self.shared)


@dataclass(frozen=True)
class Observation(Batched):
    """A batch of frames with one allocation, scaled so that a channel of unit power explains all of y.

    The grid is not copied for that: the scale goes into the small side of each product.
    """

    allocation: Allocation
    grid: Tensor  # [frame, subcarrier, symbol, antenna]
    grid_scale: Tensor  # [frame]: y is `grid` times this
    unit: Tensor  # [frame]: a gain of 1 in the caller's units
    pilots: Tensor  # [frame, subcarrier, symbol]
    power: Tensor  # [frame, subcarrier, symbol]: ‖y‖²
    antennas: Tensor  # [frame, antenna]: 1 if live, else 0
    spanned: Tensor  # [frame, 4]: the axes along which a phase step shows
    spread: Tensor  # [frame, 4]: the mean square index along each axis
    present: Tensor  # [frame, 1, symbol]: False past the end of a frame that is shorter than the allocation
    prior: Tensor | None = None  # [frame, subcarrier, symbol, bit]: what a decoder knows, as LLRs
    # Sites come with their noise: weighted for spurs, and to be whitened by this [frame, antenna, antenna].
    whitening: Tensor | None = None
    known: Tensor | None = None  # [frame, 2]: θ and φ of the offsets that the frames state, and else NaN

    @classmethod
    def of(cls, frames: Frames, *, centred: bool = True, priors: LearntPriors = ANALYTIC) -> "Observation":
        """Prepare frames whose masks are all the same, as far as each goes."""
        pilot_mask, data_mask = frames.pilot_mask.any(0), frames.data_mask.any(0)
        middle = pilot_mask | data_mask if centred else None
        allocation = Allocation.of(
            frames.geometry, pilot_mask, data_mask, frames.constellation, middle, priors
        )
        grid, divisor, live = conditioned(frames.y)
        power = squared_norm(grid)
        sent = (abs2(frames.pilots) + frames.data_mask).sum((1, 2)).double() * live.sum(1)
        received = power.sum((1, 2)).double()
        level = torch.where(received > 0, received / sent, 1.0).sqrt()
        power = power / level.square().to(power.dtype)[:, None, None]
        present = frames.used.any(1, keepdim=True) | ~allocation.used.any(0)
        sampling = *_sampling(allocation, live, present), present
        return cls(
            allocation,
            grid,
            1 / level,
            level * divisor,
            frames.pilots,
            power,
            live,
            *sampling,
            frames.prior_llr,
        )

    def __len__(self) -> int:
        return len(self.grid)

    @property
    def axes(self) -> Axes:
        return self.allocation.axes

    @property
    def dtype(self) -> torch.dtype:
        return self.pilots.dtype

    @cached_property
    def used(self) -> Tensor:
        """[frame, subcarrier, symbol], as is `data_mask`."""
        return self.allocation.used & self.present

    @cached_property
    def data_mask(self) -> Tensor:
        return self.allocation.data_mask & self.present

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
        return self.used.sum((1, 2)) * self.num_antennas

    @cached_property
    def cell(self) -> Tensor:
        """[frame, 4]: the resolution along each axis, as a phase step."""
        return 2 * torch.pi / (12 * self.spread + 1).sqrt()

    def window(self, start: Tensor, period: Tensor) -> Tensor:
        """[frame, 2]: where one `period` [2] of θ and φ starts: about a known offset, or else at `start`."""
        if self.known is None:
            return start.expand(len(self), -1)
        first, last = self.allocation.band
        stated = self.known + search_window(period, 2 * torch.pi / (last - first + 1))
        return stated.where(stated.isfinite(), start)

    def beamform(self, beams: Tensor) -> Tensor:
        """bᴴy [frame, beam, subcarrier, symbol] for `beams` [frame, beam, antenna]."""
        total = blank(self.pilots, *beams.shape[:2], self.pilots[0].numel())
        total.baddbmm_(self._scaled(beams.conj()), self.grid.flatten(1, 2).mT, beta=0)
        return total.unflatten(2, self.pilots.shape[1:])

    def correlate(self, waveforms: Tensor, symbols: Tensor) -> Tensor:
        """Σ_nk (w x)* y [frame, waveform, antenna] for `waveforms` [frame, waveform, subcarrier, symbol]."""
        return self._scaled(
            (waveforms * symbols[:, None]).flatten(2).conj_physical_() @ self.grid.flatten(1, 2)
        )

    def combine_symbols(self, weights: Tensor, symbols: slice) -> Tensor:
        """Σ_k w y [frame, subcarrier, mode, antenna] for `weights` [frame, subcarrier, mode, symbol]."""
        total = blank(self.pilots, *weights.shape[:3], self.antennas.shape[1])
        total.flatten(0, 1).baddbmm_(
            self._scaled(weights).flatten(0, 1), self.grid.flatten(0, 1)[:, symbols], beta=0
        )
        return total

    def match(self, channel: Tensor) -> Tensor:
        """hᴴy [frame, subcarrier, symbol] for a whole `channel`."""
        return self._scaled(dot(channel, self.grid))

    def rows(self, subcarriers: slice | Tensor) -> Tensor:
        """y [frame, subcarrier, symbol, antenna] itself, on a few `subcarriers`."""
        return self._scaled(self.grid[:, subcarriers])

    def power_through(self, matrix: Tensor) -> Tensor:
        """‖Wy‖² [frame, subcarrier, symbol] for a `matrix` W [frame, antenna, antenna]."""
        return squared_norm(apply(self._scaled(matrix), self.grid))

    def holding(
        self, grid: Tensor, pilots: Tensor, allocation: Allocation, antennas: Tensor, whitening: Tensor
    ) -> "Observation":
        """Other measurements at this scale, with all symbols known."""
        one, present = torch.ones_like(self.unit), self.present
        values = pilots, squared_norm(grid), antennas, *_sampling(allocation, antennas, present), present
        return Observation(allocation, grid, one, self.unit, *values, None, whitening)

    def without_data(self) -> "Observation":
        """The pilots alone, on the whole grid."""
        mask = self.allocation.pilot_mask
        allocation = replace(
            self.allocation,
            data_mask=torch.zeros_like(mask),
            constellation=None,
            lattice=self.allocation.pilot_lattice,
        )
        spanned, spread = _sampling(allocation, self.antennas, self.present)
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
            lattice=Lattice.of(mask).coarser(whole.shared),
        )
        present = self.present[..., columns]
        spanned, spread = _sampling(allocation, self.antennas, present)
        if len(columns) <= len(
            whole.hops.firsts
        ):  # a Doppler shift would be taken up by each hop's free phase
            spanned, spread = (x.index_fill(1, rows.new_tensor([DOPPLER]), 0) for x in (spanned, spread))
        return replace(
            self,
            allocation=allocation,
            grid=self.grid.index_select(1, rows).index_select(2, columns),
            pilots=self.pilots[:, rows][..., columns] * kept,
            power=self.power[:, rows][..., columns] * kept,
            spanned=spanned,
            spread=spread,
            present=present,
            prior=None,
        )

    @cached_property
    def _scale(self) -> Tensor:
        return self.grid_scale.to(self.dtype)

    def _scaled(self, x: Tensor) -> Tensor:
        return x.to(self.dtype) * self._scale.view(-1, *[1] * (x.ndim - 1))


def _sampling(allocation: Allocation, antennas: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
    axes, used = allocation.axes, (allocation.used & present).float()
    spanned, count = axes.spanned(used, antennas), used.sum((1, 2), dtype=torch.float64).clamp_min(1)
    grid = [used.sum(2 - axis).double() @ axes[axis].square() / count for axis in (DELAY, DOPPLER)]
    return spanned, torch.cat([torch.stack(grid, 1), axes.array.spread.expand(len(used), -1)], 1) * spanned
