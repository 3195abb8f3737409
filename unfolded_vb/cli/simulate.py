"""`unfolded-vb simulate`: write simulated frames and their truth to a file."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from unfolded_vb.cli.running import progress_bar, stoppable, whole_number
from unfolded_vb.io.atomic import check_outputs
from unfolded_vb.io.limits import check_grid, frames_per_chunk
from unfolded_vb.io.yaml_file import read_yaml, unquoted
from unfolded_vb.ofdm.modulations import MODULATION_CHOICES

if TYPE_CHECKING:
    from unfolded_vb.ofdm.frames import Frames
    from unfolded_vb.simulation.scenario import Scenario
    from unfolded_vb.simulation.truth import Truth


def run(argv: list[str]) -> None:
    arguments = _parser().parse_args(argv)
    check_outputs([arguments.out], [arguments.config] if arguments.config else [])

    from unfolded_vb.io.frame_file import write_frames

    scenario = _scenario(arguments)
    columns, rows = scenario.array_shape
    shape = (arguments.frames, scenario.num_subcarriers, scenario.num_symbols, columns * rows)
    check_grid(shape)
    with stoppable():
        write_frames(arguments.out, _chunks(scenario, shape, arguments.seed, arguments.quiet))
    if not arguments.quiet:
        print(
            f"Wrote {arguments.out}: {arguments.frames} frame{'s' * (arguments.frames > 1)} of "
            f"{shape[1]} subcarriers, {shape[2]} symbols and {columns}x{rows} antennas, "
            f"{scenario.modulation} at {scenario.snr_db:g} dB"
        )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="unfolded-vb simulate",
        description="Simulate uplink OFDM frames, by default of the paper's scenario, and save them with "
        "their truth. A frame depends only on the scenario, the seed and its number.",
    )
    add = parser.add_argument
    add("--out", required=True, metavar="FRAMES", help="the file to write, .npz or .mat")
    add("--snr", type=float, metavar="DB", help="per antenna and element; inf for no noise (default: 10)")
    add("--frames", type=whole_number(1), default=1, metavar="N", help="how many (default: 1)")
    add("--seed", type=whole_number(0), default=0, metavar="S", help="of the random stream (default: 0)")
    add("--modulation", metavar="M", help=f"{MODULATION_CHOICES} (default: qpsk)")
    add("--config", metavar="YAML", help="scenario settings (docs/command-line.md); the flags override them")
    add("--quiet", action="store_true", help="print nothing but errors")
    return parser


def _scenario(arguments: argparse.Namespace) -> "Scenario":
    from unfolded_vb.io.array_file import naming
    from unfolded_vb.simulation.scenario import Scenario

    scenario = Scenario()
    if arguments.config:
        with naming(arguments.config):
            settings = unquoted(read_yaml(arguments.config))
            symbols = settings.get("num_symbols")
            if isinstance(symbols, int | float) and symbols >= 1:  # a Scenario lists every symbol's time
                check_grid((1, 1, int(min(symbols, 1e18)), 1))
            scenario = Scenario.from_mapping(settings)
    flags = {"snr_db": arguments.snr, "modulation": arguments.modulation}
    return replace(scenario, **{name: value for name, value in flags.items() if value is not None})


def _chunks(
    scenario: "Scenario", shape: tuple[int, ...], seed: int, quiet: bool
) -> Iterator[tuple["Frames", "Truth"]]:
    from unfolded_vb.simulation.simulator import simulate

    total, size = shape[0], frames_per_chunk(shape)
    with progress_bar(total, quiet) as bar:
        for first in range(0, total, size):
            count = min(size, total - first)
            yield simulate(scenario, count, seed, first=first)
            bar.update(count)
