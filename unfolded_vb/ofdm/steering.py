"""Steering vectors of paths, the channel that they make, and their Fisher information.

Path parameters are always float64, whatever the precision of the grid: a phase step is multiplied by
thousands of subcarriers, and float32 would floor the channel error near −90 dB.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from unfolded_vb.ofdm.geometry import Geometry
from unfolded_vb.ofdm.tensors import apply, blank, phasor

# Other unknowns are taken to use up at most this share of the information in any direction.
MOST_TAKEN = 0.99


@dataclass(frozen=True)
class Axes:
    """The index that multiplies each of a path's four phase steps, counted from `origin`."""

    subcarrier: Tensor  # [subcarrier]
    time: Tensor  # [symbol], in symbol durations
    column: Tensor  # [N_H]
    row: Tensor  # [N_V]
    origin: Tensor  # [4], the point at which gains are defined

    @classmethod
    def of(cls, geometry: Geometry, device: torch.device | None = None) -> "Axes":
        """Indices from subcarrier 0, symbol 0 and antenna 0."""
        sizes = (geometry.num_subcarriers, *geometry.panel)
        subcarrier, column, row = (torch.arange(n, dtype=torch.float64, device=device) for n in sizes)
        time = subcarrier.new_tensor(geometry.symbol_times) / geometry.symbol_duration
        return cls(subcarrier, time, column, row, subcarrier.new_zeros(4))

    def __getitem__(self, axis: int) -> Tensor:
        return (self.subcarrier, self.time, self.column, self.row)[axis]

    @cached_property
    def table(self) -> Tensor:
        """[4, index]: the four indices one after another, so that one product treats all axes at once."""
        return torch.block_diag(self.subcarrier, self.time, self.column, self.row)

    def split(self, joined: Tensor) -> tuple[Tensor, ...]:
        """The four parts of values [..., index] that are laid out like `table`."""
        return joined.split_with_sizes([self[axis].shape[0] for axis in range(4)], -1)

    def centred(self, used: Tensor) -> "Axes":
        """Indices from the middle of the array and of the `used` [subcarrier, symbol] elements."""
        weights = used.double() / used.sum().clamp_min(1)
        middle = torch.stack(
            [
                weights.sum(1) @ self.subcarrier,
                weights.sum(0) @ self.time,
                self.column.mean(),
                self.row.mean(),
            ]
        )
        subcarrier, time, column, row = (self[axis] - middle[axis] for axis in range(4))
        return Axes(subcarrier, time, column, row, self.origin + middle)

    def antenna_indices(self) -> tuple[Tensor, Tensor]:
        """Column and row [antenna] of each antenna."""
        return self.column.repeat(len(self.row)), self.row.repeat_interleave(len(self.column))

    def spanned(self, weight: Tensor, antennas: Tensor) -> Tensor:
        """[frame, 4]: whether a frame is sampled at two points or more of each axis, as a phase step needs.

        Args:
            weight: [frame, subcarrier, symbol], non-zero on the elements in use.
            antennas: [frame, antenna], non-zero for live antennas.
        """
        column, row = self.antenna_indices()
        samples = (
            (self.subcarrier, weight.sum(2)),
            (self.time, weight.sum(1)),
            (column, antennas),
            (row, antennas),
        )
        spans = [
            torch.where(count > 0, index, -torch.inf).amax(1)
            > torch.where(count > 0, index, torch.inf).amin(1)
            for index, count in samples
        ]
        return torch.stack(spans, -1)

    def steering(self, frequency: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The factors g [..., subcarrier], u [..., symbol] and b [..., antenna] of `frequency` [..., 4]."""
        g, u, across, up = self.split(phasor(frequency @ self.table))
        return g, u, array_response(across, up)


def array_response(across: Tensor, up: Tensor) -> Tensor:
    """Join factors [..., N_H] and [..., N_V] into [..., antenna], the horizontal index running fastest."""
    return (up[..., :, None] * across[..., None, :]).flatten(-2)


def superpose(gain: Tensor, g: Tensor, u: Tensor, b: Tensor) -> Tensor:
    """Σ_l gain_l g_l[n] u_l[k] b_l[i] as [frame, subcarrier, symbol, antenna], in the precision of `g`."""
    rest = ((gain[..., None] * u)[..., None] * b[..., None, :]).flatten(2).to(g.dtype)
    total = blank(g, len(g), g.shape[2], rest.shape[2]).baddbmm_(g.mT, rest, beta=0)
    return total.unflatten(2, (u.shape[-1], b.shape[-1]))


def synthesize(axes: Axes, gain: Tensor, frequency: Tensor, dtype: torch.dtype) -> Tensor:
    """The channel of paths with `gain` [frame, path] and `frequency` [frame, path, 4]."""
    g, u, b = axes.steering(frequency)
    return superpose(gain, g.to(dtype), u, b)


def path_information(
    axes: Axes, gain: Tensor, steering: tuple[Tensor, Tensor, Tensor], weight: Tensor, antenna_weight: Tensor
) -> Tensor:
    """Fisher information at unit noise variance, [frame, 6·path, 6·path].

    A path's parameters are Re gain, Im gain, θ, φ, ω, ψ. `weight` [frame, subcarrier, symbol] is the symbol
    energy. `antenna_weight` is the noise precision over the antennas, as a matrix or its diagonal, and 0 on
    dead ones. The weight enters through its two marginals, which makes the matrix a product of three small
    ones. That is exact where the weight is a product of a subcarrier and a symbol pattern, and close to it
    for scattered pilots or QAM data.
    """
    factor, grams = _derivative_factor(gain), []
    for rows, weighted, pick in _derivatives(axes, steering, weight, antenna_weight):
        grams.append((rows.conj() @ weighted.mT)[:, pick[:, None], pick])
    return 2 * (factor.conj()[:, :, None] * (grams[0] * grams[1] * grams[2]) * factor[:, None, :]).real


def gain_couplings(
    axes: Axes, gain: Tensor, steering: tuple[Tensor, Tensor, Tensor], weight: Tensor, antenna_weight: Tensor
) -> list[Tensor]:
    """The information that the paths share with a gain on each subcarrier, each symbol and each antenna.

    Each is [frame, index, 6·path]: real for the gain's log amplitude, and imaginary for its phase.
    """
    parts = _derivatives(axes, steering, weight, antenna_weight)
    grams = [
        (v.conj() @ weighted.mT)[..., pick] for v, (_, weighted, pick) in zip(steering, parts, strict=True)
    ]
    couplings = []
    for axis, (vectors, (_, weighted, pick)) in enumerate(zip(steering, parts, strict=True)):
        others = (
            gain.conj()[..., None] * grams[axis - 1] * grams[axis - 2] * _derivative_factor(gain)[:, None]
        )
        couplings.append(2 * (vectors.mH @ others) * weighted[:, pick].mT)
    return couplings


def _derivatives(
    axes: Axes, steering: tuple[Tensor, Tensor, Tensor], weight: Tensor, antenna_weight: Tensor
) -> list[tuple[Tensor, Tensor, Tensor]]:
    """For each factor of the steering vectors: it and its products with its indices, [frame, row, index];
    the same under that axis's weights; and the row that belongs to each parameter, [6·path].
    """
    per_subcarrier, per_symbol = weight.sum(2).double(), weight.sum(1).double()
    per_symbol = per_symbol / per_symbol.sum(1, keepdim=True).clamp_min(torch.finfo(torch.float64).tiny)
    layouts = (
        (per_subcarrier, (axes.subcarrier,), [0, 0, 1, 0, 0, 0]),
        (per_symbol, (axes.time,), [0, 0, 0, 1, 0, 0]),
        (antenna_weight, axes.antenna_indices(), [0, 0, 0, 0, 1, 2]),
    )
    parts = []
    for vectors, (weights, indices, order) in zip(steering, layouts, strict=True):
        powers = torch.stack([torch.ones_like(indices[0]), *indices])
        rows = (vectors[:, :, None] * powers).flatten(1, 2)
        pick = [path * len(powers) + power for path in range(vectors.shape[1]) for power in order]
        parts.append((rows, apply(weights, rows), torch.tensor(pick, device=rows.device)))
    return parts


def _derivative_factor(gain: Tensor) -> Tensor:
    one = torch.ones_like(gain)
    return torch.stack([one, 1j * one, *[1j * gain] * 4], -1).flatten(1)


def invert_information(information: Tensor, taken: Tensor | None = None) -> Tensor:
    """Covariance from Fisher information. A parameter with no information at all gets zero.

    `taken` is the part of it that other unknowns use up. It is approximate, so it never takes quite all.
    """
    diagonal = information.diagonal(dim1=-2, dim2=-1)
    scale = torch.where(diagonal > 0, diagonal, 1.0).rsqrt() * (diagonal > 0)
    outer = scale[..., :, None] * scale[..., None, :]
    # The ridge keeps coinciding paths invertible: their variances come out huge rather than NaN.
    ridge = torch.diag_embed(torch.where(diagonal > 0, 1e-12, 1.0).to(diagonal))
    root = torch.linalg.cholesky_ex(information * outer + ridge).L
    if taken is None:
        return torch.cholesky_inverse(root) * outer
    whitener = torch.linalg.solve_triangular(root, torch.diag_embed(scale), upper=False)
    share, directions = torch.linalg.eigh((whitener @ taken @ whitener.mT).nan_to_num(0, 0, 0))
    directions = whitener.mT @ directions
    return directions / (1 - share.clamp(0, MOST_TAKEN))[..., None, :] @ directions.mT


def free_parameters(active: Tensor, spanned: Tensor) -> Tensor:
    """[frame, 6·path]: the rows of `path_information` that `active` paths have along `spanned` axes."""
    per_path = torch.cat([spanned.new_ones(len(spanned), 2), spanned], 1)
    return (active[:, :, None] & per_path[:, None]).flatten(1)
