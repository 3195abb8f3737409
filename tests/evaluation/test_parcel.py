import pickle

import pytest
import torch

pytest.importorskip("cloudpickle")
from unfolded_vb.evaluation.parcel import Parcel

GRID = torch.randn(6, 40, 50, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
VIEWS = {
    "whole": GRID,
    "permuted slice": GRID[1:, ::2].permute(2, 0, 1),
    "conjugate": GRID.conj(),
    "imaginary part": GRID.conj().imag,
    "expanded": GRID[:1].expand(9, -1, -1),
    "mask": GRID.real > 0,
    "scalar": GRID[1, 2, 3],
    "empty": GRID[:0],
    "parameter": torch.nn.Parameter(GRID.real.clone()),
}


@pytest.mark.parametrize("sent", VIEWS.values(), ids=VIEWS)
def test_a_tensor_arrives_as_it_was_sent(sent):
    arrived = pickle.loads(pickle.dumps(Parcel(sent))).open()
    assert torch.equal(arrived, sent)
    assert (type(arrived), arrived.dtype) == (type(sent), sent.dtype)
    assert sent.is_neg() or arrived.stride() == sent.stride()


def test_a_tensors_memory_is_not_copied_into_the_pickle():
    assert len(pickle.dumps(Parcel(GRID), protocol=5, buffer_callback=[].append)) < GRID.nbytes / 50
