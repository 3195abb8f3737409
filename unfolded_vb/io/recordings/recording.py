"""A recording and what the user says about it: all that a format's reader or a waveform is given."""

import math
import os
from contextlib import ExitStack
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import IO, Any

import numpy as np

from unfolded_vb.errors import InputError
from unfolded_vb.io.containers.array_file import ArrayFile
from unfolded_vb.io.frames.receiving_array import ReceivingArray, given_array
from unfolded_vb.io.options import Options
from unfolded_vb.io.recordings.formats import RECORDING_OPTIONS, SAMPLE_FORMATS, format_of
from unfolded_vb.io.recordings.samples import Samples, Usual
from unfolded_vb.io.yaml_file import unquoted
from unfolded_vb.ofdm.checks import CARRIER_RANGE, real_numbers
from unfolded_vb.ofdm.frames import SITE_KEYS, Frames

# What no recording tells. The other keys of a frame come from its waveform or its log.
USER_KEYS = (*ReceivingArray.KEYS, *SITE_KEYS)
SAMPLE_OPTIONS = ("format", "waveform", "sample_rate", "swap_iq", "num_channels")
MAX_COUNT = 2**16


class Recording:
    """The file stays open as long as `stack`. Messages need not name it: the caller adds its path.

    Attributes:
        format: its name, or None for a file of arrays, such as a fronthaul grid.
        doubts: the warnings so far.
        files: those that have been opened.
    """

    def __init__(self, path: str | os.PathLike[str], options: Options, stack: ExitStack) -> None:
        self.path, self.options, self.stack = Path(path), options, stack
        self.format = format_of(path, options.recording.get("format"))
        self.doubts: list[str] = []
        self.files: list[Path] = []
        for key in options.values:
            if key not in (*USER_KEYS, "carrier_frequency", "calibration"):
                raise InputError(f"{key}: expected only for a frame file. A recording's format tells it")
        self._site = {
            key: given_array(key, value, stack).read()
            for key, value in options.values.items()
            if key != "calibration"
        }

    def doubt(self, message: str) -> None:
        """Warn of something, once."""
        if (line := f"{self.path}: {message}") not in self.doubts:
            self.doubts.append(line)

    def open(self, path: Path | None = None) -> IO[bytes]:
        """This file, or one that belongs to it."""
        path = path or self.path
        self.files.append(path)
        try:
            if path.exists() and not path.is_file():
                raise InputError(f"{path}: expected a file, but it is a folder, a pipe or a device")
            return self.stack.enter_context(path.open("rb"))
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from error

    def arrays(self) -> ArrayFile:
        """The variables of a recording whose `format` is None."""
        return ArrayFile(self.path, self.stack)

    def samples(self, rate: float | None = None, carrier_frequency: float | None = None) -> Samples:
        """The IQ samples. The arguments hold if neither the file nor the user gives these values."""
        if self.format not in SAMPLE_FORMATS:
            raise InputError(
                f"format: expected IQ samples; give --format as one of {', '.join(SAMPLE_FORMATS)}"
            )
        unused = [key for key in ("names", "axes", "fft_order") if getattr(self.options, key)]
        if unused := unused + [key for key in self.options.recording if key not in SAMPLE_OPTIONS]:
            raise InputError(f"{unused[0]}: expected none for IQ samples")
        samples = imported(SAMPLE_FORMATS[self.format])(self, Usual(rate, carrier_frequency))
        swapped = bool(self.options.recording.get("swap_iq"))
        return replace(samples, datasets=[replace(x, swapped=swapped) for x in samples.datasets])

    def number(self, name: str, default: float | None = None) -> float:
        """One of the `RECORDING_OPTIONS` that is a positive number. Without a `default` it is required."""
        value = unquoted(self.options.recording.get(name, default))
        if value is None:
            raise InputError(
                f"{name}: missing; give --{name.replace('_', '-')}, {RECORDING_OPTIONS[name][1]}"
            )
        if (
            isinstance(value, bool)
            or not isinstance(value, int | float | np.number)
            or not 0 < value < math.inf
        ):
            raise InputError(f"{name}: expected a positive number, got {value!r}")
        return float(value)

    def count(self, name: str, default: int | None = None) -> int:
        """Likewise for a whole number."""
        value = self.number(name, default)
        if value % 1 or value > MAX_COUNT:
            raise InputError(f"{name}: expected a whole number from 1 to {MAX_COUNT}, got {value:g}")
        return int(value)

    def sample_rate(self, recorded: float | None = None) -> float:
        """The user's, or else the `recorded` one."""
        return self.number("sample_rate", recorded)

    def carrier_frequency(self, recorded: float | None = None) -> float:
        """The user's, or else the `recorded` one."""
        given = self._site.get("carrier_frequency", recorded)
        if given is None:
            raise InputError(
                "carrier_frequency: missing; the file does not tell it, so give --carrier-frequency"
            )
        (hertz,) = real_numbers("carrier_frequency", given, (1,))
        if not CARRIER_RANGE[0] <= hertz <= CARRIER_RANGE[1]:
            raise InputError(
                "carrier_frequency: expected {:g} to {:g} Hz, got {:g}. Give it in Hz with "
                "--carrier-frequency".format(*CARRIER_RANGE, hertz)
            )
        return hertz

    def assume_carrier(self, hertz: float) -> None:
        """What a waveform's settings say. The user's option comes first."""
        self._site.setdefault("carrier_frequency", np.array(hertz))

    def frames(self, y: np.ndarray, pilots: Any = None, **keys: Any) -> Frames:
        """`Frames(y, pilots, **keys)` with the user's array, site, known offsets and calibration.

        `y` is [frame, subcarrier, symbol, antenna], with the antennas in the recording's order.
        """
        site: dict[str, Any] = {key: value for key, value in self._site.items() if key in USER_KEYS}
        array = ReceivingArray(site, y.shape[-1], self.options.vertical_first)
        frames = Frames(array.ordered(y), pilots, **keys | site | array.keys)
        if "calibration" not in self.options.values:
            return frames
        return array.calibration(self.options, y.shape[-3]).applied(frames).to(dtype=frames.y.dtype)


def imported(home: str) -> Any:
    """The function at "module:function" in this package."""
    module, _, name = home.partition(":")
    return getattr(import_module(f"unfolded_vb.{module}"), name)
