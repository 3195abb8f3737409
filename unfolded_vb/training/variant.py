"""A user's subclass of `Receiver`, as a run's settings name it."""

import inspect
import json
import secrets
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from unfolded_vb.errors import InputError
from unfolded_vb.evaluation.user_code import load_receiver_class
from unfolded_vb.inference import checkpoint
from unfolded_vb.inference.receiver import Receiver


@dataclass(frozen=True)
class Variant:
    """A class with the arguments of its own. By default it is `Receiver` itself."""

    kind: type[Receiver] = Receiver
    arguments: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, given: Mapping[str, Any] | None, reserved: Collection[str]) -> "Variant":
        """From `class_path` and `init_args`, which must leave the `reserved` arguments to the run."""
        if given is None:
            return cls()
        path, arguments = given.get("class_path"), given.get("init_args") or {}
        if (
            given.keys() - {"class_path", "init_args"}
            or not isinstance(path, str)
            or not isinstance(arguments, dict)
        ):
            raise InputError(f"receiver: expected class_path, and init_args as 'name: value'; got {given}")
        if taken := sorted(arguments.keys() & reserved):
            raise InputError(f"receiver: init_args: give {taken[0]} as model.{taken[0]}, beside receiver")
        kind = load_receiver_class(path, secrets.token_hex(8))
        try:
            # With its defaults written out, a checkpoint still fits after the class has been given others.
            bound = inspect.signature(kind).bind(**arguments, **dict.fromkeys(reserved))
            json.dumps(arguments)
        except TypeError as error:
            raise InputError(
                f"receiver: {path}: {error}. Expected a class that takes its init_args as plain values, "
                "and hands all other keyword arguments on to Receiver"
            ) from error
        defaults = {
            name: parameter.default
            for name, parameter in bound.signature.parameters.items()
            if isinstance(parameter.default, int | float | str) and name not in reserved
        }
        return cls(kind, defaults | arguments)

    @property
    def name(self) -> str | None:
        """None for `Receiver` itself."""
        return None if self.kind is Receiver else self.kind.__name__

    def build(self, **options: Any) -> Receiver:
        try:
            return self.kind(**options | self.arguments)
        except TypeError as error:
            raise InputError(f"receiver: {self.name}: {error}") from error

    def checkpoint(self, receiver: Receiver) -> dict[str, Any]:
        """The receiver's, with the class's own arguments."""
        content = receiver.checkpoint()
        content[checkpoint.KEY]["config"] |= self.arguments
        return content
