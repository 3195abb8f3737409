"""A receiver for frames of one layout, as a module from tensors to tensors that `torch.export` takes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch._subclasses.fake_tensor import FakeTensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import _disable_current_modes

from unfolded_vb.errors import InputError
from unfolded_vb.ofdm.frames import Frames

# The place of the argument from which each of these takes only a shape, a type and a device.
TEMPLATES = {Tensor.new_tensor: 0, Tensor.to: 1, Tensor.expand_as: 1, Tensor.view_as: 1}


class FixedReceiver(nn.Module):
    """Maps `y` [frame, subcarrier, symbol, antenna] to the `llr` and the `channel` of an Estimate.

    Everything else is that of `frames`. If they all have the same pilots, `y` may hold any number of frames.
    """

    def __init__(self, receiver: nn.Module, frames: Frames) -> None:
        super().__init__()
        # A view of `y` would keep the whole capture alive, and be saved with an exported program.
        self.receiver, self._frames = receiver, frames.with_grid(frames.y.new_zeros(()).expand_as(frames.y))

    def forward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        if (exporting := torch.compiler.is_exporting()) and self.receiver.max_paths:
            raise InputError("max_paths: expected 0 for torch.export, since the number of paths depends on y")
        with _LayoutAsConstants() if exporting else nullcontext():
            estimate = self.receiver(self._frames_for(y).with_grid(y))
        return estimate.llr, estimate.channel

    def _frames_for(self, y: Tensor) -> Frames:
        frames = self._frames.to(y.device)
        if y.shape[:1] == frames.y.shape[:1] or y.shape[1:] != frames.y.shape[1:]:
            return frames
        if any(
            (x != x[:1]).any() for x in (frames.pilots, frames.data_mask, frames.prior_llr) if x is not None
        ):
            raise InputError(f"y: expected {len(frames)} frames, since each has its own pilots, got {len(y)}")
        return frames[[0] * len(y)]


class _LayoutAsConstants(TorchFunctionMode):
    """While a graph is traced, work out at once whatever depends on neither `y` nor the weights.

    The layout may then decide shapes and branches, and none of that work is left in the exported program.
    """

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if function is torch._C._set_grad_enabled:  # a program with `no_grad` blocks could not be saved
            return None
        template = TEMPLATES.get(function)
        if not _traced([*(x for place, x in enumerate(args) if place != template), *kwargs.values()]):
            with _untraced():
                return function(*(_like(x) if isinstance(x, FakeTensor) else x for x in args), **kwargs)
        with _untraced():
            args = _own_copies((args[0], _without_masks(args[1])) if function is Tensor.__getitem__ else args)
        return function(*args, **kwargs)


def _traced(value: Any) -> bool:
    return any(map(_traced, value)) if isinstance(value, list | tuple) else isinstance(value, FakeTensor)


def _own_copies(value: Any) -> Any:
    """Constants that are views of other tensors would not come back whole from `torch.export.save`."""
    if type(value) in (list, tuple):
        return type(value)(map(_own_copies, value))
    if not isinstance(value, Tensor) or _traced(value):
        return value
    return value.resolve_conj().clone(memory_format=torch.contiguous_format)


@contextmanager
def _untraced() -> Iterator[None]:
    with _disable_current_modes(), torch._C.DisableTorchFunction():
        yield


def _like(x: Tensor) -> Tensor:
    return torch.zeros((), dtype=x.dtype, device=x.device).expand(x.shape)


def _without_masks(index: Any) -> tuple[Any, ...]:
    """The same index by places, whose number a graph knows."""
    parts = index if isinstance(index, tuple) else (index,)
    is_mask = [isinstance(x, Tensor) and x.dtype == torch.bool for x in parts]
    groups = (x.nonzero(as_tuple=True) if mask else (x,) for x, mask in zip(parts, is_mask, strict=True))
    return tuple(x for group in groups for x in group)
