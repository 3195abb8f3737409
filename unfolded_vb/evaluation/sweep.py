"""Run methods and bounds on the same frames, and write the table and the figures."""

import json
import shlex
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import product
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import yaml
from tqdm import tqdm

from unfolded_vb import __version__
from unfolded_vb.baselines.registry import METHODS
from unfolded_vb.errors import InputError
from unfolded_vb.evaluation.cluster import Runner, job_runner
from unfolded_vb.evaluation.curves import draw_curves, roc_figure, save_figure
from unfolded_vb.evaluation.detection import DETECTORS, KINDS, Curve
from unfolded_vb.evaluation.journal import Journal
from unfolded_vb.evaluation.methods import Method, named_methods, without_folders
from unfolded_vb.evaluation.metrics import checked_fields, one_stream
from unfolded_vb.evaluation.scene import draw_scene
from unfolded_vb.evaluation.scoring import REFERENCES, Job, run_job, run_method
from unfolded_vb.evaluation.sources import Recorded, Simulated
from unfolded_vb.evaluation.summary import Row, curve_rows, value_text, write_csv, write_rows
from unfolded_vb.io.atomic import atomic_path, check_outputs
from unfolded_vb.simulation.scenario import Scenario

DEFAULT_SNRS = (-20, -10, 0, 10, 20, 30)
DEFAULT_FRAMES = 10
JOURNAL, TABLE, SETTINGS = "scores.jsonl", "results.csv", "settings-used.yaml"
ROC = "roc.csv"

_Methods = Mapping[str, Method | None]


def evaluate(
    out: str | PathLike[str] = "out/evaluation",
    *,
    methods: Any = METHODS,
    scenario: Scenario | Mapping[str, Any] | None = None,
    vary: str | None = None,
    values: Any = None,
    seed: int | None = None,
    file: str | PathLike[str] | None = None,
    frames: int | None = None,
    batch_size: int = 5,
    redo: Collection[str] = (),
    scheduler: str | None = None,
    figures: bool = True,
    progress: bool = True,
    file_options: Mapping[str, Any] | None = None,
    earlier: bool = False,
    roc: str | None = None,
) -> list[Row]:
    """Score `methods` and the bounds on the same frames, and write the results to the folder `out`.

    What the folder already holds is reused, so a sweep resumes, and takes more methods, values or frames.
    The table and the figures show all that it holds.

    Args:
        methods: a list of names and callables, or a mapping from a name of your choice to a method's name, a
            callable, or the options of `make_estimator`, `max_paths` and `false_alarm`. A callable takes
            Frames and returns an Estimate, or a dict with some of its fields.
        scenario: the simulation; by default the paper's.
        vary: the scenario setting that takes each of `values`; by default `snr_db`.
        file: a frame file with its truth, in place of the simulation.
        frames: a value; by default 10, or all those of the file.
        batch_size: frames that a method gets in one call.
        redo: methods whose stored scores are discarded.
        scheduler: `local`, or the address of a Dask scheduler.
        file_options: the options of `load_frames` that `file` needs.
        earlier: also return the rows of the other methods and values in the folder.
        roc: "moving" or "all". Also write detection against false alarms among those paths, as a threshold on
            `path_evidence` falls, beside a periodogram with CA-CFAR with and without clutter removal.

    Raises:
        InputError: a setting is wrong, or the folder holds results of other settings or of a changed method.
    """
    for name, number, least in (("frames", frames, 1), ("batch_size", batch_size, 1), ("seed", seed, 0)):
        whole = isinstance(number, Integral) and not isinstance(number, bool)
        if number is not None and not (whole and number >= least):
            raise InputError(f"{name}: expected a whole number from {least} up, got {number!r}")
    if roc not in (None, *KINDS):
        raise InputError(f"roc: expected one of {', '.join(KINDS)}, got {roc!r}")
    size, folder, estimators = int(batch_size), Path(out).expanduser(), _checked_methods(methods)
    source = _source(scenario, vary, values, seed, file, file_options, size)
    available = source.frames if isinstance(source, Recorded) else None
    count = int(frames or available or DEFAULT_FRAMES)
    if available and count > available:
        raise InputError(f"frames: expected at most the {available} of {file}, got {count}")
    scored: _Methods = {**estimators, **dict.fromkeys(REFERENCES), **dict.fromkeys(DETECTORS if roc else ())}
    if roc and (taken := estimators.keys() & DETECTORS.keys()):
        raise InputError(f"methods: {min(taken)} is included with roc; give your method another name")
    inputs = source.files if isinstance(source, Recorded) else []
    journal = Journal(folder / JOURNAL, {**source.identity(), "batch_size": size})
    redone, known = [redo] if isinstance(redo, str) else list(redo), {**scored, **journal.curves()}
    if unknown := [name for name in redone if name not in known]:
        raise InputError(f"redo: expected names among {', '.join(known)}, got {unknown[0]}")

    check_outputs([folder / name for name in (JOURNAL, TABLE, SETTINGS, ROC)], inputs)
    with job_runner(scheduler) as run:
        _check_unchanged({k: m for k, m in scored.items() if k not in redone}, source, journal, run)
        journal.drop(redone)
        _fill(journal, scored, source, count, size, run, progress, bool(roc))

    rows, values = _table(journal, scored, source, count)
    write_rows(folder / TABLE, rows)
    used = {"methods": {name: m.options for name, m in estimators.items()}, "frames": count}
    _write_settings(
        folder / SETTINGS, used | {"batch_size": size} | source.settings() | ({"roc": roc} if roc else {})
    )
    if roc:
        _write_roc(
            folder / ROC, _detection(journal, scored, source, count, roc), source.setting, roc, figures
        )
    if figures:
        draw_curves(folder, rows, values)
        name, (example, truth) = next(iter(estimators)), source.example()
        fields = checked_fields(run_method(estimators[name], example)[0], truth, example)
        draw_scene(folder, name, *one_stream(fields, truth, example, 0))
    return [row for row in rows if earlier or (row.method in scored and row.value in source.values)]


def _table(
    journal: Journal, asked: _Methods, source: Simulated | Recorded, frames: int
) -> tuple[list[Row], list[Any]]:
    """The rows of all stored scores, and their values. Those that were `asked` for are over `frames`."""
    curves = journal.curves()
    stored = (source.value(value) for curve in curves.values() for value in curve)
    values = list(dict.fromkeys([*source.values, *stored]))
    if len(values) > len(source.values) and all(isinstance(value, int | float) for value in values):
        values.sort()
    rows = []
    for name in sorted({**asked, **curves}, key=lambda name: name in REFERENCES):
        points = []
        for value in values:
            if records := curves[name].get(json.dumps(value)):
                now = name in asked and value in source.values
                points.append((value, records, frames if now else sum(r.count for r in records)))
        rows += curve_rows(name, source.setting, points)
    return rows, values


def _detection(
    journal: Journal, methods: _Methods, source: Simulated | Recorded, frames: int, kind: str
) -> list[Curve]:
    """Of those of the `methods` that list paths."""
    stored, curves = journal.curves(), []
    for name, value in product(methods, source.values):
        records = stored[name][json.dumps(value)]
        if listed := [frame for record in records for frame in (record.listed or {}).get(kind, ())]:
            curves.append(Curve.of(name, value, listed[:frames]))
    return curves


def _write_roc(path: Path, curves: Sequence[Curve], setting: str, kind: str, figure: bool) -> None:
    header = "method", "setting", "value", "threshold", "false_alarms", "detection", "frames", "targets"
    lines = (
        (x.method, setting, value_text(x.value), *map(float, point), x.frames, x.targets)
        for x in curves
        for point in zip(x.threshold, x.false_alarms, x.detection, strict=True)
    )
    write_csv(path, header, lines)
    if figure:
        save_figure(roc_figure(curves, setting, kind), path.with_suffix(""))


def _checked_methods(methods: Any) -> dict[str, Method]:
    estimators = named_methods(methods)
    for name, method in estimators.items():
        if name in REFERENCES:
            raise InputError(f"methods: {name} is always included; give your method another name")
        method.build()  # a wrong name or checkpoint is reported before any work
    return estimators


def _source(
    scenario: Any, vary: Any, values: Any, seed: Any, file: Any, options: Any, size: int
) -> Simulated | Recorded:
    if file is not None:
        if not isinstance(file, str | PathLike):
            raise InputError(f"file: expected the path of a frame file, got {file!r}")
        for name, given in (("scenario", scenario), ("vary", vary), ("values", values), ("seed", seed)):
            if given is not None:
                raise InputError(f"{name}: sets up a simulation, so it cannot be used with a frame file")
        return Recorded(Path(file).expanduser(), size, options or {})
    if options:
        raise InputError(
            "file_options: describe a frame file, but none is given; for a simulation, use --set"
        )
    vary = "snr_db" if vary is None else str(vary)
    if values is None and vary != "snr_db":
        raise InputError(f"values: missing; expected the values that {vary} is to take")
    return Simulated(
        {} if scenario is None else scenario, vary, DEFAULT_SNRS if values is None else values, int(seed or 0)
    )


def _check_unchanged(methods: _Methods, source: Simulated | Recorded, journal: Journal, run: Runner) -> None:
    """Run a stored batch of each method again at each value: new code may show at one SNR alone."""
    stored = {(name, r.value, r.first, r.count): r for name in methods for r in journal.samples(name)}
    batches: dict[tuple[str, int, int], dict[str, Method | None]] = {}
    for name, value, first, count in stored:
        batches.setdefault((value, first, count), {})[name] = methods[name]
    differ = set()
    for records in run(run_job, (Job(source.batch(*place), due) for place, due in batches.items())):
        for new in records:
            old = stored[new.method, new.value, new.first, new.count]
            if without_folders(new.options) != without_folders(old.options) or not new.agrees_with(old):
                differ.add(new.method)
    changed = [name for name in methods if name in differ]
    if changed:
        raise InputError(
            f"{journal.path}: holds results that {', '.join(changed)} no longer gives, so its options, "
            f"weights or code have changed. Discard them with --redo {shlex.join(changed)}, or choose "
            "another folder with --out"
        )


def _fill(
    journal: Journal,
    methods: _Methods,
    source: Simulated | Recorded,
    frames: int,
    size: int,
    run: Runner,
    progress: bool,
    roc: bool,
) -> None:
    """Score whatever the journal lacks."""
    with tqdm(total=frames * len(source.values), unit="frame", disable=not progress, smoothing=0.05) as bar:

        def jobs() -> Iterator[Job]:
            for batch in source.batches(frames, size):
                stored = {name: journal.get(name, batch.value, batch.first) for name in methods}
                missing = {
                    name: methods[name]
                    for name, old in stored.items()
                    if not old or old.count < batch.count or (roc and old.listed is None)
                }
                if missing:
                    yield Job(batch, missing, roc)
                else:
                    bar.update(batch.count)

        for records in run(run_job, jobs()):
            journal.add(records)
            bar.update(records[0].count)


def _write_settings(path: Path, settings: dict[str, Any]) -> None:
    text = yaml.safe_dump(settings, sort_keys=False, default_flow_style=None, allow_unicode=True)
    with atomic_path(path) as temporary:
        temporary.write_text(
            f"# unfolded-vb {__version__}; evaluate --config reads this file.\n{text}", "utf-8"
        )
