"""What every input gives a command, be it a frame file, a CSI log or samples: frames, a batch at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.sensing.estimate import Estimate

# A fact: the CFO in Hz that a waveform took out of the samples. The estimate's `cfo` gets it back.
# A user's or a file's `known_cfo` includes it, and that of the `Frames` is what is left in their grid.
REMOVED_CFO = "removed_cfo"
# A frame file with this key was converted from a source whose `offsets` are "per-symbol".
FREE_OFFSETS = "per_symbol_offsets"
# A frame file with this key marks the frames that were emptied when it was converted.
DAMAGED = "damaged"


@dataclass(frozen=True)
class Decoded:
    """What a waveform's decoder makes of an estimate. Frames with streams give each a stream axis."""

    crc_ok: Tensor  # [frame, stream?]
    payloads: Sequence[bytes]  # one for each entry of `crc_ok`, in its order
    llr: Tensor | None = None  # in place of the estimate's, where the bits do not lie on the subcarriers


@runtime_checkable
class JointDecoder(Protocol):
    """A decoder that takes less time for many batches at once."""

    def together(self, decoders: Sequence[Any], estimates: Sequence[Estimate]) -> list[Decoded]:
        """What each of the `decoders`, which are of this kind, makes of its estimate."""


@dataclass(frozen=True)
class Reception:
    """A batch's estimate, with `crc_ok` and the `payloads` if its waveform has a decoder."""

    estimate: Estimate
    payloads: Sequence[bytes] | None = None


@dataclass(frozen=True)
class Batch:
    """Consecutive frames of one shape and modulation. The next batch may have others.

    Attributes:
        position: how much of the input is read once these frames are, in the source's unit.
        facts: numbers [frame, stream?] that results hold under these names, such as a packet's MCS.
        decode: from LLRs to bits. It is sent to other processes, so it must pickle.
        shared: the reception from a call that this batch shares with others, if there is one.
        damaged: [frame], true for those that could not be used and are all zeros. None if there are none.
    """

    frames: Frames
    position: int
    facts: Mapping[str, np.ndarray] = field(default_factory=dict)
    decode: Callable[[Estimate], Decoded] | None = None
    shared: Callable[["Batch", Any], Reception | None] | None = field(default=None, repr=False, compare=False)
    damaged: Tensor | None = field(default=None, kw_only=True)

    def receive(self, receiver: Callable[[Frames], Estimate]) -> Reception:
        """Run `receiver` on the frames, and the decoder on its LLRs."""
        if self.shared and (reception := self.shared(self, receiver)):
            return reception
        with torch.no_grad():
            return self.decoded(receiver(self.frames))

    def decoded(self, estimate: Estimate, decoded: Decoded | None = None) -> Reception:
        """The reception for an `estimate` of the frames, which may have been `decoded` already."""
        if self.damaged is not None:
            estimate = replace(estimate, damaged=self.damaged.to(estimate.empty.device))
        if REMOVED_CFO in self.facts:
            estimate = replace(estimate, cfo=with_cfo(estimate.cfo, self.facts[REMOVED_CFO]))
        if self.decode is None:
            return Reception(estimate)
        decoded = decoded or self.decode(estimate)
        llr = estimate.llr if decoded.llr is None else decoded.llr
        return Reception(replace(estimate, crc_ok=decoded.crc_ok, llr=llr), decoded.payloads)


@dataclass(frozen=True)
class Source:
    """An open input.

    Attributes:
        batches: at least one, in the order of time. If there is no frame, it raises an InputError.
        total: the input's length, in `unit`s: frames, samples, packets or bytes.
        doubts: warnings about the input. The list may grow while the batches are read.
        offsets: what a `Receiver` needs for these frames, unless the user says otherwise.
        interleaved: batches of a few kinds take turns, as a recording's packets do, so they share calls.
        frame_times: of all frames, if they are known before the batches are read.
        files: all that a recording is read from.
    """

    batches: Iterator[Batch]
    total: int
    unit: str
    doubts: list[str]
    offsets: str = field(default="constant", kw_only=True)
    alike: bool = False  # it is known that all batches have one shape and modulation
    interleaved: bool = field(default=False, kw_only=True)
    frame_times: np.ndarray | None = field(default=None, kw_only=True)
    files: Sequence[Path] = field(default=(), kw_only=True)


def with_cfo(cfo: Tensor, added: np.ndarray) -> Tensor:
    """`cfo` [frame, stream?] plus the Hz that are `added` to each frame."""
    return cfo + cfo.new_tensor(added).view(-1, *[1] * (cfo.ndim - 1))


def facts_of(batch: Batch, source: Source) -> dict[str, np.ndarray]:
    """What results hold beside the estimate: the frames' times, their sizes if those vary, and the facts."""
    frames, facts = batch.frames, {}
    if frames.frame_times is not None:
        facts["frame_times"] = frames.frame_times.numpy(force=True)
    if not source.alike:
        bits = [x.bits_per_symbol for x in frames.constellations] or [0] * (frames.num_streams or 1)
        sizes = {
            "num_subcarriers": frames.y.shape[1],
            "num_symbols": frames.y.shape[2],
            "bits_per_symbol": bits if frames.num_streams else bits[0],
        }
        facts |= {key: np.repeat([value], len(frames), 0) for key, value in sizes.items()}
    return facts | {key: np.asarray(value) for key, value in batch.facts.items()}
