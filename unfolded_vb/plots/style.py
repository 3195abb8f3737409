"""Colours and markers that the pictures of frames share."""

from typing import Any

from matplotlib.patheffects import withStroke

MAX_LABELS = 8
BLUE, ORANGE = "#0072B2", "#D55E00"
HALO = withStroke(linewidth=2, foreground="white")
ESTIMATE: dict[str, Any] = {
    "marker": "+",
    "markersize": 7,
    "markeredgewidth": 1.6,
    "color": ORANGE,
    "ls": "",
}
TRUTH: dict[str, Any] = {"marker": "o", "markersize": 10, "fillstyle": "none", "color": "black", "ls": ""}
