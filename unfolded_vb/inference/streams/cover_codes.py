"""Find the blocks over which pilots that share their elements are orthogonal, as in a CDM group."""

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


def check_distinct(pilots: Tensor) -> None:
    """Refuse `pilots` [frame, stream, subcarrier, symbol] if two streams have the same ones."""
    rows = pilots.detach().flatten(2).to(torch.complex128)
    products = abs2(rows @ rows.mH)
    for first, second in combinations(range(pilots.shape[1]), 2):
        own = (products[:, first, first] * products[:, second, second]).sqrt()
        if (products[:, first, second] > SAME * own).any():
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
    """A first guess of one stream's channel at its `pilots` [frame, element], from `y` [..., antenna].

    A sum over a block cancels the other streams only if their channels are flat over it. Their codes also
    move them to other delays, and there a low-pass filter cancels them however much they turn.
    """
    subcarriers, symbols = shape
    at = (pilots[0] != 0).nonzero()[:, 0]
    row, (columns, column) = at // symbols, (home[at] % symbols).unique(return_inverse=True)
    blocks = home[at].unique()
    busiest = blocks[blocks % symbols == (blocks % symbols).mode().values]
    spacing = float(busiest.diff().median()) / symbols if len(busiest) > 1 else subcarriers
    # Twice the length, so that one edge of the band does not wrap round to the other.
    grid = y.new_zeros(len(y), 2 * subcarriers * len(columns), y.shape[2])
    grid = grid.index_add(1, row * len(columns) + column, y[:, at] * pilots[:, at, None].conj())
    delay = torch.fft.fftfreq(2 * subcarriers, device=y.device) * spacing
    window = ((delay + EARLY) % spacing < 1)[:, None, None]
    smooth = torch.fft.fft(torch.fft.ifft(grid.unflatten(1, (-1, len(columns))), dim=1) * window, dim=1)
    density = abs2(pilots).sum(1) / (len(blocks) * spacing)
    needed = torch.cat([at, blocks]).unique()
    place = torch.searchsorted(columns, home[needed] % symbols).clamp_max(len(columns) - 1)
    return torch.zeros_like(y).index_copy(
        1, needed, smooth[:, needed // symbols, place] / density[:, None, None]
    )


def _over(block: Tensor, values: Tensor) -> Tensor:
    """For each pilot, the sum of `values` [pilot, ...] over its block."""
    return torch.zeros_like(values).index_add_(0, block, values)[block]
