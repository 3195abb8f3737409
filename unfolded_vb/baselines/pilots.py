"""One frame's pilots as the baselines see them, and the way from their paths to an Estimate."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from unfolded_vb.baselines.plane import Plane
from unfolded_vb.baselines.streams import estimate_streams
from unfolded_vb.errors import InputError
from unfolded_vb.inference.model.observation import EARLY_SHARE
from unfolded_vb.inference.model.significance import FALSE_ALARM_RATE
from unfolded_vb.inference.search.evidence import lost_without
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.lattice import Lattice
from unfolded_vb.ofdm.steering import Axes, synthesize
from unfolded_vb.ofdm.tensors import abs2, pad_to, squared_norm
from unfolded_vb.sensing.estimate import Estimate
from unfolded_vb.sensing.offsets import known_steps, search_window
from unfolded_vb.sensing.paths import FittedPaths
from unfolded_vb.sensing.readout import read_out

MAX_PATHS = 48
# Noise is taken to be at most 100 dB below the signal, or a noise-free frame's rounding would be fitted.
NOISE_FLOOR = 1e-10
# Values of the angle spectrum that are held at once.
_SEARCH_BLOCK = 2**16


@dataclass(frozen=True)
class Fit:
    """Paths in the units and centred indices of a `Pilots`."""

    gain: Tensor  # [path]
    frequency: Tensor  # [path, 4]

    @classmethod
    def empty(cls) -> "Fit":
        return cls(torch.zeros(0, dtype=torch.complex128), torch.zeros(0, 4, dtype=torch.float64))

    def __len__(self) -> int:
        return len(self.gain)

    def __getitem__(self, keep: Tensor) -> "Fit":
        return Fit(self.gain[keep], self.frequency[keep])

    def plus(self, gain: Tensor, frequency: Tensor) -> "Fit":
        return Fit(torch.cat([self.gain, gain[None]]), torch.cat([self.frequency, frequency[None]]))


@dataclass(frozen=True)
class Pilots:
    """The model y[p, i] = Σ_l gain_l · s_l[p] · b_l[i] + white noise, over pilots p and live antennas i.

    The pilots' phases are taken out of y, and their amplitudes are part of s. Both y and the amplitudes have
    unit mean power, and indices count from their centre of mass, which decouples gains from frequencies.
    """

    y: Tensor  # [pilot, antenna], complex128
    amplitude: Tensor  # [pilot]
    elements: Plane  # subcarrier and time of each pilot
    array: Plane  # column and row of each live antenna
    known: Tensor | None = None  # [2]: θ and φ of the known offsets, or NaN

    def steering(self, frequency: Tensor) -> tuple[Tensor, Tensor]:
        """The factors s [..., pilot] and b [..., antenna] of `frequency` [..., 4]."""
        s = self.elements.steering(frequency[..., :2]) * self.amplitude
        return s, self.array.steering(frequency[..., 2:])

    def residual(self, fit: Fit) -> Tensor:
        s, b = self.steering(fit.frequency)
        return torch.addmm(self.y, s.T, fit.gain[:, None] * b, alpha=-1)

    def normal_equations(self, frequency: Tensor) -> tuple[Tensor, Tensor]:
        """AᴴA [path, path] and Aᴴy [path] for the dictionary A of `frequency` [path, 4]."""
        s, b = self.steering(frequency)
        return (s.conj() @ s.T) * (b.conj() @ b.T), torch.linalg.vecdot(s, b.conj() @ self.y.T)

    def noise_variance(self, residual: Tensor, paths: int) -> float:
        """The residual's energy over the degrees of freedom that `paths` paths leave it."""
        freedom = self.y.numel() - paths * self._cost_of_path
        return max(float(squared_norm(residual.flatten())) / freedom, NOISE_FLOOR)

    @property
    def max_paths(self) -> int:
        """At least half of the samples are left to measure the noise."""
        return min(MAX_PATHS, int(self.y.numel() / (2 * self._cost_of_path)))

    @cached_property
    def resolution(self) -> Tensor:
        return torch.cat([self.elements.resolution, self.array.resolution])

    @cached_property
    def spread(self) -> Tensor:
        """[4, 4], the covariance of the four indices, each sample counting by its pilot's energy."""
        elements, antennas = self.elements.index * self.amplitude[:, None], self.array.index
        spread = torch.block_diag(
            elements.T @ elements / len(elements), antennas.T @ antennas / len(antennas)
        )
        return spread * (self._width > 0) * (self._width > 0)[:, None]

    def threshold(self, paths: int) -> float:
        """The energy, over the noise variance, that the last of `paths` paths must explain to be believed.

        Noise passes it at the VB receivers' own false-alarm rate, so that neither side gains by being bolder.
        Rice's formula counts the independent peaks of noise above a level. The level is then raised as for
        an F-test, since the noise variance is itself an estimate.
        """
        lengths = (self._width * self.spread.diagonal().sqrt()).tolist()
        level = -math.log(FALSE_ALARM_RATE)
        for _ in range(4):
            peaks = math.prod(max(length * math.sqrt(level / math.pi), 1) for length in lengths)
            level = math.log(peaks / FALSE_ALARM_RATE)
        freedom = self.y.numel() - paths * self._cost_of_path
        return freedom * math.expm1(level / freedom)

    def window(self, anchor: Tensor | None) -> Tensor:
        """Where the range of θ and φ starts: about a known offset, the `anchor` path or else zero."""
        width = self.elements.width
        start = -width / 2
        if anchor is not None:
            start = anchor[:2] - width * width.new_tensor([1 - EARLY_SHARE, 0.5])  # θ falls with delay
        if self.known is None:
            return start
        stated = self.known + search_window(width, float(self.elements.resolution[0]))
        return stated.where(stated.isfinite() & (width > 0), start)

    def strongest_cell(self, residual: Tensor, fit: Fit) -> Tensor:
        """The frequency [4] on the search grid that correlates best with `residual`.

        No angle can beat the energy that a delay-Doppler cell holds over all antennas. Cells are therefore
        visited by falling energy until none can win, and the 4-D spectrum is never held whole.
        """
        start, corner = self.window(fit.frequency[0] if len(fit) else None), -self.array.width / 2
        snapshots = self.elements.transform((residual * self.amplitude[:, None]).T, start)
        ceiling, order = (abs2(snapshots).sum(0) * len(snapshots)).sort(descending=True)
        angles = self.array.cells(corner)
        best, cell, angle = -1.0, 0, 0
        block = max(_SEARCH_BLOCK // len(angles), 1)
        for first in range(0, len(order), block):
            if ceiling[first] <= best:
                break
            spectrum = self.array.transform(snapshots[:, order[first : first + block]].T, corner)
            power, at = abs2(spectrum).flatten().max(0)
            if power > best:
                best, cell, angle = float(power), int(order[first + at // len(angles)]), int(at) % len(angles)
        return torch.cat([self.elements.cells(start)[cell], angles[angle]])

    @cached_property
    def _width(self) -> Tensor:
        return torch.cat([self.elements.width, self.array.width])

    @cached_property
    def _cost_of_path(self) -> float:
        """Complex degrees of freedom: a gain, and half of one for each frequency that shows."""
        return 1 + int((self._width > 0).sum()) / 2


def estimate_from_pilots(frames: Frames, fit_paths: Callable[[Pilots], Fit]) -> Estimate:
    """Run `fit_paths` on each frame's pilots, then detect and anchor as every method does.

    Raises:
        InputError: the array is not uniform, or streams share pilot elements.
    """
    if frames.geometry.array_shape is None:
        raise InputError(
            "array_shape: the baselines need a uniform array of one polarisation, and cannot take "
            f"{frames.geometry.array_name}. Use jed-vb or pilot-vb"
        )
    one = partial(_estimate, fit_paths=fit_paths)
    with torch.no_grad():
        each = (frames[i].to("cpu") for i in range(len(frames)))
        parts = [estimate_streams(frame, one) if frame.num_streams else one(frame) for frame in each]
    return Estimate.concatenate(parts).map(lambda x: x.to(frames.y.device))


def _estimate(frame: Frames, fit_paths: Callable[[Pilots], Fit]) -> Estimate:
    mask = frame.pilot_mask[0]
    sent, received = frame.pilots[0, mask].to(torch.complex128), frame.y[0, mask].to(torch.complex128)
    live = (received != 0).any(0)
    axes = Axes.of(frame.geometry)
    fit, origin, scale, noise = Fit.empty(), axes.origin.new_zeros(4), 0.0, 0.0
    if live.any():
        y = received[:, live] * sent.sgn().conj()[:, None]
        received_rms, sent_rms = float(abs2(y).mean().sqrt()), float(abs2(sent).mean().sqrt())
        amplitude = sent.abs() / sent_rms
        subcarrier, symbol = mask.nonzero().T
        elements = torch.stack([axes.subcarrier[subcarrier], axes.time[symbol]], 1)
        antennas = axes.array.indices.T[live]
        origin = torch.cat([amplitude.square() @ elements / len(elements), antennas.mean(0)])
        lattice = Lattice.of(mask)
        pilots = Pilots(
            y / received_rms,
            amplitude,
            Plane(elements - origin[:2], (lattice.subcarrier_stride, lattice.symbol_stride)),
            Plane(antennas - origin[2:]),
            known_steps(frame)[0],
        )
        fit = fit_paths(pilots)
        scale = received_rms / sent_rms
        noise = pilots.noise_variance(pilots.residual(fit), len(fit)) * received_rms**2

    centred = axes.about(origin[:2], axes.array.centred(origin[2:]))
    slots = max(len(fit), 1)
    gain, frequency = pad_to(fit.gain[None] * scale, slots), pad_to(fit.frequency[None], slots)
    weight = abs2(frame.pilots.to(torch.complex128)) / (noise or math.inf)
    paths = FittedPaths.with_bound(centred, gain, frequency, gain != 0, weight, live[None])
    paths = replace(paths, evidence=lost_without(centred, gain, frequency, gain != 0, weight, live[None]))
    channel = synthesize(centred, gain, frequency, frame.y.dtype)
    if not live.all():
        channel *= live
    estimate = read_out(
        frame.upright(), paths, channel, origin.new_tensor([noise]), fitted_to=frame.pilot_mask
    )
    turn = frame.data_turn
    return estimate if turn is None else replace(estimate, symbols=estimate.symbols * turn)
