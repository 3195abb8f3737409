"""The methods of a sweep: built-in estimators, checkpoints and a user's own callables."""

import runpy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from unfolded_vb.baselines.registry import make_estimator
from unfolded_vb.errors import InputError
from unfolded_vb.io.yaml_file import unquoted
from unfolded_vb.ofdm.frames import Frames

_OPTIONS: dict[str, Any] = {
    "method": str,
    "checkpoint": str,
    "layers": int,
    "offsets": str,
    "remove_ici": bool,
}


@dataclass(frozen=True)
class Method:
    """How to make one estimator. It can be sent to a worker, and its `options` are plain values."""

    options: dict[str, Any]  # those of `make_estimator`; a method with a colon names a user's callable
    function: Callable[[Frames], Any] | None = None

    @classmethod
    def of(cls, name: str, given: Any) -> "Method":
        """A method from a callable, a method's name, `module:function`, or a mapping of options."""
        if callable(given):
            named = given if hasattr(given, "__qualname__") else type(given)
            return cls({"method": f"{named.__module__}:{named.__qualname__}"}, given)
        if given is None or isinstance(given, str):
            return cls({"method": given or name})
        if not isinstance(given, Mapping):
            raise InputError(f"methods: {name}: expected a name, a callable or options, got {given!r}")
        options = {k: fspath(v) if isinstance(v, PathLike) else v for k, v in given.items() if v is not None}
        options |= {k: unquoted(v) for k, v in options.items() if _OPTIONS.get(k) in (int, bool)}
        for key, value in options.items():
            if key not in _OPTIONS:
                raise InputError(f"methods: {name}: expected options among {', '.join(_OPTIONS)}, got {key}")
            if type(value) is not _OPTIONS[key]:
                raise InputError(f"methods: {name}: {key}: expected {_OPTIONS[key].__name__}, got {value!r}")
        return cls(options if options.keys() & {"method", "checkpoint"} else {"method": name, **options})

    def build(self) -> Callable[[Frames], Any]:
        if self.function is not None:
            return self.function
        if ":" not in self.options.get("method", ""):
            return make_estimator(**self.options)
        if len(self.options) > 1:
            raise InputError(f"{self.options['method']}: a callable takes no options")
        return _load_callable(self.options["method"])


def named_methods(given: Any) -> dict[str, Method]:
    """Methods by the name that they get in tables, from a list of methods or a mapping from names to them."""
    if isinstance(given, str) or callable(given):
        given = [given]
    if isinstance(given, Sequence) and all(isinstance(item, str) or callable(item) for item in given):
        names = [x if isinstance(x, str) else getattr(x, "__name__", type(x).__name__) for x in given]
        if len(set(names)) < len(names):
            raise InputError(f"methods: expected distinct names, got {', '.join(names)}")
        given = dict(zip(names, given, strict=True))
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"methods: expected a list of names, or names with options, got {given!r}")
    return {str(name): x if isinstance(x, Method) else Method.of(str(name), x) for name, x in given.items()}


def _load_callable(reference: str) -> Callable[[Frames], Any]:
    """The object that `package.module:name` or `file.py:name` stands for."""
    source, _, name = reference.rpartition(":")
    if source.endswith(".py"):
        if not Path(source).is_file():
            raise InputError(f"{reference}: there is no file {source}")
        members = runpy.run_path(source)
    else:
        try:
            members = vars(import_module(source))
        except (ImportError, ValueError, TypeError) as error:
            raise InputError(f"{reference}: {error}. For a file, write FILE.py:{name}") from error
    if not callable(members.get(name)):
        raise InputError(f"{reference}: expected {source} to define a callable named {name}")
    return members[name]
