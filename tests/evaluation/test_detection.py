import csv

import pytest
import torch

from unfolded_vb import InputError, Scenario, simulate
from unfolded_vb.evaluation.curves import roc_figure
from unfolded_vb.evaluation.detection import Curve, listed
from unfolded_vb.evaluation.sweep import evaluate

SCENARIO = Scenario(
    32,
    8,
    2e6,
    array_shape=(4, 1),
    pilot_spacing=1,
    num_paths=2,
    num_moving=1,
    min_doppler=5e5,
    max_doppler=8e5,
)


def test_a_second_estimate_of_a_target_is_a_false_alarm():
    frames, truth = simulate(SCENARIO, 2)
    fields = {x: getattr(truth, x)[:, [0, 1, 1]] for x in ("gain", "azimuth", "delay", "doppler")}
    fields |= {"timing_offset": truth.timing_offset, "cfo": truth.cfo}
    fields["gain"] = fields["gain"] * torch.tensor([1, 1, 0.5])
    fields["path_evidence"] = torch.tensor([[90.0, 30, 20], [90, 10, 15]])
    found = listed([fields], truth, frames)
    assert found["all"] == [(2, [90, 30], [20]), (2, [90, 10], [15])]
    curve = Curve.of("mine", 0, found["moving"])
    assert curve.false_alarms.tolist() == [0, 0, 0.5, 1, 1]
    assert curve.detection.tolist() == [0, 0.5, 0.5, 0.5, 1]
    assert roc_figure([curve], "snr_db", "moving").axes[0].lines[0].get_xydata()[-1].tolist() == [1, 1]


def test_a_finished_sweep_gains_curves_beside_the_periodogram(tmp_path):
    settings = {"methods": ["jed-vb"], "scenario": SCENARIO, "values": [10], "frames": 2, "figures": False}
    plain = evaluate(tmp_path, progress=False, **settings)
    assert len(evaluate(tmp_path, progress=False, roc="moving", **settings)) == len(plain)
    with (tmp_path / "roc.csv").open() as file:
        clean = {x["method"]: x["detection"] for x in csv.DictReader(file) if x["false_alarms"] == "0"}
    assert clean == dict.fromkeys(("jed-vb", "periodogram", "periodogram-clutter-removed"), "1")
    with pytest.raises(InputError, match="roc: expected one of moving, all"):
        evaluate(tmp_path, roc="some", **settings)
