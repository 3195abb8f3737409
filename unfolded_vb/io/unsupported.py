"""Keys that change what a frame file means, and that this release cannot act on. None passes in silence."""

from collections.abc import Collection, Iterator
from difflib import get_close_matches

import numpy as np

from unfolded_vb.errors import InputError
from unfolded_vb.io.limits import MAX_SETTING_ELEMENTS
from unfolded_vb.io.stored import Stored, Unreadable, Variables, reading

_ONE_STREAM = "Save each stream as a file of its own, with its pilots and without this key"
# For each key: what it describes, and what to do without it.
UNSUPPORTED_KEYS = {
    "num_streams": ("several streams in a frame", _ONE_STREAM),
    "transmitter": ("several streams in a frame", _ONE_STREAM),
    "antenna_positions": (
        "arrays other than the grid of array_shape and antenna_spacing",
        "Remove the key and give those two; for an irregular array the angles will then be wrong",
    ),
    "antenna_polarisation": (
        "arrays of several polarisations",
        "Save the antennas of each polarisation as a file of their own, without this key",
    ),
    "prior_llr": ("prior knowledge of the bits", "Remove the key; known symbols can be given as pilots"),
    "ue_velocity": (
        "allowing for the transmitter's motion",
        "Remove the key; cfo and moving will then include that motion",
    ),
}
# Positions within this share of a wavelength of the grid are the grid: the phase is off by under 0.4°.
POSITION_TOLERANCE = 1e-3
# The most bits that an element carries, and so the most values of `prior_llr` for each one of y.
_MAX_BITS = 12


def unsupported(key: str, name: str | None = None) -> InputError:
    """The error for `key`, which the variable `name` holds."""
    feature, advice = UNSUPPORTED_KEYS[key]
    return InputError(f"{name or key}: this release does not support {feature}. {advice}")


class UnsupportedKeys:
    """The variables of a file that are named as such a key, apart from those `taken` for other keys."""

    def __init__(self, variables: Variables, taken: Collection[str]) -> None:
        self._variables = {
            name: variable
            for name, variable in variables.items()
            if not any(f".{name}".endswith(f".{other}") for other in taken)
        }

    def holds(self, key: str) -> bool:
        return any(_may_be(key, variable) and _size(variable) for variable in self._named(key).values())

    def check_streams(self) -> None:
        """Refuse several streams. This needs no grid, so it can come before the pilots' shape is judged."""
        for key in ("num_streams", "transmitter"):
            for name, variable in self._named(key).items():
                if _may_be(key, variable) and _matters(key, variable, np.empty(0), 0):
                    raise unsupported(key, name)

    def check(self, grid: np.ndarray, elements: int, wavelength: float, *, overridden: bool) -> Iterator[str]:
        """Refuse the keys whose values matter, and yield a warning for each lookalike that is ignored.

        Args:
            grid: [antenna, 3], where `array_shape` and `antenna_spacing` put the file's antennas, in m.
            elements: the size of y.
            overridden: an option gives `array_shape`, which sets the file's positions aside.
        """
        leaves = {name.rpartition(".")[2].lower(): name for name in self._variables}
        leaves = {leaf: name for leaf, name in leaves.items() if not leaf.startswith("true_")}
        for key, (feature, _) in UNSUPPORTED_KEYS.items():
            named = self._named(key)
            alike = [leaves[leaf] for leaf in get_close_matches(key, leaves, 1, cutoff=0.9) if not named]
            for name, variable in (named | {name: self._variables[name] for name in alike}).items():
                if not _may_be(key, variable):
                    if name in named:
                        yield f"{name} is ignored: it is {_described(variable)}, so not the key {key}"
                elif _matters(key, variable, grid, elements, POSITION_TOLERANCE * wavelength):
                    if name in named and not (overridden and key == "antenna_positions"):
                        raise unsupported(key, name)
                    yield f"{name} is ignored: this release does not support {feature}"
            if not named and any(f".{key}." in f".{name}" for name in self._variables):
                yield f"{key} is not read as the key of that name: it is a struct or a group"

    def _named(self, key: str) -> Variables:
        if key in self._variables:
            return {key: self._variables[key]}
        return {name: variable for name, variable in self._variables.items() if name.endswith(f".{key}")}


def _size(variable: Stored | Unreadable) -> int:
    return variable.size if isinstance(variable, Stored) else 1


def _described(variable: Stored | Unreadable) -> str:
    if isinstance(variable, Unreadable):
        return variable.reason.partition(";")[0]
    if variable.dtype.kind in "SU":
        return "text"
    return f"{'complex' if variable.dtype.kind == 'c' else 'real'} numbers of shape {list(variable.shape)}"


def _may_be(key: str, variable: Stored | Unreadable) -> bool:
    """False for a variable that is plainly something else."""
    if isinstance(variable, Unreadable):
        return variable.numeric
    if variable.dtype.kind in "SUc" or not variable.size:
        return not variable.size
    if key in ("antenna_positions", "ue_velocity"):
        return 3 in variable.shape
    if key == "transmitter" and variable.size > 1:  # labels count from 0 or 1, unlike a position or a signal
        few = variable.size == max(variable.shape) <= MAX_SETTING_ELEMENTS
        return few and bool(np.isin(variable.read(), np.arange(variable.size + 1)).all())
    return key != "num_streams" or variable.size == 1


def _matters(
    key: str, variable: Stored | Unreadable, grid: np.ndarray, elements: int, tolerance: float = 0.0
) -> bool:
    """Whether the value says anything but what is assumed without it. What is too large to read does."""
    if isinstance(variable, Unreadable):
        return True
    if not variable.size:
        return False
    if key == "num_streams":
        return bool(variable.read().item() != 1)
    if key == "transmitter":
        return variable.size > 1
    if key == "antenna_polarisation":
        return variable.size > MAX_SETTING_ELEMENTS or len(np.unique(variable.read())) > 1
    if key == "antenna_positions":
        return not _on_grid(variable, grid, tolerance)
    with reading(variable.label):
        return variable.size > _MAX_BITS * elements or any(piece.any() for piece in variable.pieces())


def _on_grid(positions: Stored, grid: np.ndarray, tolerance: float) -> bool:
    """Whether the positions are those of `grid`, from any origin."""
    if fitted := positions.fitted(grid.shape):
        points = fitted.read().astype(float)
    elif fitted := positions.fitted(grid.T.shape):
        points = fitted.read().astype(float).T
    else:
        return False
    return bool(np.isfinite(points).all() and (np.abs(points - points[0] - grid) <= tolerance).all())
