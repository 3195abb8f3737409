import math

import pytest
import torch

from unfolded_vb import InputError
from unfolded_vb.inference.streams.cover_codes import check_distinct, despread, homes


def coded(code, mask):
    """Pilots [1, 2, subcarrier, symbol]: one random sequence, plain and under the `code`."""
    torch.manual_seed(0)
    sequence = torch.exp(2j * math.pi * torch.rand(mask.shape)) * mask
    return torch.stack([sequence, sequence * code])[None]


ROW, COLUMN = torch.arange(48)[:, None], torch.arange(4)
COMB, PAIRS = (ROW % 2 == 0) & (COLUMN < 2), (ROW % 6 < 2) & (COLUMN < 2)


@pytest.mark.parametrize(
    ("code", "mask", "size"),
    [
        ((-1) ** (ROW // 2), COMB, 2),
        ((-1) ** ROW, PAIRS, 2),
        ((-1) ** COLUMN, COMB, 2),
        (torch.exp(2j * math.pi * ROW / 12), COMB, 6),
    ],
    ids=["DMRS type 1", "DMRS type 2", "across symbols", "cyclic shift"],
)
def test_the_blocks_are_the_smallest_that_cancel_the_other_stream(code, mask, size):
    pilots = coded(code, mask)
    home, cancels = homes(pilots, 0)
    assert torch.equal(cancels, mask.flatten())
    assert set(home[cancels].unique(return_counts=True)[1].tolist()) == {size}
    products = (pilots[0, 0].conj() * pilots[0, 1]).flatten()
    assert torch.zeros_like(products).index_add(0, home, products).abs().max() < 1e-4


def test_unrelated_sequences_are_not_despread():
    torch.manual_seed(1)
    assert not homes(coded(torch.exp(2j * math.pi * torch.rand(48, 4)), COMB), 0)[1].any()


def test_despreading_cancels_a_channel_that_turns_within_a_block():
    pilots = coded((-1) ** (ROW // 2), COMB)
    home = torch.stack([homes(pilots, stream)[0] for stream in range(2)], 1)
    y = (pilots[0, 1] * torch.exp(-0.4j * ROW)).reshape(1, -1, 1)
    pilots = pilots.flatten(2).mT
    plain = pilots[0, :, 0].conj() * y[0, :, 0]
    leaks = [
        torch.zeros_like(x).index_add(0, home[:, 0], x).norm()
        for x in (plain, plain + despread(y, pilots, home, (48, 4))[0, :, 0, 0])
    ]
    assert leaks[1] < leaks[0] / 5


@pytest.mark.parametrize("code", [2j, ROW < 24], ids=["everywhere", "within the other's band"])
def test_two_streams_with_the_same_pilots_are_refused(code):
    with pytest.raises(InputError, match="streams 0 and 1 have the same pilots"):
        check_distinct(coded(code, COMB))
