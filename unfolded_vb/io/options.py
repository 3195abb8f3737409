"""What a user says about a frame file: how it is laid out, and the keys that it lacks."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Literal

import numpy as np

from unfolded_vb.errors import InputError
from unfolded_vb.io.recordings.formats import RECORDING_OPTIONS, format_of
from unfolded_vb.io.yaml_file import check_filled, read_yaml, unquoted
from unfolded_vb.ofdm.modulations import MODULATION_CHOICES, modulation_name

AXES = ("frame", "subcarrier", "symbol", "antenna")
FRAME_KEYS = {
    "y": "the received grid [frame?, subcarrier, symbol, antenna]",
    "pilots": "the known symbols [frame?, stream?, subcarrier, symbol], 0 elsewhere",
    "modulation": f"{MODULATION_CHOICES}; one name, or one for each stream",
    "constellation": "2, 4, 8 ... custom points, in place of a modulation",
    "data_mask": "where data is sent, [frame?, stream?, subcarrier, symbol]",
    "num_streams": "how many streams share the grid; pilots and results then have a stream axis",
    "transmitter": "for each stream, a number for its transmitter (default: all differ)",
    "prior_llr": "what a decoder knows of each bit, [frame?, stream?, subcarrier, symbol, bit]",
    "subcarrier_spacing": "the subcarrier spacing in Hz",
    "carrier_frequency": "the carrier frequency in Hz",
    "symbol_duration": "the duration of a symbol in s, cyclic prefix included",
    "symbol_times": "the start of each symbol in s",
    "frame_times": "the start of each frame in s",
    "array_shape": "the numbers of columns and rows of antennas, N_H,N_V",
    "antenna_spacing": "the antenna spacing in m, one value or horizontal,vertical",
    "antenna_positions": "x,y,z of each antenna in m, in place of array_shape",
    "antenna_polarisation": "each antenna's slant angle in radians",
    "antenna_mask": "1 for each antenna to use, 0 for each to ignore",
    "ue_position": "the transmitter's position x,y,z in m",
    "ue_velocity": "the transmitter's velocity x,y,z in m/s",
    "bs_position": "the array's position x,y,z in m",
    "bs_orientation": "the array's turn about z,y,x in radians, as in TR 38.901",
    "known_timing_offset": "when a direct path would arrive, in s; 0 for a monostatic radar",
    "known_cfo": "the carrier frequency offset in Hz; 0 with a shared oscillator",
}
VALUE_KEYS = {key: meaning for key, meaning in FRAME_KEYS.items() if key != "y"} | {
    "calibration": "complex gains [antenna] or [subcarrier, antenna] by which y is divided"
}
SWITCHES = {
    "fft_order": "subcarriers are in FFT order, DC first",
    "vertical_first": "the antenna index runs up a column first",
}
# Either key of a pair, given as an option, also sets aside the other one in the file.
ALTERNATIVES = (
    ("modulation", "constellation"),
    ("symbol_duration", "symbol_times"),
    ("array_shape", "antenna_positions"),
    ("antenna_spacing", "antenna_positions"),
)

# Left empty, these would turn a frame with data into one without. Other empty options are not given.
DATA_KEYS = ("modulation", "constellation", "pilots")

_REFERENCE = re.compile(r"(.+\.(?:npy|npz|mat|h5|hdf5))(?::([^:\\]+))?", re.IGNORECASE)


@dataclass(frozen=True)
class Reference:
    """An array in another file, written `file` or `file:variable`."""

    path: Path
    variable: str | None


@dataclass(frozen=True)
class Options:
    """Checked options; docs/your-data.md describes each."""

    names: Mapping[str, str] = field(default_factory=dict)  # key → the variable that holds it
    axes: tuple[str, ...] | None = None  # of y, as the file has them
    fft_order: bool = False
    vertical_first: bool = False
    values: Mapping[str, np.ndarray | Reference] = field(default_factory=dict)  # override the file's keys
    recording: Mapping[str, Any] = field(default_factory=dict)  # those of RECORDING_OPTIONS that are given
    # Set by a command, not by the user. A CSI log's frames have a number of packets; or last a time that
    # suits tracking; or are joined, with no step in the antennas' gains from one to the next.
    log_frames: Literal["counted", "timed", "joined"] = "counted"

    @classmethod
    def parse(cls, config: str | os.PathLike[str] | None, given: Mapping[str, Any]) -> "Options":
        """The options of a YAML file `config`, overridden by those `given` that are not None."""
        settings, overrides = {}, _checked(given, Path())
        if config is not None:
            written = read_yaml(config)
            try:
                settings = _checked(written, Path(config).parent)
                check_filled(written, [x for x in DATA_KEYS if not replaced(x, overrides)])
            except InputError as error:
                raise InputError(f"{config}: {error}") from error
        overrides["names"] = settings.get("names", {}) | overrides.get("names", {})
        settings = {
            name: value for name, value in settings.items() if not replaced(name, overrides)
        } | overrides
        values = {key: settings.pop(key) for key in VALUE_KEYS if key in settings}
        recording = {key: settings.pop(key) for key in RECORDING_OPTIONS if key in settings}
        return cls(**settings, values=values, recording=recording)

    @property
    def files(self) -> list[Path]:
        """The other files that are read."""
        named = [value.path for value in self.values.values() if isinstance(value, Reference)]
        return named + waveform_files(self.recording.get("waveform"))


def waveform_files(waveform: str | os.PathLike[str] | None) -> list[Path]:
    """A waveform's YAML file, and the files that its settings name."""
    if waveform is None or not os.path.isfile(waveform):
        return []
    texts = [value for value in read_yaml(waveform).values() if isinstance(value, str)]
    return [Path(waveform), *(x.path for text in texts if (x := _existing(text, Path(waveform).parent)))]


def is_recording(path: str | os.PathLike[str], options: Options) -> bool:
    """False for a frame file."""
    return bool(options.recording) or format_of(path, None) is not None


def replaced(key: str, overrides: Mapping[str, Any]) -> bool:
    """Whether `overrides` hold `key` or its alternative."""
    return key in overrides or any(name in overrides for pair in ALTERNATIVES if key in pair for name in pair)


def _checked(settings: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    known = ["names", "axes", *SWITCHES, *VALUE_KEYS, *RECORDING_OPTIONS]
    checked: dict[str, Any] = {}
    for name, value in settings.items():
        if name not in known:
            expected = ", ".join(get_close_matches(name, known) or known)
            raise InputError(f"{name}: not an option of a frame file; expected one of {expected}")
        if value is None:
            continue
        if name == "names":
            checked[name] = _names(value)
        elif name == "axes":
            checked[name] = _axes(value)
        elif name in SWITCHES or name == "swap_iq":
            value = unquoted(value)
            if not isinstance(value, int | np.bool_) or value not in (0, 1):
                raise InputError(f"{name}: expected true or false, got {value!r}")
            checked[name] = bool(value)
        elif name == "waveform" and value not in ("wifi", "nr-pusch"):
            checked[name] = folder / os.path.expanduser(str(value))
        elif name in RECORDING_OPTIONS:
            checked[name] = str(value) if name == "format" else value
        elif name == "modulation":
            names = value if isinstance(value, list | tuple | np.ndarray) else str(value).split(",")
            checked[name] = np.array(
                [x if str(x) == "custom" else modulation_name(x) for x in np.ravel(names)]
            )
        else:
            checked[name] = option_value(name, value, folder)
    return checked


def _names(value: Any) -> dict[str, str]:
    if not isinstance(value, Mapping) or not all(isinstance(name, str) and name for name in value.values()):
        raise InputError(f"names: expected pairs of a key and a variable, such as y: rxGrid, got {value!r}")
    for key in value:
        if key not in FRAME_KEYS:
            raise InputError(f"names: expected keys among {', '.join(FRAME_KEYS)}, got {key!r}")
    return dict(value)


def _axes(value: Any) -> tuple[str, ...]:
    words = value if isinstance(value, list | tuple) else str(value).replace(",", " ").split()
    axes = tuple(str(word).lower().removesuffix("s") for word in words)
    if not axes or len(set(axes)) < len(axes) or not set(axes) <= set(AXES):
        raise InputError(f"axes: expected some of {','.join(AXES)}, each at most once, got {value!r}")
    return axes


def option_value(key: str, value: Any, folder: Path) -> np.ndarray | Reference:
    given, value = value, unquoted(value)
    if isinstance(value, str | os.PathLike):
        text = os.fspath(value).strip()
        if match := _REFERENCE.fullmatch(text):
            return Reference(folder / os.path.expanduser(match[1]), match[2])
        value = re.split(r"\s*[,x×]\s*|\s+", text.strip("[]() "))
    try:
        array = np.asarray(value.numpy(force=True) if hasattr(value, "numpy") else value)
        if array.dtype.kind == "U":  # typed numbers, where MATLAB's i may stand for j
            numbers = [complex(re.sub(r"i$", "j", word.replace(" ", ""))) for word in array.ravel()]
            array = np.reshape(numbers, array.shape)
            array = array if array.imag.any() else array.real
    except (ValueError, TypeError):
        array = np.array(None)
    if array.dtype.kind not in "biufc":
        if isinstance(given, str | os.PathLike) and (
            reference := _existing(os.fspath(given).strip(), folder)
        ):
            return reference
        raise InputError(
            f"{key}: expected {VALUE_KEYS[key]}, as plain numbers or a .npy, .npz, .mat or HDF5 file, "
            f"got {given!r:.80}"
        )
    return array


def _existing(text: str, folder: Path) -> Reference | None:
    """FILE or FILE:VARIABLE for a file of any suffix, which only its presence tells from a mistake."""
    name, _, variable = text.rpartition(":")
    for file, within in ((text, None), (name, variable)):
        if os.path.isfile(path := folder / os.path.expanduser(file)):
            return Reference(path, within or None)
    return None
