"""A picture of tracks: trajectories, and delay and Doppler against time, over each frame's own paths."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.plots.doppler import DopplerHistory
from unfolded_vb.plots.ellipses import outline
from unfolded_vb.plots.style import MAX_LABELS
from unfolded_vb.plots.thinning import Thinned
from unfolded_vb.sensing.estimate import Estimate
from unfolded_vb.tracking.tracks import Tracks

COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
Z95 = 1.96
# So many of a trajectory's positions are drawn with their 95% regions.
REGIONS = 6
_AGAINST_TIME = {
    "delay": (1e9, "Excess delay (ns)"),
    "doppler": (1.0, "Doppler shift (Hz)"),
    "azimuth": (180 / np.pi, "Azimuth (°)"),
}


class History:
    """Collects what the picture shows, in bounded memory."""

    def __init__(self) -> None:
        self._tracks: Thinned[Tracks] = Thinned()
        self._paths: Thinned[dict[str, np.ndarray]] = Thinned()
        self._doppler = DopplerHistory()

    def add(self, tracks: Tracks) -> None:
        for frame in range(len(tracks)):
            self._tracks.add(tracks.at(frame))

    def see(self, frames: Frames, estimate: Estimate) -> None:
        """The frames' own paths, and the two ends of the link, for the background."""
        assert frames.frame_times is not None
        self._doppler.add(frames, estimate)
        ends = {"array": frames.bs_position, "transmitter": frames.ue_position}
        for frame, time in enumerate(frames.frame_times.tolist()):
            paths = {key: getattr(estimate, key)[frame].flatten().numpy().copy() for key in _AGAINST_TIME}
            places = {key: x[frame].reshape(-1, 3).numpy().copy() for key, x in ends.items() if x is not None}
            self._paths.add(paths | places | {"time": np.full(len(paths["delay"]), time)})

    def draw(self, title: str = "") -> Figure:
        lines: dict[int, list[Tracks]] = defaultdict(list)
        for row in self._tracks.items:
            for number in row.track.tolist():
                lines[number].append(row)
        targets = {number: _column(rows, number, self._tracks) for number, rows in sorted(lines.items())}
        seen = self._paths.items
        paths = {key: np.concatenate([x[key] for x in seen]) for key in (seen[0] if seen else ())}
        located = any(np.isfinite(x["position"]).any() for x in targets.values())
        angled = any(np.isfinite(x.get("azimuth", np.nan)).any() for x in (paths, *targets.values()))
        keys = ["delay", "doppler", *["azimuth"] * (angled and not located)]

        figure = Figure(figsize=(12 if located else 9, 2.8 * len(keys)), layout="constrained")
        figure.suptitle(title + ": no moving target" * (not targets), fontsize=10, parse_math=False)
        grid = figure.add_gridspec(len(keys), 1 + located)
        panels = [figure.add_subplot(grid[row, -1]) for row in range(len(keys))]
        for key, axes in zip(keys, panels, strict=True):
            if key == "doppler" and self._doppler:
                self._doppler.draw(axes)
            _against_time(axes, key, targets, {} if key == "doppler" else paths)
            axes.sharex(panels[0])
        panels[-1].set_xlabel("Time (s)")
        if located:
            _trajectories(figure.add_subplot(grid[:, 0]), targets, paths)
        if handles := panels[0].get_legend_handles_labels()[0]:
            figure.legend(handles=handles, loc="outside lower center", ncols=5, frameon=False, fontsize=8)
        return figure


def draw_tracks(tracks: Tracks, title: str = "") -> Figure:
    history = History()
    history.add(tracks)
    return history.draw(title)


def _column(rows: list[Tracks], number: int, every: Thinned[Tracks]) -> dict[str, np.ndarray]:
    """One target from its first frame to its last, with NaN where it is absent."""
    span = every.items[every.items.index(rows[0]) : every.items.index(rows[-1]) + 1]
    tracks = Tracks.concatenate(span)
    values = {key: x[:, tracks.track == number][:, 0] for key, x in tracks.as_dict().items() if x.ndim > 1}
    return {key: x.numpy() for key, x in (values | {"time": tracks.frame_times}).items()}


def _style(number: int) -> dict[str, Any]:
    return {
        "color": COLOURS[number % len(COLOURS)],
        "label": f"track {number}" if number < MAX_LABELS else None,
    }


def _against_time(
    axes: Axes, key: str, targets: dict[int, dict[str, np.ndarray]], paths: dict[str, np.ndarray]
) -> None:
    scale, label = _AGAINST_TIME[key]
    if paths:
        dots = paths["time"], scale * paths[key]
        axes.plot(*dots, ".", color="0.7", markersize=3, label="each frame's paths", rasterized=True)
    for number, target in targets.items():
        value, margin, style = scale * target[key], Z95 * scale * target[f"{key}_std"], _style(number)
        axes.plot(target["time"], value, linewidth=1.6, **style)
        axes.fill_between(
            target["time"], value - margin, value + margin, color=style["color"], alpha=0.2, lw=0
        )
    axes.set_ylabel(label)
    axes.grid(alpha=0.3)


def _regions(axes: Axes, target: dict[str, np.ndarray], colour: str) -> None:
    """The 95% ellipsoids of a few frames, from above."""
    if "position_covariance" not in target:
        return
    frames = np.flatnonzero(np.isfinite(target["position"]).all(1))
    for frame in np.unique(frames[np.linspace(-1, -len(frames), REGIONS).astype(int)]):
        points = outline(target["position"][frame], target["position_covariance"][frame], np.eye(2, 3))
        axes.fill(*points[:, :2].T, color=colour, alpha=0.2, linewidth=0)


def _trajectories(
    axes: Axes, targets: dict[int, dict[str, np.ndarray]], paths: dict[str, np.ndarray]
) -> None:
    for number, target in targets.items():
        way = target["position"][np.isfinite(target["position"]).all(1)]
        axes.plot(*target["position"][:, :2].T, linewidth=1.6, **_style(number))
        axes.plot(*way[-1:, :2].T, "o", markersize=4, color=_style(number)["color"])
        if len(way) and number < MAX_LABELS:
            _regions(axes, target, _style(number)["color"])
            text = f"{number}: z = {way[-1, 2]:.1f} m"
            axes.annotate(text, tuple(way[-1, :2]), (6, 4), textcoords="offset points", fontsize=8)
    for name, marker, shift in (
        ("array", "s", 4),
        ("transmitter", "^", -10),
    ):  # a radar has both in one place
        if name in paths:
            axes.plot(*paths[name][:, :2].T, ".", color="0.35", markersize=2)
            axes.plot(*paths[name][-1, :2], marker, color="0.35")
            axes.annotate(
                name, tuple(paths[name][-1, :2]), (6, shift), textcoords="offset points", fontsize=8
            )
    axes.set(
        title="Trajectories from above, with 95% regions\nA dot marks the end", xlabel="x (m)", ylabel="y (m)"
    )
    axes.margins(0.15)
    axes.set_aspect("equal", "datalim")
    axes.grid(alpha=0.3)
