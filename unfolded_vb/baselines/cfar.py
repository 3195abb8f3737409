"""Cell-averaging CFAR on a periodogram, with the rate counted per frame and not per cell."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_vb.baselines.filter_bank import OVERSAMPLING, FilterBank, filtered
from unfolded_vb.errors import InputError
from unfolded_vb.ofdm.geometry import HORIZONTAL
from unfolded_vb.ofdm.tensors import abs2

# Training cells to either side in delay and in Doppler, beyond the guard cells.
TRAINING = (8, 4)
# With fewer in all, the noise is too uncertain for a test.
MIN_TRAINING = 8
# Under this ratio to the noise, the count of peaks does not follow the formula, and none is a detection.
LEAST_RATIO = 4.0


@dataclass(frozen=True)
class Cfar:
    """A point's noise is the mean of a hollow box of cells about it, over delay and Doppler in its beam."""

    outer: tuple[Tensor, ...]  # the box's offsets in cells, along both axes
    inner: tuple[Tensor, ...]  # and those of its hollow, which holds the peak's own main lobe
    freedom: float  # so many independent cells would estimate the noise as well
    dimensions: int  # the axes that have more than one sample
    volume: float  # of the map, each axis in units of the distance over which noise varies

    @classmethod
    def of(cls, banks: Sequence[FilterBank]) -> "Cfar":
        outer, inner, alike = [], [], []
        for bank, training in zip(banks[:HORIZONTAL], TRAINING, strict=True):
            guard, half = 1 + bank.tapered, bank.num_cells // 2
            offsets = torch.arange(bank.num_cells) - half
            outer.append(offsets[offsets.abs() <= guard + training])
            inner.append(offsets[offsets.abs() <= guard])
            filters = replace(bank, notched=False).filters(outer[-1].double() * bank.cell)
            alike.append(abs2(filters @ filters.mH))
        hollow = torch.isin(outer[0], inner[0])[:, None] & torch.isin(outer[1], inner[1])
        cells = (~hollow).double()
        if (count := int(cells.sum())) < MIN_TRAINING:
            raise InputError(
                f"pilots: too few for CFAR, which needs {MIN_TRAINING} training cells and has {count}"
            )
        freedom = count**2 / float((cells * filtered(cells, alike)).sum())
        shown = [x for x in banks if len(x.index) > 1]
        volume = math.prod((x.period - x.cell * x.notched) * x.spread / math.sqrt(math.pi) for x in shown)
        return cls(tuple(outer), tuple(inner), freedom, len(shown), volume)

    def noise(self, power: Tensor) -> Tensor:
        """For each point of a map on the banks' grids, which wrap round."""

        def total(box: Sequence[Tensor]) -> Tensor:
            summed = power
            for axis, offsets in enumerate(box):
                summed = sum((summed.roll(OVERSAMPLING * x, axis) for x in offsets.tolist()), 0 * power)
            return summed

        count = math.prod(map(len, self.outer)) - math.prod(map(len, self.inner))
        # Rounding errors of a strong peak must not pass for a lower noise.
        return ((total(self.outer) - total(self.inner)) / count).clamp_min(1e-14 * power.max())

    def false_alarm(self, ratio: Tensor) -> Tensor:
        """The chance that noise alone gives a frame a peak with this `ratio` to its estimated noise.

        A complex Gaussian field of D dimensions has volume · p(u) · exp(−u) peaks above u times its mean
        power, where p(u) = H_D(√u) / 2^D and H_D is Hermite's polynomial (Rice's formula, for D = 1). Here
        u is the ratio times a Gamma variable, the error of the noise's estimate, over which this is averaged.
        """
        order, n, peaks = self.dimensions, self.freedom, torch.zeros_like(ratio)
        for k in range(order // 2 + 1):
            weight = (-1 / 4) ** k * math.perm(order, 2 * k) / math.factorial(k)
            power = order / 2 - k
            moment = math.exp(math.lgamma(n + power) - math.lgamma(n))
            peaks += weight * moment * (ratio / (n + ratio)) ** power * (1 + ratio / n) ** -n
        return torch.where(ratio > LEAST_RATIO, -torch.expm1(-self.volume * peaks), 1.0)
