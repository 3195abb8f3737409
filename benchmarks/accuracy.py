"""Accuracy of the analytic receiver on the default scenario and its harder variants.

    python -m benchmarks.accuracy [gap] [parameters] [radio]

"Gap" is the mean NMSE over all frames, less the known-data bound 3L / (N·K·M·SNR).
"""

import argparse
import math
from collections.abc import Iterator

import torch

from benchmarks.common.path_errors import Z95, errors
from benchmarks.common.tables import header, row
from unfolded_vb import Estimate, Receiver, Scenario, Truth, simulate
from unfolded_vb.ofdm.tensors import squared_norm

BATCH = 16


def runs(scenario: Scenario, args: argparse.Namespace, **options) -> Iterator[tuple[Estimate, Truth]]:
    receiver = Receiver(**options)
    for first in range(0, args.frames, BATCH):
        frames, truth = simulate(scenario, min(BATCH, args.frames - first), args.seed, first=first)
        yield receiver(frames), truth


def gap_row(name: str, scenario: Scenario, args: argparse.Namespace, **options) -> None:
    parts = []
    for estimate, truth in runs(scenario, args, **options):
        error = squared_norm((estimate.channel - truth.channel).flatten(1))
        wrong = ((estimate.symbols - truth.symbols).abs() > 1e-3)[:, ~scenario.pilot_mask]
        nmse, exact = error / squared_norm(truth.channel.flatten(1)), estimate.num_paths == truth.num_paths
        parts.append(torch.stack([nmse, wrong.float().mean(1), exact, estimate.num_layers], 1).double())
    nmse, ser, exact, layers = torch.cat(parts).mean(0).tolist()
    bound = 3 * scenario.num_paths / truth.channel[0].numel() / 10 ** (scenario.snr_db / 10)
    row(name, 10 * math.log10(nmse / bound), f"{ser:.1e}" if ser else 0, f"{exact:.1%}", f"{layers:.1f}")


def gap(args: argparse.Namespace) -> None:
    header("case", "gap, dB", "SER", "exactly 6 paths", "layers")
    for snr in (-20, -15, -10, 0, 10, 20, 30, 40):
        gap_row(f"QPSK at {snr} dB", Scenario(snr_db=snr), args)
    gap_row("64QAM at 0 dB", Scenario(snr_db=0, modulation="64qam"), args)


def radio(args: argparse.Namespace) -> None:
    header("case", "gap, dB", "SER", "exactly 6 paths", "layers")
    gap_row("excess delays up to 2 µs", Scenario(excess_delay=(152e-9, 2e-6)), args)
    fast = Scenario(pilot_symbols=(2, 7), max_doppler=20e3)
    gap_row("pilots in symbols 2 and 7, Doppler up to 20 kHz", fast, args)
    jitter = Scenario(timing_jitter=50e-9, random_phase=True)
    gap_row("±50 ns and a random phase a symbol, `per-symbol`", jitter, args, offsets="per-symbol")
    cfo = 0.1 * Scenario().subcarrier_spacing
    leaky = Scenario(modulation="256qam", snr_db=20, cfo=cfo, time_domain=True, cyclic_prefix=0.72e-6)
    gap_row("CFO of 0.1 subcarrier, 256QAM at 20 dB, `remove_ici`", leaky, args, remove_ici=True)
    few = argparse.Namespace(frames=min(args.frames, BATCH), seed=args.seed)
    gap_row(f"the same without `remove_ici` ({few.frames} frames)", leaky, few)


def parameters(args: argparse.Namespace) -> None:
    scenario, degrees = Scenario(), (180 / math.pi, "°")
    parts = [errors(*run, scenario) for run in runs(scenario, args)]
    units = {"timing_offset": (1e12, " ps"), "cfo": (1, " Hz"), "azimuth": degrees, "elevation": degrees}
    units |= {
        "delay": (1e12, " ps"),
        "doppler": (1, " Hz"),
        "velocity": (1, " m/s"),
        "position": (100, " cm"),
    }
    header("at 10 dB", "RMS error", "truth inside the 95% interval")
    for key, (scale, unit) in units.items():
        error, std = (torch.cat([part[key][i].flatten() for part in parts]) for i in range(2))
        inside = "" if std.isnan().all() else f"{(error.abs() <= Z95 * std).double().mean():.1%}"
        row(f"`{key}`", f"{scale * error.square().mean().sqrt():.2g}{unit}", inside)


def main(argv: list[str] | None = None) -> None:
    tables = {table.__name__: table for table in (gap, parameters, radio)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"{', '.join(tables)} (default: all)")
    parser.add_argument("--frames", type=int, default=200, help="a point (default: 200)")
    parser.add_argument("--seed", type=int, default=2000)
    args = parser.parse_args(argv)
    if unknown := set(args.tables) - set(tables):
        parser.error(f"expected tables among {', '.join(tables)}, got {unknown.pop()}")
    for name in args.tables or tables:
        tables[name](args)


if __name__ == "__main__":
    main()
