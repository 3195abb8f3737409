"""Paths in a YAML file start at that file's folder, wherever the command is run."""

import os
from pathlib import Path
from typing import Any


def output_path(text: Any, folder: Path) -> Any:
    """The absolute path that `text` in a file of `folder` stands for. Anything but text is left as it is."""
    return os.path.abspath(folder / os.path.expanduser(text)) if isinstance(text, str) else text


def input_path(text: Any, folder: Path) -> Any:
    """FILE or FILE:NAME with the file's absolute path, if there is such a file; anything else as it is.

    A file that `folder` lacks is looked for in the working directory, as the settings of release 0.1 expect.
    """
    if not isinstance(text, str):
        return text
    file, colon, name = text.rpartition(":")
    for start in (folder, Path()):
        for path, rest in ((text, ""), (file, colon + name)):
            if os.path.isfile(found := output_path(path, start)):
                return found + rest
    return text


def with_input_paths(options: Any, folder: Path) -> Any:
    """The options of a frame file, with the absolute path of each file that they name."""
    if not isinstance(options, dict):
        return options
    words = ("axes", "modulation", "format")
    return {key: value if key in words else input_path(value, folder) for key, value in options.items()}
