"""The figure of one frame's scatterers and their velocities, with and without TO/CFO compensation."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from unfolded_vb.evaluation.curves import save_figure
from unfolded_vb.evaluation.metrics import aligned_paths, checked_fields
from unfolded_vb.evaluation.summary import write_csv
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.simulation.truth import Truth

_STYLES: dict[str, dict[str, Any]] = {
    "true": {"color": "black", "marker": "o", "markersize": 10, "markerfacecolor": "none"},
    "compensated": {"color": "#D55E00", "marker": "x", "markersize": 6, "markeredgewidth": 1.8},
    "uncompensated": {"color": "#0072B2", "marker": "^", "markersize": 6},
}


def draw_scene(folder: Path, method: str, estimate: Any, truth: Truth, frame: Frames) -> None:
    """Write `scene` as a figure and a table, if the estimate of this one frame locates any scatterer."""
    fields = checked_fields(estimate, truth, frame)
    paths = aligned_paths(fields, truth, frame) if "gain" in fields else {}
    scattered = (truth.delay[0] != 0) & truth.position[0].isfinite().all(-1)
    if frame.ue_position is None or not paths or not paths["position"][0, scattered].isfinite().any():
        save_figure(None, folder / "scene")
        (folder / "scene.csv").unlink(missing_ok=True)
        return
    sources = {
        "true": (truth.position, truth.velocity),
        "compensated": (paths["position"], paths["velocity"]),
        "uncompensated": (paths["uncompensated_position"], paths["uncompensated_velocity"]),
    }
    states = {  # [scatterer, 4]: x, y, z and velocity
        kind: np.column_stack([x[0, scattered].numpy() for x in pair]) for kind, pair in sources.items()
    }
    lines = [(kind, i + 1, *row) for kind, table in states.items() for i, row in enumerate(table.tolist())]
    write_csv(folder / "scene.csv", ("kind", "scatterer", "x", "y", "z", "velocity"), lines)

    figure = Figure(figsize=(10, 4.8), layout="constrained")
    grid = figure.add_gridspec(1, 2, width_ratios=(3, 2))
    ends = {"base station": frame.bs_position[0].numpy(), "transmitter": frame.ue_position[0].numpy()}
    _positions(figure.add_subplot(grid[0], projection="3d"), states, ends)
    _velocities(figure.add_subplot(grid[1]), states)
    snr = 10 * (truth.channel.abs().double().square().mean() / truth.noise_variance).log10()
    offsets = f"timing offset {float(truth.timing_offset) * 1e9:.0f} ns, CFO {float(truth.cfo):.0f} Hz"
    figure.suptitle(f"{method} on one frame at {float(snr):.0f} dB: {offsets}", fontsize=10, parse_math=False)
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    save_figure(figure, folder / "scene")


def _positions(axes: Any, states: dict[str, np.ndarray], ends: dict[str, np.ndarray]) -> None:
    for number, (true, wrong) in enumerate(zip(states["true"], states["uncompensated"], strict=True), 1):
        axes.plot(*np.column_stack([true[:3], wrong[:3]]), color="0.6", linewidth=0.8, linestyle=":")
        axes.text(
            *true[:3], f"{number}   ", fontsize=9, horizontalalignment="right", verticalalignment="center"
        )
    for kind, style in _STYLES.items():
        axes.plot(*states[kind][:, :3].T, linestyle="none", label=kind, **style)
    for (name, position), marker in zip(ends.items(), "s*", strict=True):
        axes.plot(*position[:, None], linestyle="none", marker=marker, markersize=9, color="0.35", label=name)
    axes.set(xlabel="x (m)", ylabel="y (m)", zlabel="z (m)")


def _velocities(axes: Any, states: dict[str, np.ndarray]) -> None:
    numbers = np.arange(1, len(states["true"]) + 1)
    axes.vlines(numbers, states["true"][:, 3], states["uncompensated"][:, 3], "0.6", ":", linewidth=0.8)
    for kind, style in _STYLES.items():
        axes.plot(numbers, states[kind][:, 3], linestyle="none", **style)
    axes.set(xlabel="Scatterer", ylabel="Velocity (m/s)", xticks=numbers)
    axes.grid(alpha=0.3)
