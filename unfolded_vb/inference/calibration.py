"""Learn the antenna and subcarrier gains that many frames share, however far from 1 they are.

A first guess needs no model of the gains: the strongest path of each frame carries them, times a slope of its
own. The receiver then runs on the corrected frames, and what it leaves is pooled over them into a new guess.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.inference.factors.subcarrier_gain import filter_priors
from unfolded_vb.inference.model.profile import Family, Regression
from unfolded_vb.inference.receiver import Receiver
from unfolded_vb.inference.search.rule import FAINT_GHOST
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.geometry import HORIZONTAL
from unfolded_vb.ofdm.manifold import Manifold
from unfolded_vb.ofdm.steering import Axes, synthesize
from unfolded_vb.ofdm.tensors import abs2, phasor, squared_norm, wrap
from unfolded_vb.sensing.estimate import Estimate
from unfolded_vb.sensing.site import baseline, is_monostatic

MAX_ROUNDS = 8
# A guess of the subcarriers' gains holds the frames' mean echoes. So many rounds ignore weak paths.
GUESSED_ROUNDS = 3
# The rounds end when one moves the gains by less than this, rms.
TOLERANCE = 1e-3
# The first guess looks for each frame's direction on a grid this much finer than the array's resolution.
OVERSAMPLING = 32
# The first guess is not needed where the frames' strongest arrivals hold this share in a plane wave already.
PLANE_WAVE = 0.8
# Phases are scrambled if the strongest quarter of the delays holds under this share; in noise it holds 0.6.
SCRAMBLED = 0.7

Wave = Callable[[Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Calibration:
    """Gains of mean log amplitude and mean phase 0. Dead antennas and unused subcarriers have 1."""

    antenna_gain: Tensor  # [antenna]
    subcarrier_gain: Tensor  # [subcarrier]

    @property
    def gains(self) -> Tensor:
        """[subcarrier, antenna]: what `load_frames` takes as `calibration`."""
        return self.subcarrier_gain[:, None] * self.antenna_gain

    def apply(self, frames: Frames) -> Frames:
        """The frames as a calibrated radio would have received them."""
        return frames.with_grid(frames.y / self.gains[:, None].to(frames.y))


@torch.no_grad()
def calibrate(frames: Frames, *, azimuth: float | None = None, elevation: float | None = None) -> Calibration:
    """The gains that all `frames` share.

    A phase slope over the array is the same as a turn of the whole scene. It is fixed by the direct path's
    true direction: `azimuth` and `elevation`, or else the frames' `ue_position`. Without either, the gains
    are left with as little slope as they can have.

    >>> from unfolded_vb import Receiver, Scenario, simulate
    >>> radio = Scenario(256, array_shape=(4, 2), num_paths=2, antenna_phase_error=3, radio_seed=1)
    >>> calibration = calibrate(simulate(radio, 6)[0])
    >>> frames, truth = simulate(radio, seed=1)
    >>> bool((Receiver()(calibration.apply(frames)).azimuth - truth.azimuth).abs().max() < 0.01)
    True

    Raises:
        InputError: a direction is not in radians, or the frames show no path.
    """
    for name, angle in (("azimuth", azimuth), ("elevation", elevation)):
        all_round = name == "azimuth" and frames.geometry.array_shape is None
        limit, text = (math.pi, "π") if all_round else (math.pi / 2, "π/2")
        if angle is not None and not abs(angle) <= limit:
            raise InputError(
                f"{name}: expected radians from −{text} to {text}, got {angle:g}. Is it in degrees?"
            )
        if angle is not None and frames.geometry.unknown_antennas:
            raise InputError(f"{name}: a direction needs array_shape or antenna_positions")
    if not frames.y.any():
        raise InputError("y: expected frames to calibrate on, but all are zeros")
    if (frames.num_streams or 1) > 1:
        raise InputError(
            f"num_streams: expected frames of one stream to calibrate on, got {frames.num_streams}"
        )
    frames = frames.stream(0)[frames.y.flatten(1).any(1)]
    subcarriers = _subcarrier_guess(frames)
    filtered = Calibration(subcarriers.new_ones(1), subcarriers).apply(frames)
    calibration = Calibration(_antenna_guess(filtered), subcarriers)
    guessed = bool((subcarriers != 1).any()) and frames.geometry.num_antennas > 1
    guessed &= frames.geometry.manifold().num_groups == 1  # an estimate lists the gains of one group
    for done in range(MAX_ROUNDS):
        corrected = calibration.apply(frames)
        estimate = Receiver()(corrected)
        if not estimate.num_paths.any():
            raise InputError("y: expected frames that show a path, to calibrate on, but found none in any")
        turn = _pointing(frames, estimate, azimuth, elevation)
        antennas, subcarriers = _left_over(corrected, estimate, guessed and done < GUESSED_ROUNDS)
        calibration = Calibration(
            calibration.antenna_gain * antennas * turn, calibration.subcarrier_gain * subcarriers
        )
        if max(float(abs2(x - 1).mean()) for x in (antennas * turn, subcarriers)) < TOLERANCE**2:
            break
    return calibration


def _antenna_guess(frames: Frames) -> Tensor:
    """[antenna]: the phases that the frames' strongest arrivals share, unless they are plane waves."""
    delays = torch.fft.fft(frames.y * frames.pilots.conj()[..., None], 2 * frames.y.shape[1], dim=1)
    strongest = delays[torch.arange(len(frames)), squared_norm(delays.flatten(2)).argmax(1)]
    arrivals = torch.linalg.svd(strongest, full_matrices=False).Vh[:, 0].to(torch.complex128).sgn()
    if (shape := frames.geometry.array_shape) is None:
        nearest: Wave = partial(_steered_wave, frames.geometry.manifold(arrivals.device))
    else:
        arrivals, nearest = arrivals.unflatten(1, shape[::-1]), _plane_wave
    if nearest(arrivals)[1].median() > PLANE_WAVE:
        return torch.ones_like(arrivals[0]).flatten()
    return _shared_pattern(arrivals, nearest).sgn()


def _subcarrier_guess(frames: Frames) -> Tensor:
    """[subcarrier]: the response that the frames share, where the receiver could not learn it.

    That is with one antenna, whose filter it takes for echoes, and in CSI whose phases are scrambled.
    """
    response = frames.y * frames.pilots.conj()[..., None]
    profile = abs2(torch.fft.fft(response, dim=1)).sum((2, 3)).sort(1, descending=True).values
    concentrated = (profile[:, : len(profile[0]) // 4].sum(1) / profile.sum(1)).median()
    if frames.constellation is not None or not concentrated < SCRAMBLED:
        if frames.geometry.num_antennas > 1:
            return response.new_ones(response.shape[1], dtype=torch.complex128)
        response = Receiver()(frames).channel * frames.used.any(2)[:, :, None, None]
    arrivals = torch.linalg.svd(response.flatten(2), full_matrices=False).U[..., 0]
    return _shared_pattern((arrivals * response.flatten(2).any(2)).to(torch.complex128)[:, None], _plane_wave)


def _shared_pattern(arrivals: Tensor, nearest: Wave) -> Tensor:
    """What `arrivals` [frame, ...] have in common but for each one's `nearest` wave; flat, 1 where 0."""
    pattern = arrivals[:1]
    for _ in range(3):
        pattern = (arrivals * nearest(arrivals * pattern.conj())[0].conj()).sum(0, keepdim=True)
    pattern = (pattern * nearest(pattern)[0].conj()).flatten()
    return torch.where(pattern == 0, 1.0, pattern / pattern[pattern != 0].abs().log().mean().exp())


def _plane_wave(patterns: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest unit plane wave to each of `patterns` [frame, row, column], and its share of the power."""
    _, rows, columns = patterns.shape
    size = [OVERSAMPLING * count if count > 1 else 1 for count in (rows, columns)]
    spectrum = torch.fft.fft2(patterns, size).flatten(1)
    peak = abs2(spectrum).argmax(1, keepdim=True)
    best = torch.zeros_like(spectrum).scatter(1, peak, spectrum.gather(1, peak))
    share = squared_norm(best) / patterns.abs().sum((1, 2)).square().clamp_min(1e-30)
    return torch.fft.ifft2(best.view(-1, *size))[:, :rows, :columns].sgn(), share


def _steered_wave(array: Manifold, patterns: Tensor) -> tuple[Tensor, Tensor]:
    """Likewise for `patterns` [frame, antenna] on any other array, each group with a phase of its own."""
    beams = array.beams(array.grid(OVERSAMPLING / 2))
    heard = (patterns @ beams.flatten(0, 1).mH).unflatten(1, beams.shape[:2])
    height, best = heard.abs().sum(2).max(1)
    wave = (heard[torch.arange(len(best)), best].sgn()[..., None] * beams[best]).sum(1)
    return wave, (height / patterns.abs().sum(1).clamp_min(1e-30)).square()


def _left_over(frames: Frames, estimate: Estimate, strong_only: bool) -> tuple[Tensor, Tensor]:
    """The antenna and subcarrier gains that fit the frames best, given the rest of their estimates."""
    assert estimate.antenna_gain is not None
    assert estimate.subcarrier_gain is not None
    own = estimate.subcarrier_gain[:, :, None] * estimate.antenna_gain[:, None]
    noise = estimate.noise_variance.clamp_min(1e-300).sqrt()[:, None, None, None]
    channel = _strong_paths(frames, estimate) if strong_only else estimate.channel / own[:, :, None]
    model = (channel * estimate.symbols[..., None] / noise).to(torch.complex128)
    matched, energy = (model.conj() * frames.y / noise).sum(2), abs2(model).sum(2)
    # A spur or an interferer counts as the noise that it is.
    error = (abs2(frames.y / noise - model * own[:, :, None]).sum((2, 3)) / frames.y[0, 0].numel()).clamp_min(
        1
    )
    matched, energy = ((x / error[..., None]).sum(0) for x in (matched, energy))
    axes = Axes.of(frames.geometry, frames.y.device)
    antennas = _without_trend(matched.sum(0), energy.sum(0), axes.array.linear_indices)
    return antennas, _without_trend(
        matched @ antennas.conj(), energy @ abs2(antennas), axes.subcarrier[:, None], smooth=True
    )


def _strong_paths(frames: Frames, x: Estimate) -> Tensor:
    """The channel of the paths that cannot be ghosts, with each symbol's gain."""
    assert x.symbol_gain is not None
    total = (x.delay + x.timing_offset[:, None], x.doppler + x.cfo[:, None], x.azimuth, x.elevation)
    frequency, gain = frames.geometry.frequency(*(v.nan_to_num() for v in total)), x.gain.nan_to_num()
    strong = abs2(gain) > FAINT_GHOST * abs2(gain).amax(1, keepdim=True)
    channel = synthesize(Axes.of(frames.geometry, gain.device), gain * strong, frequency, frames.y.dtype)
    return channel * x.symbol_gain[:, None, :, None]


def _without_trend(matched: Tensor, energy: Tensor, indices: Tensor, *, smooth: bool = False) -> Tensor:
    """The ratio of the two [index], less its mean and its phase slope, and with its noise filtered out."""
    heard = energy > 1e-4 * energy.max()
    ratio = torch.where(heard, matched / energy.clamp_min(1e-300), 1.0)
    ratio = torch.where(heard, ratio / matched.sum().sgn(), 1.0)
    values = torch.stack([ratio.abs().clamp_min(1e-6).log(), ratio.angle()])
    precision, one = (2 * energy * abs2(ratio) * heard).expand(1, 2, -1), torch.ones_like(indices[:, :1])
    gauge = torch.stack([torch.cat([one, 0 * indices], 1), torch.cat([one, indices - indices.mean(0)], 1)])[
        None
    ]
    used = heard.nonzero()[:, 0].tolist()
    basis, spectra = (
        torch.from_numpy(x).to(one)
        for x in filter_priors(used[0], used[-1] if smooth else used[0], len(heard))
    )
    family = Family(gauge, basis, spectra, one.new_zeros(2, len(spectra) + 1), one.new_full((2,), math.inf))
    profile = Regression.of(family, precision, precision * values).solve(heard.any()[None])
    amplitude, phase = (profile.mean - (gauge @ profile.trend[..., None])[..., 0])[0] * heard
    return torch.complex(amplitude, phase).exp()


def _pointing(frames: Frames, estimate: Estimate, azimuth: float | None, elevation: float | None) -> Tensor:
    """[antenna]: the phase slope that takes the direct path to where it is known to be."""
    axes, geometry = Axes.of(frames.geometry, frames.y.device), frames.geometry
    zero = torch.zeros_like(estimate.timing_offset)
    seen = geometry.frequency(
        zero, zero, estimate.azimuth[:, 0].nan_to_num(), estimate.elevation[:, 0].nan_to_num()
    )
    if azimuth is not None or elevation is not None:
        # An angle that is not given stays as it is seen, and is 0 where the array cannot see it.
        known = (azimuth, estimate.azimuth), (elevation, estimate.elevation)
        true = geometry.frequency(
            zero, zero, *(x[:, 0].nan_to_num() if a is None else zero + a for a, x in known)
        )
    elif frames.ue_position is not None and not is_monostatic(frames).any():
        x, y, z = baseline(frames).unbind(1)
        true = geometry.frequency(zero, zero, y.atan2(x), z.atan2(x.hypot(y)))
    else:
        true = seen
    # The median about the circular mean passes over frames whose first path is not the direct one.
    array = axes.array.centred()
    seen, true = (array.coordinates(x[estimate.num_paths > 0, HORIZONTAL:]) for x in (seen, true))
    error = seen - true
    middle = phasor(error).sum(0).angle()
    slope = middle + wrap(error - middle).quantile(0.5, 0)
    return phasor(slope @ array.indices)
