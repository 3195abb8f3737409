"""`unfolded-vb simulate`: write simulated frames and their truth to a file."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

from unfolded_vb.cli.running import counted, progress_bar, stoppable, whole_number
from unfolded_vb.errors import InputError
from unfolded_vb.io.atomic import check_outputs
from unfolded_vb.io.containers.limits import check_grid, frames_per_chunk
from unfolded_vb.io.options import waveform_files
from unfolded_vb.io.yaml_file import read_yaml, unquoted
from unfolded_vb.ofdm.modulations import MODULATION_CHOICES

if TYPE_CHECKING:
    from unfolded_vb.ofdm.frames import Frames
    from unfolded_vb.simulation.scenario import Scenario
    from unfolded_vb.simulation.truth import Truth

# Flags that are scenario settings of the same name, with the value that each takes. A switch takes none.
STUDY_FLAGS = {
    "monostatic": ("", "a radar: the transmitter is at the array, and both offsets are known to be 0"),
    "synchronised": ("", "the frames state their timing offset and CFO"),
    "bs_orientation": ("Z,Y,X", "the array's turn in radians, as in TR 38.901"),
    "clutter_points": ("N", "static scatterers that together are as strong as the direct path"),
    "range_migration": ("", "delays and angles follow the motion within a frame"),
    "target_acceleration": ("LOW,HIGH", "in m/s², along each target's course; one value fixes it"),
    "near_field": ("", "wavefronts are spheres about the last bounce"),
    "target_distance": ("LOW,HIGH", "of the scatterers from the array, in m; one value fixes it"),
}


def run(argv: list[str]) -> None:
    arguments = _parser().parse_args(argv)
    outputs = [arguments.out, *filter(None, [arguments.truth])]
    check_outputs(outputs, filter(None, [arguments.config, *waveform_files(arguments.waveform)]))
    if arguments.waveform:
        from unfolded_vb.cli.simulate_recording import write_recording

        return write_recording(arguments, partial(_scenario, arguments))
    if arguments.transmit or arguments.truth:
        raise InputError("--waveform: missing, but --transmit and --truth are for recordings")

    from unfolded_vb.io.frames.frame_file import write_frames
    from unfolded_vb.simulation.scenario import Scenario

    scenario = _scenario(arguments, Scenario.from_mapping)
    shape = (arguments.frames, scenario.num_subcarriers, scenario.num_symbols, scenario.num_antennas)
    check_grid(shape, scenario.num_streams)
    with stoppable():
        write_frames(arguments.out, _chunks(scenario, shape, arguments.seed, arguments.quiet))
    if not arguments.quiet:
        streams = f"{counted(scenario.num_streams, 'stream')} of " if scenario.num_streams else ""
        print(
            f"Wrote {arguments.out}: {counted(arguments.frames, 'frame')} of {shape[1]} subcarriers, "
            f"{shape[2]} symbols and {scenario.geometry.array_name.replace('×', 'x')}, "
            f"{streams}{scenario.modulation} at {scenario.snr_db:g} dB"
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
    add("--modulation", metavar="M", help=f"{MODULATION_CHOICES}; or one for each stream (default: qpsk)")
    add("--num-streams", "--streams", type=whole_number(1), metavar="N", help="users that share the grid")
    add(
        "--frame-interval",
        type=float,
        metavar="S",
        help="follow one moving scene, with frames this far apart",
    )
    add(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="any scenario setting, such as 'array_shape=[4,2]'; may be repeated",
    )
    add("--config", metavar="YAML", help="scenario settings (docs/formats.md); the flags override them")
    add("--quiet", action="store_true", help="print nothing but errors")
    add = parser.add_argument_group("sensing studies (docs/radar.md)").add_argument
    for key, (metavar, meaning) in STUDY_FLAGS.items():
        form: dict[str, Any] = {"metavar": metavar, "type": _numbers} if metavar else {"action": "store_true"}
        add(f"--{key.replace('_', '-')}", default=None, help=meaning, **form)
    add = parser.add_argument_group("a recording in place of frames (docs/recordings.md)").add_argument
    add("--waveform", metavar="YAML", help="your own OFDM; --out is then .sigmf-meta, .cf32 or .ci16")
    add("--transmit", action="store_true", help="write the samples as they are sent, for a radio to play")
    add("--truth", metavar="FILE", help="write the bursts' bits, times and paths to a .npz or .mat file")
    return parser


def _numbers(text: str) -> str | list[str]:
    """One or several, which the scenario converts and checks."""
    words = text.strip("[]() ").split(",")
    return words if len(words) > 1 else words[0]


def _scenario(arguments: argparse.Namespace, make: Callable[[dict[str, Any]], "Scenario"]) -> "Scenario":
    flags = {
        key: getattr(arguments, key) for key in ("modulation", "num_streams", "frame_interval", *STUDY_FLAGS)
    }
    flags = {key: value for key, value in (flags | {"snr_db": arguments.snr}).items() if value is not None}
    for pair in arguments.set:
        name, _, value = pair.partition("=")
        if not value:
            raise InputError(f"--set: expected NAME=VALUE, such as num_paths=3, got {pair!r}")
        flags[name] = None if value == "null" else unquoted(value)

    def checked(settings: dict[str, Any]) -> "Scenario":
        symbols = settings.get("num_symbols")
        if isinstance(symbols, int | float) and symbols >= 1:  # a Scenario lists every symbol's time
            check_grid((1, 1, int(min(symbols, 1e18)), 1))
        return make(settings)

    if not arguments.config:
        return checked(flags)
    written = unquoted(read_yaml(arguments.config))
    try:
        return checked(written | flags)
    except InputError as error:
        if str(error).partition(":")[0] in flags:
            raise
        raise InputError(f"{arguments.config}: {error}") from error


def _chunks(
    scenario: "Scenario", shape: tuple[int, ...], seed: int, quiet: bool
) -> Iterator[tuple["Frames", "Truth"]]:
    from unfolded_vb.simulation.simulator import simulate

    total, size = shape[0], frames_per_chunk(shape, scenario.num_streams)
    with progress_bar(total, quiet) as bar:
        for first in range(0, total, size):
            count = min(size, total - first)
            yield simulate(scenario, count, seed, first=first)
            bar.update(count)
