"""Find the blocks over which pilots that share their elements are orthogonal, as in a CDM group."""

from dataclasses import dataclass
from itertools import combinations, product

import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.ofdm.tensors import abs2

# Cyclic shifts are orthogonal over at most 12 pilots of a symbol, and cover codes over 4 symbols.
BLOCKS = sorted(product(range(1, 13), range(1, 5)), key=lambda block: (block[0] * block[1], block[1]))
# The squared correlation under which a block is orthogonal. Random pilots do not reach it by their length.
ORTHOGONAL = 1e-3
# A block size is taken if it separates this share of the pilots that collide. The rest are odd ends.
MOST = 0.7
# Pilots with this squared correlation are one sequence.
SAME = 0.999
# Of the delays that the blocks can tell apart, this share is taken to lie before zero.
EARLY = 0.3
# At both ends they fade over this share. A sharp cut would ring from the band's edges, and show as paths.
ROLL_OFF = 0.25
# Each pass filters what the last one left, which reaches further into the edges and the fading delays.
PASSES = 6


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


def homes(pilots: Tensor, stream: int) -> tuple[Tensor, Tensor]:
    """Where to gather what each element tells one stream's channel, and whether that cancels the others.

    A pilot of an orthogonal block goes to the block's middle, and any other element stays. An element's
    number is subcarrier × symbols + symbol.

    Args:
        pilots: [frame, stream, subcarrier, symbol], with the same zeros in every frame.

    Returns:
        [element] each.
    """
    mask = pilots[0, stream] != 0
    home = torch.arange(mask.numel(), device=mask.device)
    cancels = torch.zeros_like(mask).flatten()
    row, column = mask.nonzero().unbind(1)
    values = pilots.detach()[:, :, row, column].movedim(2, 0)  # [pilot, frame, stream]
    own, others = values[..., stream, None], values * (home.new_tensor(range(pilots.shape[1])) != stream)
    collides = others[:, 0].any(1)
    if not collides.any():
        return home, cancels
    along_band, along_time = mask.cumsum(0)[row, column] - 1, mask.any(0).cumsum(0)[column] - 1
    for height, width in BLOCKS[1:]:
        block = (along_band // height * mask.shape[1] + along_time // width).unique(return_inverse=True)[1]
        cross, first, second = (_over(block, x) for x in (own.conj() * others, abs2(own), abs2(others)))
        clean = (abs2(cross) <= ORTHOGONAL * first * second).flatten(1).all(1)
        if clean[collides].double().mean() >= MOST:
            count = _over(block, torch.ones_like(row))
            middle = _over(block, row) // count * mask.shape[1] + _over(block, column) // count
            at = (row * mask.shape[1] + column)[clean]
            home[at], cancels[at] = middle[clean], True
            break
    return home, cancels


def despread(y: Tensor, pilots: Tensor, home: Tensor, shape: tuple[int, int]) -> Tensor:
    """What to add to each pilot's p* y, so that its block's sum cancels channels that are not flat over it.

    The codes move the other streams to other delays, where a low-pass filter removes them however much they
    turn. What that filter leaves, mostly at the band's edges, is left to the sum.

    Args:
        y: [frame, element, antenna].
        pilots: [frame, element, stream], 0 outside the orthogonal blocks.
        home: [element, stream].
    """
    at = (pilots[0] != 0).any(1).nonzero()[:, 0]
    whole = y.new_zeros(*pilots.shape, y.shape[2])
    y, pilots, home = y[:, at], pilots[:, at], home[at]
    filters = [_LowPass.of(x, at, own, shape) for x, own in zip(pilots.unbind(2), home.T, strict=True)]
    left, at_home = y, torch.zeros_like(whole[:, at])
    for _ in range(PASSES):
        here, there = (torch.stack(x, 2) for x in zip(*(own(left) for own in filters), strict=True))
        left, at_home = left - (pilots[:, :, None] @ here)[:, :, 0], at_home + there
    return whole.index_copy(
        1, at, pilots.conj()[..., None] * (pilots[..., None] * at_home + (left - y)[:, :, None])
    )


@dataclass(frozen=True)
class _LowPass:
    """Along the band, for one stream. The symbols of a block are summed."""

    pilots: Tensor  # [frame, pilot, 1]
    places: Tensor  # [2, pilot]: of each pilot and of its home, in a grid [subcarrier, column]
    window: Tensor  # [frame, delay, 1, 1]
    columns: int

    @classmethod
    def of(cls, pilots: Tensor, at: Tensor, home: Tensor, shape: tuple[int, int]) -> "_LowPass":
        subcarriers, symbols = shape
        columns, column = (home % symbols).unique(return_inverse=True)
        blocks = home[pilots[0] != 0].unique()
        busiest = blocks[blocks % symbols == (blocks % symbols).bincount(minlength=1).argmax()]
        spacing = float(busiest.diff().median()) / symbols if len(busiest) > 1 else subcarriers
        # Twice the length, so that one edge of the band does not wrap round to the other.
        delay = torch.fft.fftfreq(2 * subcarriers, device=at.device) * spacing
        inside = (0.5 - ((delay + EARLY) % spacing - 0.5).abs()) / ROLL_OFF
        window = (torch.pi / 2 * inside.clamp(0, 1)).sin().square()
        density = abs2(pilots).sum(1, keepdim=True).clamp_min(1e-30) / max(len(blocks) * spacing, 1)
        places = torch.stack([at, home]) // symbols * len(columns) + column
        return cls(pilots[..., None], places, (window / density)[..., None, None], len(columns))

    def __call__(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The channel at each pilot and at its home, for `y` [frame, pilot, antenna]."""
        grid = y.new_zeros(len(y), self.window.shape[1] * self.columns, y.shape[2])
        grid = grid.index_add(1, self.places[0], y * self.pilots.conj()).unflatten(1, (-1, self.columns))
        smooth = torch.fft.fft(torch.fft.ifft(grid, dim=1) * self.window, dim=1).flatten(1, 2)
        return smooth[:, self.places[0]], smooth[:, self.places[1]]


def _over(block: Tensor, values: Tensor) -> Tensor:
    """For each pilot, the sum of `values` [pilot, ...] over its block."""
    return torch.zeros_like(values).index_add_(0, block, values)[block]
