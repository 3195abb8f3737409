import csv
import os
import subprocess
import sys
import textwrap

import pytest
import torch

from unfolded_vb import InputError, Scenario, simulate
from unfolded_vb.baselines.sage import sage
from unfolded_vb.evaluation.metrics import channel_nmse
from unfolded_vb.evaluation.sweep import evaluate
from unfolded_vb.io.frame_file import save_frames

SCENARIO = {
    "num_subcarriers": 64,
    "subcarrier_spacing": 1e6,
    "pilot_spacing": 1,
    "pilot_symbols": [0, 2],
    "num_symbols": 3,
    "array_shape": [2, 2],
    "num_paths": 2,
}
QUIET = {"batch_size": 2, "figures": False, "progress": False}
SWEEP = {"methods": ["sage"], "scenario": SCENARIO, "values": [0, 20], "frames": 4, **QUIET}


def untimed(rows):
    return [row for row in rows if row.metric != "cpu_time"]


def counting(calls, factor=1.0):
    def estimator(frames):
        calls.append(len(frames))
        return {"channel": factor * sage(frames).channel}

    return estimator


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return untimed(evaluate(tmp_path_factory.mktemp("reference"), **SWEEP))


def test_a_row_is_the_mean_over_the_simulators_frames(reference):
    frames, truth = simulate(Scenario(**SCENARIO, snr_db=20), 4)
    (row,) = [r for r in reference if (r.method, r.value, r.metric) == ("sage", 20, "channel_nmse")]
    assert row.mean == pytest.approx(channel_nmse(sage(frames).channel, truth.channel).mean().item())
    assert row.low < row.mean < row.high


def test_a_finished_sweep_takes_more_frames_values_and_methods(tmp_path, reference):
    calls = []
    methods = {"mine": counting(calls)}
    evaluate(tmp_path, **SWEEP | {"methods": methods, "values": [20], "frames": 3})
    calls.clear()
    rows = evaluate(tmp_path, **SWEEP | {"methods": methods | {"sage": None}})
    assert calls == [1, 2, 2, 2]  # the check, two batches at 0 dB, and the short one at 20 dB in full
    assert [row for row in untimed(rows) if row.method != "mine"] == reference


def test_a_killed_sweep_resumes_past_a_torn_line(tmp_path, reference):
    script = f"""
        import os, signal
        from unfolded_vb.evaluation import scoring, sweep
        jobs = []
        def run_job(job):
            jobs.append(job)
            if len(jobs) == 3:
                os.kill(os.getpid(), signal.SIGKILL)
            return scoring.run_job(job)
        sweep.run_job = run_job
        sweep.evaluate({str(tmp_path)!r}, **{SWEEP!r})
    """
    assert subprocess.run([sys.executable, "-c", textwrap.dedent(script)]).returncode == -9
    journal = tmp_path / "scores.jsonl"
    os.truncate(journal, journal.stat().st_size - 20)
    survived = journal.read_text()
    assert untimed(evaluate(tmp_path, **SWEEP)) == reference
    assert journal.read_text().startswith(survived)
    assert len(journal.read_text().splitlines()) == 1 + 4 * 4 + 1  # header, batches by scorers, the torn line


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"scenario": SCENARIO | {"modulation": "16qam"}}, "modulation was qpsk and is now 16qam"),
        ({"vary": "num_moving", "values": [0]}, "vary was snr_db"),
        ({"methods": {"sage": "sbl"}}, "sage no longer gives"),
    ],
)
def test_results_of_other_settings_are_refused_and_kept(tmp_path, change, message):
    evaluate(tmp_path, **SWEEP | {"frames": 1})
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=message):
        evaluate(tmp_path, **SWEEP | change)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_an_edited_estimator_is_refused_until_it_is_redone(tmp_path):
    evaluate(tmp_path, **SWEEP | {"methods": {"mine": counting([])}})
    edited = SWEEP | {"methods": {"mine": counting([], factor=0.0)}}
    with pytest.raises(InputError, match="--redo mine"):
        evaluate(tmp_path, **edited)
    rows = evaluate(tmp_path, **edited, redo=["mine"])
    assert [row.mean for row in untimed(rows) if row.method == "mine"] == [1, 1]


def test_an_estimator_that_overwrites_its_frames_harms_no_other(tmp_path, reference):
    methods = {"careless": lambda frames: {"channel": frames.y.zero_()}, "sage": "sage"}
    rows = evaluate(tmp_path, **SWEEP | {"methods": methods})
    assert [row for row in untimed(rows) if row.method != "careless"] == reference


def test_a_file_scores_as_the_simulation_that_it_holds(tmp_path, reference):
    save_frames(tmp_path / "frames.npz", *simulate(Scenario(**SCENARIO, snr_db=20), 4))
    settings = {"methods": ["sage"], "file": tmp_path / "frames.npz", **QUIET}
    evaluate(tmp_path / "out", **settings, frames=3)
    rows = untimed(evaluate(tmp_path / "out", **settings))
    expected = {(row.method, row.metric): row.mean for row in reference if row.value == 20}
    assert {(row.method, row.metric): row.mean for row in rows} == pytest.approx(expected, rel=1e-6, abs=0)

    save_frames(tmp_path / "frames.npz", *simulate(Scenario(**SCENARIO), 4, seed=1))
    with pytest.raises(InputError, match="sha256 was"):
        evaluate(tmp_path / "out", **settings)


def test_a_file_without_truth_is_refused(tmp_path):
    save_frames(tmp_path / "frames.npz", simulate(Scenario(**SCENARIO))[0])
    with pytest.raises(InputError, match="true_channel"):
        evaluate(tmp_path / "out", methods=["sage"], file=tmp_path / "frames.npz")
    assert not (tmp_path / "out").exists()


def test_results_do_not_depend_on_the_number_of_workers(tmp_path, reference):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    methods = {"sage": lambda frames: sage(frames)}  # a user's callable has to reach the workers too
    with distributed.LocalCluster(n_workers=1, scheduler_kwargs={"dashboard": False}, **options) as cluster:
        for workers in (1, 2):
            cluster.scale(workers)
            cluster.wait_for_workers(workers)
            settings = SWEEP | {"methods": methods, "scheduler": cluster.scheduler_address}
            assert untimed(evaluate(tmp_path / str(workers), **settings)) == reference
        with pytest.raises(InputError, match="broken: expected an Estimate"):
            evaluate(tmp_path / "broken", **settings | {"methods": {"broken": lambda frames: None}})


def test_another_setting_can_be_varied_and_the_table_holds_every_row(tmp_path):
    threads = torch.get_num_threads()
    rows = evaluate(tmp_path, **SWEEP | {"vary": "array_shape", "values": [(2, 2), [4, 2]], "frames": 2})
    with (tmp_path / "results.csv").open() as file:
        lines = list(csv.DictReader(file))
    assert [float(line["mean"]) for line in lines] == pytest.approx([r.mean for r in rows], rel=1e-5, abs=0)
    wanted = ("known-data-bound", "channel_nmse")
    bounds = {x["value"]: float(x["mean"]) for x in lines if (x["method"], x["metric"]) == wanted}
    assert bounds["2 2"] / bounds["4 2"] == pytest.approx(2, rel=0.05)
    assert torch.get_num_threads() == threads


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"frames": 0}, "frames: expected a whole number"),
        ({"seed": 1.5}, "seed: expected a whole number"),
        ({"values": []}, "values: expected at least one"),
        ({"values": ["loud"]}, "snr_db: expected a number"),
        ({"vary": "snr", "values": [1]}, "snr: not a scenario setting"),
        ({"vary": "num_paths", "values": None}, "values: missing"),
        ({"scenario": [1]}, "scenario: expected settings"),
        ({"methods": []}, "methods: expected a list"),
        ({"methods": ["sage", "sage"]}, "distinct names"),
        ({"methods": {"a": {"layer": 3}}}, "expected options among"),
        ({"methods": {"jed-vb": {"layers": "three"}}}, "layers: expected int"),
        ({"methods": {"perfect-channel": "sage"}}, "always included"),
        ({"methods": ["missing.py:mine"]}, "no file missing.py"),
        ({"methods": ["math:pi"]}, "a callable named pi"),
        ({"redo": ["sbl"]}, "redo: expected names among"),
        ({"file": "frames.npz"}, "cannot be used with a frame file"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        evaluate(tmp_path / "out", **SWEEP | change)
    assert not (tmp_path / "out").exists()
