"""The checkpoint "link" against the analytic receiver without paths, run to convergence on the same frames.

    python -m benchmarks.trained_link [links] [wide] [users] [measured] [--checkpoint NAME_OR_PATH]

`measured` reads the folder that UNFOLDED_VB_DATA names. Captures have no true channel, so there the error is
taken against the default receiver's estimate from the capture without added noise.
"""

import argparse
import math
import warnings
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from benchmarks.common.captures import aerial_grants, data_folder, packets, with_noise
from benchmarks.common.random_links import draw_link, information
from benchmarks.common.slots import SLOT, millibits
from benchmarks.common.tables import header, row
from unfolded_vb import Estimate, Frames, Receiver
from unfolded_vb.ofdm.tensors import abs2
from unfolded_vb.training.batches import Family

Receivers = dict[str, Receiver]
WIDE = SLOT | {"num_subcarriers": 624, "snr_db": 10}
WIDE_CHANNELS = {
    "TDL-C": ["TDL-C"],
    "unseen: TDL-E": ["TDL-E"],
    "unseen: CDL-A, C, E": ["CDL-A", "CDL-C", "CDL-E"],
}


def errors_db(estimate: Estimate, frames: Frames, true: Tensor) -> tuple[float, float]:
    """The NMSE, and the error over `channel_variance`, on the elements in use."""
    error = abs2(estimate.channel - true)[frames.used].mean()
    against = abs2(true)[frames.used].mean(), estimate.channel_variance[frames.used].mean()
    nmse, excess = (10 * math.log10(error / x) for x in against)
    return nmse, excess


def links(receivers: Receivers, seed: int) -> None:
    header("200 random links", "mean NMSE, dB", "error over `channel_variance`, dB", "bits a coded bit")
    for name, receiver in receivers.items():
        rows = []
        for link in (draw_link(seed, number) for number in range(200)):
            x, data = receiver(link.frames), link.frames.data_mask
            rows.append([*errors_db(x, link.frames, link.channel[None]), information(x.llr[data], link.bits)])
        nmse, excess, bits = np.mean(rows, 0)
        row(name, nmse, excess, f"{bits:.4f}")


def wide(receivers: Receivers, seed: int) -> None:
    header("one user on 52 PRB at 10 dB, 16 slots", *(f"{name}: NMSE, dB" for name in receivers))
    for name, models in WIDE_CHANNELS.items():
        batches = [Family.of(WIDE | {"channel": models}).batch(1, seed, 0, n, n) for n in range(16)]
        nmse = (
            [errors_db(r(x.frames), x.frames, x.truth.channel)[0] for x in batches]
            for r in receivers.values()
        )
        row(name, *map(np.mean, nmse))


def users(receivers: Receivers, seed: int) -> None:
    from benchmarks.common.two_users import TwoUsers  # only this table needs Sionna

    link = TwoUsers(132)
    slots = link.draw(6, seed)
    header("two users on 132 PRB, 6 slots", "dB from perfect CSI")
    for name, receiver in receivers.items():
        row(name, "{:.3f} ± {:.3f}".format(*link.loss_db(receiver(link.frames(slots, 2.0)).llr, slots, 2.0)))


def measured(receivers: Receivers, seed: int) -> None:
    grants = [(frames, bits, Receiver()(frames).channel) for frames, bits in aerial_grants()]
    header(
        "51 Aerial grants",
        "noise added",
        "cross-entropy, millibits",
        "NMSE, dB",
        "over `channel_variance`, dB",
    )
    for snr_db in (None, 15, 5):
        for name, receiver in receivers.items():
            generator, rows = torch.Generator().manual_seed(seed), []
            for clean, bits, channel in grants:
                frames = with_noise(clean, snr_db, generator)
                rows.append(
                    [millibits(receiver, frames, bits), *errors_db(receiver(frames), frames, channel)]
                )
            _row(name, snr_db, np.mean(rows, 0))

    files = sorted((data_folder() / "openofdm").glob("[cr]*/*.ci16"))
    batches = [batch for path in files for batch in packets(path, sample_rate=20e6)]
    channels = [Receiver(max_paths=0)(batch.frames).channel for batch in batches]
    header(
        f"{len(batches)} OpenOFDM packets", "noise added", "CRCs", "NMSE, dB", "over `channel_variance`, dB"
    )
    for snr_db in (None, 12):
        for name, receiver in receivers.items():
            generator, rows = torch.Generator().manual_seed(seed), []
            for batch, channel in zip(batches, channels, strict=True):
                frames = with_noise(batch.frames, snr_db, generator)
                x = replace(batch, frames=frames).receive(receiver).estimate
                rows.append(
                    [int(x.crc_ok) * len(batches), *np.nan_to_num(_against(x, frames, channel, snr_db))]
                )
            _row(name, snr_db, np.mean(rows, 0))


def _against(
    estimate: Estimate, frames: Frames, channel: Tensor, snr_db: float | None
) -> tuple[float, float]:
    return (math.nan, math.nan) if snr_db is None else errors_db(estimate, frames, channel)


def _row(name: str, snr_db: float | None, values: np.ndarray) -> None:
    row(name, *(("none", values[0], "–", "–") if snr_db is None else (f"at {snr_db} dB", *values)))


def main(argv: list[str] | None = None) -> None:
    tables = {table.__name__: table for table in (links, wide, users, measured)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(tables))
    parser.add_argument("--checkpoint", default="link")
    parser.add_argument("--seed", type=int, default=5000)
    args = parser.parse_args(argv)
    if unknown := set(args.tables) - set(tables):
        parser.error(f"expected tables among {', '.join(tables)}, got {', '.join(unknown)}")
    receivers = {"analytic": Receiver(max_paths=0), "`link`": Receiver.from_checkpoint(args.checkpoint)}
    for name in args.tables or tables:
        tables[name](receivers, args.seed)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main()
