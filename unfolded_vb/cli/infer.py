"""`unfolded-vb infer`: estimate data, channel, offsets and paths from frames or a recording."""

import argparse

from unfolded_vb.baselines.registry import METHODS
from unfolded_vb.cli.file_options import add_input_options, file_options, input_files
from unfolded_vb.cli.running import add_resume_option, chance, whole_number
from unfolded_vb.io.atomic import check_outputs


def run(argv: list[str]) -> None:
    arguments = _parser().parse_args(argv)
    options = file_options(arguments)
    outputs = [*arguments.out, *filter(None, [arguments.plot])]
    check_outputs(outputs, input_files(arguments, options))

    from unfolded_vb.cli.infer_job import infer_file  # imports PyTorch, which takes seconds

    infer_file(arguments, options)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="unfolded-vb infer",
        usage="%(prog)s FRAMES [--out RESULT] [--plot IMAGE] [option ...]",
        description="Estimate data, channel, offsets and paths, and print the offsets and the path table.",
        allow_abbrev=False,
    )
    parser.add_argument("frames", metavar="FRAMES", help="a .npz, .npy, .mat or HDF5 file, or a recording")

    add = parser.add_argument_group("output").add_argument
    add(
        "--out",
        action="append",
        default=[],
        metavar="RESULT",
        help=".npz or .mat for everything, .json or .csv for offsets and paths; may be repeated",
    )
    add("--plot", metavar="IMAGE", help="a picture of the first frame that is not empty: .png, .pdf or .svg")
    add("--payloads", action="store_true", help="write the decoded bytes into the results as well")
    add_resume_option(add)
    add("--quiet", action="store_true", help="print nothing but warnings and errors")

    add_receiver_options(parser)
    add_input_options(parser)
    return parser


def add_receiver_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("receiver").add_argument
    add(
        "--method",
        metavar="NAME",
        help=f"{', '.join(METHODS)} or your own FILE.py:CLASS (default: jed-vb, or the checkpoint's)",
    )
    add("--checkpoint", metavar="NAME_OR_PATH", help="a trained receiver: default, link, nr, paper or a file")
    add("--layers", type=whole_number(1), metavar="N", help="run exactly N layers (default: until converged)")
    add(
        "--offsets",
        choices=("constant", "per-symbol"),
        help="per-symbol gives each symbol its own timing and phase (default: constant, or the checkpoint's; "
        "per-symbol for CSI logs)",
    )
    add(
        "--remove-ici",
        action=argparse.BooleanOptionalAction,
        help="undo the leakage between subcarriers that a CFO causes (default: no, or the checkpoint's)",
    )
    add(
        "--max-paths",
        type=whole_number(0),
        metavar="N",
        help="the most paths in a frame (default: 48); 0 is fastest",
    )
    add(
        "--false-alarm",
        type=chance,
        metavar="P",
        help="the chance that a frame lists a path that is not there (default: 0.001, or the checkpoint's)",
    )
    add("--device", default="cpu", metavar="D", help="a PyTorch device, such as cuda:0 (default: cpu)")
    add("--workers", type=whole_number(1), metavar="N", help="work in N processes (needs the dask extra)")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler, or local for a worker on each core")
