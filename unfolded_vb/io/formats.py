"""The formats of recordings, and the options that describe one. Importing this does not import PyTorch."""

import os
import re

from unfolded_vb.errors import InputError

# Name: "module:function". The function takes a `Recording` and a default rate, and returns `Samples`.
SAMPLE_FORMATS = {
    "sigmf": "io.sigmf_file:open_sigmf",
    "ci16": "io.samples:open_ci16",
    "cf32": "io.samples:open_cf32",
}
# Logs of channel measurements need no waveform. The function takes a `Recording` and returns a `Source`.
LOG_FORMATS: dict[str, str] = {}
FORMATS = SAMPLE_FORMATS | LOG_FORMATS

# Name: metavar and meaning. Each is a flag, a line of `--config` and an argument of `open_recording`.
RECORDING_OPTIONS = {
    "format": ("F", f"{', '.join(FORMATS)} (default: by the suffix)"),
    "waveform": ("W", "what the samples hold: wifi, or a YAML file that describes NR PUSCH or your own OFDM"),
    "sample_rate": ("HZ", "complex samples a second, for each antenna"),
    "num_channels": ("N", "antennas in a raw file, interleaved sample by sample (default: 1)"),
}

_SIGMF = re.compile(r"\.sigmf(-meta|-data|-collection|\.gz|\.xz|\.zip)?$")


def format_of(path: str | os.PathLike[str], given: str | None) -> str | None:
    """The format that is `given`, or else the one that the suffix names. None stands for a file of arrays."""
    if given is not None:
        if given not in FORMATS:
            raise InputError(f"format: expected one of {', '.join(FORMATS)}, got {given!r}")
        return given
    name = os.fspath(path).lower()
    if _SIGMF.search(name):
        return "sigmf"
    return next((raw for raw in SAMPLE_FORMATS if name.endswith(f".{raw}")), None)
