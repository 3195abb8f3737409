"""`unfolded-vb evaluate`: compare methods with each other and with the bounds."""

import argparse
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from unfolded_vb.baselines.registry import METHODS
from unfolded_vb.cli.file_options import add_file_options, given_options
from unfolded_vb.cli.running import stoppable, warn
from unfolded_vb.errors import InputError
from unfolded_vb.io.options import replaced
from unfolded_vb.io.yaml_file import read_yaml, unquoted
from unfolded_vb.io.yaml_paths import input_path, output_path, with_input_paths

if TYPE_CHECKING:
    from unfolded_vb.evaluation.summary import Row

CONFIG_KEYS = (
    "methods",
    "scenario",
    "vary",
    "values",
    "seed",
    "file",
    "file_options",
    "frames",
    "batch_size",
    "out",
    "roc",
)
_NUMERIC_KEYS = ("scenario", "values", "seed", "frames", "batch_size")
DEFAULT_OUT = "out/evaluation"


def run(argv: list[str]) -> None:
    arguments = _parser().parse_args(argv)
    settings = _settings(arguments)

    from unfolded_vb.evaluation.methods import named_methods, with_checkpoints
    from unfolded_vb.evaluation.sweep import ROC, TABLE, evaluate

    folder = Path("" if arguments.method else arguments.config or "").parent
    methods = with_checkpoints(named_methods(settings.pop("methods", METHODS), folder), arguments.checkpoint)
    out = Path(settings.pop("out", DEFAULT_OUT))
    with stoppable():
        rows = evaluate(
            out,
            methods=methods,
            redo=arguments.redo,
            scheduler=arguments.scheduler,
            progress=not arguments.quiet,
            earlier=True,
            **settings,
        )
    if not arguments.quiet:
        print(f"{_nmse_table(rows)}Every metric is in {out / TABLE}, with the figures beside it.")
        if "roc" in settings:
            print(f"Detection against false alarms is in {out / ROC}.")
    for line in _abstentions(rows):
        warn(line)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="unfolded-vb evaluate",
        description="Run methods and bounds on the same frames, and write a table and figures. "
        "A sweep that was stopped resumes, and a finished one takes more methods, values or frames.",
        epilog="With no options: all six methods, 10 frames of the paper's scenario at each of -20 to 30 dB.",
        conflict_handler="resolve",
    )
    add_file_options(parser)  # its --config gives way to ours
    add = parser.add_argument
    many: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add("--config", metavar="YAML", help="settings, such as configs/paper.yaml; the flags override them")
    add("--out", metavar="FOLDER", help=f"where results are kept (default: {DEFAULT_OUT})")
    add("--method", metavar="NAME", help=f"{', '.join(METHODS)}, or your own as FILE.py:NAME", **many)
    add("--checkpoint", metavar="NAME_OR_PATH", help="trained receivers to add to the methods", **many)
    add("--snr", metavar="DB", type=float, help="the SNRs to sweep; with --vary, the one to hold", **many)
    add("--vary", nargs="+", metavar=("SETTING", "VALUE"), help="sweep another setting: num_paths 2 6 12")
    add(
        "--set", metavar="SETTING=VALUE", help="change the scenario: modulation=16qam array_shape=4,4", **many
    )
    add("--frames", metavar="N", type=int, help="frames a point (default: 10, or the whole file)")
    add("--seed", metavar="S", type=int, help="of the simulation (default: 0)")
    add("--file", metavar="FRAMES", help="a frame file that holds its truth, in place of the simulation")
    add("--batch-size", metavar="N", type=int, help="frames that a method gets in one call (default: 5)")
    add(
        "--roc",
        nargs="?",
        const="moving",
        choices=("moving", "all"),
        help="also draw detection against false alarms among these paths (default: moving), beside a "
        "periodogram with CA-CFAR; see configs/roc.yaml",
    )
    add("--redo", metavar="NAME", help="discard the stored scores of these methods", **many)
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="run on this Dask cluster; 'local' starts a worker on each core",
    )
    add("--quiet", action="store_true", help="print no progress and no table")
    return parser


def _settings(arguments: argparse.Namespace) -> dict[str, Any]:
    """The config file's settings, with the flags laid over them."""
    settings = read_yaml(arguments.config) if arguments.config else {}
    for key in settings:
        if key not in CONFIG_KEYS:
            raise InputError(
                f"{arguments.config}: {key}: expected one of {', '.join(CONFIG_KEYS)}. "
                "Settings of the simulation go under scenario"
            )
    folder = Path(arguments.config or "").parent
    for key, locate in (("out", output_path), ("file", input_path), ("file_options", with_input_paths)):
        if settings.get(key) is not None:
            settings[key] = locate(str(settings[key]) if key == "out" else settings[key], folder)
    flags = {key: getattr(arguments, key) for key in ("out", "frames", "seed", "file", "batch_size", "roc")}
    flags["methods"] = arguments.method or None
    flags["file_options"] = _file_options(settings.get("file_options") or {}, given_options(arguments))
    settings |= {key: unquoted(settings[key]) for key in _NUMERIC_KEYS if key in settings}
    settings = {
        key: value for layer in (settings, flags) for key, value in layer.items() if value is not None
    }

    changes = {}
    for assignment in arguments.set:
        name, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set: expected SETTING=VALUE, got {assignment}")
        changes[name] = _value(text)
    if arguments.vary:
        settings |= {"vary": arguments.vary[0], "values": [_value(text) for text in arguments.vary[1:]]}
    vary = settings.get("vary", "snr_db")
    if arguments.snr and vary == "snr_db":
        settings["values"] = arguments.snr
    elif len(arguments.snr) > 1:
        raise InputError(f"--snr: expected a single SNR while {vary} is varied, got {len(arguments.snr)}")
    elif arguments.snr:
        changes["snr_db"] = arguments.snr[0]
    if vary in changes:
        raise InputError(f"--set: {vary} is the setting that is varied; give its values with --snr or --vary")
    if changes and isinstance(scenario := settings.get("scenario", {}), dict):
        settings["scenario"] = scenario | changes
    return settings


def _file_options(written: Any, flags: dict[str, Any]) -> Any:
    if not isinstance(written, dict):
        return written
    flags = {key: value for key, value in flags.items() if value}
    if "names" in flags and isinstance(written.get("names"), dict):
        flags["names"] = written["names"] | flags["names"]
    return {key: value for key, value in written.items() if not replaced(key, flags)} | flags


def _value(text: str) -> Any:
    """A flag's text as a number, truth value or list, where it reads as one.

    >>> [_value(text) for text in ("4,2", "[4, 2]", "true", "1e-7", "16qam")]
    [[4, 2], [4, 2], True, 1e-07, '16qam']
    """
    if "," in text or text.startswith("["):
        return [_value(part.strip()) for part in text.strip("[]").split(",") if part.strip()]
    try:
        return json.loads(text.lower())
    except ValueError:
        return text


def _abstentions(rows: Sequence["Row"]) -> list[str]:
    """For each method that left terms unanswered, the metrics that this flatters."""
    from unfolded_vb.evaluation.metrics import PER_STREAM

    shares: dict[str, dict[str, float]] = {}
    for row in rows:
        if row.abstained and PER_STREAM not in row.metric and not row.metric.startswith("uncompensated"):
            own = shares.setdefault(row.method, {})
            own[row.metric] = max(own.get(row.metric, 0), row.abstained / (row.abstained + row.terms))
    return [
        f"{method} left unanswered up to "
        + ", ".join(f"{100 * share:.3g}% of {name}" for name, share in own.items())
        + ". The means leave those terms out; the column `abstained` counts them"
        for method, own in shares.items()
    ]


def _nmse_table(rows: Sequence["Row"]) -> str:
    from unfolded_vb.evaluation.summary import value_text

    cells = {
        (row.method, value_text(row.value)): f"{10 * math.log10(row.mean):.1f}" if row.mean else "-inf"
        for row in rows
        if row.metric == "channel_nmse"
    }
    if not cells:
        return ""
    methods, values = (list(dict.fromkeys(keys)) for keys in zip(*cells, strict=True))
    lines = [[rows[0].setting, *values]]
    lines += [[method, *(cells.get((method, value), "") for value in values)] for method in methods]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    text = (
        "  ".join([name.ljust(widths[0]), *(x.rjust(w) for x, w in zip(rest, widths[1:], strict=True))])
        for name, *rest in lines
    )
    return "Channel NMSE in dB\n" + "\n".join(text) + "\n"
