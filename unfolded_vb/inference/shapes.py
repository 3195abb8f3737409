"""Run a user's layer or step, and check what it returns before a later update trips over it."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn

from unfolded_vb.errors import InputError
from unfolded_vb.inference.model.received import Received
from unfolded_vb.inference.state import State
from unfolded_vb.ofdm.tensors import Batched

# A layer may add paths and factors, so these fields keep only their first axis.
MAY_GROW = ("paths", "beams", "factors", "gains", "views")


def checked_call(name: str, module: nn.Module, q: State, obs: Received) -> State:
    """`module(q, obs)`. Our own modules are taken on trust, which saves time."""
    result: State = module(q, obs)
    if type(module).__module__.startswith("unfolded_vb."):
        return result
    for fault in _faults("State", result, q):
        raise InputError(f"{name} ({type(module).__name__}): {fault}")
    return result


def _faults(place: str, new: Any, old: Any, axes: int | None = None) -> Iterator[str]:
    if old is None or (new is None and place.endswith("rival")):
        return
    if not isinstance(new, Tensor if isinstance(old, Tensor) else type(old)):
        yield f"expected {place} to be a {type(old).__name__}, got {type(new).__name__}"
    elif isinstance(old, Tensor) and (new.shape[:axes], new.dtype) != (old.shape[:axes], old.dtype):
        wanted, found = (f"{list(x.shape)} in {x.dtype}" for x in (old, new))
        yield f"expected {place} of shape {wanted}, got {found}"
    elif isinstance(old, tuple) and axes is None:
        if len(new) != len(old):
            yield f"expected {len(old)} of {place}, got {len(new)}"
        for index, pair in enumerate(zip(new, old, strict=False)):
            yield from _faults(f"{place}[{index}]", *pair)
    elif isinstance(old, Batched):
        for key in old.__match_args__:
            yield from _faults(
                f"{place}.{key}", getattr(new, key), getattr(old, key), 1 if key in MAY_GROW else axes
            )
