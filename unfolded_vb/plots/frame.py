"""A picture of one frame: angle–delay map, equalised constellation and 3D scene.

Each panel gives way to what the frame can show: a delay profile with one antenna, the frequency response
without data, and no scene without positions. The radio's gains come below, where any were found.
"""

import math
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from torch import Tensor

from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.geometry import Geometry
from unfolded_vb.ofdm.tensors import abs2, phasor, squared_norm
from unfolded_vb.plots.radio import draw_gain, found_gains
from unfolded_vb.sensing.estimate import Estimate
from unfolded_vb.simulation.truth import Truth

DYNAMIC_RANGE = 30.0  # dB
# Enough for a picture, whatever the size of the grid.
MAX_SYMBOLS, MAX_CUTS, MAX_POINTS, MAX_LABELS = 8, 8, 6000, 8
DELAY_STEPS, ANGLE_STEPS = 320, 181

_BLUE, _ORANGE = "#0072B2", "#D55E00"
_HALO = withStroke(linewidth=2, foreground="white")
_ESTIMATE: dict[str, Any] = {
    "marker": "+",
    "markersize": 7,
    "markeredgewidth": 1.6,
    "color": _ORANGE,
    "ls": "",
}
_TRUTH: dict[str, Any] = {"marker": "o", "markersize": 10, "fillstyle": "none", "color": "black", "ls": ""}


def draw_frame(frame: Frames, estimate: Estimate, truth: Truth | None = None, title: str = "") -> Figure:
    """The picture of a batch of one frame, with the true paths if they are given."""
    located = estimate.position is not None and bool((estimate.azimuth + estimate.elevation).isfinite().any())
    gains = found_gains(estimate)
    figure = Figure(figsize=(14 if located else 9.6, 6.8 if gains else 4.4), layout="constrained")
    figure.suptitle(title, fontsize=10, parse_math=False)
    rows = figure.add_gridspec(1 + bool(gains), 1, height_ratios=(4.4, 2.0)[: 1 + bool(gains)])
    grid = rows[0].subgridspec(1, 2 + located, width_ratios=(1.15, 0.9, 1.2)[: 2 + located], wspace=0.05)
    # Values from 1e-100 to 1e100 are allowed, and their squares are taken.
    peak = float(frame.y.abs().max()) or 1.0
    y, channel = (x[0].to(torch.complex128) / peak for x in (frame.y, estimate.channel.detach()))
    symbols = estimate.symbols[0].to(torch.complex128)
    measured = torch.where(symbols[..., None] != 0, y / symbols[..., None], 0)
    _paths(figure.add_subplot(grid[0]), measured, frame.geometry, estimate, truth)
    if frame.constellation is not None and frame.data_mask.any():
        _constellation(figure.add_subplot(grid[1]), y, channel, frame)
    else:
        _response(figure.add_subplot(grid[1]), measured, channel, frame)
    if located:
        _scene(figure.add_subplot(grid[2], projection="3d"), frame, estimate, truth)
    if gains:
        below = rows[1].subgridspec(1, len(gains))
        for place, (axis, gain) in enumerate(gains.items()):
            draw_gain(figure.add_subplot(below[place]), axis, gain)
    return figure


def angle_delay_power(
    measured: Tensor, geometry: Geometry, delays: Tensor, azimuth: Tensor, elevation: Tensor
) -> Tensor:
    """Beam power [symbol, delay, ...] of a channel [subcarrier, symbol, antenna] in directions [...].

    Subcarriers are tapered and antennas are not: a small array has no resolution to spare.
    """
    per_second, _, per_across, per_up = geometry.phase_per_unit
    index = (measured != 0).any(2).any(1).nonzero()[:, 0]
    taper = torch.hann_window(len(index) + 2, periodic=False, dtype=torch.float64)[1:-1]
    kernel = phasor(-per_second * delays[:, None] * index) * taper
    profile = kernel @ measured[index].transpose(0, 1)
    columns, rows = (torch.arange(count) for count in geometry.panel)
    across = phasor(per_across * (elevation.cos() * azimuth.sin())[..., None] * columns)
    up = phasor(per_up * elevation.sin()[..., None] * rows)
    return abs2(
        torch.tensordot(profile, (up[..., None] * across[..., None, :]).flatten(-2).conj(), ([-1], [-1]))
    )


def _paths(axes: Axes, measured: Tensor, geometry: Geometry, estimate: Estimate, truth: Truth | None) -> None:
    """The measured power over delay and angle, with the paths marked on it."""
    columns, rows = geometry.panel
    angle = "azimuth" if columns > 1 else "elevation" if rows > 1 else None
    delays = _delays(measured, geometry, estimate)
    steps = ANGLE_STEPS if angle else 1
    angles = torch.linspace(-math.pi / 2, math.pi / 2, steps, dtype=torch.float64)
    power = torch.zeros(len(delays), steps, dtype=torch.float64)
    # A planar array is scanned at the elevation of each strong path.
    cuts = (
        estimate.elevation[0, :MAX_CUTS].nan_to_num().unique() if angle == "azimuth" else angles.new_zeros(1)
    )
    offset = estimate.timing_offset.nan_to_num()
    aligned = _aligned_in_time(measured, geometry, estimate)
    for cut in cuts if aligned.numel() else ():
        direction = (angles, cut.expand(steps)) if angle == "azimuth" else (cut.expand(steps), angles)
        power = power.maximum(angle_delay_power(aligned, geometry, delays + offset, *direction).sum(0))
    level = _decibels(power / power.max().clamp_min(1e-300)).clamp_min(-DYNAMIC_RANGE)

    if angle:
        extent = (1e9 * float(delays[0]), 1e9 * float(delays[-1]), -90, 90)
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
        label = "Angle from broadside" if min(columns, rows) == 1 else "Azimuth"
        axes.set(title="Angle–delay map", ylabel=f"{label} (°)", yticks=range(-90, 91, 30))
    else:
        axes.plot(1e9 * delays, level[:, 0], color=_BLUE, linewidth=1)
        axes.set(title="Delay profile", ylabel="Power (dB)", ylim=(-DYNAMIC_RANGE, 4))

    def mark(source: Estimate | Truth, label: str, style: dict[str, Any]) -> tuple[Tensor, Tensor]:
        across = 1e9 * (source.delay[0] + source.timing_offset - offset).nan_to_num()
        if angle is None:
            up = 2 * _decibels(source.gain[0].abs() / estimate.gain[0].abs().nan_to_num().max())
        elif angle == "azimuth" and rows == 1:
            up = (source.azimuth[0].sin() * source.elevation[0].nan_to_num().cos()).asin().rad2deg()
        else:
            up = getattr(source, angle)[0].rad2deg()
        axes.plot(across, up, label=label, scalex=False, scaley=False, **style)
        return across, up

    if truth and truth.num_paths:
        mark(truth, "true", _TRUTH)
    across, up = mark(estimate, "estimated" if estimate.num_paths else "no path found", _ESTIMATE)
    for number, point in enumerate(torch.stack([across, up], 1)[:MAX_LABELS].tolist()):
        if all(map(math.isfinite, point)):
            axes.annotate(str(number), tuple(point), (7, 4), textcoords="offset points", path_effects=[_HALO])
    axes.set_xlabel("Delay after the direct path (ns)" if estimate.num_paths else "Delay (ns)")
    axes.legend(fontsize=8, loc="best")


def _delays(measured: Tensor, geometry: Geometry, estimate: Estimate) -> Tensor:
    """Delays that span the visible paths and a few resolution cells; a whole period if there is no path."""
    period = 1 / geometry.subcarrier_spacing
    level = 2 * _decibels(estimate.gain[0].abs() / estimate.gain[0].abs().nan_to_num().max())
    found = estimate.delay[0][estimate.delay[0].isfinite() & (level > 5 - DYNAMIC_RANGE)]
    low, high = -period / 2, period / 2
    if len(found):
        margin = max(6 * period / len(measured), 0.1 * float(found.max() - found.min()))
        low, high = max(float(found.min()) - margin, low), min(float(found.max()) + margin, high)
    return torch.linspace(low, high, DELAY_STEPS, dtype=torch.float64)


def _aligned_in_time(measured: Tensor, geometry: Geometry, estimate: Estimate) -> Tensor:
    """The first few symbols that are in use, less each one's own timing error."""
    kept = (measured != 0).any(2).any(0).nonzero()[:MAX_SYMBOLS, 0]
    if estimate.symbol_timing_offset is None:
        return measured[:, kept]
    own = estimate.symbol_timing_offset[0]
    steps = geometry.phase_per_unit[0] * (own - own.nanmean()).nan_to_num()[kept]
    return measured[:, kept] * phasor(-torch.arange(len(measured))[:, None] * steps)[..., None]


def _constellation(axes: Axes, y: Tensor, channel: Tensor, frame: Frames) -> None:
    assert frame.constellation is not None
    where = frame.data_mask[0].nonzero()
    kept = where[torch.linspace(0, len(where) - 1, min(len(where), MAX_POINTS)).long()].unbind(1)
    y, channel = y[kept], channel[kept] * (y != 0).flatten(0, 1).any(0)
    equalised = torch.linalg.vecdot(channel, y) / squared_norm(channel)
    if (turn := frame.data_turn) is not None:  # turned back, a wrong decision shows as one
        equalised = equalised * turn[0][kept].conj()
    equalised, points = equalised[equalised.isfinite()], frame.constellation.points
    size = 3 if len(equalised) > MAX_POINTS / 6 else 9
    axes.scatter(equalised.real, equalised.imag, size, _BLUE, alpha=0.4, linewidths=0, rasterized=True)
    axes.plot(points.real, points.imag, "+", color=_ORANGE, markersize=7 if len(points) <= 64 else 3)
    reach = 1.3 * float(torch.view_as_real(points).abs().max())
    if len(equalised):
        reach = max(reach, 1.15 * float(torch.view_as_real(equalised).abs().quantile(0.99)))
    else:
        axes.text(0.5, 0.5, "no channel to equalise", ha="center", transform=axes.transAxes)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.set(title=f"Equalised data ({frame.modulation})", xlabel="In phase", ylabel="Quadrature")


def _response(axes: Axes, measured: Tensor, channel: Tensor, frame: Frames) -> None:
    """The measured and the fitted magnitude, on the symbol and antenna with the most energy."""
    symbol, antenna = divmod(int(abs2(measured).sum(0).argmax()), measured.shape[2])
    count = len(measured)
    megahertz = (torch.arange(count) - count // 2) * frame.geometry.subcarrier_spacing / 1e6
    seen, fitted = (_decibels(abs2(x[:, symbol, antenna])) for x in (measured, channel))
    used = seen.isfinite()
    top = seen[used].max() if used.any() else 0.0
    axes.plot(megahertz[used], (seen - top)[used], ".", markersize=3, color=_BLUE, label="measured")
    inside = (used.cumsum(0) > 0) & (used.flip(0).cumsum(0).flip(0) > 0)
    axes.plot(megahertz[inside], (fitted - top)[inside], color=_ORANGE, linewidth=1.2, label="fitted")
    axes.set(title=f"Response of antenna {antenna}", xlabel="Frequency (MHz)", ylabel="Magnitude (dB)")
    axes.legend(fontsize=8)


def _scene(axes: Any, frame: Frames, estimate: Estimate, truth: Truth | None) -> None:
    assert estimate.position is not None
    assert frame.ue_position is not None
    array, transmitter, positions = frame.bs_position[0], frame.ue_position[0], estimate.position[0]
    axes.plot(*torch.stack([array, transmitter], 1), color="0.35", linewidth=1)
    for number, point in enumerate(positions[:MAX_LABELS]):
        if number and point.isfinite().all():
            axes.plot(*torch.stack([array, point, transmitter], 1), color="0.75", linewidth=0.6)
            speed = f": {float(estimate.velocity[0, number]):+.1f} m/s" if estimate.moving[0, number] else ""
            axes.text(*point, f"   {number}{speed}", fontsize=8, verticalalignment="bottom")
    if truth:
        axes.plot(*truth.position[0].T, label="true", **_TRUTH)
    axes.plot(*positions[1:].T, label="scatterers", **_ESTIMATE)
    axes.plot(*array[:, None], "s", color=_BLUE, label="array")
    axes.plot(*transmitter[:, None], "^", color=_BLUE, label="transmitter")
    axes.set(title="Scene", xlabel="x (m)", ylabel="y (m)", zlabel="z (m)")
    axes.set_box_aspect(None, zoom=0.92)
    axes.tick_params(labelsize=8, pad=0)
    axes.locator_params(nbins=5)
    axes.legend(fontsize=8, loc="upper left")


def _decibels(power: Tensor) -> Tensor:
    return 10 * power.log10()
