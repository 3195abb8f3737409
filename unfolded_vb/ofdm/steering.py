"""Steering vectors of paths, the channel that they make, and their Fisher information.

Path parameters are always float64, whatever the precision of the grid: a phase step is multiplied by
thousands of subcarriers, and float32 would floor the channel error near −90 dB.
"""

from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from unfolded_vb.ofdm.geometry import Geometry
from unfolded_vb.ofdm.manifold import Manifold
from unfolded_vb.ofdm.tensors import apply, blank, cached_property, diagonalised, phasor

# Other unknowns are taken to use up at most this share of the information in any direction.
MOST_TAKEN = 0.99


Steering = tuple[Tensor, Tensor, Tensor]
ALL_AXES = (0, 1, 2, 3)
# A path's gain and four phase steps take these rows of each steering factor's `_derivatives`.
ROWS = ((0, 1, 0, 0, 0), (0, 0, 1, 0, 0), (0, 0, 0, 1, 2))


@dataclass(frozen=True)
class Axes:
    """The indices that multiply a path's phase steps. Gains are defined where they are all zero."""

    subcarrier: Tensor  # [subcarrier]
    time: Tensor  # [symbol], in symbol durations
    array: Manifold
    origin: Tensor  # [2]: the subcarrier and the time from which they count

    @classmethod
    def of(cls, geometry: Geometry, device: torch.device | None = None) -> "Axes":
        """Indices from subcarrier 0, symbol 0 and antenna 0."""
        subcarrier = torch.arange(geometry.num_subcarriers, dtype=torch.float64, device=device)
        time = subcarrier.new_tensor(geometry.symbol_times) / geometry.symbol_duration
        array = geometry.manifold(device)
        return cls(subcarrier, time, array.centred(array.indices[:, 0]), subcarrier.new_zeros(2))

    def __getitem__(self, axis: int) -> Tensor:
        """Along DELAY or DOPPLER."""
        return (self.subcarrier, self.time)[axis]

    @cached_property
    def table(self) -> Tensor:
        """All indices end to end, so that one product treats the three factors of a path at once."""
        return torch.block_diag(self.subcarrier, self.time, self.array.indices)

    @cached_property
    def squares(self) -> Tensor:
        """[4, index]: the squared derivatives of the `phase`."""
        return torch.block_diag(self.subcarrier.square(), self.time.square(), self.array.squares)

    def phase(self, frequency: Tensor) -> Tensor:
        """[..., index], laid out like `table`, for `frequency` [..., 4]."""
        on_grid, steps = frequency.split_with_sizes((2, 2), -1)
        return torch.cat([on_grid, self.array.coordinates(steps)], -1) @ self.table

    def gradient(self, frequency: Tensor, by_phase: Tensor) -> Tensor:
        """Derivatives [..., 4] by the phase steps, from those by each `phase`."""
        on_grid, on_array = (by_phase @ self.table.T).tensor_split((2,), -1)
        return torch.cat([on_grid, self.array.slopes(frequency[..., 2:], on_array[..., None])[..., 0]], -1)

    def split(self, joined: Tensor) -> Steering:
        g, u, b = joined.split_with_sizes((len(self.subcarrier), len(self.time), len(self.array.group)), -1)
        return g, u, b

    def turn(self, frequency: Tensor) -> Tensor:
        """A path's phase at the indices' zero, over that at subcarrier 0, symbol 0 and antenna 0."""
        return frequency[..., :2] @ self.origin - self.array.phase(frequency[..., 2:])[..., 0]

    def centred(self, used: Tensor) -> "Axes":
        """Indices from the middle of the array and of the `used` [subcarrier, symbol] elements."""
        weights = used.double() / used.sum().clamp_min(1)
        middle = torch.stack([weights.sum(1) @ self.subcarrier, weights.sum(0) @ self.time])
        return self.about(middle, self.array.centred())

    def about(self, middle: Tensor, array: Manifold) -> "Axes":
        return Axes(self.subcarrier - middle[0], self.time - middle[1], array, self.origin + middle)

    def spanned(self, weight: Tensor, antennas: Tensor) -> Tensor:
        """[frame, 4]: whether a frame is sampled at two points or more of each axis, as a phase step needs.

        Args:
            weight: [frame, subcarrier, symbol], non-zero on the elements in use.
            antennas: [frame, antenna], non-zero for live antennas.
        """
        on_grid = [(weight.sum(other) > 0).sum(1, keepdim=True) > 1 for other in (2, 1)]
        return torch.cat([*on_grid, self.array.spanned(antennas)], 1)

    def steering(
        self, frequency: Tensor, signature: Tensor | None = None, bends: tuple[Tensor, Tensor] | None = None
    ) -> Steering:
        """The factors g [..., subcarrier], u [..., symbol] and b [..., antenna] of `frequency` [..., 4].

        `signature` [..., group] is the path's gain in each group of antennas, over its `gain`. `bends` are
        further factors on u and b, from an acceleration and a curved wavefront.
        """
        g, u, b = self.split(phasor(self.phase(frequency)))
        u, b = (u, b) if bends is None else (u * bends[0], b * bends[1])
        return g, u, b if signature is None else b * signature[..., self.array.group]


def superpose(gain: Tensor, g: Tensor, u: Tensor, b: Tensor) -> Tensor:
    """Σ_l gain_l g_l[n] u_l[k] b_l[i] as [frame, subcarrier, symbol, antenna], in the precision of `g`."""
    rest = ((gain[..., None] * u)[..., None] * b[..., None, :]).flatten(2).to(g.dtype)
    total = blank(g, len(g), g.shape[2], rest.shape[2]).baddbmm_(g.mT, rest, beta=0)
    return total.unflatten(2, (u.shape[-1], b.shape[-1]))


def synthesize(
    axes: Axes, gain: Tensor, frequency: Tensor, dtype: torch.dtype, signature: Tensor | None = None
) -> Tensor:
    """The channel of paths with `gain` [frame, path] and `frequency` [frame, path, 4]."""
    g, u, b = axes.steering(frequency, signature)
    return superpose(gain, g.to(dtype), u, b)


def path_gram(
    axes: Axes,
    frequency: Tensor,
    steering: Steering,
    weight: Tensor,
    antenna_weight: Tensor,
    along: tuple[int, ...] = ALL_AXES,
) -> Tensor:
    """Inner products [frame, group, row, row] of the paths and, but for jα, of their derivatives.

    The rows hold all paths, and then all their derivatives `along` one axis after another.
    `weight` [frame, subcarrier, symbol] is the symbol energy. `antenna_weight` is the noise precision over
    the antennas, as a matrix or its diagonal, and 0 on dead ones. The weight enters through its marginals,
    which makes the matrix a product of three small ones. That is exact where the weight is a product of a
    subcarrier and a symbol pattern, and close to it for scattered pilots or QAM data.
    """
    grams, paths = [], frequency.shape[1]
    parts = _derivatives(axes, frequency, steering, weight, antenna_weight, by_group=True)
    for (rows, weighted), picks in zip(parts, _picks(along, frequency.device), strict=True):
        count = rows.shape[2]
        gram = rows.flatten(2, 3).conj() @ weighted.flatten(2, 3).mT
        gram = gram.view(*gram.shape[:2], count, paths, count, paths)
        grams.append(gram.index_select(2, picks).index_select(4, picks))
    return (grams[0] * grams[1] * grams[2]).flatten(4).flatten(2, 3)


def path_information(
    axes: Axes,
    gain: Tensor,
    frequency: Tensor,
    weight: Tensor,
    antenna_weight: Tensor,
    signature: Tensor | None = None,
    bends: tuple[Tensor, Tensor] | None = None,
) -> Tensor:
    """Fisher information at unit noise variance, [frame, 6·path, 6·path]; see `path_gram`.

    A path's parameters are Re gain, Im gain, θ, φ, ω, ψ. What an unknown `signature` takes from the phase
    steps is taken off.
    """
    paths = gain.shape[1]
    grams = path_gram(axes, frequency, axes.steering(frequency, signature, bends), weight, antenna_weight)
    gram = grams.sum(1)
    if grams.shape[1] > 1:
        lost = _through_gains(grams, paths).sum(1) - _through_gains(gram, paths)
        gram = gram - torch.nn.functional.pad(lost, (paths, 0, paths, 0))
    pick = torch.arange(5 * paths, device=gain.device).view(5, paths)[[0, 0, 1, 2, 3, 4]].T.flatten()
    factor = _derivative_factor(gain)
    return 2 * (factor.conj()[:, :, None] * gram[:, pick[:, None], pick] * factor[:, None, :]).real


def _through_gains(gram: Tensor, paths: int) -> Tensor:
    """The part of the derivatives' inner products that a change of the gains could mimic."""
    own, cross = gram[..., :paths, :paths], gram[..., :paths, paths:]
    ridge = 1e-12 * own.diagonal(dim1=-2, dim2=-1).real + 1e-200
    return cross.mH @ torch.linalg.solve_ex(own + ridge.diag_embed(), cross).result


def gain_couplings(
    axes: Axes, gain: Tensor, frequency: Tensor, weight: Tensor, antenna_weight: Tensor, signature: Tensor
) -> list[Tensor]:
    """The information that the paths share with a gain on each subcarrier, each symbol and each antenna.

    Each is [frame, index, 6·path]: real for the gain's log amplitude, and imaginary for its phase.
    """
    steering = axes.steering(frequency, signature)
    parts = _derivatives(axes, frequency, steering, weight, antenna_weight, by_group=False)
    picked = [
        x[:, 0, [0, *picks]].transpose(1, 2).flatten(1, 2) for (_, x), picks in zip(parts, ROWS, strict=True)
    ]
    grams = [vectors.conj() @ weighted.mT for vectors, weighted in zip(steering, picked, strict=True)]
    factor = gain.conj()[..., None] * _derivative_factor(gain)[:, None]
    return [
        2 * (steering[axis].mH @ (factor * grams[axis - 1] * grams[axis - 2])) * picked[axis].mT
        for axis in range(3)
    ]


def _derivatives(
    axes: Axes, frequency: Tensor, steering: Steering, weight: Tensor, antenna_weight: Tensor, by_group: bool
) -> list[tuple[Tensor, Tensor]]:
    """Each steering factor and its products with its indices, [frame, group, row, path, index].

    With each comes the same under that axis's weights.
    """
    per_subcarrier, per_symbol = weight.sum(2, dtype=torch.float64), weight.sum(1, dtype=torch.float64)
    per_symbol = per_symbol / per_symbol.sum(1, keepdim=True).clamp_min(torch.finfo(torch.float64).tiny)
    g, u, b = (x.to(torch.complex128) for x in steering)
    on_array = torch.cat([b[:, :, None], b[:, :, None] * axes.array.slopes(frequency[..., 2:])], 2)
    on_array = on_array.transpose(1, 2)[:, None]
    if by_group and axes.array.num_groups > 1:
        on_array = on_array * axes.array.members[:, None, None]
    rows = torch.stack([g, g * axes.subcarrier], 1)[:, None], torch.stack([u, u * axes.time], 1)[:, None]
    weights = per_subcarrier, per_symbol, antenna_weight
    return [(x, apply(w, x)) for x, w in zip((*rows, on_array), weights, strict=True)]


@lru_cache
def _picks(along: tuple[int, ...], device: torch.device) -> tuple[Tensor, ...]:
    with torch.inference_mode(False):
        return torch.tensor(ROWS, device=device)[:, [0, *(axis + 1 for axis in along)]].unbind()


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
    share, directions = diagonalised((whitener @ taken @ whitener.mT).nan_to_num(0, 0, 0))
    directions = whitener.mT @ directions
    return directions / (1 - share.clamp(0, MOST_TAKEN))[..., None, :] @ directions.mT


def free_parameters(active: Tensor, spanned: Tensor) -> Tensor:
    """[frame, 6·path]: the rows of `path_information` that `active` paths have along `spanned` axes."""
    per_path = torch.cat([spanned.new_ones(len(spanned), 2), spanned], 1)
    return (active[:, :, None] & per_path[:, None]).flatten(1)
