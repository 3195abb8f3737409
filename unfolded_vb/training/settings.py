"""A run's settings from its YAML files and flags, in which whatever comes later wins."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch.cli import LightningArgumentParser

from unfolded_vb.errors import InputError
from unfolded_vb.inference.checkpoint import SHIPPED
from unfolded_vb.io.yaml_file import check_filled, read_yaml, unquoted
from unfolded_vb.io.yaml_paths import input_path, output_path, with_input_paths
from unfolded_vb.training.folder import CONFIG, LAST

# Settings that hold names or paths, which may look like numbers.
_WITH_NAMES = (
    "receiver",
    "start_from",
    "file",
    "file_options",
    "default_root_dir",
    "logger",
    "callbacks",
    "plugins",
    "profiler",
)
# These stand in `data` itself, but may be given again in its `scenario` and `mix`.
_DRAWN = ("snr_db", "modulation", "num_paths")


def parse(parser: LightningArgumentParser, files: Sequence[str | Path], flags: list[str]) -> Any:
    """The settings, with absolute paths."""
    defaults, flags = parser.get_defaults(), _with_class_path(flags)
    config = defaults.clone()
    for path in files:
        written = read_yaml(path)
        try:
            settings = _located(_prepared(written, defaults), Path(path))
            _give_way(config.data, settings.get("data"))
            config = parser.parse_object(settings, config)
        except (argparse.ArgumentError, InputError) as error:
            raise InputError(f"{path}: {error}") from error
    if config.data.mix or config.data.scenario:
        shown = [flag for flag in flags if not flag.startswith("--print_config")]
        _give_way(config.data, parser.parse_args(shown, defaults=False).as_dict().get("data"))
    config = parser.parse_args(flags, config)
    config.model.receiver = _nested(config.model.receiver)
    for section in ("model", "data", "trainer"):
        vars(config[section]).update(_with_paths(vars(config[section]), Path()))
    return config


def _with_class_path(flags: list[str]) -> list[str]:
    """`--model.receiver CLASS` is short for `--model.receiver.class_path CLASS`, as in LightningCLI."""
    short = r"(?<![^\0])--model\.receiver(?=[=\0](?!\s*\{|null(\0|$)))"
    return re.sub(short, r"\g<0>.class_path", "\0".join(flags)).split("\0") if flags else []


def _nested(receiver: dict[str, Any] | None) -> dict[str, Any] | None:
    """The parser keeps `--model.receiver.init_args.width`, or `--model.receiver.width`, as one flat key."""
    if receiver is None or not isinstance(arguments := receiver.get("init_args") or {}, dict):
        return receiver
    flat = {
        k.removeprefix("init_args."): x for k, x in receiver.items() if k not in ("class_path", "init_args")
    }
    return {"class_path": receiver.get("class_path"), "init_args": arguments | flat}


def _give_way(data: Any, later: Any) -> None:
    """Take what the `later` settings give out of the earlier `scenario` and `mix`, which would hide it."""
    if not isinstance(later, dict):
        return
    own = {key for key in _DRAWN if key in later}
    given = own | set(later["scenario"] if isinstance(later.get("scenario"), dict) else ())
    if data.scenario:
        data.scenario = _without(data.scenario, own, given)
    if data.mix:
        data.mix = [_without(entry, given, given) for entry in data.mix]


def _without(settings: dict[str, Any], keys: set[str], choices: set[str]) -> dict[str, Any]:
    kept = {key: value for key, value in settings.items() if key not in keys}
    if isinstance(kept.get("one_of"), dict):
        kept["one_of"] = _without(kept["one_of"], choices, set())
    return kept


def _prepared(settings: dict[str, Any], defaults: Any) -> dict[str, Any]:
    """A file's settings without empty sections, and with the quotes taken off their numbers.

    Lightning's parser would read `limit_train_batches: "1"` as the share 1.0, and not as one batch.
    """
    prepared = dict(settings)
    for section in ("model", "data", "trainer"):
        given = prepared.get(section)
        if given is None:
            prepared.pop(section, None)
        elif isinstance(given, dict):
            if isinstance(given.get("receiver"), str):
                given = given | {"receiver": {"class_path": given["receiver"]}}
            if section != "trainer":  # there, null turns a limit off
                needed = [name for name, default in vars(defaults[section]).items() if default is not None]
                check_filled(given, needed, f"{section}.")
            prepared[section] = {k: v if k in _WITH_NAMES else unquoted(v) for k, v in given.items()}
    return prepared


def _located(settings: dict[str, Any], path: Path) -> dict[str, Any]:
    """The settings of the file at `path`. A run's own file means its own folder, wherever that has moved."""
    located = _with_paths(settings, path.parent)
    if path.name == CONFIG and path.with_name(LAST).is_file() and isinstance(located.get("trainer"), dict):
        located["trainer"]["default_root_dir"] = output_path(".", path.parent)
    return located


def _with_paths(settings: Any, folder: Path) -> Any:
    if not isinstance(settings, dict):
        return settings
    located = dict(settings)
    for key, value in settings.items():
        if key in ("file", "class_path") or (
            key in ("start_from", "ckpt_path") and value not in (*SHIPPED, "last")
        ):
            located[key] = input_path(value, folder)
        elif key == "default_root_dir":
            located[key] = output_path(str(value), folder) if value else None
        elif key == "file_options":
            located[key] = with_input_paths(value, folder)
        elif key in ("model", "data", "trainer", "receiver"):
            located[key] = _with_paths(value, folder)
        elif key == "mix" and isinstance(value, list):
            located[key] = [_with_paths(entry, folder) for entry in value]
    return located
