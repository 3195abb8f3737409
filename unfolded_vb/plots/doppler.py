"""Doppler against time, for a file of many frames."""

from typing import NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.tensors import abs2, phasor
from unfolded_vb.plots.thinning import Thinned
from unfolded_vb.sensing.estimate import Estimate

# A frame has a spectrum worth drawing if it has so many symbols, and resolves so many m/s.
LEAST_SYMBOLS, COARSEST = 8, 2.0
BINS, DYNAMIC_RANGE = 257, 30.0


class _Column(NamedTuple):
    start: float
    end: float
    doppler: np.ndarray  # of its paths
    spectrum: np.ndarray | None  # [BINS], in dB against the whole channel


class DopplerHistory:
    """Collects each frame's Doppler shifts in bounded memory. It is false while there is nothing to draw.

    Long frames, as of a CSI log, give a spectrogram. Short ones, and streams, give a dot for each path.
    """

    def __init__(self) -> None:
        self._columns: Thinned[_Column] = Thinned()
        self._shifts: Tensor | None = None
        self._wavelength, self._moves = 1.0, False

    def __bool__(self) -> bool:
        columns = self._columns.items
        return len(columns) > 1 and (self._moves or any(x.spectrum is not None for x in columns))

    def add(self, frames: Frames, estimate: Estimate) -> None:
        geometry = frames.geometry
        duration = geometry.symbol_times[-1] + geometry.symbol_duration
        long = geometry.num_symbols >= LEAST_SYMBOLS and geometry.wavelength / duration < COARSEST
        self._wavelength, self._moves = geometry.wavelength, self._moves or bool(estimate.moving.any())
        if long and self._shifts is None:
            self._shifts = torch.linspace(-0.5, 0.5, BINS, dtype=torch.float64) / geometry.symbol_duration
        for index, time in enumerate([] if frames.frame_times is None else frames.frame_times.tolist()):
            one, spectrum = estimate[index : index + 1], None
            if long and self._shifts is not None and not frames.num_streams and self._columns.wants_next:
                spectrum = _spectrum(frames[index], one, self._shifts)
            doppler = one.doppler[one.doppler.isfinite()].numpy(force=True)
            self._columns.add(_Column(time, time + duration, doppler, spectrum))

    def draw(self, axes: Axes) -> None:
        columns = sorted(self._columns.items, key=lambda column: column.start)
        if spectra := [x for x in columns if x.spectrum is not None]:
            assert self._shifts is not None
            starts = np.array([x.start for x in spectra])
            ends = starts + self._columns.stride * np.array([x.end - x.start for x in spectra])
            edges = np.stack([starts, np.minimum(ends, np.r_[starts[1:], np.inf])], 1).ravel()
            level = np.full((BINS, len(edges) - 1), np.nan)
            level[:, ::2] = np.array([x.spectrum for x in spectra]).T
            top, step = np.nanmax(level), float(self._shifts[1] - self._shifts[0])
            shifts = np.r_[self._shifts.numpy(), self._shifts[-1] + step] - step / 2
            limits = {"vmin": top - DYNAMIC_RANGE, "vmax": top}
            image = axes.pcolormesh(edges, shifts, level, cmap="Greys", rasterized=True, **limits)
            axes.figure.colorbar(image, ax=axes, label="Moving part of the channel (dB)", pad=0.01)
        elif columns:
            times = np.concatenate([np.full(len(x.doppler), x.start) for x in columns])
            dots = times, np.concatenate([x.doppler for x in columns])
            axes.plot(*dots, ".", color="0.6", markersize=3, rasterized=True)
        axes.set_ylabel("Doppler shift (Hz)")
        scales = (lambda x: x * self._wavelength, lambda x: x / self._wavelength)
        axes.secondary_yaxis("right", functions=scales).set_ylabel("Velocity (m/s)")


def _spectrum(frame: Frames, estimate: Estimate, shifts: Tensor) -> np.ndarray | None:
    """Of what was received, without the offsets, the radio's gain on each symbol, and the static part."""
    geometry, symbols = frame.geometry, estimate.symbols[0].detach().to(torch.complex128)
    used, times = (symbols != 0).any(0), shifts.new_tensor(geometry.symbol_times)
    if used.sum() < LEAST_SYMBOLS or not estimate.num_paths:
        return None
    common = phasor(2 * torch.pi * estimate.cfo.detach().nan_to_num() * times)
    if estimate.symbol_gain is not None:
        common = common * estimate.symbol_gain[0].detach()
    if estimate.symbol_timing_offset is not None:
        steps = geometry.phase_per_unit[0] * estimate.symbol_timing_offset[0].detach().nan_to_num()
        common = common * phasor(torch.arange(len(symbols))[:, None] * steps)
    known = (symbols * common)[:, used, None]
    channel = torch.where(known != 0, frame.y[0][:, used] / frame.y.abs().max() / known, 0)
    times = times[used]
    taper = torch.sin(torch.pi * (0.02 + 0.96 * (times - times[0]) / (times[-1] - times[0]))).square()
    weight = taper[:, None] * (known != 0)
    static = (channel * weight).sum(1, keepdim=True) / weight.sum(1, keepdim=True).clamp_min(1e-30)
    moving = ((channel - static) * weight / taper.sum()).transpose(0, 1).flatten(1)
    waves = phasor(-2 * torch.pi * shifts[:, None] * times)
    power = ((waves @ (moving @ moving.mH)) * waves.conj()).sum(1).real
    return 10 * (power / abs2(channel).mean(1).sum()).clamp_min(1e-12).log10().numpy()
