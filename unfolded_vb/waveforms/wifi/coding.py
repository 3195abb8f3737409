"""802.11's scrambler, convolutional code, puncturing, interleaver and checks. LLRs are ln P(1)/P(0)."""

import zlib
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

GENERATORS, MEMORY = (0o133, 0o171), 6
# Which of the coded bits A0 B0 A1 B1 ... are sent.
PUNCTURING = {
    Fraction(1, 2): (1, 1),
    Fraction(2, 3): (1, 1, 1, 0),
    Fraction(3, 4): (1, 1, 1, 0, 0, 1),
    Fraction(5, 6): (1, 1, 1, 0, 0, 1, 1, 0, 0, 1),
}
SERVICE_BITS = 16
# Viterbi's algorithm runs on many stretches at once. Survivors merge well within this overlap, even at 5/6.
STRETCH, OVERLAP = 512, 128
DELIMITER_SIGNATURE = 0x4E

# A state is the last six bits, the newest highest. [state, oldest bit] is the register that leads to it.
_REGISTER = 2 * np.arange(2**MEMORY)[:, None] + np.arange(2)
_SIGNS = 2.0 * (np.bitwise_count(_REGISTER.ravel() & np.array(GENERATORS)[:, None]) % 2) - 1


def scrambling(first: np.ndarray, count: int) -> np.ndarray:
    """`count` bits of the sequence x⁷ + x⁴ + 1 that starts with the `first` seven."""
    bits = list(first)
    while len(bits) < 127:
        bits.append(bits[-7] ^ bits[-4])
    return np.resize(np.array(bits, np.uint8), count)


def encode(bits: np.ndarray, rate: Fraction = Fraction(1, 2)) -> np.ndarray:
    taps = (np.array(GENERATORS)[:, None] >> np.arange(MEMORY, -1, -1)) & 1
    coded = np.stack([np.convolve(bits, row)[: len(bits)] % 2 for row in taps], 1).ravel()
    return coded[np.resize(PUNCTURING[rate], len(coded)) == 1]


def decode(llr: np.ndarray, count: int, rate: Fraction = Fraction(1, 2)) -> np.ndarray:
    """The likeliest `count` bits, of which the last six are the tail of zeros."""
    sent = np.resize(PUNCTURING[rate], 2 * count) == 1
    pairs = np.zeros(2 * count)
    pairs[sent] = llr[: sent.sum()]
    stretch, overlap = (STRETCH, OVERLAP) if count > STRETCH + 2 * OVERLAP else (count, MEMORY)
    # The encoder rests in state 0 before and after, which is to send zeros for certain.
    padding = ((overlap, overlap + -count % stretch), (0, 0))
    pairs = np.pad(pairs.reshape(-1, 2), padding, constant_values=-abs(pairs).sum() - 1)
    steps = pairs[np.arange(stretch + 2 * overlap)[:, None] + np.arange(0, count, stretch)]
    rows = np.arange(steps.shape[1])
    score, choices = np.zeros((len(rows), 2**MEMORY)), []
    for step in steps:
        score -= score.max(1, keepdims=True)
        ways = (step @ _SIGNS + np.tile(score, 2)).reshape(len(rows), -1, 2)
        choices.append(ways[..., 1] > ways[..., 0])
        score = np.maximum(ways[..., 0], ways[..., 1])
    state, bits = score.argmax(1), []
    for choice in reversed(choices):
        bits.append(state >> (MEMORY - 1))
        state = (2 * state + choice[rows, state]) % 2**MEMORY
    return np.array(bits[::-1], np.uint8)[overlap:-overlap].T.ravel()[:count]


def interleaving(subcarriers: int, bits: int) -> np.ndarray:
    """The place in a symbol of each of its coded bits, for 48 or 52 data `subcarriers` of so many `bits`."""
    total, columns, half = subcarriers * bits, 16 if subcarriers == 48 else 13, max(bits // 2, 1)
    coded = np.arange(total)
    spread = total // columns * (coded % columns) + coded // columns
    return half * (spread // half) + (spread + total - columns * spread // total) % half


def crc8(bits: np.ndarray) -> np.ndarray:
    """The check of HT-SIG and of an A-MPDU's delimiters, in the order of sending."""
    register = 0xFF
    for bit in bits.tolist():
        register = (register << 1 & 0xFF) ^ (0x07 if bit != register >> 7 else 0)
    return np.unpackbits(np.array([register ^ 0xFF], np.uint8))


def psdu(bits: np.ndarray) -> bytes:
    """The bytes between the SERVICE field, whose zeros show the scrambler's state, and the tail."""
    plain = bits ^ scrambling(bits[:7], len(bits))
    return np.packbits(plain[SERVICE_BITS:-MEMORY], bitorder="little").tobytes()


def fcs_ok(data: bytes, aggregate: bool) -> bool:
    """Whether a PSDU passes its check; an aggregate does if all of it is MPDUs that do."""
    mpdus = list(_mpdus(data)) if aggregate else [data]
    return bool(mpdus) and all(
        len(x) > 4 and zlib.crc32(x[:-4]).to_bytes(4, "little") == x[-4:] for x in mpdus
    )


def _mpdus(data: bytes) -> Iterator[bytes]:
    """Those of an A-MPDU. A damaged delimiter counts as an empty one, and ends the list."""
    at = 0
    while at + 4 <= len(data):
        bits = np.unpackbits(np.frombuffer(data, np.uint8, 3, at), bitorder="little")
        if data[at + 3] != DELIMITER_SIGNATURE or (crc8(bits[:16]) != bits[16:]).any():
            yield b""
            return
        if length := int.from_bytes(data[at : at + 2], "little") >> 4:
            yield data[at + 4 : at + 4 + length]
        at += 4 + length + -length % 4
