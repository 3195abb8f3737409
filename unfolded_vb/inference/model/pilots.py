"""How the pilots of several streams stand to one another where they share elements."""

import math
from itertools import combinations

import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.inference.model.significance import SIGNIFICANT_EVIDENCE
from unfolded_vb.ofdm.lattice import Lattice
from unfolded_vb.ofdm.tensors import abs2

# Pilots are one sequence at this squared correlation, on this share of either stream's.
SAME, MOST = 0.999, 0.7
# A stream a few times stronger passes for this one where their shifted pilots have this correlation.
LIKENESS = 0.45
# Shifts are tried so many to a resolution cell.
OVERSAMPLING = 4


def check_distinct(pilots: Tensor) -> None:
    """Refuse `pilots` [frame, stream, subcarrier, symbol] if most of one stream's are also another's."""
    rows = pilots.detach().flatten(2).to(torch.complex128)
    products, shared = abs2(rows @ rows.mH), abs2(rows) @ (rows != 0).double().mT
    share = shared / shared.diagonal(dim1=1, dim2=2)[..., None].clamp_min(1e-300)
    same = (products > SAME * shared * shared.mT) & (share.maximum(share.mT) > MOST)
    for first, second in combinations(range(pilots.shape[1]), 2):
        if same[:, first, second].any():
            raise InputError(
                f"pilots: streams {first} and {second} have the same pilots, so nothing tells their channels "
                "apart. Expected other elements, another cover code or another sequence for each stream"
            )


def shared_lattice(pilots: Tensor, stream: int) -> Lattice:
    """A cover code or a cyclic shift moves the other streams to other delays or Doppler shifts, or both.

    The nearest of them limits this stream's range, as a sparser comb of pilots would.
    """
    own = pilots.detach()[:, stream, None]
    products = own.conj() * pilots.detach() / abs2(own).sum((2, 3), keepdim=True).clamp_min(1e-30)
    products[:, stream] = 0
    least = max(LIKENESS, math.sqrt(SIGNIFICANT_EVIDENCE / int((own != 0).any(0).sum().clamp_min(1))))
    plane, strides = torch.fft.fft2(products, [OVERSAMPLING * x for x in own.shape[2:]]).abs().mean(0), []
    for likeness in (plane.amax(2), plane.amax(1)):
        size = likeness.shape[1]
        turns = torch.fft.fftfreq(size, device=pilots.device).abs().expand_as(likeness)
        peaks = (likeness > least) & (likeness >= likeness.roll(1, 1)) & (likeness >= likeness.roll(-1, 1))
        # Streams that are alike without any shift, as on shared pilot tones, are alike at all of them.
        shifts = turns[peaks & (likeness[:, :1] < least)]
        strides.append(max(round(1 / min(shifts.tolist(), default=math.inf)), 1))
    return Lattice(*strides)


def despread(grid: Tensor, training: Tensor, stride: int) -> Tensor:
    """The mean of a `grid` [..., symbol] over each run of `training` symbols under one cover code.

    A code whose streams pass for one another at this `stride` is as long, or the next power of 2.
    """
    index, length = torch.arange(len(training), device=training.device), 1 << (stride - 1).bit_length()
    starts = torch.where(training & training.roll(1) & (index > 0), 0, index).cummax(0).values
    first = index - (index - starts) % length
    count = torch.zeros_like(index).index_add(0, first, torch.ones_like(index))
    return torch.zeros_like(grid).index_add(-1, first, grid)[..., first] / count[first]
