import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from unfolded_vb import Scenario, save_frames, simulate
from unfolded_vb.cli.main import main
from unfolded_vb.io.yaml_file import read_yaml

ROOT = Path(__file__).parents[2]
SMALL = "--set num_subcarriers=64 subcarrier_spacing=1e6 pilot_spacing=1 pilot_symbols=0,2 num_symbols=3"
SMALL += " array_shape=4,4 num_paths=3 --frames 2 --quiet"
PAPER_FIGURES = ["ser", "channel_nmse", "scene"]
PAPER_FIGURES += [
    f"{x}_mse" for x in ("gain", "azimuth", "elevation", "delay", "timing_offset", "velocity", "cfo")
]


def table(path):
    with path.open() as file:
        return [line for line in csv.DictReader(file) if line.get("metric") != "cpu_time"]


def test_the_paper_config_draws_its_ten_figures_and_the_scene_needs_compensation(tmp_path, monkeypatch):
    save = Figure.savefig

    def save_quickly(figure, path, **options):  # without layout, and as a real PDF only for the scene
        figure.set_layout_engine("none")
        save(figure if path.suffix == ".png" or len(figure.axes) == 2 else Figure(), path, **options)

    monkeypatch.setattr(Figure, "savefig", save_quickly)
    config = ROOT / "configs" / "paper.yaml"
    assert main(["evaluate", f"--config={config}", f"--out={tmp_path}", "--snr=10", *SMALL.split()]) == 0
    for name in PAPER_FIGURES:
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    assert len({line["method"] for line in table(tmp_path / "results.csv")}) == 6 + 3
    x = {line["kind"]: float(line["x"]) for line in table(tmp_path / "scene.csv") if line["scatterer"] == "1"}
    assert abs(x["compensated"] - x["true"]) < 1 < abs(x["uncompensated"] - x["true"])


def test_a_users_file_plugs_in_and_the_written_settings_repeat_the_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("unfolded_vb.evaluation.sweep.draw_curves", lambda *_: None)
    Path("mine.py").write_text("def nothing(frames):\n    return {'channel': 0 * frames.y}\n")
    flags = "--method mine.py:nothing --vary modulation QPSK 16qam --snr 5 --seed 3"
    assert main(["evaluate", "--out", "a", *flags.split(), *SMALL.split()]) == 0
    assert read_yaml("a/settings-used.yaml")["scenario"]["snr_db"] == 5
    assert main(["evaluate", "--out", "b", "--config", "a/settings-used.yaml"]) == 0
    assert table(Path("a/results.csv")) == table(Path("b/results.csv"))
    printed = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert printed[1:3] == [["modulation", "qpsk", "16qam"], ["mine.py:nothing", "0.0", "0.0"]]


def test_abstentions_are_counted_and_shown_for_all_streams_and_for_each(tmp_path, monkeypatch, capsys):
    figures = {}
    monkeypatch.setattr(
        "unfolded_vb.evaluation.curves.save_figure", lambda figure, stem: figures.update({stem.name: figure})
    )
    (tmp_path / "shy.py").write_text(
        "def shy(frames):\n    return {'cfo': [[0.0, float('nan')]] * len(frames)}"
    )
    flags = [
        f"--method={tmp_path}/shy.py:shy",
        f"--out={tmp_path}",
        "--snr=0",
        "--set",
        "num_streams=2",
        "cdm_size=2",
    ]
    assert main(["evaluate", *flags, *SMALL.split()]) == 0
    lines = {
        x["metric"]: (x["terms"], x["abstained"])
        for x in table(tmp_path / "results.csv")
        if "shy" in x["method"]
    }
    assert lines == {"cfo_mse": ("2", "2"), "cfo_mse_stream0": ("2", "0")}
    assert "50% of cfo_mse" in capsys.readouterr().err
    assert "50% unanswered" in figures["cfo_mse"].axes[0].get_legend().get_texts()[0].get_text()


def test_a_file_of_another_layout_is_scored_and_paths_start_at_the_yaml_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("unfolded_vb.evaluation.sweep.draw_curves", lambda *_: None)
    save_frames(
        "plain.npz", *simulate(Scenario(32, 2, 1e6, array_shape=(4, 1), pilot_spacing=2, num_paths=1), 3)
    )
    arrays = dict(np.load("plain.npz"))
    arrays |= {"data_mask": arrays["data_mask"].T} if "data_mask" in arrays else {}
    Path("study").mkdir()
    np.save("study/pilots.npy", arrays.pop("pilots").T)
    np.savez("study/mine.npz", rx=arrays.pop("y").T, **arrays)
    Path("study/mine.py").write_text("def raw(frames):\n    return {'channel': frames.y}\n")
    Path("study/run.yaml").write_text(
        "file: mine.npz\nfile_options: {pilots: pilots.npy}\nmethods: {raw: mine.py:raw}\nout: scores"
    )
    layout = "--name y=rx --axes antenna,symbol,subcarrier,frame"
    assert main(f"evaluate --quiet --config study/run.yaml {layout}".split()) == 0
    assert main(["evaluate", "--quiet", "--file=plain.npz", "--method=study/mine.py:raw", "--out=plain"]) == 0
    monkeypatch.chdir("plain")
    assert main(["evaluate", "--quiet", "--config=../study/scores/settings-used.yaml", "--out=again"]) == 0
    means = [
        [x["mean"] for x in table(Path(folder, "results.csv"))]
        for folder in (".", "../study/scores", "again")
    ]
    assert means[0] == means[1] == means[2]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method music", "method: expected one of"),
        ("--set num_paths", "expected SETTING=VALUE"),
        ("--set snr_db=3", "snr_db is the setting that is varied"),
        ("--vary num_paths 1 2 --snr 0 10", "expected a single SNR"),
        ("--config flat.yaml", "flat.yaml: num_paths: expected one of"),
        ("--checkpoint missing.ckpt", "missing.ckpt"),
        ("--file missing.npz", "missing.npz"),
        ("--modulation 16qam", "for a simulation, use --set"),
        ("--out flat.yaml", "cannot be written"),
    ],
)
def test_bad_input_exits_2_with_its_cause_and_writes_nothing(tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    Path("flat.yaml").write_text("num_paths: 3\n")
    assert main(["evaluate", *flags.split()]) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["flat.yaml"]


def test_the_script_gives_help_without_importing_torch():
    command = [sys.executable, "-X", "importtime", str(ROOT / "evaluate.py"), "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--scheduler" in result.stdout
    assert " torch" not in result.stderr
