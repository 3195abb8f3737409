"""The methods of a sweep: built-in estimators, checkpoints and a user's own callables."""

import hashlib
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import torch

from unfolded_vb.baselines.registry import make_estimator
from unfolded_vb.errors import InputError
from unfolded_vb.evaluation.user_code import load_callable, load_receiver_class, name_in
from unfolded_vb.inference.checkpoint import SHIPPED, variant_of
from unfolded_vb.inference.receiver import Receiver, checked_false_alarm, checked_max_paths
from unfolded_vb.io.yaml_file import unquoted
from unfolded_vb.io.yaml_paths import input_path
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.sensing.estimate import Estimate

_OPTIONS: dict[str, Any] = {
    "method": str,
    "checkpoint": str,
    "layers": int,
    "offsets": str,
    "remove_ici": bool,
    "max_paths": int,
    "false_alarm": float,
}


@dataclass(frozen=True)
class Method:
    """How to make one estimator. It can be sent to a worker, and its `options` are plain values."""

    options: dict[str, Any]  # among `_OPTIONS`; the method may name a user's callable or receiver
    function: Callable[[Frames], Any] | None = None
    sweep: str = ""  # a process reads the method's files once for each value of this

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
        options |= {k: unquoted(v) for k, v in options.items() if _OPTIONS.get(k) in (int, float, bool)}
        for key, value in options.items():
            if key not in _OPTIONS:
                raise InputError(f"methods: {name}: expected options among {', '.join(_OPTIONS)}, got {key}")
            if type(value) is not _OPTIONS[key]:
                raise InputError(f"methods: {name}: {key}: expected {_OPTIONS[key].__name__}, got {value!r}")
        return cls(options if options.keys() & {"method", "checkpoint"} else {"method": name, **options})

    def located(self, folder: Path) -> "Method":
        """The same method with the absolute paths of its files, of which relative ones start at `folder`."""
        paths = {key: input_path(self.options[key], folder) for key in _file_keys(self.options)}
        return replace(self, options=self.options | paths)

    def build(self) -> Callable[[Frames], Any]:
        return _built(tuple(self.options.items()), self.sweep) if self.function is None else self.function

    def weights(self) -> str:
        """A digest of what the estimator has learnt; empty if it is no `nn.Module`."""
        if not isinstance(estimator := self.build(), torch.nn.Module):
            return ""
        digest = hashlib.sha256()
        for name, value in estimator.state_dict().items():
            # Zero is the analytic update, so a parameter that a later release adds changes nothing.
            if isinstance(value, torch.Tensor) and value.any():
                digest.update(name.encode() + value.cpu().flatten().view(torch.uint8).numpy().tobytes())
        return digest.hexdigest()[:16]


def estimator_of(
    method: str | None = None, *, max_paths: int | None = None, sweep: str = "", **options: Any
) -> Callable[[Frames], Estimate]:
    """As `make_estimator`, but `method` may also name a user's subclass of `Receiver`."""
    options = {key: value for key, value in options.items() if value is not None}
    path, own = options.get("checkpoint"), name_in(method)
    if path is not None and (needed := variant_of(path)) not in (None, own):
        raise InputError(
            f"{path}: was trained as the class {needed}, and a checkpoint imports no code. Name the class "
            f"beside it, as --method FILE.py:{needed}, or as the method in the YAML of evaluate"
        )
    if method and own:
        kind = load_receiver_class(method, sweep)
        if max_paths is not None:
            options["max_paths"] = max_paths
        try:
            receiver = kind.from_checkpoint(options.pop("checkpoint"), **options) if path else kind(**options)
        except TypeError as error:
            raise InputError(f"{method}: {error}. A checkpoint would supply its own arguments") from error
        return receiver.eval()
    false_alarm = options.pop("false_alarm", None)
    estimator = make_estimator(method, **options)
    for key, value, checked in (
        ("max_paths", max_paths, checked_max_paths),
        ("false_alarm", false_alarm, checked_false_alarm),
    ):
        if value is not None:
            if not isinstance(estimator, Receiver):
                raise InputError(f"{key}: expected only with a VB receiver")
            setattr(estimator, key, checked(value, estimator.method))
    return estimator


def with_checkpoints(methods: Mapping[str, Method], checkpoints: Sequence[str]) -> dict[str, Any]:
    """The `methods`, and one for each checkpoint. A method that names its class gives way to it."""
    result: dict[str, Any] = dict(methods)
    for path in checkpoints:
        options, needed = {"checkpoint": path}, variant_of(path)
        for name, method in methods.items():
            if needed and name_in(method.options.get("method")) == needed:
                options["method"] = method.options["method"]
                if len(method.options) == 1:
                    result.pop(name, None)
        result[f"checkpoint {path}"] = options
    return result


def without_folders(options: Mapping[str, Any]) -> dict[str, Any]:
    """A method's options, the same wherever its files lie."""
    return {**options, **{key: Path(options[key]).name for key in _file_keys(options)}}


def named_methods(given: Any, folder: Path = Path()) -> dict[str, Method]:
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
    methods = {
        str(name): x if isinstance(x, Method) else Method.of(str(name), x) for name, x in given.items()
    }
    sweep = secrets.token_hex(8)
    return {name: replace(method.located(folder), sweep=sweep) for name, method in methods.items()}


def _file_keys(options: Mapping[str, Any]) -> list[str]:
    named = {
        "method": ".py:" in options.get("method", ""),
        "checkpoint": options.get("checkpoint") not in (None, *SHIPPED),
    }
    return [key for key, is_file in named.items() if is_file]


@lru_cache(32)
def _built(items: tuple[tuple[str, Any], ...], sweep: str) -> Callable[[Frames], Any]:
    options = dict(items)
    found = load_callable(options["method"], sweep) if name_in(options.get("method")) else Receiver
    if isinstance(found, type) and issubclass(found, Receiver):
        return estimator_of(**options, sweep=sweep)
    if len(options) > 1:
        raise InputError(f"{options['method']}: a callable takes no options")
    return found
