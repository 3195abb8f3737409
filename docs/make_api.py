"""Write the reference in docs/api.md from the docstrings, below that page's own introduction.

    python docs/make_api.py

Fields that are also keys of a file take their shapes and units from the tables of docs/formats.md.
"""

import inspect
import re
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import unfolded_vb

PAGE = Path(__file__).with_name("api.md")
MARK = "<!-- docs/make_api.py writes the rest of this page. -->"
ELSEWHERE = {
    "CaviLayer": "inference.layer",
    "evaluate": "evaluation.sweep",
    "periodogram": "baselines.periodogram",
    "SionnaChannelEstimator": "interop.sionna_estimator",
    "SionnaDetector": "interop.sionna_estimator",
    "SionnaLayout": "interop.sionna_layout",
    "Constellation": "ofdm.constellation",
    "modulation_name": "ofdm.constellation",
    "main": "cli.main",
}
# The public members of each class. It may have others, which are the package's own.
MEMBERS = {
    "Calibration": "gains apply",
    "CaviLayer": "forward elbo",
    "Constellation": "bits_per_symbol modulate",
    "Estimate": "num_streams stream as_dict concatenate",
    "Frames": "pilot_mask used modulation constellation data_turn "
    "to with_grid with_prior with_symbols stream upright as_csi without_data",
    "Receiver": "forward from_checkpoint checkpoint fixed observe unroll",
    "Scenario": "from_mapping geometry pilot_mask",
    "SionnaChannelEstimator": "for_pusch call estimate llr",
    "SionnaDetector": "call",
    "SionnaLayout": "of frames channel llr sionna_grid sionna_channel sionna_llr",
    "State": "paths",
    "Tracker": "update receive finish warnings",
    "Tracks": "exists rows at as_dict concatenate",
    "Truth": "num_streams stream as_dict",
}
# The section of formats.md whose tables must describe every argument or field of these classes.
SECTIONS = {
    "Estimate": "Result file",
    "Frames": "Frame file",
    "Scenario": "Scenario settings",
    "Spectrogram": "Doppler file",
}
# Users receive these, and do not build them.
WITHOUT_SIGNATURE = {"Estimate", "InputError", "Received", "Spectrogram", "State", "Tracks", "Truth"}
WIDTH = 100


def signature(name: str, function: Callable[..., Any]) -> str:
    """As Python, without the annotations."""
    given = inspect.signature(function).parameters.values()
    parameters = [x.replace(default=...) if is_dataclass(x.default) else x for x in given]
    bare = inspect.Signature([x.replace(annotation=x.empty) for x in parameters if x.name != "self"])
    lines = [name]
    for part in re.split(r"(?<=,) ", str(bare).replace("Ellipsis", "...")):
        if len(lines[-1]) + len(part) > WIDTH:
            lines.append("   ")
        lines[-1] += part if lines[-1] == name else f" {part}"
    return "```text\n" + "\n".join(lines) + "\n```"


def described(thing: Any) -> str:
    """A docstring as Markdown."""
    if not (text := inspect.getdoc(thing)):
        raise ValueError(f"{thing}: expected a docstring")
    blocks = []
    for block in re.sub(r"docs/([\w-]+\.md)", r"[\1](\1)", text).split("\n\n"):
        if block.startswith(">>>"):
            block = f"```pycon\n{block}\n```"
        elif re.match(r"\w+:\n", block):
            block = re.sub(r"^    ([\w.*]+): ", r"- `\1`: ", block, flags=re.MULTILINE)
            block = re.sub(r"^ +", "  ", block, flags=re.MULTILINE).replace(":\n", ":\n\n", 1)
        blocks.append(block)
    return "\n\n".join(blocks)


def table(kind: type, section: str) -> str:
    """The rows of a `section` of formats.md that describe the arguments of `kind`."""
    text = PAGE.with_name("formats.md").read_text("utf-8").split(f"\n## {section}\n")[1].split("\n## ")[0]
    rows = [re.split(r"(?<!\\)\|", line)[1:-1] for line in text.splitlines() if line.startswith("| `")]
    names, chosen = inspect.signature(kind).parameters, []
    for name in names:
        if not (row := next((row for row in rows if f"`{name}`" in row[0]), None)):
            raise ValueError(f"{kind.__name__}: expected a row for {name} under '{section}' in formats.md")
        if row not in chosen:
            chosen.append(row)
    if kind is unfolded_vb.Scenario:
        return "[Scenario settings](formats.md#scenario-settings) describes each argument."
    lines = ("|".join(["", row[0], row[1] if len(row) > 2 else " ", row[-1], ""]) for row in chosen)
    return "\n".join(["| name | shape | meaning |", "|---|---|---|", *lines]).replace("](#", "](formats.md#")


def declared(kind: type) -> str:
    """A dataclass's fields as its source declares them, with their comments."""
    names = "|".join(field.name for field in fields(kind))
    found = re.findall(
        rf"^(?:    #.*\n)*    (?:{names}): .*", inspect.getsource(kind).split('"""', 2)[-1], re.M
    )
    return "```text\n" + re.sub(r"^    | = field\(.*", "", "\n".join(found), flags=re.MULTILINE) + "\n```"


def entry(name: str, module: str) -> str:
    thing = getattr(import_module(module), name)
    parts = [f"## {name}", f"`from {module} import {name}`" if module != "unfolded_vb" else ""]
    parts += ["" if name in WITHOUT_SIGNATURE else signature(name, thing), described(thing)]
    if name in SECTIONS:
        parts.append(table(thing, SECTIONS[name]))
    elif is_dataclass(thing) and "Attributes:" not in parts[-1] and "Args:" not in parts[-1]:
        parts.append(declared(thing))
    for key in MEMBERS.get(name, "").split():
        member = getattr(thing, key)
        parts += [f"### {name}.{key}", signature(key, member) if callable(member) else "", described(member)]
    return "\n\n".join(filter(None, parts))


def page() -> str:
    homes = dict.fromkeys(unfolded_vb.__all__, "unfolded_vb")
    homes |= {name: f"unfolded_vb.{module}" for name, module in ELSEWHERE.items()}
    index = ", ".join(f"[`{name}`](#{name.lower()})" for name in homes)
    introduction = PAGE.read_text("utf-8").split(MARK)[0]
    return "\n\n".join([introduction + MARK, "## Names", index, *map(entry, homes, homes.values())]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
