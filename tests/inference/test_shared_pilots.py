import math

import pytest
import torch

from unfolded_vb import InputError
from unfolded_vb.inference.model.pilots import check_distinct, shared_lattice
from unfolded_vb.ofdm.lattice import Lattice


def coded(code, mask):
    """Pilots [1, 2, subcarrier, symbol]: one random sequence, plain and under the `code`."""
    torch.manual_seed(0)
    sequence = torch.exp(2j * math.pi * torch.rand(mask.shape)) * mask
    return torch.stack([sequence, sequence * code])[None]


ROW, COLUMN = torch.arange(48)[:, None], torch.arange(4)
COMB, PAIRS = (ROW % 2 == 0) & (COLUMN < 2), (ROW % 6 < 2) & (COLUMN < 2)


@pytest.mark.parametrize(
    ("code", "mask", "strides"),
    [
        ((-1) ** (ROW // 2), COMB, (4, 1)),
        ((-1) ** ROW, PAIRS, (6, 1)),
        ((-1) ** COLUMN, COMB, (1, 2)),
        ((-1) ** (ROW // 2 + COLUMN), COMB, (4, 2)),
        (torch.exp(2j * math.pi * ROW / 12), COMB, (12, 1)),
    ],
    ids=["DMRS type 1", "DMRS type 2", "across symbols", "across both", "cyclic shift"],
)
def test_a_code_moves_the_other_stream_by_its_own_period(code, mask, strides):
    assert shared_lattice(coded(code, mask), 0) == Lattice(*strides)


def test_unrelated_sequences_leave_the_whole_range():
    torch.manual_seed(1)
    assert shared_lattice(coded(torch.exp(2j * math.pi * torch.rand(48, 4)), COMB), 0) == Lattice(1, 1)


@pytest.mark.parametrize("code", [2j, ROW < 24], ids=["everywhere", "within the other's band"])
def test_two_streams_with_the_same_pilots_are_refused(code):
    with pytest.raises(InputError, match="streams 0 and 1 have the same pilots"):
        check_distinct(coded(code, COMB))
