"""A picture of one frame: angle–delay map, equalised constellation and 3D scene.

Each panel gives way to what the frame can show: a delay profile without angles, the frequency response
without data, and no scene without positions. Each stream has a row. The radio's gains come below, where any
were found.
"""

from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from torch import Tensor

from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.orientation import to_global
from unfolded_vb.ofdm.tensors import abs2, squared_norm
from unfolded_vb.plots.angle_delay import decibels, draw_paths
from unfolded_vb.plots.doppler import DopplerHistory
from unfolded_vb.plots.ellipses import outline
from unfolded_vb.plots.radio import draw_gain, found_gains
from unfolded_vb.plots.style import BLUE, ESTIMATE, MAX_LABELS, ORANGE, TRUTH
from unfolded_vb.sensing.estimate import Estimate
from unfolded_vb.simulation.truth import Truth

# Enough for a picture, whatever the size of the grid.
MAX_POINTS = 6000


def draw_frame(
    frame: Frames,
    estimate: Estimate,
    truth: Truth | None = None,
    title: str = "",
    history: DopplerHistory | None = None,
) -> Figure:
    """The picture of a batch of one frame, with the true paths and the whole file's `history` if given."""
    located = estimate.located
    streams, gains = frame.num_streams or 1, found_gains(estimate.stream(0))
    heights = [4.4] * streams + [2.4] * bool(gains) + [3.2] * bool(history)
    figure = Figure(figsize=(14 if located else 9.6, sum(heights)), layout="constrained")
    figure.suptitle(title, fontsize=10, parse_math=False)
    rows = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    for index in range(streams):
        own = frame.stream(index)
        if streams > 1:
            others = [other for other in range(streams) if other != index]
            rest = (estimate.symbols[:, others, ..., None] * estimate.channel[:, others]).sum(1)
            own = own.with_grid(frame.y - rest.detach())
        panels = _stream(
            figure, rows[index], located, own, estimate.stream(index), truth and truth.stream(index)
        )
        if streams > 1:
            panels[0].set_title(f"{panels[0].get_title()} of stream {index}")
            panels[1].set_title(f"{panels[1].get_title()}, the others cancelled")
    if gains:
        below = rows[streams].subgridspec(1, len(gains))
        for place, (axis, gain) in enumerate(gains.items()):
            draw_gain(figure.add_subplot(below[place]), axis, gain)
    if history:
        axes = figure.add_subplot(rows[-1])
        history.draw(axes)
        axes.set(title="Doppler against time, in all frames", xlabel="Time (s)")
    return figure


def _stream(
    figure: Figure, row: SubplotSpec, located: bool, frame: Frames, estimate: Estimate, truth: Truth | None
) -> list[Axes]:
    grid = row.subgridspec(1, 2 + located, width_ratios=(1.15, 0.9, 1.2)[: 2 + located], wspace=0.05)
    panels = [figure.add_subplot(grid[place]) for place in range(2)]
    # Values from 1e-100 to 1e100 are allowed, and their squares are taken.
    peak = float(frame.y.abs().max()) or 1.0
    y, channel = (x[0].to(torch.complex128) / peak for x in (frame.y, estimate.channel.detach()))
    symbols = estimate.symbols[0].to(torch.complex128)
    measured = torch.where(symbols[..., None] != 0, y / symbols[..., None], 0)
    draw_paths(panels[0], measured, frame.geometry, estimate, truth)
    if frame.constellation is not None and frame.data_mask.any():
        _constellation(panels[1], y, channel, frame)
    else:
        _response(panels[1], measured, channel, frame)
    if located:
        _scene(figure.add_subplot(grid[2], projection="3d"), frame, estimate, truth)
    return panels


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
    axes.scatter(equalised.real, equalised.imag, size, BLUE, alpha=0.4, linewidths=0, rasterized=True)
    axes.plot(points.real, points.imag, "+", color=ORANGE, markersize=7 if len(points) <= 64 else 3)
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
    seen, fitted = (decibels(abs2(x[:, symbol, antenna])) for x in (measured, channel))
    used = seen.isfinite()
    top = seen[used].max() if used.any() else 0.0
    axes.plot(megahertz[used], (seen - top)[used], ".", markersize=3, color=BLUE, label="measured")
    inside = (used.cumsum(0) > 0) & (used.flip(0).cumsum(0).flip(0) > 0)
    axes.plot(megahertz[inside], (fitted - top)[inside], color=ORANGE, linewidth=1.2, label="fitted")
    axes.set(title=f"Response of antenna {antenna}", xlabel="Frequency (MHz)", ylabel="Magnitude (dB)")
    axes.legend(fontsize=8)


def _scene(axes: Any, frame: Frames, estimate: Estimate, truth: Truth | None) -> None:
    assert estimate.position is not None
    array, positions = frame.bs_position[0], estimate.position[0]
    transmitter = array * torch.nan if frame.ue_position is None else frame.ue_position[0]
    scattered = positions.isfinite().all(1) & (positions != transmitter).any(1)
    axes.plot(*torch.stack([array, transmitter], 1), color="0.35", linewidth=1)
    for number, point in enumerate(positions[:MAX_LABELS]):
        if scattered[number]:
            axes.plot(*torch.stack([array, point, transmitter], 1), color="0.75", linewidth=0.6)
            speed = f": {float(estimate.velocity[0, number]):+.1f} m/s" if estimate.moving[0, number] else ""
            axes.text(*point, f"   {number}{speed}", fontsize=8, verticalalignment="bottom")
    if truth:
        axes.plot(*truth.position[0].T, label="true", **TRUTH)
    axes.plot(*positions[scattered].T, label="scatterers", **ESTIMATE)
    if scattered.any():
        _broadside(axes, frame, float((positions[scattered] - array).norm(dim=1).max()) / 5)
    _regions(axes, frame, estimate, scattered)
    axes.plot(*array[:, None], "s", color=BLUE, label="array")
    if frame.ue_position is not None:
        axes.plot(*transmitter[:, None], "^", color=BLUE, label="transmitter")
    axes.set(title="Scene", xlabel="x (m)", ylabel="y (m)", zlabel="z (m)")
    axes.set_box_aspect(None, zoom=0.92)
    axes.tick_params(labelsize=8, pad=0)
    axes.locator_params(nbins=5)
    axes.legend(fontsize=8, loc="upper left")


def _broadside(axes: Any, frame: Frames, length: float) -> None:
    """The way that a flat array faces."""
    if (array := frame.geometry.manifold()).flat:
        ahead = to_global(array.basis[None, 2:], frame.bs_orientation)[0, 0]
        ends = frame.bs_position[0, :, None] + ahead.outer(ahead.new_tensor([0, length]))
        axes.plot(*ends, color=BLUE, linewidth=1.5, label="broadside")


def _regions(axes: Any, frame: Frames, estimate: Estimate, scattered: Tensor) -> None:
    """Each 95% ellipsoid as three ellipses, or for a linear array as the one in its plane."""
    if estimate.position is None or estimate.position_covariance is None:
        return
    planes = [(0, 1)] * bool(estimate.azimuth.isfinite().any())
    planes += [(0, 2)] * bool(estimate.elevation.isfinite().any())
    planes += [(1, 2)] * (len(planes) == 2)
    own_axes = to_global(torch.eye(3, dtype=torch.float64)[None], frame.bs_orientation)[0].numpy()
    places, covariances = (
        x[0, scattered][:MAX_LABELS].numpy(force=True)
        for x in (estimate.position, estimate.position_covariance)
    )
    # A region may be larger than the whole scene, which keeps its limits.
    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim(), "zlim": axes.get_zlim()}
    label = "95% regions"
    for place, covariance in zip(places, covariances, strict=True):
        for plane in planes:
            points = outline(place, covariance, own_axes[list(plane)])
            axes.plot(*points.T, color=ORANGE, linewidth=0.6, alpha=0.7, label=label)
            label = ""
    axes.set(**limits)
