"""What the iterative receiver of examples/ wins: block errors on 4 PRB, and sensing errors at low SNR.

python -m benchmarks.decoder_loop [--slots 96] [--frames 24]
"""

import argparse
import math
from dataclasses import replace
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from benchmarks.common.crossings import PERFECT, print_table
from benchmarks.common.tables import header, row
from benchmarks.common.two_users import QAM, TwoUsers
from examples.iterative_receiver import Code, coded, iterate
from unfolded_vb import Estimate, Scenario, simulate
from unfolded_vb.ofdm.tensors import abs2
from unfolded_vb.simulation.truth import Truth

GRID, PASSES = np.arange(0.5, 4.6, 0.5), 3
LOW_SNR = Scenario(num_streams=2, num_subcarriers=256, pilot_spacing=4, array_shape=(4, 4), snr_db=-10)
LOW_RATE = 1 / 3
# A listed path is a true one within these distances in azimuth, elevation and delay.
GATES = {"azimuth": math.radians(10), "elevation": math.radians(10), "delay": 20e-9}


def block_errors(count: int, seed: int) -> None:
    """A slot is tried at rising Eb/N0 until every receiver has decoded both of its blocks."""
    link = TwoUsers(4)
    slots = link.draw(count, seed)
    frames, rate = link.frames(slots, 0), float(link.configs[0].tb.target_coderate)
    code, patient = Code(frames, rate), Code(frames, rate, iterations=20 * PASSES)
    sent = torch.randint(2, (count, 2, code.payload_bits)).float()
    points = QAM.modulate(code.encode(sent).view(-1, QAM.bits_per_symbol)).to(slots.symbols.dtype)
    slots = replace(slots, symbols=frames.pilots.masked_scatter(frames.data_mask, points))
    names = [PERFECT, f"one pass, {20 * PASSES} iterations", *(f"pass {i + 1}" for i in range(PASSES))]
    steps = torch.full((len(names), count, 2), len(GRID))
    for step, ebno_db in enumerate(GRID.tolist()):
        if not len(at := (steps == len(GRID)).any(2).any(0).nonzero()[:, 0]):
            break
        part = type(slots)(*(x[at] for x in vars(slots).values()))
        frames = link.frames(part, ebno_db)
        # Further passes cost time, and are needed only where they have not yet succeeded.
        passes = PASSES if (steps[3:, at] == len(GRID)).any() else 1
        results = list(islice(iterate(frames, code), passes))
        ideal, first = (
            x[frames.data_mask].view(len(at), 2, -1)
            for x in (link.ideal_llr(part, ebno_db), results[0][0].llr)
        )
        payloads = [code.decode(ideal)[0], patient.decode(first)[0], *(payload for _, payload in results)]
        for own, payload in zip(steps, payloads, strict=False):
            own[at] = torch.where((payload == sent[at]).all(2), step, len(GRID)).minimum(own[at])
    print_table(dict(zip(names, steps.numpy(), strict=True)), GRID)


def path_errors(estimate: Estimate, truth: Truth) -> tuple[Tensor, dict[str, Tensor]]:
    """Whether each true path [frame, stream, path] is listed, and the errors of the nearest listed one."""
    errors = {
        key: getattr(estimate, key)[:, :, None] - getattr(truth, key)[..., None]
        for key in (*GATES, "doppler")
    }
    distance = torch.stack([errors[key].abs() / gate for key, gate in GATES.items()]).amax(0)
    least, nearest = distance.nan_to_num(math.inf).min(3, keepdim=True)
    return least[..., 0] < 1, {key: x.gather(3, nearest)[..., 0] for key, x in errors.items()}


def sensing(count: int, seed: int) -> None:
    frames, truth = simulate(LOW_SNR, count, seed)
    code = Code(frames, LOW_RATE)
    frames, sent = coded(frames, truth.channel, truth.symbols, code)
    results = list(islice(iterate(frames, code), 2))
    found, errors = zip(*(path_errors(estimate, truth) for estimate, _ in results), strict=True)
    both = found[0] & found[1]
    both[..., 0] = False  # the direct path's delay and Doppler shift are the reference
    header(
        f"{count} frames", "blocks wrong", "NMSE, dB", "paths found", "azimuth, °", "delay, ns", "Doppler, Hz"
    )
    for number, (estimate, payload) in enumerate(results):
        nmse = 10 * math.log10(abs2(estimate.channel - truth.channel).mean() / abs2(truth.channel).mean())
        rms = (
            float(errors[number][key][both].square().mean().sqrt()) * unit
            for key, unit in (("azimuth", 180 / math.pi), ("delay", 1e9), ("doppler", 1))
        )
        listed = f"{int(found[number].sum())} of {both.numel()}"
        row(f"pass {number + 1}", int((payload != sent).any(2).sum()), nmse, listed, *rms)
    print(f"\nErrors are rms, over the {int(both.sum())} scatterers that both passes find.")


@torch.no_grad()
def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--slots", type=int, default=96)
    parser.add_argument("--frames", type=int, default=24)
    parser.add_argument("--seed", type=int, default=300)
    args = parser.parse_args(argv)
    torch.manual_seed(args.seed)
    if args.frames:
        sensing(args.frames, args.seed)
    if args.slots:
        block_errors(args.slots, args.seed)


if __name__ == "__main__":
    main()
