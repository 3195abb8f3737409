"""Paths as an estimator fits them, before timing offset and CFO are split off."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_vb.ofdm.steering import Axes, free_parameters, invert_information, path_information
from unfolded_vb.ofdm.tensors import Batched, phasor


@dataclass(frozen=True)
class FittedPaths(Batched):
    """Complex sinusoids in any order, in float64. There is at least one slot; inactive ones hold zeros."""

    gain: Tensor  # [frame, path], in the units of y, at subcarrier 0, symbol 0, antenna 0
    frequency: Tensor  # [frame, path, 4], see ofdm.geometry; offsets included
    active: Tensor  # [frame, path]
    covariance: Tensor  # [frame, path, 4, path, 4] of `frequency`; zero along an axis that shows nothing
    # [frame, 4]: the variance of a further error that all paths share, and so does not blur their differences
    shared: Tensor | None = None
    signature: Tensor | None = None  # [frame, path, group]: each group of antennas' gain over `gain`
    evidence: Tensor | None = None  # [frame, path], in nats
    distance: Tensor | None = None  # [frame, path], by the wavefront's curvature; NaN where none shows
    distance_covariance: Tensor | None = None  # [frame, path, 3]: with ω, with ψ, and with itself
    # [frame, path, 2]: what φ gains from the middle of the frame to its first symbol, and its variance
    doppler_change: Tensor | None = None
    trend: Tensor | None = None  # [frame, path, 2]: the mean growth of θ and φ in a symbol, over that time

    @classmethod
    def with_bound(
        cls,
        axes: Axes,
        gain: Tensor,
        frequency: Tensor,
        active: Tensor,
        weight: Tensor,
        antennas: Tensor,
        taken: Tensor | None = None,
        signature: Tensor | None = None,
        bends: tuple[Tensor, Tensor] | None = None,
    ) -> "FittedPaths":
        """Paths whose covariance is the Cramér–Rao bound at the estimate.

        Mean-field variances would be too small: they ignore how one path's error moves another's.

        Args:
            axes: the indices to which `gain` refers.
            weight: [frame, subcarrier, symbol], the known symbol energy over the noise variance.
            antennas: [frame, antenna], true for live antennas; or the noise precision over the antennas.
            taken: [frame, 6·path, 6·path], the information that other unknowns use up.
            signature, bends: see `Axes.steering`.
        """
        frames, paths = gain.shape
        gain, frequency = gain * active, frequency * active[..., None]
        information = path_information(axes, gain, frequency, weight, antennas, signature, bends)
        live = antennas if antennas.ndim == 2 else antennas.diagonal(dim1=1, dim2=2).real
        free = free_parameters(active, axes.spanned(weight, live))
        covariance = invert_information(information * (free[:, :, None] & free[:, None, :]), taken)
        covariance = covariance.view(frames, paths, 6, paths, 6)[:, :, 2:, :, 2:]
        return cls(gain * phasor(-axes.turn(frequency)), frequency, active, covariance, None, signature)

    def less_doppler(self, step: Tensor, variance: Tensor) -> "FittedPaths":
        """With an uncertain `step` [frame, path] taken off each path's φ."""
        along = step.new_tensor([0, 1, 0, 0])
        added = torch.diag_embed((variance[..., None] * along).flatten(1)).view_as(self.covariance)
        return replace(
            self, frequency=self.frequency - step[..., None] * along, covariance=self.covariance + added
        )

    @property
    def variance(self) -> Tensor:
        """[frame, path, 4], the diagonal of `covariance`."""
        return self.covariance.flatten(3).flatten(1, 2).diagonal(dim1=1, dim2=2).view(self.frequency.shape)
