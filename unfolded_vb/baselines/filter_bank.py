"""Matched filters along one axis of a frame, and the peaks of their product over all axes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from unfolded_vb.ofdm.tensors import abs2, phasor

# Points of a map to a resolution cell.
OVERSAMPLING = 2
# A peak is fitted by parabolas through points so many cells to either side, one after the other.
REFINEMENTS = (1 / 4, 1 / 16)


@dataclass(frozen=True)
class FilterBank:
    """A filter for each phase step. All pass white noise at unit power."""

    index: Tensor  # [sample], rising
    stride: int = 1  # of the indices, which makes the steps repeat sooner
    tapered: bool = False  # by a Hann window
    notched: bool = False  # the mean of the samples is subtracted first

    @property
    def period(self) -> float:
        return 2 * math.pi / self.stride

    @cached_property
    def num_cells(self) -> int:
        return round(float(self.index[-1] - self.index[0]) / self.stride) + 1

    @property
    def cell(self) -> float:
        return self.period / self.num_cells

    @cached_property
    def grid(self) -> Tensor:
        """Steps over one period about 0. They miss 0 itself, where a notch leaves nothing."""
        count = OVERSAMPLING * self.num_cells if len(self.index) > 1 else 1
        return (torch.arange(count, dtype=torch.float64) - (count - 1) / 2) * self.period / count

    @cached_property
    def window(self) -> Tensor:
        place = (self.index - self.index[0] + self.stride) / (
            self.index[-1] - self.index[0] + 2 * self.stride
        )
        return (math.pi * place).sin().square() if self.tapered else torch.ones_like(place)

    @property
    def spread(self) -> float:
        """The indices' standard deviation under the window. It sets how fast noise varies with the step."""
        weight = self.window.square() / self.window.square().sum()
        return float(weight @ (self.index - weight @ self.index).square()) ** 0.5

    def waves(self, steps: Tensor) -> Tensor:
        """[..., sample] for `steps` [...]."""
        return phasor(steps[..., None] * self.index)

    def filters(self, steps: Tensor) -> Tensor:
        """[..., sample] for `steps` [...]."""
        filters = self.waves(-steps) * self.window
        if self.notched:
            filters = filters - filters.mean(-1, keepdim=True)
        return torch.nn.functional.normalize(filters, dim=-1)


def filtered(values: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Each of the first axes of `values`, multiplied by its matrix [out, in]."""
    for axis, matrix in enumerate(matrices):
        values = torch.tensordot(matrix, values, ([1], [axis])).movedim(0, axis)
    return values


def refined(channel: Tensor, banks: Sequence[FilterBank], steps: Tensor) -> tuple[Tensor, Tensor]:
    """The peaks near `steps` [peak, 4] of a `channel` with four axes, and the filters' output there."""

    def around(offsets: Tensor) -> Tensor:
        filters = [
            x.filters(step[:, None] + x.cell * offsets) for x, step in zip(banks, steps.T, strict=True)
        ]
        first = torch.tensordot(filters[0], channel, 1)
        return torch.einsum("pakhv,pbk,pch,pdv->pabcd", first, *filters[1:])

    for width in REFINEMENTS:
        level = abs2(around(steps.new_tensor([-width, 0, width]))).clamp_min(1e-300).log()
        cuts = level[:, :, 1, 1, 1], level[:, 1, :, 1, 1], level[:, 1, 1, :, 1], level[:, 1, 1, 1]
        low, middle, high = torch.stack(cuts, 1).unbind(2)
        move = ((high - low) / (2 * (2 * middle - low - high)).clamp_min(1e-9)).clamp(-1, 1)
        steps = steps + move * width * steps.new_tensor([x.cell for x in banks])
    return steps, around(steps.new_zeros(1)).flatten()
