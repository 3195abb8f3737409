"""Warnings about a file's estimates, each given once with the number of frames that it concerns."""

import math
from collections import Counter

import torch
from torch import Tensor

from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.tensors import abs2, squared_norm
from unfolded_vb.sensing.estimate import Estimate

# A perfect fit explains SNR / (1 + SNR) of the energy, which is just over this at 0 dB.
LITTLE_EXPLAINED = 0.45
# A scrambled axis splits every path into several, or leaves it to the dense multipath. A clean channel
# measured at high SNR has many paths too, but all of its power in a few.
FEW_PATHS, STRAY_SHARE = 12, 0.01
# Equalised data is off its constellation when its error is this many times what noise would cause,
# and is too large (−25 dB) to come from rounding or a radio's ordinary distortion.
EXCESS_ERROR, VISIBLE_ERROR = 3.0, 10**-2.5
# QPSK taken for a larger QAM lands on its corners, which have at least 1.8 times the mean power.
EXCESS_POWER = 1.5
SAMPLED_ELEMENTS = 256
# Antenna phases that are off by more than this, rms, are no longer small errors of a calibrated array.
UNCALIBRATED = math.radians(10)

_SCRAMBLED = (
    "subcarriers in FFT order (--fft-order), another antenna order or array_shape (--vertical-first), "
    "uncalibrated antennas (unfolded-vb calibrate) and offsets that change each symbol (--offsets per-symbol)"
)
MESSAGES = {
    "empty": "all zeros, so the frame is flagged as empty and nothing is estimated",
    "poor_fit": f"the fit explains less than {LITTLE_EXPLAINED:.0%} of the energy. That is normal below "
    "0 dB SNR. Otherwise the usual causes are pilots that are not those sent, swapped axes (--axes), "
    f"{_SCRAMBLED}",
    "diffuse": "a few distinct paths do not explain the channel. That is normal in rich multipath. "
    f"Otherwise angles and delays are wrong, and the usual causes are {_SCRAMBLED}",
    "uncalibrated": "the antennas' phases look uncalibrated, so angles may be off. `unfolded-vb calibrate` "
    "learns them, for --calibration. A wrong antenna order or array_shape looks the same (--vertical-first)",
    "interference": "a spur or an interferer stands above the noise. It is weighed down or nulled, and "
    "noise_variance leaves it out",
    "off_constellation": "the equalised data does not match the constellation. The usual causes are "
    "another modulation, pilots and data of unequal power, and a wrong data_mask",
    "timing_doubtful": "the timing offset is doubtful: its anchor may not be the direct path. If it is not, "
    "delays and positions are off; data and channel are not",
    "cfo_doubtful": "the CFO is doubtful: no cluster of static paths anchors it, so it may include a path's "
    "Doppler shift, and velocities are then off by that much",
    "delay_aliased": "delays may be aliased: pilots alone fix them only modulo 1 / (their spacing in Hz)",
    "doppler_aliased": "Doppler shifts may be aliased: pilots alone fix them only modulo "
    "1 / (their spacing in s)",
    "ici_limited": "at the estimated CFO, leakage between subcarriers (ICI) outweighs the noise; "
    "add --remove-ici",
}


class Diagnosis:
    """Counts the frames that deserve each warning."""

    def __init__(self, ici_removed: bool) -> None:
        self._ici_removed, self._done = ici_removed, 0
        self._counts: Counter[str] = Counter()
        self._first: dict[str, int] = {}

    def add(self, frames: Frames, estimate: Estimate) -> None:
        for name, flagged in self._flags(frames, estimate).items():
            if flagged.any():
                self._counts[name] += int(flagged.sum())
                self._first.setdefault(name, self._done + int(flagged.int().argmax()))
        self._done += len(frames)

    def warnings(self) -> list[str]:
        return [f"{self._where(name)}{text}." for name, text in MESSAGES.items() if self._counts[name]]

    def _where(self, name: str) -> str:
        if self._done == 1:
            return ""
        return f"{self._counts[name]} of {self._done} frames (first: frame {self._first[name]}): "

    def _flags(self, frames: Frames, estimate: Estimate) -> dict[str, Tensor]:
        poor = estimate.explained < LITTLE_EXPLAINED
        power = abs2(estimate.gain).nan_to_num()
        stray = power[:, FEW_PATHS:].sum(1) / power.sum(1)
        if estimate.dense_share is not None:
            stray = stray.nan_to_num() + estimate.dense_share
        flags = {"poor_fit": poor, "diffuse": (stray > STRAY_SHARE) & ~poor}
        for name in ("timing_doubtful", "cfo_doubtful", "delay_aliased", "doppler_aliased"):
            flags[name] = getattr(estimate, name)
        if estimate.antenna_gain is not None and estimate.interference is not None:
            flags["uncalibrated"] = estimate.antenna_gain.angle().square().mean(1) > UNCALIBRATED**2
            flags["interference"] = estimate.interference
        if not self._ici_removed:  # the frames still hold the leakage that the receiver took out
            flags["ici_limited"] = estimate.ici_limited
            flags["off_constellation"] = _off_constellation(frames, estimate) & ~estimate.ici_limited & ~poor
        return {name: flagged & ~estimate.empty for name, flagged in flags.items()} | {
            "empty": estimate.empty
        }


def _off_constellation(frames: Frames, estimate: Estimate) -> Tensor:
    """Whether the decisions have the wrong power, or leave more than noise along the channel."""
    if frames.constellation is None:
        return torch.zeros_like(estimate.empty)
    where = frames.data_mask.any(0).flatten().nonzero()[:, 0]
    where = where[torch.linspace(0, len(where) - 1, min(len(where), SAMPLED_ELEMENTS)).long()]
    y, channel = (x.flatten(1, 2)[:, where].to(torch.complex128) for x in (frames.y, estimate.channel))
    symbols, is_data = estimate.symbols.flatten(1)[:, where], frames.data_mask.flatten(1)[:, where]
    channel = channel * (y != 0).any(1, keepdim=True)  # without the dead antennas
    energy = squared_norm(channel) * is_data
    along = torch.linalg.vecdot(channel / energy.sqrt()[..., None], y - symbols[..., None] * channel)
    error = torch.where(energy > 0, abs2(along), 0).sum(1)
    noise, signal = estimate.noise_variance * is_data.sum(1), (energy * abs2(symbols)).sum(1)
    power = (abs2(symbols) * is_data).sum(1) / is_data.sum(1) / abs2(frames.constellation.points).mean()
    lopsided = (power.log().abs() > math.log(EXCESS_POWER)) & (is_data.sum(1) >= SAMPLED_ELEMENTS / 4)
    return lopsided | ((error > EXCESS_ERROR * noise) & (error > VISIBLE_ERROR * signal))
