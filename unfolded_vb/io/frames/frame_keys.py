"""Find each key of a frame among the user's options and the variables of a file."""

from collections.abc import Iterator
from contextlib import ExitStack
from difflib import get_close_matches
from typing import Any

import numpy as np

from unfolded_vb.errors import InputError
from unfolded_vb.io.containers.array_file import ArrayFile
from unfolded_vb.io.containers.hdf5 import dotted
from unfolded_vb.io.containers.limits import MAX_SETTING_ELEMENTS
from unfolded_vb.io.containers.stored import Stored, Unreadable
from unfolded_vb.io.frames.receiving_array import given_array
from unfolded_vb.io.options import FRAME_KEYS, Options, replaced

REQUIRED = ("subcarrier_spacing", "carrier_frequency")
# Earlier releases left these names free, so a file may use one for something else, such as its radio's make.
LATER_KEYS = (
    "antenna_positions",
    "antenna_polarisation",
    "num_streams",
    "transmitter",
    "prior_llr",
    "frame_times",
    "ue_velocity",
    "bs_orientation",
    "known_timing_offset",
    "known_cfo",
)


def find_keys(file: ArrayFile, options: Options, stack: ExitStack) -> tuple[dict[str, Stored], list[str]]:
    """Each key that is present, from the options or else the file, and warnings of variables left unread."""
    given = {key: value for key, value in options.values.items() if key != "calibration"}
    arrays, doubts = {key: given_array(key, value, stack) for key, value in given.items()}, []
    taken = [*map(dotted, options.names.values()), *filter(None, [file.only])]
    for key, meaning in FRAME_KEYS.items():
        if replaced(key, given):
            continue
        if key in options.names:
            arrays[key] = file.require(options.names[key], meaning)
        elif key == "y":
            name = file.only if file.only and file.only not in FRAME_KEYS else key
            arrays[key] = file.require(name, f"{meaning}, or its name as --name y=VARIABLE")
        elif key in REQUIRED:
            arrays[key] = file.require(key, f"{meaning}, in the file or as --{key.replace('_', '-')}")
        elif any(f".{name}".endswith(f".{key}") for name in taken):
            continue
        elif key in LATER_KEYS and (other := _something_else(key, file)):
            doubts.append(f"{key} is ignored: it is {other}, so not the key of that name")
        elif (stored := file.find(key)) and (stored.size or key in ("pilots", "data_mask")):
            arrays[key] = stored  # MATLAB's [] stands for "not given"
    for key, stored in arrays.items():
        if key != "modulation" and stored.dtype.kind in "SU":
            raise InputError(f"{key}: expected numbers, got text")
    return arrays, [*doubts, *_lookalikes(file, options, arrays)]


def setting(key: str, stored: Stored) -> Any:
    """The value of a key that all frames share. That of `modulation` is a list of names, or None."""
    if stored.size > MAX_SETTING_ELEMENTS:
        raise InputError(f"{key}: expected {FRAME_KEYS[key]}, got shape {list(stored.shape)}")
    value = stored.read()
    if key != "modulation":
        return value
    if value.dtype in (np.uint8, np.uint16) and value.size > 1:  # text without MATLAB's mark on it
        return "".join(map(chr, value.ravel().tolist())).split(",")
    if value.dtype.kind not in "SU":
        raise InputError(f"modulation: expected text, one of {FRAME_KEYS[key]}, got numbers")
    encoding = "latin-1" if value.dtype.kind == "S" else "utf-32-le"
    raw = value.astype(value.dtype.newbyteorder("<")).reshape(-1, 1)
    text = ",".join(name.tobytes().decode(encoding, "replace").strip("\0 ") for name in raw)
    return text if text == "custom" else text.split(",") if text else None


def _something_else(key: str, file: ArrayFile) -> str | None:
    """What the variable named `key` is, if it is plainly not that key."""
    named = [x for name, x in file.variables.items() if f".{name}".endswith(f".{key}")]
    variable = file.variables.get(key, named[0] if named else None)
    if variable is None:
        return "a struct or a group" if any(f".{key}." in f".{name}" for name in file.variables) else None
    if isinstance(variable, Unreadable):
        return None if variable.numeric else variable.reason.partition(";")[0]
    if not variable.size:
        return None
    if variable.dtype.kind in "SUc":
        return "complex" if variable.dtype.kind == "c" else "text"
    fits = key != "num_streams" or variable.size == 1
    if key in ("antenna_positions", "ue_velocity", "bs_orientation"):
        fits = 3 in variable.shape
    if key == "transmitter" and variable.size > 1 and not file.find("num_streams"):
        # Labels count from 0 or 1, unlike a position or a signal.
        few = variable.size == max(variable.shape) <= MAX_SETTING_ELEMENTS
        fits = few and bool(np.isin(variable.read(), np.arange(variable.size + 1)).all())
    return None if fits else f"real numbers of shape {list(variable.shape)}"


def _lookalikes(file: ArrayFile, options: Options, arrays: dict[str, Stored]) -> Iterator[str]:
    taken = {*FRAME_KEYS, *(dotted(name).rpartition(".")[2] for name in options.names.values())}
    leaves = {name.rpartition(".")[2]: name for name in file.variables}
    spare = {leaf.lower(): name for leaf, name in leaves.items() if leaf not in taken}
    spare = {leaf: name for leaf, name in spare.items() if not leaf.startswith("true_")}
    for key in FRAME_KEYS:
        if not replaced(key, arrays) and (close := get_close_matches(key, spare, 1, cutoff=0.85)):
            yield f"{spare[close[0]]} is ignored. If it holds {key}, add --name {key}={spare[close[0]]}"
