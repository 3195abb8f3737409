"""Warnings about estimates, each given once with the number of frames that it concerns."""

import math
from collections import Counter
from functools import reduce

import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.lattice import Lattice
from unfolded_vb.ofdm.tensors import abs2
from unfolded_vb.sensing.doubts import MODULATIONS, check_data, may_have_slipped
from unfolded_vb.sensing.estimate import Estimate
from unfolded_vb.sensing.readout import Combined
from unfolded_vb.sensing.relevance import Arrivals
from unfolded_vb.sensing.site import is_behind, is_monostatic

# A perfect fit explains SNR / (1 + SNR) of the energy, which is just over this at 0 dB.
LITTLE_EXPLAINED = 0.45
# A scrambled axis splits every path into several, or leaves it to the dense multipath. A clean channel
# measured at high SNR has many paths too, but all of its power in a few.
FEW_PATHS, STRAY_SHARE = 12, 0.01
# Antenna phases that are off by more than this, rms, are no longer small errors of a calibrated array.
UNCALIBRATED = math.radians(10)

# Every real radio has faint spurs. A warning takes these shares of both the noise and the signal.
OF_NOISE, OF_SIGNAL = 0.5, 0.01
# A cause is printed before a mere symptom if it concerns at least one in so many of as many frames.
CAUSE_WEIGHT = 2

# What scrambles a grid, where the frames allow it.
SCRAMBLERS = {
    "subcarriers": "subcarriers in FFT order (--fft-order)",
    "array": "another antenna order or array_shape (--vertical-first), uncalibrated antennas (unfolded-vb "
    "calibrate)",
    "symbols": "offsets that change each symbol (--offsets per-symbol)",
}
SYMPTOMS = (
    "poor_fit",
    "diffuse",
    "off_constellation",
    "misaimed",
    "contradicted",
    "timing_doubtful",
    "cfo_doubtful",
    "velocity_doubtful",
    "work_capped",
    "delay_aliased",
    "doppler_aliased",
)
MESSAGES = {
    "empty": "all zeros, so the frame is flagged as empty and nothing is estimated",
    "poor_fit": f"the fit explains less than {LITTLE_EXPLAINED:.0%} of the energy. That is normal below "
    "0 dB SNR. Otherwise the usual causes are pilots that are not those sent, swapped axes (--axes), "
    "{scramblers}",
    "diffuse": "a few distinct paths do not explain the channel. That is normal in rich multipath. "
    "Otherwise the paths are wrong, and the usual causes are {scramblers}",
    "uncalibrated": "the antennas' phases look uncalibrated, so angles may be off. `unfolded-vb calibrate` "
    "learns them, for --calibration. So would another antenna order or array_shape (--vertical-first)",
    "interference": "a spur or an interferer stands above the noise. It is weighed down or nulled, and "
    "noise_variance leaves it out",
    "off_constellation": "the equalised data does not match the constellation, so the LLRs are doubtful. "
    "The usual causes are another modulation, pilots and data of unequal power, a wrong data_mask, another "
    "user, and a channel that changes faster than the pilots show",
    **{
        f"likelier_{name}": f"the data looks like another modulation, {name}, so its LLRs are doubtful"
        for name in MODULATIONS
    },
    "other_signal": "the data elements hold a signal that the pilots do not, or the reverse, so the LLRs are "
    "doubtful. The usual causes are a second user and a wrong data_mask",
    "slipped": "the phase jumps from symbol to symbol, and symbols without pilots cannot tell a jump "
    "from a turn of the constellation, so the LLRs are doubtful. Such a link needs pilots in every symbol",
    "timing_aliased": "the symbols may be turned and the LLRs wrong: an alias of the timing offset fits "
    "pilots and data equally, and its prior does not rule it out. The pilots' spacing hides a shift that "
    "turns the constellation onto itself; pilots on adjacent subcarriers would show it",
    "angle_aliased": "angles may be aliased: the antennas are over half a wavelength apart, and another "
    "direction explains a path as well. Check antenna_spacing",
    "monostatic": "ue_position is at the array, as a monostatic radar's is, and such a radar may have no "
    "direct path or static scatterer to count from. Give known_timing_offset and known_cfo, which are both 0 "
    "on one clock; otherwise delays, velocities and positions count from an echo",
    "behind": "ue_position is behind the array, which takes all that it hears to come from ahead, so the "
    "timing offset is doubtful and positions may be mirrored. Give the way that it faces as bs_orientation",
    "misaimed": "the timing offset is doubtful: no early path comes from ue_position. Either the direct path "
    "is blocked, or ue_position or bs_orientation is wrong. Delays and positions may be off; data and "
    "channel are not",
    "contradicted": "the timing offset is doubtful: a strong path precedes known_timing_offset, or the path "
    "from ue_position is not the one that arrives then. Check both, and bs_orientation",
    "timing_doubtful": "the timing offset is doubtful: its anchor may not be the direct path. If it is not, "
    "delays and positions are off; data and channel are not",
    "cfo_doubtful": "the CFO is doubtful: no cluster of static paths anchors it, so it may include a path's "
    "Doppler shift, and velocities are then off by that much",
    "velocity_doubtful": "velocities are doubtful: they count from paths that may not be static, and are "
    "then all off by as much",
    "moving_transmitter": "most paths have Doppler shifts of their own, as static ones do when the "
    "transmitter moves. If it does, give ue_velocity and ue_position, which the CFO and `moving` allow for",
    "work_capped": "the receiver stopped at its limit of work before it had converged, so the result may be "
    "less accurate than its variances say",
    "delay_aliased": "delays may be aliased: pilots alone fix them only modulo 1 / (their spacing in Hz)",
    "doppler_aliased": "Doppler shifts may be aliased: pilots alone fix them only modulo "
    "1 / (their spacing in s)",
    "ici_limited": "at the estimated CFO, leakage between subcarriers (ICI) outweighs the noise; "
    "add --remove-ici",
}


class Diagnosis:
    """Counts the frames that deserve each warning.

    Args:
        pilots_only: as for `diagnose`.
        per_symbol: the receiver has per-symbol offsets, which an estimate without paths does not show.
    """

    def __init__(
        self, ici_removed: bool = False, *, pilots_only: bool = False, per_symbol: bool = False
    ) -> None:
        self.per_symbol = per_symbol
        self._ici_removed, self._pilots_only, self._done = ici_removed, pilots_only, 0
        self._counts: Counter[str] = Counter()
        self._first: dict[str, int] = {}
        self._scramblers = {"subcarriers"}

    def add(self, frames: Frames, estimate: Estimate) -> None:
        streams = [self._flags(frames, estimate.stream(i), i) for i in range(frames.num_streams or 1)]
        for name in MESSAGES:
            flagged = reduce(
                torch.logical_or, (x[name] for x in streams if name in x), estimate.empty & False
            )
            if flagged.any():
                self._counts[name] += int(flagged.sum())
                self._first.setdefault(name, self._done + int(flagged.int().argmax()))
        self._done += len(frames)
        if frames.geometry.num_antennas > 1 and not frames.geometry.unknown_antennas:
            self._scramblers.add("array")
        if frames.geometry.num_symbols > 1 and estimate.symbol_phase is None and not self.per_symbol:
            self._scramblers.add("symbols")

    def warnings(self) -> list[str]:
        """The likeliest cause comes first: that of the most frames, and a cause before its symptoms."""
        weights = {name: self._counts[name] * (1 if name in SYMPTOMS else CAUSE_WEIGHT) for name in MESSAGES}
        scramblers = ", ".join(text for name, text in SCRAMBLERS.items() if name in self._scramblers)
        return [
            f"{self._where(name)}{MESSAGES[name].format(scramblers=scramblers)}."
            for name in sorted(MESSAGES, key=lambda name: -weights[name])
            if weights[name]
        ]

    def _where(self, name: str) -> str:
        if self._done == 1:
            return ""
        return f"{self._counts[name]} of {self._done} frames (first: frame {self._first[name]}): "

    def _flags(self, frames: Frames, estimate: Estimate, stream: int) -> dict[str, Tensor]:
        poor = estimate.explained < LITTLE_EXPLAINED
        power = abs2(estimate.gain).nan_to_num()
        stray = power[:, FEW_PATHS:].sum(1) / power.sum(1)
        if estimate.dense_share is not None:
            stray = stray.nan_to_num() + estimate.dense_share
        delays, dopplers, angles = (
            x.isfinite().any(1) for x in (estimate.delay, estimate.doppler, estimate.azimuth)
        )
        arrivals = Arrivals(frames, estimate)
        turned = estimate.delay_aliased & (not self._pilots_only)
        if turned.any():
            turned = turned & _alias_turns_data(frames.stream(stream), estimate)
        flags = {
            "poor_fit": poor,
            "diffuse": (stray > STRAY_SHARE) & ~poor & (estimate.gain.shape[1] > 0),
            **_timing_causes(frames.stream(stream), estimate, arrivals),
            "delay_aliased": estimate.delay_aliased & delays & ~turned,
            "timing_aliased": turned,
            "doppler_aliased": estimate.doppler_aliased & dopplers,
        }
        unanchored = estimate.cfo_doubtful & arrivals.rival_the_static() & ~flags["monostatic"]
        flags["cfo_doubtful" if estimate.symbol_phase is None else "velocity_doubtful"] = unanchored
        for name in ("angle_aliased", "work_capped"):
            if getattr(estimate, name) is not None:
                flags[name] = getattr(estimate, name)
        if estimate.interference is not None and estimate.interference.any():
            flags["interference"] = estimate.interference & _outweighs_noise(frames, estimate)
        if estimate.antenna_gain is not None:
            errors = estimate.antenna_gain.angle().square().mean(1)
            flags["uncalibrated"] = (errors > UNCALIBRATED**2) & (
                angles | estimate.elevation.isfinite().any(1)
            )
        if frames.ue_velocity is None:
            moving, static = (arrivals.count(x) for x in (estimate.moving, ~estimate.moving))
            flags["moving_transmitter"] = unanchored & (moving > static.clamp_min(1))
        flags["ici_limited"] = estimate.ici_limited & (not self._ici_removed)
        if estimate.data_doubtful is not None and estimate.data_doubtful.any():
            flags |= _causes(frames.upright(), estimate, estimate.data_doubtful & ~flags["ici_limited"])
        # A damaged frame is empty too, but its reader has warned of it, with the true cause.
        zeros = estimate.empty if estimate.damaged is None else estimate.empty & ~estimate.damaged
        return {name: flagged & ~estimate.empty for name, flagged in flags.items()} | {"empty": zeros}


def diagnose(frames: Frames, estimate: Estimate, *, pilots_only: bool = False) -> list[str]:
    """What `unfolded-vb infer` would warn of: a sentence for each doubt, with its likely cause.

    >>> from unfolded_vb import Receiver, Scenario, simulate
    >>> frames = simulate(Scenario(128, array_shape=(4, 4), num_paths=1, tone_db=20))[0]
    >>> print(diagnose(frames, Receiver()(frames))[0][:46])
    a spur or an interferer stands above the noise

    Args:
        pilots_only: the estimate is from "pilot-vb", so `delay_aliased` comes from the pilots' spacing alone.
            The baselines' estimates are known for such without it.

    Raises:
        InputError: the estimate is not one of these frames.
    """
    if estimate.num_streams != frames.num_streams or estimate.stream(0).channel.shape != frames.y.shape:
        raise InputError(f"estimate: expected a channel of shape {list(frames.y.shape)}, to match the frames")
    diagnosis = Diagnosis(pilots_only=pilots_only)
    diagnosis.add(frames, estimate)
    return diagnosis.warnings()


def _timing_causes(frames: Frames, estimate: Estimate, arrivals: Arrivals) -> dict[str, Tensor]:
    """For frames of one stream: the one cause of doubtful timing, and a radar that lacks its offsets."""
    known, doubtful = frames.known_timing_offset is not None, estimate.timing_doubtful
    unstated = is_monostatic(frames) & (estimate.num_paths > 0) & (not known or frames.known_cfo is None)
    # The transmitter's place tests the anchor, and two angles leave no other doubt.
    placed = estimate.delay.isfinite().any(1) & (frames.ue_position is not None)
    candidates = {
        "behind": is_behind(frames),
        "contradicted": doubtful & known,
        "misaimed": placed & (estimate.azimuth + estimate.elevation).isfinite().any(1),
        "timing_doubtful": placed | arrivals.rival_the_first(),
    }
    causes, doubtful = {"monostatic": unstated}, doubtful & ~unstated
    for name, flagged in candidates.items():
        causes[name], doubtful = doubtful & flagged, doubtful & ~flagged
    return causes


def _alias_turns_data(frames: Frames, estimate: Estimate) -> Tensor:
    """[frame]: `delay_aliased` stands for an alias that turns the data's constellation onto itself.

    Its other cause is that the elements which were fitted lie on a comb. `frames` are of one stream.
    """
    if frames.constellation is None or estimate.num_layers is None:  # only the VB receivers test for it
        return torch.zeros_like(estimate.empty)
    strides = (
        [Lattice.of(mask).subcarrier_stride for mask in masks]
        for masks in zip(frames.pilot_mask, frames.used, strict=True)
    )
    symmetry = frames.constellation.symmetry
    hidden = [used == 1 and math.gcd(pilots, symmetry) > 1 for pilots, used in strides]
    return estimate.empty.new_tensor(hidden) & frames.data_mask.flatten(1).any(1)


def _outweighs_noise(frames: Frames, estimate: Estimate) -> Tensor:
    """[frame]: the fit leaves clearly more than `noise_variance` tells, or the data may suffer."""
    if frames.num_streams:  # one stream's fit leaves the others
        return torch.ones_like(estimate.empty)
    unit = estimate.noise_variance.detach().rsqrt().nan_to_num(posinf=0).view(-1, 1, 1, 1)
    left, received = (
        (abs2(x.detach() * unit).mean(3) * frames.used).sum((1, 2)) / frames.used.sum((1, 2)).clamp_min(1)
        for x in (frames.y - estimate.symbols[..., None] * estimate.channel, frames.y)
    )
    matters = left - 1 > (OF_SIGNAL * received).clamp_min(OF_NOISE)
    return matters if estimate.data_doubtful is None else matters | estimate.data_doubtful


def _causes(frames: Frames, estimate: Estimate, doubtful: Tensor) -> dict[str, Tensor]:
    """The one likeliest cause for each frame whose data is `doubtful`."""
    if frames.num_streams:  # the other streams would pass for every cause
        return {"off_constellation": doubtful}
    noise = estimate.noise_variance + estimate.channel_variance.mean((1, 2))
    combined = Combined.of(frames.y, estimate.channel.detach(), noise.detach())
    check = check_data(frames, estimate.channel, combined.matched, combined.energy)
    candidates = {"other_signal": check.other_signal}
    candidates |= {f"likelier_{name}": check.likelier == index for index, name in enumerate(MODULATIONS)}
    if estimate.symbol_gain is not None:
        candidates["slipped"] = may_have_slipped(frames, estimate.symbol_gain)
    causes = {}
    for name, flagged in candidates.items():
        causes[name], doubtful = doubtful & flagged, doubtful & ~flagged
    return causes | {"off_constellation": doubtful}
