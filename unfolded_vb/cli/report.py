"""What `infer` prints: offsets and a path table in degrees, ns and dB, and a summary of a long file."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_vb.cli.running import counted
from unfolded_vb.evaluation.matching import match_paths
from unfolded_vb.evaluation.metrics import channel_nmse
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.sensing.estimate import Estimate
from unfolded_vb.simulation.truth import Truth

MAX_ROWS = 12
DEGREES, NANOSECONDS = 180 / math.pi, 1e9
# Key: heading, unit, factor from SI, decimals.
_COLUMNS = {
    "azimuth": ("azimuth", "deg", DEGREES, 2),
    "elevation": ("elevation", "deg", DEGREES, 2),
    "delay": ("delay", "ns", NANOSECONDS, 3),
    "doppler": ("Doppler", "Hz", 1.0, 1),
    "velocity": ("velocity", "m/s", 1.0, 2),
    "distance": ("distance", "m", 1.0, 2),
    "path_evidence": ("evidence", "nats", 1.0, 0),
}
_SUMMARY = {
    "timing_offset": ("timing offset", "ns", NANOSECONDS, 3),
    "cfo": ("CFO", "Hz", 1.0, 1),
    "num_paths": ("paths", "", 1.0, 1),
    "explained": ("energy explained", "%", 100.0, 1),
}


@dataclass
class _Spread:
    least: float = math.inf
    most: float = -math.inf
    total: float = 0.0
    count: int = 0

    def add(self, values: Tensor) -> None:
        finite = values[values.isfinite()].tolist()
        self.least, self.most = min([self.least, *finite]), max([self.most, *finite])
        self.total, self.count = self.total + sum(finite), self.count + len(finite)


class Report:
    """Takes estimates chunk by chunk. It shows the first frame that is not empty, and sums up the rest."""

    def __init__(self, name: str) -> None:
        self.done = 0
        self._name, self._shown, self._array = name, 0, ""
        self._detail: list[str] = []
        self._modulations: dict[str, None] = {}
        self._sizes: defaultdict[str, _Spread] = defaultdict(_Spread)
        self._spreads = {key: _Spread() for key in _SUMMARY}
        self._counts: Counter[str] = Counter()
        self._with_paths = False

    def add(self, frames: Frames, estimate: Estimate, truth: Truth | None) -> None:
        self._array = frames.geometry.array_name.replace("×", "x")
        self._modulations |= dict.fromkeys((frames.modulation or "no data").split(","))
        sizes = {"subcarrier": frames.y.shape[1], "symbol": frames.y.shape[2], "stream": frames.num_streams}
        for noun, size in sizes.items():
            self._sizes[noun].add(torch.tensor([size] if size else []))
        if not self._detail and not estimate.empty.all():
            index = int(estimate.empty.int().argmin())
            one = slice(index, index + 1)
            self._shown, self._detail = (
                self.done + index,
                _frame(frames[one], estimate[one], truth and truth[one]),
            )
        self._with_paths |= _lists_paths(estimate)
        for key in _SUMMARY if _lists_paths(estimate) else ("explained",):
            self._spreads[key].add(getattr(estimate, key)[~estimate.empty])
        self._counts["moving"] += int(estimate.moving.flatten(1).any(1).sum())
        self._counts["damaged"] += 0 if estimate.damaged is None else int(estimate.damaged.sum())
        if estimate.crc_ok is not None:
            self._counts.update(passed=int(estimate.crc_ok.sum()), checked=estimate.crc_ok.numel())
        self.done += len(frames)

    def text(self) -> str:
        lines = [f"{self._name}: {self._description()}"]
        if self._detail:
            lines += ["", *[f"Frame {self._shown}"] * (self.done > 1), *self._detail]
        if self.done > 1 and self._detail:
            rows = [["All frames", "", "least", "mean", "most"]]
            for key, (label, unit, factor, decimals) in _SUMMARY.items():
                if (spread := self._spreads[key]).count:
                    values = (spread.least, spread.total / spread.count, spread.most)
                    rows.append([label, unit, *(_number(x * factor, decimals) for x in values)])
            lines += ["", *_aligned(rows)]
            if self._with_paths:
                lines.append(f"A moving path in {self._counts['moving']} of {self.done} frames.")
        if self._counts["damaged"]:
            lines.append(f"Damaged frames: {self._counts['damaged']} of {self.done}.")
        if self._counts["checked"]:
            lines.append(f"CRC passed: {self._counts['passed']} of {self._counts['checked']}.")
        return "\n".join(lines)

    def warnings(self) -> list[str]:
        if self._counts["passed"] or not self._counts["checked"]:
            return []
        return [
            "no frame passed its CRC. The likely causes are too low an SNR for the modulation, a sample "
            "rate that is slightly wrong, and a waveform that is not the one sent."
        ]

    def _description(self) -> str:
        def size(noun: str) -> str:
            least, most = self._sizes[noun].least, self._sizes[noun].most
            return f"{least:.0f} to " * (least < most) + counted(int(most), noun)

        streams = f"{size('stream')} of " if self._sizes["stream"].count else ""
        return (
            f"{counted(self.done, 'frame')} of {size('subcarrier')}, {size('symbol')} and {self._array}, "
            f"{streams}{', '.join(self._modulations)}"
        )


def _lists_paths(estimate: Estimate) -> bool:
    """False if no paths were asked for. A receiver that finds none still has a slot on the path axis."""
    return estimate.gain.shape[-1] > 0


def _frame(frame: Frames, estimate: Estimate, truth: Truth | None) -> list[str]:
    """The offsets and the paths of each stream."""
    lines = []
    for stream in range(frame.num_streams or 1):
        own = frame.stream(stream), estimate.stream(stream), truth and truth.stream(stream)
        if frame.num_streams:
            lines += ["", f"Stream {stream}, from transmitter {frame.transmitter[stream]}"]
        lines += _offsets(*own)
        if _lists_paths(estimate):
            lines += ["", *_paths(*own)]
    return lines[bool(frame.num_streams) :]


def _offsets(frame: Frames, estimate: Estimate, truth: Truth | None) -> list[str]:
    sources: list[Estimate | Truth] = [estimate, truth] if truth else [estimate]
    rows = [["", "", "estimate", "std", "truth"][: 3 + len(sources)]]
    for key in ("timing_offset", "cfo") if _lists_paths(estimate) else ():
        label, unit, factor, decimals = _SUMMARY[key]
        values = [getattr(source, key) for source in sources]
        values.insert(1, getattr(estimate, f"{key}_std"))
        rows.append([label, unit, *(_number(float(x) * factor, decimals) for x in values)])
    for label, unit, cells in (
        ("SNR", "dB", [_number(_snr(frame, source), 1) for source in sources]),
        ("paths", "", [str(int(source.num_paths)) for source in sources]),
        ("energy explained", "%", [_number(100 * float(estimate.explained), 1)]),
    ):
        if label != "paths" or _lists_paths(estimate):
            rows.append([label, unit, cells[0], "", *cells[1:]])
    if truth:
        nmse = float(channel_nmse(estimate.channel, truth.channel, frame.used))
        rows.append(["channel NMSE", "dB", _number(_decibels(nmse), 1)])
    if truth and frame.constellation is not None and frame.data_mask.any():
        points = frame.constellation.points
        tolerance = (points[1:] - points[0]).abs().min() / 4
        wrong = ~((estimate.symbols - truth.symbols).abs() < tolerance) & frame.data_mask
        rows.append(["symbol errors", "", f"{int(wrong.sum())}/{int(frame.data_mask.sum())}"])
    if not _lists_paths(estimate):  # only the offsets have a standard deviation
        rows = [row[:3] + row[4:] for row in rows]
    return _aligned(rows)


def _paths(frame: Frames, estimate: Estimate, truth: Truth | None) -> list[str]:
    """A row for each path, with that of its true path below it."""
    count = int(estimate.num_paths)
    located = estimate.located
    shown: Estimate | Truth = truth if truth and not count else estimate
    keys = [key for key in _COLUMNS if (x := getattr(shown, key, None)) is not None and x.isfinite().any()]

    def row(label: str, source: Estimate | Truth, path: int) -> list[str]:
        cells = [label, _number(2 * _decibels(abs(complex(source.gain[0, path]))), 1)]
        for key in keys:
            values, (factor, decimals) = getattr(source, key, None), _COLUMNS[key][2:]
            cells.append("" if values is None else _number(float(values[0, path]) * factor, decimals))
        if located and source.position is not None:
            cells += [_number(x, 2) for x in source.position[0, path].tolist()]
        return [*cells, "moving" if source.moving[0, path] else ""]

    partners = []
    if truth and truth.gain.numel():
        partners = match_paths(estimate, truth, frame.geometry)[0].tolist()
    if (
        truth and (frame.geometry.array_shape or (0, 0))[1] == 1
    ):  # a row of antennas sees the angle from broadside
        truth = replace(truth, azimuth=(truth.azimuth.sin() * truth.elevation.nan_to_num().cos()).asin())
    rows = []
    for path in range(min(count, MAX_ROWS)):
        rows.append(row(str(path), estimate, path))
        if truth and path in partners:
            rows.append(row("  true", truth, partners.index(path)))
    if truth:
        missed = [path for path, found in enumerate(partners) if found < 0 and truth.gain[0, path].isfinite()]
        rows += [row("missed", truth, path) for path in missed[:MAX_ROWS]]
    headings = [("path", ""), ("power", "dB"), *(_COLUMNS[key][:2] for key in keys)]
    headings += [(axis, "m") for axis in "xyz" if located]
    lines = _aligned([*map(list, zip(*headings, strict=True)), *rows]) if rows else []
    if not 0 < count <= MAX_ROWS:
        lines.append(
            f"... and {count - MAX_ROWS} weaker; --out saves them all" if count else "No path found."
        )
    return lines


def _snr(frame: Frames, source: Estimate | Truth) -> float:
    power = float(source.channel[frame.used].abs().double().square().mean())
    return _decibels(power) - _decibels(float(source.noise_variance))


def _decibels(power: float) -> float:
    return 10 * math.log10(power) if power > 0 else -math.inf if power == 0 else math.nan


def _number(value: float, decimals: int) -> str:
    return "-" if math.isnan(value) else f"{value:z.{decimals}f}"


def _aligned(rows: list[list[str]]) -> list[str]:
    """Lines with the first column flush left and the others flush right."""
    widths = [max(len(row[i]) for row in rows if i < len(row)) for i in range(max(map(len, rows)))]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    ]
