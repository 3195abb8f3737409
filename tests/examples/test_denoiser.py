import csv
import shutil
import sys
from pathlib import Path

import torch

from examples.denoiser import DenoisingReceiver
from unfolded_vb import Receiver, Scenario, simulate
from unfolded_vb.cli.main import main


@torch.no_grad()
def test_the_untrained_denoiser_changes_nothing():
    frames, _ = simulate(Scenario(16, 2, array_shape=(2, 1), pilot_spacing=2, num_streams=2))
    ours, analytic = DenoisingReceiver(layers=2)(frames), Receiver(layers=2, max_paths=0)(frames)
    assert torch.equal(ours.channel, analytic.channel)
    assert torch.equal(ours.llr, analytic.llr)


def test_after_a_few_steps_it_beats_the_analytic_layers_on_other_frames(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parents[2] / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    for name in ("draw_curves", "draw_scene"):
        monkeypatch.setattr(f"unfolded_vb.evaluation.sweep.{name}", lambda *_: None)
    short = "--trainer.max_epochs 1 --data.train_batches 12 --data.batch_size 2 --data.held_out_batches 1"
    short += " --model.learning_rate 0.05 --data.snr_db=-5 --trainer.limit_test_batches 0"
    assert main(f"train --config examples/denoiser-train.yaml {short}".split()) == 0
    assert main(["evaluate", "--config", "examples/denoiser-evaluate.yaml", "--snr=-5", "--frames=4"]) == 0
    with open("out/denoiser/results.csv", encoding="utf-8-sig") as file:
        nmse = {x["method"]: float(x["mean"]) for x in csv.DictReader(file) if x["metric"] == "channel_nmse"}
    assert nmse["denoiser"] < 0.9 * min(nmse["three analytic layers"], nmse["converged"])
