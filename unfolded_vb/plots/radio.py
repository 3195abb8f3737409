"""The radio's own response, in amplitude and phase."""

from typing import Any

import torch
from matplotlib.axes import Axes
from torch import Tensor

from unfolded_vb.sensing.estimate import RADIO_KEYS, Estimate

AMPLITUDE_COLOUR, PHASE_COLOUR = "#0072B2", "#D55E00"


def found_gains(estimate: Estimate) -> dict[str, Tensor]:
    """The gains of the first frame that are not all 1, by the name of their axis."""
    gains = {key.removesuffix("_gain"): getattr(estimate, key) for key in RADIO_KEYS}
    return {axis: x[0].detach() for axis, x in gains.items() if x is not None and (x[0] != 1).any()}


def draw_gain(axes: Axes, axis: str, gain: Tensor) -> None:
    """One gain against its index. Values of exactly 1, where nothing was received, are left out."""
    from_one = torch.where(gain == 1, torch.nan, gain)
    style: dict[str, Any] = {"linewidth": 1.2} if axis == "subcarrier" else {"marker": "o", "markersize": 3}
    style |= {"linestyle": "" if axis == "antenna" else "-"}
    curves = (
        (axes, 20 * from_one.abs().log10(), "Amplitude (dB)", AMPLITUDE_COLOUR),
        (axes.twinx(), from_one.angle().rad2deg(), "Phase (°)", PHASE_COLOUR),
    )
    for side, values, label, colour in curves:
        side.plot(values, color=colour, **style)
        reach = 1.15 * max(float(values.abs().nan_to_num().max()), 0.05)
        side.set_ylim(-reach, reach)
        side.set_ylabel(label, color=colour)
    axes.set(title=f"The radio's {axis} gain", xlabel=axis.capitalize())
