"""A frame's measured power over delay and angle, with its paths marked on it."""

import math
from typing import Any

import torch
from matplotlib.axes import Axes
from torch import Tensor

from unfolded_vb.ofdm.geometry import Geometry
from unfolded_vb.ofdm.manifold import Solid, direction
from unfolded_vb.ofdm.tensors import abs2, phasor
from unfolded_vb.plots.style import BLUE, ESTIMATE, HALO, MAX_LABELS, TRUTH
from unfolded_vb.sensing.estimate import Estimate
from unfolded_vb.simulation.truth import Truth

DYNAMIC_RANGE = 30.0  # dB
# Noise alone seldom lifts a cell of the delay profile to so many times the median.
OVER_NOISE = 15.0
# Enough for a picture, whatever the size of the grid.
MAX_SYMBOLS, MAX_CUTS, DELAY_STEPS, ANGLE_STEPS = 8, 8, 320, 181
FIXED_CUTS = tuple(range(-60, 61, 10))  # degrees of elevation


def angle_delay_power(measured: Tensor, geometry: Geometry, delays: Tensor, towards: Tensor) -> Tensor:
    """Beam power [delay, direction] of a channel [subcarrier, symbol, antenna], for unit vectors `towards`.

    Subcarriers are tapered and antennas are not: a small array has no resolution to spare. Symbols, and
    groups of antennas with gains of their own, add up in power.
    """
    array, index = geometry.manifold(), (measured != 0).any(2).any(1).nonzero()[:, 0]
    taper = torch.hann_window(len(index) + 2, periodic=False, dtype=torch.float64)[1:-1]
    kernel = phasor(-geometry.phase_per_unit[0] * delays[:, None] * index) * taper
    beams = array.beams(array.steps(towards)).conj()
    return abs2(torch.tensordot(kernel @ measured[index].transpose(0, 1), beams, ([-1], [-1]))).sum((0, 3))


def draw_paths(
    axes: Axes, measured: Tensor, geometry: Geometry, estimate: Estimate, truth: Truth | None
) -> None:
    """`measured` is the channel [subcarrier, symbol, antenna] of one frame, and 0 where it is not known."""
    array = geometry.manifold()
    spanned = array.spanned(torch.ones(1, geometry.num_antennas))[0]
    # A line sees only the angle from its broadside; an array that cannot tell front from back, half a turn.
    line = array.basis[int(spanned[1])] if spanned.sum() == 1 else None
    angle = None if not spanned.any() else "Azimuth" if line is None else "Angle from broadside"
    half = line is not None or (not isinstance(array, Solid) and array.basis[2, 0] > 0.999)
    aligned, with_paths = _aligned_in_time(measured, geometry, estimate), estimate.gain.shape[1] > 0
    delays = _delays(measured, geometry, estimate) if with_paths else _delays_with_power(aligned, geometry)
    reach = 90 if half else 180
    steps = ANGLE_STEPS if angle else 1
    angles = torch.linspace(-reach, reach, steps, dtype=torch.float64).deg2rad()
    power = torch.zeros(len(delays), steps, dtype=torch.float64)
    # Any other array is scanned at the elevation of each strong path, or without paths at fixed ones.
    elevations = estimate.elevation[0, :MAX_CUTS] if with_paths else angles.new_tensor(FIXED_CUTS).deg2rad()
    cuts = elevations.nan_to_num().unique() if angle == "Azimuth" else angles[:1]
    offset = estimate.timing_offset.nan_to_num()
    for cut in cuts if aligned.numel() else ():
        towards = direction(angles, cut.expand(steps)) if line is None else angles.sin()[:, None] * line
        power = power.maximum(angle_delay_power(aligned, geometry, delays + offset, towards))
    level = decibels(power / power.max().clamp_min(1e-300)).clamp_min(-DYNAMIC_RANGE)

    if angle:
        extent = (1e9 * float(delays[0]), 1e9 * float(delays[-1]), -reach, reach)
        image = axes.imshow(
            level.T.numpy(),
            "Blues",
            extent=extent,
            origin="lower",
            aspect="auto",
            vmin=-DYNAMIC_RANGE,
            vmax=0,
        )
        axes.figure.colorbar(image, label="Power (dB)", pad=0.02)
        axes.set(title="Angle–delay map", ylabel=f"{angle} (°)", yticks=range(-reach, reach + 1, reach // 3))
    else:
        axes.plot(1e9 * delays, level[:, 0], color=BLUE, linewidth=1)
        axes.set(title="Delay profile", ylabel="Power (dB)", ylim=(-DYNAMIC_RANGE, 4))

    def mark(source: Estimate | Truth, label: str, style: dict[str, Any]) -> tuple[Tensor, Tensor]:
        across = 1e9 * (source.delay[0] + source.timing_offset - offset).nan_to_num()
        if angle is None:
            strongest = (estimate if with_paths else source).gain[0].abs().nan_to_num().max()
            up = 2 * decibels(source.gain[0].abs() / strongest)
        elif line is None:
            up = source.azimuth[0].rad2deg()
        else:
            towards = direction(source.azimuth[0].nan_to_num(), source.elevation[0].nan_to_num())
            up = torch.where(source.gain[0].isfinite(), (towards @ line).asin().rad2deg(), torch.nan)
        axes.plot(across, up, label=label, scalex=False, scaley=False, **style)
        return across, up

    if truth and truth.num_paths:
        mark(truth, "true", TRUTH)
    if with_paths:
        places = mark(estimate, "estimated" if estimate.num_paths else "no path found", ESTIMATE)
        for number, (x, y) in enumerate(torch.stack(places, 1)[:MAX_LABELS].tolist()):
            if math.isfinite(x) and math.isfinite(y):
                axes.annotate(str(number), (x, y), (7, 4), textcoords="offset points", path_effects=[HALO])
    origin = "the known offset" if estimate.timing_offset_std == 0 else "the direct path"
    axes.set_xlabel(f"Delay after {origin} (ns)" if estimate.num_paths else "Delay (ns)")
    if with_paths or (truth and truth.num_paths):
        axes.legend(fontsize=8, loc="best")


def _delays(measured: Tensor, geometry: Geometry, estimate: Estimate) -> Tensor:
    """Delays that span the visible paths and a few resolution cells; a whole period if there is no path."""
    period = 1 / geometry.subcarrier_spacing
    level = 2 * decibels(estimate.gain[0].abs() / estimate.gain[0].abs().nan_to_num().max())
    found = estimate.delay[0][estimate.delay[0].isfinite() & (level > 5 - DYNAMIC_RANGE)]
    low, high = -period / 2, period / 2
    if len(found):
        margin = max(6 * period / len(measured), 0.1 * float(found.max() - found.min()))
        low, high = max(float(found.min()) - margin, low), min(float(found.max()) + margin, high)
    return torch.linspace(low, high, DELAY_STEPS, dtype=torch.float64)


def _delays_with_power(measured: Tensor, geometry: Geometry) -> Tensor:
    """Delays that span what stands out of the delay profile, and a few resolution cells, within a period."""
    period, count = 1 / geometry.subcarrier_spacing, len(measured)
    low, high = -period / 2, period / 2
    if measured.any():
        taper = torch.hann_window(count + 2, periodic=False, dtype=torch.float64)[1:-1, None, None]
        power = abs2(torch.fft.ifft(measured * taper, dim=0)).sum((1, 2))
        floor = torch.maximum(power.max() * 10 ** ((5 - DYNAMIC_RANGE) / 10), OVER_NOISE * power.median())
        found = torch.fft.fftfreq(count, geometry.subcarrier_spacing)[power >= floor].tolist()
        if found:
            low, high = max(min(found) - 6 * period / count, low), min(max(found) + 6 * period / count, high)
    return torch.linspace(low, high, DELAY_STEPS, dtype=torch.float64)


def _aligned_in_time(measured: Tensor, geometry: Geometry, estimate: Estimate) -> Tensor:
    """The first few symbols that are in use, less each one's own timing error."""
    kept = (measured != 0).any(2).any(0).nonzero()[:MAX_SYMBOLS, 0]
    if estimate.symbol_timing_offset is None:
        return measured[:, kept]
    own = estimate.symbol_timing_offset[0]
    steps = geometry.phase_per_unit[0] * (own - own.nanmean()).nan_to_num()[kept]
    return measured[:, kept] * phasor(-torch.arange(len(measured))[:, None] * steps)[..., None]


def decibels(power: Tensor) -> Tensor:
    return 10 * power.log10()
