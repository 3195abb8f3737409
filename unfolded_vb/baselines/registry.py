"""Every estimator by name. Importing this module does not import PyTorch."""

from collections.abc import Callable
from importlib import import_module
from os import PathLike
from typing import TYPE_CHECKING, Any

from unfolded_vb.errors import InputError

if TYPE_CHECKING:
    from unfolded_vb.ofdm.frames import Frames
    from unfolded_vb.sensing.estimate import Estimate

# Each baseline is the function of that name in the module of that name.
BASELINES = ("sage", "sbl", "ab2fm")
METHODS = ("jed-vb", "jed-vb-paper", "pilot-vb", *BASELINES)


def make_estimator(
    method: str | None = None,
    *,
    checkpoint: str | PathLike[str] | None = None,
    layers: int | None = None,
    offsets: str | None = None,
    remove_ici: bool | None = None,
) -> Callable[["Frames"], "Estimate"]:
    """The estimator called `method`: by default the checkpoint's own, or else `jed-vb`.

    An option that is None is the checkpoint's, or else the default.

    Raises:
        InputError: the method is unknown, is not the checkpoint's, or does not have one of the options.
    """
    if method is not None and method not in METHODS:
        raise InputError(f"method: expected one of {', '.join(METHODS)}, got {method!r}")
    if method in BASELINES:
        given = {
            "checkpoint": checkpoint is not None,
            "layers": layers is not None,
            "offsets": offsets not in (None, "constant"),
            "remove_ici": remove_ici,
        }
        for option, is_given in given.items():
            if is_given:
                raise InputError(f"{option}: only the VB receivers have this option, and {method} does not")
        return getattr(import_module(f"unfolded_vb.baselines.{method}"), method)

    from unfolded_vb.inference.receiver import Receiver

    options: dict[str, Any] = {"layers": layers, "offsets": offsets, "remove_ici": remove_ici}
    options = {name: value for name, value in options.items() if value is not None}
    if checkpoint is None:
        return Receiver(method or "jed-vb", **options)
    receiver = Receiver.from_checkpoint(checkpoint, **options)
    if method not in (None, receiver.method):
        raise InputError(f"method: checkpoint {checkpoint} was trained as {receiver.method}, not as {method}")
    return receiver
