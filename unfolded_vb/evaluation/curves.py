"""One figure for each metric: every method against the varied setting, with intervals and bounds."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unfolded_vb.evaluation.detection import Curve
from unfolded_vb.evaluation.summary import Row, value_text
from unfolded_vb.plots.saving import save_picture

FORMATS = (".png", ".pdf")
_SQUARE_DEGREES, _SQUARE_NANOSECONDS = math.degrees(1) ** 2, 1e18


@dataclass(frozen=True)
class _Plot:
    label: str
    scale: float | None = 1.0  # from SI to the unit that is shown in dB; None for a logarithmic axis
    over_paths: bool = False  # missed and false paths are shown below


_PLOTS = {
    "ser": _Plot("Symbol error rate", None),
    "ber": _Plot("Bit error rate", None),
    "channel_nmse": _Plot("Channel NMSE (dB)"),
    "gain_mse": _Plot("Path gain MSE (dB)", over_paths=True),
    "azimuth_mse": _Plot("Azimuth MSE (dB re 1 deg²)", _SQUARE_DEGREES, True),
    "elevation_mse": _Plot("Elevation MSE (dB re 1 deg²)", _SQUARE_DEGREES, True),
    "delay_mse": _Plot("Delay MSE (dB re 1 ns²)", _SQUARE_NANOSECONDS, True),
    "timing_offset_mse": _Plot("Timing offset MSE (dB re 1 ns²)", _SQUARE_NANOSECONDS),
    "velocity_mse": _Plot("Velocity MSE (dB re 1 m²/s²)", over_paths=True),
    "cfo_mse": _Plot("CFO MSE (dB re 1 Hz²)"),
    "position_mse": _Plot("Position MSE (dB re 1 m²)", over_paths=True),
    "cpu_time": _Plot("Processor time a frame, one thread (s)", None),
}
# Okabe and Ito's colours, which readers with any common colour blindness can tell apart. Markers are hollow
# and differ in size, because good methods lie on top of each other.
_STYLES: dict[str, dict[str, Any]] = {
    "jed-vb": {"color": "#D55E00", "marker": "o", "markersize": 6},
    "jed-vb-paper": {"color": "#E69F00", "marker": "v", "markersize": 6},
    "pilot-vb": {"color": "#0072B2", "marker": "s", "markersize": 8},
    "sage": {"color": "#009E73", "marker": "x", "markersize": 6},
    "sbl": {"color": "#56B4E9", "marker": "+", "markersize": 8},
    "ab2fm": {"color": "#CC79A7", "marker": "D", "markersize": 5},
    "periodogram": {"color": "black", "linestyle": ":", "marker": "1"},
    "periodogram-clutter-removed": {"color": "black", "linestyle": "--", "marker": "2"},
    "known-data-bound": {"color": "black", "linestyle": "--", "zorder": 3},
    "pilot-only-bound": {"color": "black", "linestyle": ":", "zorder": 3},
    "perfect-channel": {"color": "black", "linestyle": "-.", "zorder": 3},
}
_SPARE_COLOURS = ("#882255", "#332288", "#999933", "#117733", "#777777")
_SPARE_MARKERS = ("^", "p", "*", "<", ">", "h")
_PANELS_ACROSS = 3


def draw_curves(folder: Path, rows: Sequence[Row], values: Sequence[Any]) -> None:
    """Write a figure for each metric in `rows`, and remove any older figure of a metric that is not."""
    styles = _styles(row.method for row in rows)
    for metric in _PLOTS:
        present = any(row.metric == metric for row in rows)
        save_figure(curve_figure(metric, rows, values, styles) if present else None, folder / metric)


def save_figure(figure: Figure | None, stem: Path) -> None:
    """Write the figure in every format. With no figure, remove what an earlier run wrote."""
    for suffix in FORMATS:
        if figure is None:
            stem.with_suffix(suffix).unlink(missing_ok=True)
            continue
        save_picture(figure, stem.with_suffix(suffix), dpi=120)
        figure.set_layout_engine("none")  # the next format takes the same layout


def curve_figure(
    metric: str, rows: Sequence[Row], values: Sequence[Any], styles: dict[str, dict[str, Any]]
) -> Figure:
    plot, setting = _PLOTS[metric], rows[0].setting
    numeric = all(type(value) in (int, float) and math.isfinite(value) for value in values)
    places = {value: value for value in sorted(values)} if numeric else {v: i for i, v in enumerate(values)}
    heights = [4, 1, 1] if plot.over_paths else [4]
    figure = Figure(figsize=(7.2, 0.6 + sum(heights)), layout="constrained")
    axes = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]

    for name, style in styles.items():
        x, mean, low, high = _series(rows, name, metric, places)
        if np.isnan(mean).all():
            continue
        shown = [np.where(mean > 0, np.where(y > 0, y, np.nan), np.nan) for y in (mean, low, high)]
        if plot.scale is not None:
            shown = [10 * np.log10(y * plot.scale) for y in shown]
        line = {"linewidth": 1.2, "markerfacecolor": "none", **style}
        if len(values) == 1:
            line = {"marker": "_", "markersize": 30, **line}
        own = [row for row in rows if (row.method, row.metric) == (name, metric)]
        most = max(row.abstained / (row.abstained + row.terms) for row in own)
        label = f"{name}\n(up to {100 * most:.3g}% unanswered)" if most else name
        axes[0].plot(x, shown[0], label=label, **line)
        if "marker" in style:
            axes[0].vlines(x, shown[1], shown[2], color=style["color"], linewidth=2.5, alpha=0.35)
        if plot.over_paths:
            for strip, count in zip(axes[1:], ("missed_paths", "false_paths"), strict=True):
                strip.plot(*_series(rows, name, count, places)[:2], **line)
    _label(list(axes), plot, [row for row in rows if row.metric == metric])
    axes[-1].set_xlabel("SNR (dB)" if setting == "snr_db" else setting)
    if not numeric or len(values) == 1:
        axes[-1].set_xticks(list(places.values()), [value_text(v).replace("$", r"\$") for v in places])
    return figure


def roc_figure(curves: Sequence[Curve], setting: str, kind: str) -> Figure:
    """A panel for each value. A curve's marker is all that its method lists."""
    values, styles = list(dict.fromkeys(x.value for x in curves)), _styles(x.method for x in curves)
    columns = min(len(values), _PANELS_ACROSS)
    rows = math.ceil(len(values) / columns)
    figure = Figure(figsize=(max(3.6 * columns, 6), 0.8 + 3 * rows), layout="constrained")
    noun = "moving paths" if kind == "moving" else "paths"
    # The axis is linear up to a single false alarm, so that it can show none.
    least, most = 1 / max(x.frames for x in curves), max(1, *(x.false_alarms[-1] for x in curves))
    for place, value in enumerate(values, 1):
        axes, own = figure.add_subplot(rows, columns, place), [x for x in curves if x.value == value]
        for x in own:
            line = {"linewidth": 1.2, "markerfacecolor": "none", "clip_on": False, **styles[x.method]}
            axes.plot(x.false_alarms, x.detection, markevery=[-1], **line)
        title = f"{setting} {value_text(value)}\n{own[0].targets} {noun} in {own[0].frames} frames"
        axes.set_title(title.replace("$", r"\$"), fontsize=9, loc="left", color="0.3")
        axes.set_xscale("symlog", linthresh=10 ** math.floor(math.log10(least)), linscale=0.4)
        axes.set(xlabel=f"False {noun} a frame", ylabel="Share found", xlim=(0, most), ylim=(0, 1.02))
        axes.grid(alpha=0.3)
    names = [x.method.replace("$", r"\$") for x in own]
    figure.legend(axes.lines, names, loc="outside lower center", ncols=1 + columns, frameon=False, fontsize=9)
    return figure


def _styles(methods: Iterable[str]) -> dict[str, dict[str, Any]]:
    spare = ({"color": c, "marker": m} for c, m in zip(cycle(_SPARE_COLOURS), cycle(_SPARE_MARKERS)))
    return {name: _STYLES.get(name) or next(spare) for name in dict.fromkeys(methods)}


def _series(rows: Sequence[Row], method: str, metric: str, places: dict[Any, Any]) -> np.ndarray:
    """Position, mean and interval [4, value], with NaN where the method has no result."""
    found = {r.value: (r.mean, r.low, r.high) for r in rows if (r.method, r.metric) == (method, metric)}
    return np.array([(x, *found.get(value, [math.nan] * 3)) for value, x in places.items()]).T


def _label(axes: Sequence[Axes], plot: _Plot, rows: Sequence[Row]) -> None:
    counts = sorted({row.frames for row in rows})
    title = f"{' to '.join(map(str, counts[:1] + counts[1:][-1:]))} frames a point, with 95% intervals"
    if any(row.mean == 0 for row in rows):
        title += "; points with no error are left out"
    axes[0].set_title(title, fontsize=9, loc="left", color="0.3")
    axes[0].set_ylabel(plot.label)
    if plot.scale is None and any(row.mean > 0 for row in rows):
        axes[0].set_yscale("log")
    names = [str(line.get_label()).replace("$", r"\$") for line in axes[0].lines]
    axes[0].legend(axes[0].lines, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)
    for strip, label in zip(axes[1:], ("Missed paths\na frame", "False paths\na frame"), strict=False):
        strip.set_ylabel(label, fontsize=9)
    for panel in axes:
        panel.grid(alpha=0.3)
