"""Join the items of a `DataLoader` into one batch, field by field."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.data import default_collate

from unfolded_vb.errors import InputError
from unfolded_vb.ofdm.constellation import Constellation
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.tensors import pad_to
from unfolded_vb.simulation.truth import Truth

Item = TypeVar("Item", Frames, Truth)


def collate(items: Sequence[Any]) -> Any:
    """The `collate_fn` for `Frames` and `Truth`, alone or in tuples, lists and dicts.

    An item may hold any number of frames. Anything else is stacked as PyTorch does it.

    >>> from torch.utils.data import DataLoader, StackDataset
    >>> from unfolded_vb import Scenario, simulate
    >>> dataset = StackDataset(*simulate(Scenario(num_subcarriers=64, array_shape=(2, 2)), frames=5))
    >>> [(len(frames), len(truth)) for frames, truth in DataLoader(dataset, 3, collate_fn=collate)]
    [(3, 3), (2, 2)]

    Raises:
        InputError: the frames differ in what a batch shares, such as its size, array or modulation.
    """
    if not len(items):
        raise InputError("collate: expected at least one item, got none")
    first = items[0]
    if any(isinstance(x, Frames | Truth | Mapping | tuple | list | None) for x in items):
        for index, item in enumerate(items):
            _check_alike("kind", _kind(first), _kind(item), index)
    if first is None:
        return None
    if isinstance(first, Frames):
        return _joined(items)
    if isinstance(first, Truth):
        return _joined(_with_equal_paths(items))
    if isinstance(first, Mapping):
        return {key: collate([item[key] for item in items]) for key in first}
    if isinstance(first, tuple | list):
        return getattr(first, "_make", type(first))(map(collate, zip(*items, strict=True)))
    return default_collate(list(items))


def _kind(item: Any) -> str:
    if isinstance(item, Mapping):
        return f"a dict of {', '.join(sorted(map(str, item)))}"
    return f"{len(item)} values" if isinstance(item, tuple | list) else type(item).__name__


def _with_equal_paths(truths: Sequence[Truth]) -> list[Truth]:
    """Each with a frame axis, which `truth[i]` lacks, and with as many paths as the one that has most."""
    truths = [x if x.noise_variance.ndim else x.map(lambda value: value[None]) for x in truths]
    most, padded = max(x.delay.shape[-1] for x in truths), []
    longest = next(x for x in truths if x.delay.shape[-1] == most)
    for index, truth in enumerate(truths):
        _check_alike("channel", truths[0].channel, truth.channel, index)
        axis, count = truth.delay.ndim - 1, truth.delay.shape[-1]

        def pad(own: Tensor, other: Any, axis: int = axis, count: int = count) -> Tensor:
            if other is None or own.ndim <= axis or (own.shape[axis], other.shape[axis]) != (count, most):
                return own
            return pad_to(own, most, torch.nan if own.is_floating_point() or own.is_complex() else 0, axis)

        padded.append(truth.map(pad, longest))
    return padded


def _joined(items: Sequence[Item]) -> Item:
    """Every tensor starts with the frame axis, and all other fields are shared."""
    joined = copy.copy(items[0])
    # What the frames share comes first, since it names the cause better than a tensor's shape does.
    for name, first in sorted(vars(items[0]).items(), key=lambda field: isinstance(field[1], Tensor)):
        values = [getattr(item, name) for item in items]
        for index, value in enumerate(values):
            _check_alike(name, first, value, index)
        if isinstance(first, Tensor):
            vars(joined)[name] = torch.cat(values)
    return joined


def _check_alike(name: str, first: Any, other: Any, index: int) -> None:
    if is_dataclass(first) and type(first) is type(other):
        for field in fields(first):
            _check_alike(field.name, getattr(first, field.name), getattr(other, field.name), index)
    elif _shown(first) != _shown(other):
        raise InputError(
            f"{name}: items 0 and {index} cannot share a batch, with {_shown(first)} and {_shown(other)}. "
            "Group alike frames with a batch_sampler, or use batch_size=1"
        )


def _shown(value: Any) -> str:
    """All of a value that the frames of a batch must have in common."""
    if isinstance(value, Tensor):
        return f"{value.dtype} [{', '.join(['frame', *map(str, value.shape[1:])])}] on {value.device}"
    if isinstance(value, tuple):
        return f"({', '.join(map(_shown, value))})"
    if isinstance(value, Constellation):
        return f"custom {value.points.tolist()}" if value.name == "custom" else value.name
    return str(value)
