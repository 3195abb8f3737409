"""Means with confidence intervals, and the table that holds them."""

import csv
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import bootstrap

from unfolded_vb.evaluation.journal import Record
from unfolded_vb.evaluation.metrics import PER_STREAM, UNITS
from unfolded_vb.io.atomic import atomic_path

CONFIDENCE = 0.95
RESAMPLES = 2000
# The most resampled frames in memory at once.
MAX_DRAWS = 2**21
# A spreadsheet takes a cell that starts so for a formula, unless it is a number.
_FORMULA = re.compile(r"(?![-+]?[0-9.]+(e[-+]?[0-9]+)?\Z)(\s*[-=+@]|[\t\r])")
_EVENTS = ("ser", "ber", "missed_paths", "false_paths", "unlocated_paths")


@dataclass(frozen=True)
class Row:
    """One metric of one method at one value of the varied setting, in linear SI units."""

    method: str
    setting: str
    value: Any
    metric: str
    unit: str
    mean: float  # over all terms: symbols, matched paths or frames
    low: float  # of the mean's 95% interval
    high: float
    median: float  # of the frames' own means
    frames: int
    terms: int
    abstained: int = 0  # further terms that the method left unanswered, and that are not in the mean


def curve_rows(method: str, setting: str, points: Sequence[tuple[Any, Sequence[Record], int]]) -> list[Row]:
    """The rows of a method at each of the `points`: a value, its records, and how many frames of them count.

    A metric that the method answers at no value is not its own, and gets no rows.
    """
    rows = [row for point in points for row in summarise(method, setting, *point)]
    answered = {row.metric for row in rows if row.terms}
    return [row for row in rows if row.metric in answered]


def summarise(method: str, setting: str, value: Any, records: Sequence[Record], frames: int) -> list[Row]:
    """A row for each metric that has terms or abstentions in the first `frames` frames of `records`."""
    rows = []
    for metric in sorted({name for record in records for name in record.scores}, key=_order):
        kind = metric.partition(PER_STREAM)[0]
        total, count, abstained = np.concatenate([_columns(r, metric) for r in records], axis=1)[:, :frames]
        mean = low = high = median = math.nan
        if count.any():
            mean, median = total.sum() / count.sum(), np.median(total[count > 0] / count[count > 0])
            low, high = confidence_interval(total, count)
            if mean == 0 and kind in _EVENTS:
                # No resample can show an event that never happened; this is Poisson's bound for none.
                low, high = 0.0, -math.log(1 - CONFIDENCE) / count.sum()
        elif not abstained.any():
            continue
        estimates = float(mean), float(low), float(high), float(median)
        counts = frames, int(count.sum()), int(abstained.sum())
        rows.append(Row(method, setting, value, metric, UNITS[kind], *estimates, *counts))
    return rows


def _order(metric: str) -> tuple[str, int]:
    kind, _, stream = metric.partition(PER_STREAM)
    return stream, list(UNITS).index(kind)


def _columns(record: Record, metric: str) -> list[list[float]]:
    """Totals, terms and abstentions [frame]. A field that one batch lacks is an abstention in each frame."""
    none = [0.0] * record.count
    return (
        [*record.scores[metric], none][:3] if metric in record.scores else [none, none, [1.0] * record.count]
    )


def confidence_interval(total: np.ndarray, count: np.ndarray) -> tuple[float, float]:
    """The percentile bootstrap interval of Σ total / Σ count; NaN from a single frame.

    Whole frames are resampled, because the errors within a frame share one channel estimate.
    """
    return paired_interval(lambda a, b, axis: a.sum(axis) / b.sum(axis), total[count > 0], count[count > 0])


def paired_interval(statistic: Callable[..., np.ndarray], *samples: np.ndarray) -> tuple[float, float]:
    """The interval of `statistic(*samples, axis)`, with one draw of frames for all `samples` [frame]."""
    if len(samples[0]) < 2 or not all(np.isfinite(x).all() for x in samples):
        return math.nan, math.nan
    low, high = bootstrap(
        samples,
        statistic,
        n_resamples=RESAMPLES,
        batch=max(MAX_DRAWS // len(samples[0]), 1),
        paired=True,
        confidence_level=CONFIDENCE,
        method="percentile",
        random_state=np.random.default_rng(0),
    ).confidence_interval
    return float(low), float(high)


def value_text(value: Any) -> str:
    """A setting's value as tables and axes show it.

    >>> value_text(-17.5), value_text(10.0), value_text((8, 4)), value_text("qpsk")
    ('-17.5', '10', '8 4', 'qpsk')
    """
    if isinstance(value, list | tuple):
        return " ".join(map(value_text, value))
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def write_csv(path: Path, header: Sequence[str], lines: Iterable[Sequence[Any]]) -> None:
    """Write numbers to six digits, NaN as an empty cell, and text that is like a formula after a `'`."""
    with atomic_path(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(map(_cell, line) for line in (header, *lines))


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.6g}"
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def write_rows(path: Path, rows: Iterable[Row]) -> None:
    lines = ((row.method, row.setting, value_text(row.value), *astuple(row)[3:]) for row in rows)
    write_csv(path, [field.name for field in fields(Row)], lines)
