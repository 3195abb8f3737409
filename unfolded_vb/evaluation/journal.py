"""The scores of a sweep, appended batch by batch so that it can be killed and resumed.

The file is JSON Lines. Its first line holds the settings that decide the frames, and every other line holds
one method's scores on one batch.
"""

import json
import math
from collections.abc import Collection, Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from unfolded_vb.errors import InputError
from unfolded_vb.io.atomic import atomic_path
from unfolded_vb.io.fingerprints import changed_settings
from unfolded_vb.simulation.scenario import Scenario

FORMAT = 1
# Scores repeat to within rounding on another processor, and a real change in a method moves them by more.
REPEATABILITY = 0.01


@dataclass(frozen=True)
class Record:
    """One method's scores on frames `first` to `first + count - 1` at one value of the varied setting."""

    method: str
    options: dict[str, Any]
    value: str  # as JSON
    first: int
    count: int
    scores: dict[str, list[list[float]]]  # by metric: each frame's total, number of terms and abstentions
    weights: str = ""  # a digest of the method's, if it has any
    listed: dict[str, list[Any]] | None = None  # see `detection.listed`; only for a curve of detection

    def agrees_with(self, other: "Record") -> bool:
        """Whether this run repeats an earlier one, but for rounding, a lone decision, and the time."""
        if self.scores.keys() != other.scores.keys() or other.weights not in ("", self.weights):
            return False
        return all(
            math.isclose(a, b, rel_tol=REPEATABILITY, abs_tol=metric.startswith(("ser", "ber")))
            for metric in other.scores.keys() - {"cpu_time"}
            for a, b in zip(self.scores[metric][0], other.scores[metric][0], strict=True)
        )


class Journal:
    """The records at `path`.

    Raises:
        InputError: the file is not a journal, or its frames were made with other `settings`.
    """

    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        self.path = path
        self._header = {"format": FORMAT, "settings": json.loads(json.dumps(settings))}
        self._records: dict[tuple[str, str, int], Record] = {}
        if path.exists():
            self._read()

    def get(self, method: str, value: str, first: int) -> Record | None:
        return self._records.get((method, value, first))

    def curves(self) -> dict[str, dict[str, list[Record]]]:
        """By method and value, in their order of arrival: the records from frame 0 up to any gap."""
        curves: dict[str, dict[str, list[Record]]] = {}
        for method, value in dict.fromkeys(key[:2] for key in self._records):
            records, first = [], 0
            while record := self.get(method, value, first):
                records.append(record)
                first += record.count
            curves.setdefault(method, {})[value] = records
        return curves

    def samples(self, method: str) -> list[Record]:
        """The record of `method` that was added first at each value."""
        return list({r.value: r for r in reversed(self._records.values()) if r.method == method}.values())

    def add(self, records: Iterable[Record]) -> None:
        if not self._records:
            self._rewrite()
        lines = []
        for record in records:
            self._records[record.method, record.value, record.first] = record
            # The newline comes first, so a line that a kill cut short cannot spoil the next one.
            lines.append("\n" + json.dumps(asdict(record)))
        try:
            with self.path.open("a", encoding="ascii") as file:
                file.write("".join(lines))
        except OSError as error:
            raise InputError(f"{self.path}: cannot be written: {error.strerror}") from error

    def drop(self, methods: Collection[str]) -> None:
        kept = {key: record for key, record in self._records.items() if record.method not in methods}
        if len(kept) < len(self._records):
            self._records = kept
            self._rewrite()

    def _rewrite(self) -> None:
        lines = [self._header, *map(asdict, self._records.values())]
        with atomic_path(self.path) as temporary:
            temporary.write_text("\n".join(map(json.dumps, lines)), encoding="ascii")

    def _read(self) -> None:
        try:
            first, *lines = self.path.read_bytes().splitlines()
            header = json.loads(first)
            version, theirs = header["format"], dict(header["settings"])
        except (OSError, ValueError, LookupError, TypeError) as error:
            raise InputError(f"{self.path}: expected the scores of a sweep; choose another folder") from error
        if version != FORMAT:
            raise InputError(f"{self.path}: expected format {FORMAT}, got {version}; choose another folder")
        ours: Any = self._header["settings"]
        if "vary" in theirs:  # a scenario setting that an earlier release lacked was at its default
            defaults = json.loads(json.dumps(asdict(Scenario())))
            theirs = {name: value for name, value in defaults.items() if name != theirs["vary"]} | theirs
        if changes := changed_settings(theirs, ours):
            raise InputError(
                f"{self.path}: holds results for other settings ({changes}); choose another folder with --out"
            )
        for line in lines:
            try:
                record = Record(**json.loads(line))
            except (ValueError, TypeError):
                continue  # cut short by a kill; its batch is run again
            self._records[record.method, record.value, record.first] = record
