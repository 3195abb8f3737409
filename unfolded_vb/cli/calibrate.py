"""`unfolded-vb calibrate`: learn a radio's antenna and subcarrier gains from frames or a recording."""

import argparse
from contextlib import ExitStack, closing

from unfolded_vb.cli.file_options import add_input_options, file_options, input_files
from unfolded_vb.cli.running import counted, shown, stoppable, warn, whole_number
from unfolded_vb.errors import InputError
from unfolded_vb.io.atomic import check_outputs, check_suffix

DEFAULT_FRAMES = 32


def run(argv: list[str]) -> None:
    arguments = _parser().parse_args(argv)
    options = file_options(arguments)
    if "calibration" in options.values:
        raise InputError("calibration: expected none, since the new one would hold only what that one leaves")
    if arguments.max_paths is not None:
        raise InputError("max_paths: expected none, since calibrate learns the gains from all the paths")
    check_outputs([arguments.out], input_files(arguments, options))

    # These import PyTorch, which takes seconds.
    from unfolded_vb.inference.calibration import calibrate
    from unfolded_vb.io.captures import refuse_captures
    from unfolded_vb.io.containers.array_file import ARRAY_SUFFIXES, naming
    from unfolded_vb.io.frames.joining import first_frames
    from unfolded_vb.io.results.calibration_file import save_calibration
    from unfolded_vb.sensing.site import is_monostatic
    from unfolded_vb.waveforms.opening import open_source

    check_suffix(arguments.out, ARRAY_SUFFIXES)
    refuse_captures([arguments.out], options.names.get("y"))
    with stoppable(), ExitStack() as stack:
        source = open_source(arguments.frames, options, stack)
        with naming(arguments.frames), closing(shown(source, quiet=True)) as batches:
            usable = (x.frames if x.damaged is None else x.frames[~x.damaged] for x in batches)
            frames = first_frames(filter(len, usable), arguments.max_frames)
            calibration = calibrate(frames, azimuth=arguments.azimuth, elevation=arguments.elevation)
        save_calibration(arguments.out, calibration)

    if not arguments.quiet:
        for name, gain in (
            ("antenna", calibration.antenna_gain),
            ("subcarrier", calibration.subcarrier_gain),
        ):
            decibels, degrees = (
                x.square().mean().sqrt() for x in (20 * gain.abs().log10(), gain.angle().rad2deg())
            )
            print(f"{name + ' gains':17}{decibels:6.2f} dB {degrees:6.1f} deg rms")
        used = (
            f"{len(frames)} of {source.total} frames"
            if source.unit == "frame"
            else counted(len(frames), "frame")
        )
        print(f"Wrote {arguments.out} from {used}; give it to infer as --calibration")
    placed = frames.ue_position is not None and not is_monostatic(frames).any()
    directed = placed or (arguments.azimuth, arguments.elevation) != (None, None)
    if not directed and frames.geometry.num_antennas > 1:
        warn(
            "no direction is given, so a phase slope over the array stays in the angles: slightly if the "
            "phases were nearly right, and without limit if not. Add --azimuth and --elevation"
        )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="unfolded-vb calibrate",
        usage="%(prog)s FRAMES --out CALIBRATION [--azimuth RAD] [--elevation RAD] [option ...]",
        description="Learn the antenna and subcarrier gains that the frames share, for --calibration.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("frames", metavar="FRAMES", help="a frame file or a recording, as for infer")
    add("--out", required=True, metavar="CALIBRATION", help="the file to write, .npz or .mat")
    for angle in ("azimuth", "elevation"):
        add(
            f"--{angle}",
            type=float,
            metavar="RAD",
            help=f"the direct path's true {angle} (default: from ue_position)",
        )
    add(
        "--max-frames",
        type=whole_number(1),
        default=DEFAULT_FRAMES,
        metavar="N",
        help=f"use the first N frames (default: {DEFAULT_FRAMES})",
    )
    add("--max-paths", help=argparse.SUPPRESS)  # infer's option, to be refused with the reason
    add("--quiet", action="store_true", help="print nothing but warnings and errors")
    add_input_options(parser)
    return parser
