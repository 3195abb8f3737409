"""An iterative receiver: unfolded-vb and Sionna's LDPC decoder tell each other what they know of the bits.

    python examples/iterative_receiver.py

Each stream carries one code block. A block that passes its CRC makes all of its data known, which sharpens
its channel and paths, and takes it out of the other streams' way.
"""

from collections.abc import Iterator

import torch
from sionna.phy.fec.crc import CRCDecoder, CRCEncoder
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from torch import Tensor

import unfolded_vb as uvb

CRC_BITS = 16


class Code:
    """A CRC and the LDPC code of 5G NR, on the data elements of each stream of such `frames`."""

    def __init__(self, frames: uvb.Frames, rate: float, iterations: int = 20) -> None:
        bits = frames.constellation.bits_per_symbol
        length = int(frames.data_mask[0, 0].sum()) * bits
        self.payload_bits = round(rate * length) - CRC_BITS
        self.crc = CRCEncoder(f"CRC{CRC_BITS}")
        self.check = CRCDecoder(self.crc)
        self.ldpc = LDPC5GEncoder(self.payload_bits + CRC_BITS, length, num_bits_per_symbol=bits)
        self.hard = LDPC5GDecoder(self.ldpc, num_iter=iterations)
        self.soft = LDPC5GDecoder(self.ldpc, num_iter=iterations, hard_out=False, return_infobits=False)

    def encode(self, payload: Tensor) -> Tensor:
        return self.ldpc(self.crc(payload))

    def decode(self, llr: Tensor) -> tuple[Tensor, Tensor]:
        """The payloads, and whether they pass the CRC."""
        payload, passed = self.check(self.hard(llr))
        return payload, passed[..., 0].bool()

    def extrinsic(self, llr: Tensor) -> Tensor:
        """What the code adds to each bit's own LLR. Sionna's decoder clips its input."""
        return self.soft(llr) - llr.clamp(-self.soft.llr_max, self.soft.llr_max)


def iterate(frames: uvb.Frames, code: Code) -> Iterator[tuple[uvb.Estimate, Tensor]]:
    """The estimate and the payloads [frame, stream, bit] after each pass, for as many as the caller takes."""
    receiver = uvb.Receiver()
    estimate = receiver(frames)
    payload = torch.zeros(len(frames), frames.num_streams, code.payload_bits)
    passed = torch.zeros(payload.shape[:2], dtype=torch.bool)
    while True:
        llr = estimate.llr[frames.data_mask].view(*passed.shape, -1)
        if (left := ~passed).any():
            payload[left], passed[left] = code.decode(llr[left])
        yield estimate, payload.clone()
        known = torch.where(code.encode(payload) > 0, torch.inf, -torch.inf)
        if not passed.all():
            known[~passed] = code.extrinsic(llr[~passed])
        prior = torch.zeros_like(estimate.llr).masked_scatter(frames.data_mask[..., None], known)
        estimate = receiver(frames.with_prior(prior), start=estimate)


def coded(frames: uvb.Frames, channel: Tensor, symbols: Tensor, code: Code) -> tuple[uvb.Frames, Tensor]:
    """Simulated frames with random code blocks in place of their `symbols`, and the payloads."""
    payload = torch.randint(2, (len(frames), frames.num_streams, code.payload_bits)).float()
    points = frames.constellation.modulate(
        code.encode(payload).view(-1, frames.constellation.bits_per_symbol)
    )
    sent = frames.pilots.masked_scatter(frames.data_mask, points.to(symbols.dtype))
    return frames.with_grid(frames.y + ((sent - symbols)[..., None] * channel).sum(1)), payload


@torch.no_grad()
def main() -> None:
    torch.manual_seed(0)
    scenario = uvb.Scenario(
        num_streams=2,
        modulation="16qam",
        snr_db=-2.5,
        num_subcarriers=128,
        pilot_spacing=16,
        array_shape=(4, 2),
    )
    frames, truth = uvb.simulate(scenario, frames=2)
    code = Code(frames, rate=0.5)
    frames, sent = coded(frames, truth.channel, truth.symbols, code)
    for number, (estimate, payload) in zip(range(1, 4), iterate(frames, code), strict=False):
        wrong = (payload != sent).any(2)
        error = 10 * (estimate.channel - truth.channel).abs().square().mean().log10()
        print(
            f"pass {number}: {int(wrong.sum())} of {wrong.numel()} blocks wrong, channel error {error:.1f} dB"
        )


if __name__ == "__main__":
    main()
