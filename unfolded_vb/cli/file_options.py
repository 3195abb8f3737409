"""The flags that describe a frame file, for every command that reads one."""

import argparse
from pathlib import Path
from typing import Any

from unfolded_vb.errors import InputError
from unfolded_vb.io.options import SWITCHES, VALUE_KEYS, Options
from unfolded_vb.io.recordings.formats import RECORDING_OPTIONS


def add_input_options(parser: argparse.ArgumentParser) -> None:
    """For a command that takes a recording as well."""
    add = parser.add_argument_group("a recording: IQ samples or a CSI log (docs/recordings.md)").add_argument
    for key, (metavar, meaning) in RECORDING_OPTIONS.items():
        form: dict[str, Any] = {"metavar": metavar} if metavar else {"action": "store_true", "default": None}
        add(f"--{key.replace('_', '-')}", help=meaning, **form)
    add_file_options(parser)


def add_file_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("how the file is laid out (docs/your-data.md)").add_argument
    add("--config", metavar="YAML", help="this group's options and the next one's; the flags override them")
    add(
        "--name",
        action="append",
        default=[],
        metavar="KEY=VARIABLE",
        help="where a key is, such as y=rxGrid or pilots=cfg.dmrs; may be repeated",
    )
    add("--axes", metavar="A,B,...", help="the axes of y, among frame, subcarrier, symbol and antenna")
    for key, meaning in SWITCHES.items():
        add(f"--{key.replace('_', '-')}", action="store_true", default=None, help=meaning)

    add = parser.add_argument_group(
        "keys that the file lacks or has wrong",
        "Each takes numbers separated by commas, FILE or FILE:VARIABLE. If the first is negative, "
        "write --ue-position=-1,2,0.",
    ).add_argument
    for key, meaning in VALUE_KEYS.items():
        add(f"--{key.replace('_', '-')}", metavar="M" if key == "modulation" else "X", help=meaning)


def file_options(arguments: argparse.Namespace) -> Options:
    return Options.parse(arguments.config, given_options(arguments))


def input_files(arguments: argparse.Namespace, options: Options) -> list[str | Path]:
    """The files that a command reads, and so must not write."""
    own_class = (vars(arguments).get("method") or "").rpartition(":")[0]
    named = [arguments.frames, arguments.config, vars(arguments).get("checkpoint"), *options.files]
    named += [own_class] if own_class.endswith(".py") else []
    return [path for path in named if path]


def given_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The flags as options of `load_frames`, with None for those that are not given."""
    given = {key: vars(arguments).get(key) for key in ("axes", *SWITCHES, *VALUE_KEYS, *RECORDING_OPTIONS)}
    return given | {"names": _names(arguments.name)}


def _names(pairs: list[str]) -> dict[str, str]:
    names = {}
    for pair in pairs:
        key, _, variable = pair.partition("=")
        if not variable:
            raise InputError(f"--name: expected KEY=VARIABLE, such as y=rxGrid, got {pair!r}")
        names[key] = variable
    return names
