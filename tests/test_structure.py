import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "unfolded_vb"
LEVELS = {
    "unfolded_vb": (
        "ofdm",
        "sensing simulation",
        "inference",
        "baselines interop io waveforms",
        "spectrogram tracking",
        "plots",
        "evaluation",
        "training",
        "cli",
    ),
    "unfolded_vb.inference": (
        "model methods",
        "diffuse",
        "factors state",
        "search",
        "uncertainty tuning ici",
        "steps",
        "layer start progress reading origin",
        "report",
        "unrolling",
        "receiver",
        "calibration",
    ),
}


@pytest.mark.parametrize("package", LEVELS)
def test_no_import_points_up_the_structure(package):
    level = {name: level for level, names in enumerate(LEVELS[package]) for name in names.split()}
    folder = PACKAGE.parent.joinpath(*package.split("."))
    upward = [
        f"{path.relative_to(folder)} imports {name}"
        for path in folder.rglob("*.py")
        for name in re.findall(
            rf"^\s*(?:from|import) {package}\.(\w+)", path.read_text("utf-8"), re.MULTILINE
        )
        if level.get(name, 0) > level.get(path.relative_to(folder).parts[0].removesuffix(".py"), len(level))
    ]
    assert not upward


def test_benchmarks_share_code_only_through_their_common_package():
    imports = [
        f"{path.name} imports {name}"
        for path in (PACKAGE.parent / "benchmarks").rglob("*.py")
        for name in re.findall(r"^\s*(?:from|import) (benchmarks\S*)", path.read_text("utf-8"), re.MULTILINE)
        if not name.startswith("benchmarks.common")
    ]
    assert not imports
