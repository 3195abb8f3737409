"""Small tensor helpers, and a base class for dataclasses whose tensors share a frame axis."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

Value = TypeVar("Value")


class cached_property(functools.cached_property[Value]):
    """Keeps its gradient even if it is first read under `no_grad`, since later readers may need it."""

    def __init__(self, function: Callable[[Any], Value]) -> None:
        super().__init__(functools.wraps(function)(lambda owner: _with_gradient(function, owner)))


def _with_gradient(function: Callable[..., Value], *arguments: Any) -> Value:
    if torch.is_grad_enabled() or torch.is_inference_mode_enabled() or torch.compiler.is_exporting():
        return function(*arguments)
    with torch.enable_grad():
        return function(*arguments)


def some(mask: Tensor) -> bool:
    """Whether work that only `mask` needs must be done. A graph that is being exported always does it."""
    return torch.compiler.is_exporting() or bool(mask.any())


def places(mask: Tensor) -> Tensor:
    """The indices at which such work must be done, for a `mask` of one axis."""
    return (
        torch.arange(len(mask), device=mask.device) if torch.compiler.is_exporting() else mask.nonzero()[:, 0]
    )


def abs2(z: Tensor) -> Tensor:
    """|z|² of a complex tensor, with a finite gradient at zero."""
    real, imag = z.real, z.imag
    return torch.addcmul(real * real, imag, imag)


def squared_norm(z: Tensor) -> Tensor:
    """Σ|z|² over the last axis of a complex tensor, without a temporary of its size."""
    return torch.linalg.vector_norm(torch.view_as_real(z.resolve_conj()), dim=(-2, -1)).square()


def dot(first: Tensor, second: Tensor) -> Tensor:
    """Σ first* second over the last axis of two grids of one shape, with one temporary in place of two."""
    return first.conj_physical().mul_(second).sum(-1)


def root(x: Tensor) -> Tensor:
    """√x, and 0 with a finite gradient where x is not positive."""
    return torch.where(x > 0, x, 1.0).sqrt() * (x > 0)


def phasor(angle: Tensor) -> Tensor:
    """exp(j·angle). Several times faster than `torch.polar` or a complex `exp`."""
    return torch.complex(angle.cos(), angle.sin())


def wrap(angle: Tensor, period: float = 2 * torch.pi) -> Tensor:
    """The value nearest to zero among `angle` plus whole periods."""
    return angle - period * torch.round(angle / period)


def apply(matrix: Tensor | None, x: Tensor) -> Tensor:
    """Multiply the last axis of `x` by a `matrix` [frame, m, m], by a diagonal [frame, m], or by nothing."""
    if matrix is None:
        return x
    matrix, rows = matrix.to(x.dtype), x.reshape(len(x), -1, x.shape[-1])
    return (rows @ matrix.mT if matrix.ndim == 3 else rows * matrix[:, None]).view(x.shape)


def diagonalised(matrix: Tensor, precision: torch.dtype | None = None) -> tuple[Tensor, Tensor]:
    """Rising eigenvalues, and eigenvectors, of a positive semidefinite `matrix`.

    Eigenvectors have no gradient where their values meet, though a function of the matrix has. If what
    follows has double `precision`, such values are moved apart a little. Single precision could not tell
    them apart even then, so there the turns among them are left out.
    """
    double = (precision or matrix.dtype).to_real() == torch.float64
    if matrix.requires_grad and double:
        ramp = 1 + 1e-7 * torch.arange(matrix.shape[-1], device=matrix.device).double().square().sin()
        matrix = matrix * (ramp[:, None] * ramp)
    values, vectors = torch.linalg.eigh(matrix.detach())
    values = values.clamp_min(0)
    if not matrix.requires_grad:
        return values, vectors
    change = vectors.mH @ (matrix - matrix.detach()) @ vectors
    gap, total = values[..., None, :] - values[..., None], values[..., None, :] + values[..., None]
    blur = (
        (1e-10 if double else 1e-3) * total + torch.finfo(values.dtype).eps * values[..., -1:, None] + 1e-12
    )
    turned = vectors + vectors @ (gap / (gap.square() + blur.square()) * change)
    return values + change.diagonal(0, -2, -1).real, turned


def times(x: Tensor, factor: Tensor | None) -> Tensor:
    return x if factor is None else x * factor


def product_of(*factors: Tensor | None) -> Tensor | None:
    """The product of those that are not None, or None."""
    present = [x for x in factors if x is not None]
    return functools.reduce(torch.mul, present) if present else None


def blank(like: Tensor, *shape: int) -> Tensor:
    """An uninitialised tensor of the type and device of `like`, for a large product to be written into.

    On a CPU the memory is NumPy's, which asks for huge pages. Touching a grid's worth of small ones for the
    first time takes longer than the product that fills them.
    """
    if like.device.type != "cpu":
        return like.new_empty(shape)
    return torch.from_numpy(np.empty(shape, str(like.dtype).removeprefix("torch.")))


def pad_to(x: Tensor, size: int, value: float = 0.0, axis: int = 1) -> Tensor:
    """Extend an `axis`, by default the path axis, to `size` with `value`."""
    shape = list(x.shape)
    shape[axis] = size - shape[axis]
    return torch.cat([x, x.new_full(shape, value)], axis) if shape[axis] else x


class Batched:
    """Base of frozen dataclasses in which every tensor field starts with the frame axis."""

    __match_args__: ClassVar[tuple[str, ...]]  # a dataclass's fields

    def remembered(self, function: Callable[..., Value], *others: Any) -> Value:
        """`function` of this and of `others` that go with it, which is worked out only once."""
        memory = vars(self).setdefault("memory", {})
        if function not in memory:
            memory[function] = _with_gradient(function, self, *others)
        return cast(Value, memory[function])

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """Apply `function` to each tensor, and to the same field of `others`, through nested fields."""
        values = {}
        for name in self.__match_args__:
            value = getattr(self, name)
            if isinstance(value, Tensor):
                value = function(value, *[getattr(other, name) for other in others])
            elif isinstance(value, Batched):
                value = value.map(function, *[getattr(other, name) for other in others])
            elif isinstance(value, tuple) and value and isinstance(value[0], Batched):
                parts = zip(value, *[getattr(other, name) for other in others], strict=True)
                value = tuple(first.map(function, *rest) for first, *rest in parts)
            values[name] = value
        return type(self)(**values)

    def __getitem__(self, index: slice | Tensor | Sequence[int]) -> Self:
        """The frames at `index`."""
        if isinstance(index, Tensor) and index.dtype == torch.bool:
            if index.all():
                return self
            index = index.nonzero()[:, 0]
        return self.map(lambda x: x[index])

    def put(self, chosen: Tensor, part: Self) -> Self:
        """With `part` in place of the `chosen` [frame] frames."""
        if chosen.all():
            return part
        index = chosen.nonzero()[:, 0]
        return self.map(lambda whole, new: whole.index_copy(0, index, new), part)

    def where(self, keep: Tensor, other: Self) -> Self:
        """These values in the frames where `keep` [frame] holds, and those of `other` elsewhere."""
        return self.map(lambda a, b: torch.where(keep.view(-1, *[1] * (a.ndim - 1)), a, b), other)
