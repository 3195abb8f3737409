"""From a grant's LLRs to its transport block (TS 38.212, 5.2 to 5.5 and 6.2).

The codes and their decoder are Sionna's. Its `TBDecoder` knows no redundancy version and no rate under 1/5,
and picks the base graph by the effective rate, so segmentation and rate matching are done here.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.io.extras import require
from unfolded_vb.waveforms.nr.grant import Grant
from unfolded_vb.waveforms.nr.sequences import gold

ITERATIONS = 20
SMALL_BLOCK, LONG_CRC, SHORT_CRC = 3824, 24, 16
MAX_CODE_BLOCK = {"bg1": 8448, "bg2": 3840}
# A filler bit is known to be 0. The decoder clips LLRs at this size.
CERTAIN = 20.0
# Bits of which nothing is known decode to zeros, and so does their CRC. This is the least LLR that counts.
UNDECIDED = 1e-3


def segments(grant: Grant) -> tuple[str, int, int]:
    """The base graph, the number of code blocks, and the bits in each with its CRC."""
    small = grant.size <= 292 or (grant.size <= SMALL_BLOCK and grant.code_rate <= 0.67)
    graph = "bg2" if small or grant.code_rate <= 0.25 else "bg1"
    total = grant.size + (LONG_CRC if grant.size > SMALL_BLOCK else SHORT_CRC)
    count = 1 if total <= MAX_CODE_BLOCK[graph] else math.ceil(total / (MAX_CODE_BLOCK[graph] - LONG_CRC))
    if total % count:
        raise InputError(
            f"tb_size: expected the bytes of a transport block of TS 38.214, got {grant.size // 8}"
        )
    return graph, count, total // count + LONG_CRC * (count > 1)


def decode(grant: Grant, llr: Tensor) -> tuple[bool, bytes]:
    """Whether the CRC holds, and the transport block, from `llr` [coded bit] in the order of sending."""
    graph, count, size = segments(grant)
    code, bits, step = _code(graph, size), grant.bits_per_symbol, grant.bits_per_symbol * grant.num_layers
    signs = 1 - 2 * gold(len(llr), grant.rnti * 2**15 + grant.scrambling_id)
    short, longer = divmod(len(llr) // step, count)
    parts = (llr.float().cpu() * torch.from_numpy(signs)).split(
        [step * (short + (i >= count - longer)) for i in range(count)]
    )

    # The circular buffer leaves out the first two columns of the graph, and the filler bits.
    buffer = torch.cat([torch.arange(2 * code.z, size), torch.arange(code.k_ldpc, code.n_ldpc)])
    places = buffer[
        (code.get_start_positions_comp([grant.rv])[0] + torch.arange(len(parts[-1]))) % len(buffer)
    ]
    # Parity bits after the last that was sent add nothing, except for the four columns of the graph's core.
    width = max(int(places.max()) // code.z + 1, code.k_ldpc // code.z + 4) * code.z
    words = torch.zeros(count, width)
    words[:, size : code.k_ldpc] = -CERTAIN
    for word, part in zip(words, parts, strict=True):
        word.index_add_(0, places[: len(part)], part.view(-1, bits).T.flatten())

    soft = _decoder(graph, size, width)(words)[:, : size - LONG_CRC * (count > 1)].flatten()
    block, passed = _crc(len(soft), len(soft) - grant.size)((soft > 0).float()[None])
    payload = np.packbits(block[0].to(torch.uint8).numpy()).tobytes()
    return bool(passed) and bool(soft.abs().median() > UNDECIDED), payload


def _fec() -> Any:
    return require("sionna.phy.fec", "sionna")


@lru_cache(16)
def _code(graph: str, size: int) -> Any:
    return _fec().ldpc.LDPC5GEncoder(size, 2 * size, bg=graph, device="cpu")


@lru_cache(16)
def _decoder(graph: str, size: int, width: int) -> Any:
    code = _code(graph, size)
    checks = code.pcm[: width - code.k_ldpc, :width]
    return _fec().ldpc.LDPCBPDecoder(
        checks, hard_out=False, num_iter=ITERATIONS, precision="single", device="cpu"
    )


@lru_cache(16)
def _crc(total: int, length: int) -> Any:
    crc, options = _fec().crc, {"precision": "single", "device": "cpu"}
    encoder = crc.CRCEncoder("CRC24A" if length == LONG_CRC else "CRC16", k=total - length, **options)
    return crc.CRCDecoder(encoder, **options)
