"""A user's own subclass of Receiver, through train, infer and evaluate."""

import csv
import pickle
import sys
from argparse import Namespace

import pytest
import torch

import unfolded_vb as uvb
from unfolded_vb.cli.main import main
from unfolded_vb.cli.receiving import chosen_estimator
from unfolded_vb.evaluation.user_code import load_receiver_class
from unfolded_vb.training.module import UnfoldedNetwork
from unfolded_vb.training.run import _Run

CODE = """\
from dataclasses import replace

import torch

import unfolded_vb as uvb


class Scale(torch.nn.Module):
    def __init__(self, size):
        super().__init__()
        self.weight = torch.nn.Parameter(0.1 * torch.rand(size))

    def forward(self, q, obs):
        channel = q.messages.channel
        channel = replace(channel, mean=channel.mean * (1 + self.weight.sum()))
        return replace(q, messages=replace(q.messages, channel=channel))


class Mine(uvb.Receiver):
    def __init__(self, size=1, **options):
        super().__init__(**options)
        for layer in self.layers:
            layer.steps["scale"] = Scale(size)


class Closed(uvb.Receiver):
    def __init__(self):
        super().__init__()
"""
SCENARIO = {"num_subcarriers": 16, "num_symbols": 2, "array_shape": [2, 1], "pilot_spacing": 2}
SETTINGS = f"""\
model:
  receiver: {{class_path: mine.py:Mine, init_args: {{size: 3}}}}
  max_paths: 0
  layers: 1
  learn: []
data: {{scenario: {SCENARIO}, snr_db: 15, num_paths: 1, train_batches: 2, held_out_batches: 1}}
trainer: {{max_epochs: 1, limit_test_batches: 0, enable_progress_bar: false, logger: false}}
"""
OWN = {"max_paths": 0, "layers": 1, "learn": ()}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("variant")
    (folder / "mine.py").write_text(CODE)
    (folder / "train.yaml").write_text(SETTINGS)
    uvb.save_frames(folder / "frames.npz", *uvb.simulate(uvb.Scenario(**SCENARIO), 2))
    assert main(["train", "-c", f"{folder}/train.yaml", "--trainer.default_root_dir", f"{folder}/run"]) == 0
    return folder


@pytest.fixture(autouse=True)
def _inside(folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr("unfolded_vb.evaluation.sweep.draw_curves", lambda *_: None)
    monkeypatch.setattr("unfolded_vb.evaluation.sweep.draw_scene", lambda *_: None)


def trained(path="run/receiver.ckpt"):
    return load_receiver_class("mine.py:Mine", "").from_checkpoint(path)


def weight(receiver):
    return receiver.layers[0].steps["scale"].weight


def network(size=3, **settings):
    receiver = {"class_path": "mine.py:Mine", "init_args": {"size": size}}
    return UnfoldedNetwork(**OWN | {"receiver": receiver} | settings)


def test_its_own_parameters_are_trained_without_any_name_and_from_a_seeded_start():
    start, receiver = weight(network().receiver), trained()
    assert torch.equal(start, weight(network().receiver))
    assert not torch.equal(start, weight(network(seed=1).receiver))
    assert (weight(receiver) < start).all()
    assert not any(x.any() for x in receiver.layers[0].tuning.parameters())


def test_no_checkpoint_of_a_run_says_where_the_code_is():
    for name in ("receiver", "best", "last"):
        assert "mine.py" not in repr(torch.load(f"run/{name}.ckpt", weights_only=True))
    with pytest.raises(uvb.InputError, match=r"--model\.receiver FILE\.py:Mine"):
        UnfoldedNetwork.load_from_checkpoint("run/last.ckpt", learn="damping", weights_only=True)


def test_infer_gives_what_the_class_gives_in_python():
    flags = "--checkpoint run/receiver.ckpt --method mine.py:Mine --out a.npz"
    assert main(["infer", "frames.npz", *flags.split()]) == 0
    frames = uvb.load_frames("frames.npz")
    assert torch.allclose(uvb.load_result("a.npz").channel, trained()(frames).channel)
    assert not torch.allclose(uvb.Receiver(**OWN)(frames).channel, trained()(frames).channel)


def test_a_worker_imports_the_class_for_itself(tmp_path, monkeypatch):
    flags = dict.fromkeys(("layers", "offsets", "remove_ici", "max_paths", "false_alarm")) | {"device": "cpu"}
    sent = pickle.dumps(
        chosen_estimator(Namespace(method="mine.py:Mine", checkpoint="run/receiver.ckpt", **flags))
    )
    expected = weight(trained())
    monkeypatch.delitem(sys.modules, "_estimator_mine")
    monkeypatch.chdir(tmp_path)
    assert b"_estimator_mine" not in sent
    assert torch.equal(weight(pickle.loads(sent).estimator), expected)


def test_evaluate_scores_it_beside_the_others(tmp_path):
    flags = "--file frames.npz --method pilot-vb mine.py:Mine --checkpoint run/receiver.ckpt --quiet"
    assert main(["evaluate", *flags.split(), "--out", str(tmp_path)]) == 0
    with open(tmp_path / "results.csv", encoding="utf-8-sig") as file:
        methods = {row["method"] for row in csv.DictReader(file) if row["metric"] == "channel_nmse"}
    assert {"pilot-vb", "checkpoint run/receiver.ckpt"} <= methods
    assert "mine.py:Mine" not in methods


@pytest.mark.parametrize(
    "command",
    [
        "infer frames.npz --checkpoint run/receiver.ckpt",
        "infer frames.npz --checkpoint run/last.ckpt --method mine.py:Closed",
        "evaluate --method sage --checkpoint run/receiver.ckpt",
        "train --model.start_from run/receiver.ckpt",
    ],
)
def test_a_checkpoint_without_its_class_says_how_to_name_it(command, capsys):
    assert main(command.split()) == 2
    assert " FILE.py:Mine" in capsys.readouterr().err


def test_a_run_resumes_with_its_class_and_refuses_other_arguments(tmp_path, capsys):
    resume = ["train", "--ckpt_path", "run/last.ckpt", "--trainer.default_root_dir", str(tmp_path)]
    assert main([*resume, "--model.receiver.init_args.size", "2"]) == 2
    assert "size: expected 3" in capsys.readouterr().err
    assert main([*resume, "--trainer.max_epochs", "2"]) == 0
    assert "mine.py:Mine" in capsys.readouterr().out
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 4
    assert not torch.equal(weight(trained(tmp_path / "last.ckpt")), weight(trained()))


@pytest.mark.parametrize(
    "flags",
    [
        ["--model.receiver", "mine.Mine", "--model.receiver.size=2"],
        ["--model.receiver=mine.py:Mine", "--model.receiver.init_args.size", "2"],
        ["--model.receiver", '{"class_path": "mine:Mine", "init_args": {"size": 2}}'],
    ],
)
def test_flags_name_the_class_as_they_do_in_lightning(flags, folder, monkeypatch):
    monkeypatch.syspath_prepend(folder)
    receiver = _Run([*flags, "--model.learn", "damping"], []).model.receiver
    assert weight(receiver).shape == (2,)
    assert weight(receiver).requires_grad
    assert receiver.layers[0].tuning.damping_gain.requires_grad


def test_it_starts_from_its_own_checkpoint_or_from_a_plain_one():
    assert torch.equal(weight(network(start_from="run/receiver.ckpt").receiver), weight(trained()))
    started, plain = network(start_from="default").receiver, uvb.Receiver.from_checkpoint("default")
    assert torch.equal(started.layers[0].tuning.damping_gain, plain.layers[0].tuning.damping_gain)
    with pytest.raises(uvb.InputError, match=r"^start_from: .* other init_args"):
        network(size=2, start_from="run/receiver.ckpt")


@pytest.mark.parametrize(
    ("receiver", "cause"),
    [
        ({"class_path": "mine.py:Scale"}, "expected a subclass of unfolded_vb.Receiver"),
        ({"class_path": "mine.py"}, "expected FILE.py:NAME"),
        ({"class_path": "mine.py:Closed"}, "hands all other keyword arguments on"),
        ({"class_path": "mine.py:Mine", "init_args": {"sise": 2}}, "sise"),
        ({"class_path": "mine.py:Mine", "init_args": {"size": torch.ones(1)}}, "plain values"),
        ({"class_path": "mine.py:Mine", "init_args": {"layers": 2}}, "as model.layers"),
        ({"init_args": {}}, "expected class_path"),
    ],
)
def test_a_wrong_class_or_argument_is_named(receiver, cause):
    with pytest.raises(uvb.InputError, match=cause):
        network(receiver=receiver)
