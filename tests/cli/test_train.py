import contextlib
import multiprocessing
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml
from lightning.pytorch import Callback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from unfolded_vb import Receiver, Scenario, save_frames, simulate
from unfolded_vb.cli.main import main
from unfolded_vb.training.data import FrameData
from unfolded_vb.training.module import UnfoldedNetwork

ROOT = Path(__file__).parents[2]
SETTINGS = """\
model: {layers: 2, learn: [damping, gain_prior]}
data:
  scenario: {num_subcarriers: 64, num_symbols: 4, array_shape: [4, 2], carrier_frequency: 15e9}
  snr_db: [0, 5]
  num_paths: 2
  batch_size: 1
  train_batches: 2
  held_out_batches: 1
trainer: {max_epochs: 3, limit_test_batches: 0, enable_progress_bar: false}
"""


class Signal(Callback):
    """Sends this process a signal in the step `at`, as a job scheduler or a user would."""

    def __init__(self, name: str, at: int):
        self.name, self.at = name, at

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == self.at:
            os.kill(os.getpid(), getattr(signal, self.name))


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    path = tmp_path_factory.mktemp("settings") / "small.yaml"
    path.write_text(SETTINGS)
    return path


@pytest.fixture(scope="module")
def finished(config, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    assert train("--config", config, "--trainer.default_root_dir", folder) == 0
    return folder


def train(*arguments):
    return main(["train", *map(str, arguments)])


def weights(path):
    return torch.cat([p.detach() for p in Receiver.from_checkpoint(path).parameters()])


def test_a_run_keeps_its_last_and_best_weights(finished):
    events = EventAccumulator(str(finished)).Reload()
    improvements = [event.value for event in events.Scalars("val/improvement")]
    best, last = (torch.load(finished / name, weights_only=True) for name in ("best.ckpt", "last.ckpt"))
    assert last["global_step"] == 6
    assert best["epoch"] == improvements.index(max(improvements))
    assert weights(finished / "receiver.ckpt").any()
    assert torch.equal(weights(finished / "receiver.ckpt"), weights(finished / "best.ckpt"))


def test_tensorboard_has_the_losses_the_untrained_receiver_and_the_learnt_values(finished):
    events = EventAccumulator(str(finished)).Reload()
    shown = {"train/loss", "train/skipped_steps", "val/nmse_db", "val/ser", "val/ser_untrained"}
    assert shown <= set(events.Tags()["scalars"])
    assert len({event.value for event in events.Scalars("val/nmse_db_untrained")}) == 1
    learnt = Receiver.from_checkpoint(finished / "last.ckpt").layers[1].tuning.damping_gain
    assert events.Scalars("damping_gain.b/layer_2")[-1].value == pytest.approx(float(learnt[1]))


@pytest.fixture
def signalled(config, tmp_path, monkeypatch):
    def run(name, at, *flags):
        with monkeypatch.context() as patch:
            patch.setattr(UnfoldedNetwork, "configure_callbacks", lambda _: Signal(name, at))
            return train("-c", config, "--trainer.default_root_dir", tmp_path / "run", *flags)

    return run


def test_a_killed_run_resumes_to_the_weights_of_one_that_was_not_killed(signalled, finished, tmp_path):
    killed = multiprocessing.get_context("fork").Process(target=signalled, args=("SIGKILL", 3))
    killed.start()
    killed.join()
    assert killed.exitcode == -signal.SIGKILL
    folder = tmp_path / "run"
    assert torch.load(folder / "last.ckpt", weights_only=True)["global_step"] == 2
    assert train("--ckpt_path", folder / "last.ckpt", "--data.workers", 1) == 0
    for name in ("last.ckpt", "receiver.ckpt"):
        assert torch.equal(weights(folder / name), weights(finished / name))


def test_a_run_that_ctrl_c_stops_within_an_epoch_exits_130_and_resumes_at_the_next_batch(
    signalled, finished, tmp_path
):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    assert signalled("SIGINT", 4, "--trainer.val_check_interval=0.5") == 130
    assert signal.signal(signal.SIGINT, handler) is signal.default_int_handler
    assert torch.load(last := tmp_path / "run/last.ckpt", weights_only=True)["global_step"] == 3
    assert train("--ckpt_path", last) == 0
    assert torch.equal(weights(last), weights(finished / "last.ckpt"))


@pytest.mark.parametrize("step", [1, 2])
def test_sigterm_exits_143_even_in_the_last_batch(signalled, tmp_path, step):
    with pytest.raises(SystemExit, match="143"):
        signalled("SIGTERM", step, "--trainer.max_epochs=1")
    assert not (tmp_path / "run/receiver.ckpt").exists()


@pytest.mark.parametrize("elsewhere", [False, True])
def test_a_moved_run_takes_a_new_learning_rate_and_keeps_its_best_weights(finished, tmp_path, elsewhere):
    moved = shutil.copytree(finished, tmp_path / "moved")
    folder = tmp_path / "new" if elsewhere else moved
    flags = ["--model.learning_rate=100", "--trainer.max_epochs=4"]
    flags += [f"--trainer.default_root_dir={folder}"] if elsewhere else ["--config", moved / "config.yaml"]
    assert train("--ckpt_path", moved / "last.ckpt", *flags) == 0
    assert weights(folder / "last.ckpt").abs().max() > 3
    for name in ("best.ckpt", "receiver.ckpt"):
        assert torch.equal(weights(folder / name), weights(finished / "best.ckpt"))


def test_a_result_that_is_worse_than_its_start_or_than_no_training_says_so(config, tmp_path, capsys):
    flags = ["--model.learning_rate=3", "--model.start_from=default", "--trainer.max_epochs=1"]
    flags += ["--trainer.limit_test_batches=1", "--trainer.limit_val_batches=0"]
    assert train("-c", config, *flags, f"--trainer.default_root_dir={tmp_path}") == 0
    warned = capsys.readouterr().err
    assert "worse than the untrained receiver" in warned
    assert "worse than the starting checkpoint" in warned


def test_paths_start_at_their_yaml_file_or_at_home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(home := tmp_path / "home"))
    save_frames(
        home / "settings/frames.npz", simulate(Scenario(16, 2, array_shape=(2, 1), num_paths=1), 3)[0]
    )
    torch.save(Receiver(layers=1).checkpoint(), home / "start.ckpt")
    (home / "settings/mine.yaml").write_text(
        "model: {layers: 1, start_from: ../start.ckpt}\ndata: {file: frames.npz, train_batches: 1}\n"
        "trainer: {max_epochs: 1, default_root_dir: ~/run}"
    )
    assert train("--config", "home/settings/mine.yaml") == 0
    assert {"config.yaml", "best.ckpt", "receiver.ckpt"} <= {path.name for path in (home / "run").iterdir()}
    assert list(tmp_path.iterdir()) == [home]


def test_flags_override_the_mix_and_the_scenario_of_a_config(tmp_path, capsys):
    (config := tmp_path / "mix.yaml").write_text(
        "data: {scenario: {snr_db: 1}, mix: [{snr_db: 2, num_symbols: 2, num_moving: 0}, {modulation: bpsk}]}"
    )
    with pytest.raises(SystemExit, match="0"):
        train("-c", config, "--data.snr_db=7", "--data.scenario.num_symbols=3", "--print_config")
    families = FrameData(**yaml.safe_load(capsys.readouterr().out)["data"]).splits[0].sources
    assert [(x.snr_db, x.batch(1, 0, 0, 0, 0).frames.geometry.num_symbols) for x in families] == [
        ((7, 7), 3)
    ] * 2
    assert (families[0].fixed["num_moving"], families[1].modulations) == (0, ("bpsk",))


@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface of Linux")
def test_two_processes_learn_what_one_does_from_both_their_batches(config, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    loopback = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": "lo"}
    common = ["--config", config, "--trainer.max_epochs=2", "--trainer.default_root_dir"]
    flags = [*common, tmp_path / "two", "--trainer.devices=2", "--trainer.strategy=ddp"]

    def rank(number):  # as torchrun would start it, but without importing PyTorch again
        os.environ.update(loopback, LOCAL_RANK=str(number))
        with (tmp_path / "printed").open("a") as file, contextlib.redirect_stdout(file):
            sys.exit(train(*flags))

    ranks = [multiprocessing.get_context("fork").Process(target=rank, args=(n,), daemon=True) for n in (0, 1)]
    for process in ranks:
        process.start()
    for process in ranks:
        process.join(300)
    assert [process.exitcode for process in ranks] == [0, 0]
    assert (tmp_path / "printed").read_text().count("The trained receiver is") == 1
    assert (
        train(*common, tmp_path / "one", "--data.train_batches=4", "--trainer.accumulate_grad_batches=2") == 0
    )
    one, two = (weights(tmp_path / name / "last.ckpt") for name in ("one", "two"))
    assert one.abs().max() > 0.05
    assert torch.allclose(one, two, atol=1e-4)


def test_runs_get_folders_of_their_own(config, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for _ in range(2):
        assert train("--config", config, "--trainer.max_steps=1", "--trainer.limit_val_batches=0") == 0
    assert sorted(path.parent.name for path in tmp_path.glob("runs/*/receiver.ckpt")) == [
        "version_0",
        "version_1",
    ]


def test_last_starts_afresh_in_a_new_folder_and_then_goes_on(config, tmp_path):
    for epochs in (1, 2):
        flags = [
            "--ckpt_path=last",
            f"--trainer.default_root_dir={tmp_path}",
            f"--trainer.max_epochs={epochs}",
        ]
        assert train("--config", config, *flags) == 0
    assert [event.step for event in EventAccumulator(str(tmp_path)).Reload().Scalars("train/loss")] == [
        0,
        1,
        2,
        3,
    ]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_flags_override_a_config_however_it_was_saved(tmp_path, capsys, encoding):
    (tmp_path / "saved.yaml").write_bytes(SETTINGS.replace("\n", "\r\n").encode(encoding))
    with pytest.raises(SystemExit, match="0"):
        train("--model.layers=4", "--config", tmp_path / "saved.yaml", "--print_config")
    printed = yaml.safe_load(capsys.readouterr().out)
    assert (printed["model"]["layers"], printed["model"]["learn"]) == (4, ["damping", "gain_prior"])
    assert printed["data"]["scenario"]["carrier_frequency"] == 15e9


@pytest.mark.parametrize("name", ["default", "paper", "nr"])
def test_a_committed_config_trains_the_shape_of_its_checkpoint(name, tmp_path):
    if name == "nr":
        pytest.importorskip("sionna")
    flags = ["--data.batch_size=1", "--data.scenario.num_subcarriers=64", "--data.scenario.array_shape=[2,2]"]
    flags += [
        f"--trainer.{x}"
        for x in (
            "max_steps=1",
            "accumulate_grad_batches=1",
            "limit_test_batches=0",
            f"default_root_dir={tmp_path}",
        )
    ]
    assert train("--config", ROOT / f"configs/train-{name}.yaml", *flags) == 0
    trained, shipped = (Receiver.from_checkpoint(x) for x in (tmp_path / "receiver.ckpt", name))
    assert (trained.method, trained.depth, trained.tied) == (shipped.method, shipped.depth, shipped.tied)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--model.learn=[dampng]"], "learn: expected names among"),
        (["--model.layer_count=3"], "layer_count"),
        (["--model.layers=many"], "model.layers"),
        (["--data.file=absent.npz"], "absent.npz"),
        (["--config=absent.yaml"], "absent.yaml"),
        (["--trainer.accelerator=abacus"], "abacus"),
        (["--trainer.precision=bf16-mixed"], "precision: expected"),
        (["--ckpt_path=absent.ckpt"], "absent.ckpt"),
        (["--ckpt_path=default"], "--model.start_from"),
        (["--ckpt_path=last"], "default_root_dir"),
    ],
)
def test_bad_input_exits_2_and_writes_no_checkpoint(config, tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    assert train("--config", config, *flags) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.rglob("*.ckpt"))


def test_a_misspelt_key_in_a_config_is_named_with_its_file(tmp_path, capsys):
    (tmp_path / "typo.yaml").write_text("model: {layrs: 2}")
    assert train("--config", tmp_path / "typo.yaml") == 2
    error = capsys.readouterr().err
    assert "typo.yaml" in error
    assert "layrs" in error


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "holds another run"),
        (["--ckpt_path=last", "--model.start_from=default"], "start_from: expected None"),
        (["--ckpt_path=last", "--model.layers=3"], "layers: expected 2"),
    ],
)
def test_another_run_does_not_touch_a_finished_one(config, finished, capsys, flags, message):
    before = {path.name: path.read_bytes() for path in finished.iterdir()}
    assert train("--config", config, "--trainer.default_root_dir", finished, *flags) == 2
    assert message in capsys.readouterr().err
    assert {path.name: path.read_bytes() for path in finished.iterdir()} == before


def test_help_and_inference_do_not_import_lightning():
    code = (
        "import sys, contextlib; from unfolded_vb.cli.main import main\n"
        "with contextlib.suppress(SystemExit): main(['train', '--help'])\n"
        "assert 'torch' not in sys.modules\n"
        "import unfolded_vb.cli.infer_job; unfolded_vb.Receiver.from_checkpoint('default')\n"
        "assert 'lightning' not in sys.modules"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "--model.layers" in result.stdout
