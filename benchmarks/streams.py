"""Several streams: the loss against perfect CSI, four users against their bounds, and the growth of time.

    python -m benchmarks.streams [loss] [scenes] [growth] [--scale 1] [--max-paths N]

`--scale` multiplies the numbers of frames.
"""

import argparse
import math
import resource
import time

import torch

from benchmarks.common.tables import header, row
from unfolded_vb import Receiver, Scenario, simulate
from unfolded_vb.inference.receiver import DEFAULT_MAX_PATHS
from unfolded_vb.ofdm.tensors import abs2

# Resource blocks, DMRS ports, and slots.
LINKS = ((132, (0, 2), 6), (132, (0, 1), 6), (4, (0, 2), 40))


def loss(receiver: Receiver, scale: float, seed: int) -> None:
    from benchmarks.common.two_users import EBNO_DB, TwoUsers  # only this table needs Sionna

    header("PRB", "ports", "slots", "loss, dB", "channel error, dB", "over `channel_variance`", "s a slot")
    for blocks, ports, count in LINKS:
        link = TwoUsers(blocks, ports)
        slots = link.draw(max(round(count * scale), 2), seed)
        frames, begun = link.frames(slots, EBNO_DB), time.process_time()
        estimate = receiver(frames)
        seconds, error = time.process_time() - begun, float(abs2(estimate.channel - slots.channel).mean())
        row(
            blocks,
            "{} and {}".format(*ports),
            len(frames),
            "{:.3f} ± {:.3f}".format(*link.loss_db(estimate.llr, slots, EBNO_DB)),
            10 * math.log10(error),
            error / float(estimate.channel_variance.mean()),
            seconds / len(frames),
        )


def scenes(receiver: Receiver, scale: float, seed: int) -> None:
    frames, truth = simulate(
        Scenario(num_streams=4, modulation="16qam", snr_db=5), max(round(12 * scale), 2), seed
    )
    estimate = receiver(frames)
    header(f"user, {len(frames)} frames", "error over the one-user bound, dB", "CFO error: rms, Hz", "worst")
    for user in range(4):
        own, found = truth.stream(user), estimate.stream(user)
        # A lone user with every symbol known: a path's six real parameters cost half a sample's noise each.
        bound = (3 * own.num_paths * own.noise_variance / own.channel[0].numel()).mean()
        error, cfo = abs2(found.channel - own.channel).mean(), (found.cfo - own.cfo).abs()
        row(user, 10 * math.log10(error / bound), float(cfo.square().mean().sqrt()), float(cfo.max()))


def growth(receiver: Receiver, scale: float, seed: int) -> None:
    header("streams", "modulation", "s a frame", "× one stream", "bit errors", "peak MB so far")
    receiver(simulate(Scenario(num_streams=2), 1, seed)[0])  # the first call pays for imports and tables
    first = None
    for streams, modulation, snr_db in (*((x, "16qam", 10) for x in (1, 2, 4, 8)), (8, "256qam", 20)):
        scenario, seconds, wrong = Scenario(num_streams=streams, modulation=modulation, snr_db=snr_db), [], []
        for number in range(max(round(3 * scale), 1)):
            frames, truth = simulate(scenario, 1, seed, first=number)
            begun = time.process_time()
            llr = receiver(frames).llr
            seconds.append(time.process_time() - begun)
            wrong.append(float(((llr > 0) != truth.bits)[frames.data_mask].double().mean()))
        mean = sum(seconds) / len(seconds)
        first, peak = first or mean, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
        row(
            streams,
            f"{modulation} at {snr_db} dB",
            mean,
            mean / first,
            f"{sum(wrong) / len(wrong):.0e}",
            peak,
        )


TABLES = {"growth": growth, "loss": loss, "scenes": scenes}


@torch.no_grad()
def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(TABLES))
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--seed", type=int, default=200)
    parser.add_argument("--max-paths", type=int, default=DEFAULT_MAX_PATHS, metavar="N")
    args = parser.parse_args(argv)
    if unknown := set(args.tables) - set(TABLES):
        parser.error(f"expected tables among {', '.join(TABLES)}, got {', '.join(unknown)}")
    for name in args.tables or TABLES:
        TABLES[name](Receiver(max_paths=args.max_paths), args.scale, args.seed)


if __name__ == "__main__":
    main()
