import pytest

from unfolded_vb import InputError, Scenario
from unfolded_vb.evaluation.journal import Journal, Record
from unfolded_vb.evaluation.sources import Simulated


def test_a_folder_from_before_a_scenario_setting_existed_resumes_at_its_default(tmp_path):
    settings = Simulated(Scenario(), "snr_db", [0], 0).identity()
    older = {name: value for name, value in settings.items() if name not in ("phase_noise", "filter_cycles")}
    record = Record("jed-vb", {}, "0", 0, 1, {"ser": [[0.0], [1.0]]})
    path = tmp_path / "scores.jsonl"
    Journal(path, older).add([record])
    assert Journal(path, settings).get("jed-vb", "0", 0) == record
    with pytest.raises(InputError, match=r"phase_noise was 0\.0"):
        Journal(path, settings | {"phase_noise": 0.1})
