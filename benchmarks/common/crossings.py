"""The Eb/N0 at which a receiver reaches 10% block errors, from the step at which each block decodes."""

import math

import numpy as np

from benchmarks.common.tables import header, row

TARGET = 0.1
PERFECT = "perfect CSI, exact detection"


def error_rates(steps: np.ndarray, grid: np.ndarray) -> np.ndarray:
    return (steps.reshape(-1, 1) > np.arange(len(grid))).mean(0)


def crossing(steps: np.ndarray, grid: np.ndarray) -> float:
    """The Eb/N0 at the TARGET, interpolated; NaN outside the `grid`."""
    rates = error_rates(steps, grid)
    index = int((rates > TARGET).sum())
    if not 0 < index < len(grid):
        return math.nan
    return float(np.interp(TARGET, rates[[index, index - 1]], grid[[index, index - 1]]))


def print_table(steps: dict[str, np.ndarray], grid: np.ndarray) -> None:
    """With standard errors from resampling the slots.

    The crossing rests on a few blocks. The last column is surer: the mean of what each block needs more than
    with perfect CSI, over those that it loses at the start of the `grid` and all decode by its end.
    """
    slots, latest = len(steps[PERFECT]), np.max(list(steps.values()), 0)
    draws = np.random.default_rng(0).integers(slots, size=(1000, slots))
    resampled = {name: np.array([crossing(x[draw], grid) for draw in draws]) for name, x in steps.items()}
    hard = (steps[PERFECT] > 0) & (latest < len(grid))
    header(f"{slots} slots", "Eb/N0 at 10%", "behind perfect CSI", f"mean of {hard.sum()} hard blocks")
    for name, x in steps.items():
        gap, shifts = resampled[name] - resampled[PERFECT], (grid[1] - grid[0]) * (x - steps[PERFECT])[hard]
        row(
            name,
            f"{crossing(x, grid):.2f} ± {np.nanstd(resampled[name]):.2f}",
            f"{crossing(x, grid) - crossing(steps[PERFECT], grid):.2f} ± {np.nanstd(gap):.2f}",
            f"{shifts.mean():.2f} ± {shifts.std() / len(shifts) ** 0.5:.2f}",
        )
