"""The update that offsets and paths share: that of one von Mises factor."""

import torch
from torch import Tensor

from unfolded_vb.inference.model import von_mises
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.von_mises import ModeSearch


def refit_phase_step(
    eta: Tensor,
    index: Tensor,
    old: Tensor,
    obs: Observation,
    axis: int,
    search: ModeSearch,
    step: Tensor | float,
) -> tuple[Tensor, Tensor]:
    """A von Mises factor [frame, any] from its η. Along an axis that the frame does not span it stays put."""
    lattice = obs.allocation.lattice
    stride = (lattice.subcarrier_stride, lattice.symbol_stride, 1, 1)[axis] if len(index) > 1 else 1
    mode, variance = von_mises.fit(eta, index, old, search, stride)
    # A jump to another lobe is taken whole; only a move within the lobe is stretched.
    reach = obs.cell[:, axis, None] / 4
    mean = mode + (step - 1) * (mode - old).clamp(-reach, reach)
    spanned = obs.spanned[:, axis, None]
    return torch.where(spanned, mean, old), variance * spanned
