"""A job or its result, packed for the way to or from a worker."""

import io
import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np
import torch


class Parcel:
    """Any value, with the memory of its tensors beside the pickle.

    Dask sends arrays as they are, whereas a pickled tensor is copied several times at every station. For a
    clean frame that takes longer than to receive it.

    >>> Parcel({"x": torch.eye(2)[:, 1]}).open()
    {'x': tensor([0., 1.])}
    """

    def __init__(self, value: Any) -> None:
        file = io.BytesIO()
        buffers: list[pickle.PickleBuffer] = []
        _Pickler(file, protocol=5, buffer_callback=buffers.append).dump(value)
        self.pickled = file.getvalue()
        self.arrays = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]

    def open(self) -> Any:
        return pickle.loads(self.pickled, buffers=[np.require(x, requirements="W") for x in self.arrays])

    def through(self, function: Callable[[Any], Any]) -> "Parcel":
        return Parcel(function(self.open()))


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if type(value) is not torch.Tensor or value.requires_grad or not value.is_cpu or not value.numel():
            return super().reducer_override(value)
        value = value.resolve_conj().resolve_neg()
        memory = torch.empty(0, dtype=torch.uint8).set_(value.untyped_storage()).numpy()
        return _tensor, (memory, value.dtype, value.shape, value.stride(), value.storage_offset())


def _tensor(memory: np.ndarray, dtype: torch.dtype, *layout: Any) -> torch.Tensor:
    """In memory of PyTorch's own and with the same strides, since both decide how a sum is rounded."""
    return torch.from_numpy(memory).clone().view(dtype).as_strided(*layout)
