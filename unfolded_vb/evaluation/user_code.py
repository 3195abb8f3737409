"""Import a user's estimator from a module, or from a file as `python FILE.py` would see its folder."""

import re
import sys
import threading
import traceback
from collections.abc import Callable
from functools import lru_cache
from importlib import import_module, invalidate_caches
from pathlib import Path
from types import ModuleType
from typing import Any

from unfolded_vb.errors import InputError
from unfolded_vb.inference.receiver import Receiver

# The modules that each estimator file's folder has supplied are forgotten before the next file is run.
_before: dict[Path, set[str]] = {}
_lock = threading.Lock()  # a Dask worker may have several threads


def name_in(reference: str | None) -> str | None:
    """The last part of `file.py:name`, `package.module:name` or `package.module.name`; else None."""
    found = re.fullmatch(r".*:(.*)|.+\.(?!py$)(\w+)", reference or "")
    return found and (found[1] or found[2])


def load_callable(reference: str, sweep: str) -> Callable[..., Any]:
    """What a reference of `name_in` stands for. A file is run once for each `sweep`."""
    if not (name := name_in(reference)):
        raise InputError(f"{reference}: expected FILE.py:NAME or package.module.NAME")
    source = reference[: -len(name) - 1]
    if source.endswith(".py"):
        if not Path(source).is_file():
            raise InputError(f"{reference}: there is no file {source}")
        with _lock:
            module = _run_file(Path(source).resolve(), sweep)
    else:
        try:
            module = import_module(source)
        except (ImportError, ValueError, TypeError) as error:
            raise InputError(f"{reference}: {error}. For a file, write FILE.py:{name}") from error
    if not callable(found := getattr(module, name, None)):
        raise InputError(f"{reference}: expected {source} to define a callable named {name}")
    return found


def load_receiver_class(reference: str, sweep: str) -> type[Receiver]:
    found = load_callable(reference, sweep)
    if not (isinstance(found, type) and issubclass(found, Receiver)):
        raise InputError(f"{reference}: expected a subclass of unfolded_vb.Receiver")
    return found


@lru_cache(32)
def _run_file(path: Path, sweep: str) -> ModuleType:
    _enter(path.parent)
    # Dataclasses and pickle look a module up by its name, which must not hide an installed one.
    module = sys.modules[f"_estimator_{path.stem}"] = ModuleType(f"_estimator_{path.stem}")
    module.__file__ = str(path)
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except Exception as error:
        lines = [x.lineno for x in traceback.extract_tb(error.__traceback__) if x.filename == str(path)]
        place = f"line {lines[-1]}: " if lines else ""
        raise InputError(f"{path}: {place}{type(error).__name__}: {error}") from error
    return module


def _enter(folder: Path) -> None:
    """Put `folder` first on the path. A `helper.py` that was edited, or is another folder's, is read anew."""
    for earlier, known in _before.items():
        for name in sys.modules.keys() - known:
            spec = getattr(sys.modules[name], "__spec__", None)
            own = earlier / name.partition(".")[0]
            origin = Path(getattr(spec, "origin", None) or "")
            if own.name != "unfolded_vb" and (origin == own.with_suffix(".py") or own in origin.parents):
                del sys.modules[name]
    _before.setdefault(folder, set(sys.modules))
    sys.path[:] = [str(folder), *(entry for entry in sys.path if entry != str(folder))]
    invalidate_caches()
