"""What learnt priors win over the analytic ones. Both receivers run to convergence, on the same frames.

    python -m benchmarks.priors link      # "nr" on the two-user link of 4 PRB
    python -m benchmarks.priors unseen    # "nr" on channels that it was not trained on
    python -m benchmarks.priors aerial    # "nr" on NVIDIA's measured grants
    python -m benchmarks.priors tuned     # trained without truth on one CSI log, and scored on another

The last two read the folder that UNFOLDED_VB_DATA names. A difference is trained less analytic, with its 95%
interval from a paired bootstrap.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from benchmarks.common.captures import aerial_grants, data_folder, with_noise
from benchmarks.common.intervals import decibels, difference, interval
from benchmarks.common.slots import SLOT, millibits
from benchmarks.common.tables import header, row
from unfolded_vb import Frames, Receiver, open_recording
from unfolded_vb.evaluation.metrics import channel_nmse
from unfolded_vb.training.batches import Batch, Family
from unfolded_vb.training.losses import end_to_end
from unfolded_vb.training.run import train

CDL = {"channel": ["CDL-A", "CDL-C", "CDL-E"]}
WEAK = CDL | {"modulation": "qpsk", "snr_db": -4}
UNSEEN = {
    "1 PRB, QPSK at −4 dB": WEAK | {"num_subcarriers": 12},
    "2 PRB, QPSK at −4 dB": WEAK | {"num_subcarriers": 24},
    "4 PRB": CDL,
    "1 PRB, one DMRS symbol": CDL | {"num_subcarriers": 12, "pilot_symbols": (2,)},
    "4 PRB, delay spread of 1 µs, up to 1 kHz": CDL | {"delay_spread": 1e-6, "max_doppler": 1000},
    "4 PRB, six paths 1 to 2 µs late, CFO within 1 kHz": {"timing_offset": (1e-6, 2e-6), "cfo": (-1e3, 1e3)},
}
mean = partial(np.mean, axis=-1)


def link(trained: Receiver, args: argparse.Namespace) -> None:
    from benchmarks.common.two_users import EBNO_DB, STEP_DB, TwoUsers

    users = TwoUsers(4)
    slots = users.draw(args.frames, args.seed)
    frames = users.frames(slots, EBNO_DB)
    theirs, ours = (receiver(frames).llr for receiver in (Receiver(), trained))
    below, at = (users.information(users.ideal_llr(slots, EBNO_DB - x), slots).mean() for x in (STEP_DB, 0))
    in_db = (-users.information(llr, slots).numpy() * STEP_DB / float(at - below) for llr in (ours, theirs))
    header("analytic loss, dB", "trained loss, dB", "a genie's", "trained less analytic")
    row(
        *(users.loss_db(llr, slots, EBNO_DB)[0] for llr in (theirs, ours, users.genie_llr(slots, EBNO_DB))),
        interval(difference(*in_db, mean), 3),
    )


def unseen(trained: Receiver, args: argparse.Namespace) -> None:
    header("case", "analytic NMSE, dB", "difference", "analytic cross-entropy, millibits", "difference")
    for name, changes in UNSEEN.items():
        family = Family.of(SLOT | changes)
        batches = [family.batch(2, args.seed, 0, n, n) for n in range(args.frames // 2)]
        theirs, ours = (np.concatenate([errors(r, x) for x in batches], 1) for r in (Receiver(), trained))
        nmse = float(decibels(theirs[0])), interval(difference(ours[0], theirs[0]))
        row(name, *nmse, f"{theirs[1].mean():.0f}", interval(difference(ours[1], theirs[1], mean), 1))


def errors(receiver: Receiver, batch: Batch) -> np.ndarray:
    """NMSE and millibits, [2, frame]."""
    scores = end_to_end(receiver(batch.frames), batch.frames, batch.truth)
    return np.array([10 ** (scores["receiver_nmse_db"] / 10), 1000 * scores["receiver_cross_entropy"]])


def aerial(trained: Receiver, args: argparse.Namespace) -> None:
    grants = aerial_grants()
    header(f"{len(grants)} grants of 5 PRB", "analytic cross-entropy, millibits", "difference")
    for snr_db in (None, 5):
        generator = torch.Generator().manual_seed(args.seed)
        noisy = [(with_noise(frames, snr_db, generator), bits) for frames, bits in grants]
        theirs, ours = (np.array([millibits(x, *grant) for grant in noisy]) for x in (Receiver(), trained))
        name = "as captured" if snr_db is None else f"with noise added at {snr_db} dB"
        row(name, float(theirs.mean()), interval(difference(ours, theirs, mean)))


def tuned(_: Receiver, args: argparse.Namespace) -> None:
    """The packets that are scored get noise added, and the error is taken against them as logged."""
    logs, config = data_folder() / "csi", Path(__file__).parents[1] / "configs/train-csi.yaml"
    with tempfile.TemporaryDirectory() as folder:
        flags = [f"--data.file={logs}/intel5300-sleeping.dat", f"--trainer.default_root_dir={folder}"]
        trained = Receiver.from_checkpoint(
            train([*flags, "--trainer.enable_progress_bar=false"], [config]).path
        )
    log = open_recording(logs / "intel5300-walking.dat", packets_per_frame=1, carrier_frequency=5.3e9)
    packets = [batch.frames for batch in log]
    packets = packets[:: max(len(packets) // args.frames, 1)][: args.frames]
    header(f"{len(packets)} packets", "analytic NMSE, dB", "difference")
    for snr_db in (-5, 0, 10):
        generator = torch.Generator().manual_seed(args.seed)
        nmse_row(f"noise at {snr_db} dB", trained, [(with_noise(x, snr_db, generator), x.y) for x in packets])


def nmse_row(name: str, trained: Receiver, cases: list[tuple[Frames, Tensor]]) -> None:
    theirs, ours = (
        torch.cat([channel_nmse(receiver(x).channel, true, x.used) for x, true in cases]).numpy()
        for receiver in (Receiver(), trained)
    )
    row(name, float(decibels(theirs)), interval(difference(ours, theirs)))


def main(argv: list[str] | None = None) -> None:
    tables = {table.__name__: table for table in (link, unseen, aerial, tuned)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tables", nargs="+", choices=tables)
    parser.add_argument("--checkpoint", default="nr")
    parser.add_argument("--frames", type=int, default=48, help="a row (default: 48)")
    parser.add_argument("--seed", type=int, default=3000)
    args = parser.parse_args(argv)
    for name in args.tables:
        tables[name](Receiver.from_checkpoint(args.checkpoint), args)


if __name__ == "__main__":
    main()
