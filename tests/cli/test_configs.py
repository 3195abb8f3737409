"""Quoted numbers and empty values in the YAML file of each command."""

import re
from pathlib import Path

import numpy as np
import pytest

import unfolded_vb as uvb
from unfolded_vb.cli.main import main
from unfolded_vb.io.yaml_file import read_yaml

SCENARIO = "{num_subcarriers: 32, num_symbols: 2, subcarrier_spacing: 1e6, array_shape: [4, 1], "
SCENARIO += "pilot_spacing: 2, num_paths: 1, snr_db: 20}"
RADIO = "{subcarrier_spacing: 2e6, carrier_frequency: 3.5e9, array_shape: [4, 1], fft_order: 0}"
NUMBER = r"(?<![\w.])\d[\d.e]*(?![\w.])"
QUOTINGS = {
    "numbers": lambda text: re.sub(NUMBER, r'"\g<0>"', text),
    "lists": lambda text: re.sub(r"\[[\d, ]*\]", r"'\g<0>'", text),
}


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scenario = uvb.Scenario(32, 2, 1e6, array_shape=(4, 1), pilot_spacing=2, num_paths=1, snr_db=20)
    uvb.save_frames("frames.npz", *uvb.simulate(scenario, 3))


def run(command, settings):
    Path("settings.yaml").write_text(settings)
    return main([*command.split(), "--config", "settings.yaml"])


@pytest.mark.parametrize("quoted", QUOTINGS.values(), ids=QUOTINGS)
@pytest.mark.parametrize(
    ("command", "settings"),
    [("simulate", SCENARIO), ("infer frames.npz", RADIO), ("calibrate frames.npz", RADIO)],
    ids=["simulate", "infer", "calibrate"],
)
def test_quotes_do_not_change_the_output(command, settings, quoted):
    assert (
        run(f"{command} --out plain.npz", settings)
        == run(f"{command} --out quoted.npz", quoted(settings))
        == 0
    )
    with np.load("plain.npz") as plain, np.load("quoted.npz") as found:
        np.testing.assert_equal(dict(found), dict(plain))


@pytest.mark.parametrize("quoted", QUOTINGS.values(), ids=QUOTINGS)
def test_evaluate_takes_quoted_numbers_and_keeps_a_numeric_name(quoted, monkeypatch):
    monkeypatch.setattr("unfolded_vb.evaluation.sweep.draw_curves", lambda *_: None)
    settings = f"scenario: {SCENARIO}\nvalues: [5, 10]\nframes: 1\nseed: 3\nbatch_size: 2\n"
    settings += "methods: {short: {method: pilot-vb, layers: 1}}\n"
    assert run("evaluate --quiet", quoted(settings) + 'out: "007"') == 0
    used = read_yaml("007/settings-used.yaml")
    assert [used[key] for key in ("values", "frames", "seed", "batch_size")] == [[5, 10], 1, 3, 2]
    assert (used["methods"]["short"]["layers"], used["scenario"]["array_shape"]) == (1, [4, 1])


@pytest.mark.parametrize("quoted", QUOTINGS.values(), ids=QUOTINGS)
def test_train_takes_quoted_numbers_as_it_takes_bare_ones(quoted):
    from unfolded_vb.training.run import _Run

    settings = f"model: {{layers: 2, learning_rate: 0.01}}\ndata: {{scenario: {SCENARIO}, snr_db: [0, 5]}}\n"
    settings += "trainer: {max_epochs: 2, limit_train_batches: 1, default_root_dir: run}"
    found = []
    for text in (settings, quoted(settings)):
        Path("settings.yaml").write_text(text)
        config = _Run([], ["settings.yaml"]).config
        found.append(repr((config.model, config.data, config.trainer)))
    assert found[0] == found[1]


def test_a_quoted_size_meets_the_limit_before_it_is_used(capsys):
    assert run("simulate --out a.npz", 'num_symbols: "1e11"') == 2
    assert "symbols (the limit)" in capsys.readouterr().err


@pytest.mark.parametrize("value", ["", "null", "~", '""', "' '", "None", '"null"', "[]"])
@pytest.mark.parametrize(
    ("command", "settings"),
    [
        ("simulate --out a.npz", "modulation: %s"),
        ("infer frames.npz", "modulation: %s"),
        ("calibrate frames.npz --out a.npz", "modulation: %s"),
        ("evaluate", "scenario:\n  modulation: %s"),
        ("train", "data:\n  modulation: %s"),
        ("train", "data:\n  file: frames.npz\n  file_options:\n    modulation: %s"),
    ],
)
def test_a_modulation_without_a_name_is_refused(command, settings, value, capsys):
    assert run(command, settings % value) == 2
    assert "modulation: expected" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "settings", "key"),
    [
        ("infer frames.npz", "pilots:", "pilots"),
        ("simulate --out a.npz", "snr_db:", "snr_db"),
        ("train", "data: {batch_size: }", "data.batch_size"),
        ("train", "model: {tied: }", "model.tied"),
    ],
)
def test_another_empty_setting_is_refused_by_name(command, settings, key, capsys):
    assert run(command, settings) == 2
    assert f"settings.yaml: {key}: expected a value, but it is empty" in capsys.readouterr().err


def test_an_optional_setting_left_empty_is_not_given_as_in_release_0_1():
    assert run("infer frames.npz", "calibration: null\nfft_order:") == 0


def test_a_flag_fills_an_empty_setting_and_a_section_may_be_empty():
    assert run("infer frames.npz --modulation qpsk", "modulation:\nnames:") == 0
