import doctest
import importlib
import json
import re
import runpy
import shlex
import tomllib
from pathlib import Path

import pytest

import unfolded_vb
from unfolded_vb.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [path for path in sorted((ROOT / "unfolded_vb").rglob("*.py")) if ">>> " in path.read_text("utf-8")]


def examples(page):
    """The language, the file's name and the text of each block that is to be run or saved."""
    blocks = re.findall(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', page.read_text("utf-8"), re.M | re.S)
    return [block for block in blocks if block[0] in ("python", "sh") or block[1]]


def run_commands(text):
    """Our commands run in this process, which saves their imports. Those that install are left out."""
    for program, *arguments in (shlex.split(line, comments=True) for line in text.splitlines()):
        if program == "unfolded-vb":
            assert main(arguments) == 0, arguments
        elif program == "echo":
            content, _, name = arguments
            Path(name).write_text(content, "utf-8")


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_of_a_page_run_in_order_in_an_empty_folder(page, tmp_path, monkeypatch):
    if any("import sionna" in text for *_, text in examples(page)):
        pytest.importorskip("sionna")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, name, text in examples(page):
        if name:
            Path(name).write_text(text, "utf-8")
        elif language == "sh":
            run_commands(text)
        else:
            exec(compile(text, page.name, "exec"), names)


def test_the_reference_is_what_the_docstrings_say():
    pytest.importorskip("sionna")
    written = runpy.run_path(str(ROOT / "docs" / "make_api.py"))["page"]()
    assert (ROOT / "docs" / "api.md").read_text("utf-8") == written, "run: python docs/make_api.py"


def test_the_reference_lists_every_released_name():
    titles = re.findall(r"(?:^#+ |`)([\w.]+)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.M)
    for path in ROOT.glob("tests/release/*/interface.json"):
        assert {name.split(":")[1] for name in json.loads(path.read_text("utf-8"))["names"]} <= set(titles)


def test_the_version_stands_in_one_place_and_heads_the_changelog():
    assert "version" not in tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    releases = re.findall(r"^## (\S+)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.M)
    assert releases[0] == unfolded_vb.__version__


@pytest.mark.parametrize("path", MODULES, ids=lambda path: path.stem)
def test_docstring_examples_print_what_they_show(path):
    if "sionna" in path.stem:
        pytest.importorskip("sionna")
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    failed, attempted = doctest.testmod(module)
    assert attempted > failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings_that_exist(page):
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in titles]
