"""Learn how a slot shares its energy between pilots and data, by gradients through the receiver.

    python examples/pilot_power.py [--steps 30]

The slot has six pilots in one resource block. Stronger pilots give a better channel, but leave less for the
data. The loss is the cross-entropy of the receiver's LLRs, and the receiver itself stays analytic.
"""

import argparse
import math

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

import unfolded_vb as uvb

SLOT = uvb.Scenario(
    num_subcarriers=12,
    num_symbols=14,
    subcarrier_spacing=30e3,
    cyclic_prefix=2.3e-6,
    carrier_frequency=3.5e9,
    array_shape=(4, 1),
    pilot_spacing=4,
    pilot_symbols=(2, 11),
    timing_offset=(0, 2e-7),
    cfo=(-100, 100),
    max_doppler=100,
    snr_db=-3,
)
RECEIVER = uvb.Receiver(layers=2, max_paths=0)


def cross_entropy(log_boost: Tensor, count: int, seed: int) -> Tensor:
    """In bits a data bit, on `count` slots whose pilots have exp(`log_boost`) times the data's power."""
    frames, truth = uvb.simulate(SLOT, count, seed)
    amplitude = torch.where(frames.pilot_mask, log_boost / 2, 0.0).exp()
    amplitude = amplitude / amplitude.square().mean().sqrt()  # the slot's energy stays as it is
    y = frames.y + ((amplitude - 1) * truth.symbols)[..., None] * truth.channel
    sent = uvb.Frames(
        y,
        amplitude * frames.pilots,
        constellation=amplitude[frames.data_mask][0] * frames.constellation.points,
        subcarrier_spacing=SLOT.subcarrier_spacing,
        carrier_frequency=SLOT.carrier_frequency,
        symbol_times=frames.geometry.symbol_times,
        array_shape=SLOT.array_shape,
    )
    llr = RECEIVER(sent).llr[frames.data_mask]
    return binary_cross_entropy_with_logits(llr, truth.bits[frames.data_mask].to(llr.dtype)) / math.log(2)


def main(steps: int = 30, held_out: int = 512) -> tuple[float, float]:
    """The cross-entropy on other slots with uniform power, and with the learnt boost."""
    log_boost = torch.zeros((), requires_grad=True)
    optimizer = torch.optim.Adam([log_boost], 0.25)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(steps):
        optimizer.zero_grad()
        cross_entropy(log_boost, 32, seed=1 + step).backward()
        optimizer.step()
        schedule.step()
    learnt = log_boost.detach()
    uniform, boosted = (float(cross_entropy(x, held_out, seed=0)) for x in (0 * learnt, learnt))
    print(f"The pilots get {10 * learnt / math.log(10):.1f} dB more than the data.")
    print(f"Cross-entropy on other slots: {uniform:.3f} bit with uniform power, and {boosted:.3f} learnt.")
    return uniform, boosted


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--steps", type=int, default=30)
    main(parser.parse_args().steps)
