"""Read and write trained receivers. Lightning's checkpoints hold the same entry beside their own."""

import os
import warnings
from importlib.resources import files
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unfolded_vb.errors import InputError

KEY, VARIANT = "unfolded_vb", "variant"
FORMAT_VERSION = 2  # 1 has no weights for the priors; see `LearntPriors`
SHIPPED = ("default", "link", "nr", "paper")


def pack(config: dict[str, Any], weights: dict[str, Tensor], variant: str | None = None) -> dict[str, Any]:
    """Plain values and tensors, which `torch.load` reads with `weights_only=True`."""
    weights = {name: value.detach().cpu().clone() for name, value in weights.items()}
    entry = {"format_version": FORMAT_VERSION, "config": config, "weights": weights}
    return {KEY: entry | ({VARIANT: variant} if variant else {})}


def read(name_or_path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The configuration and weights of a shipped checkpoint, by name, or of a file."""
    entry = _entry(name_or_path)
    return entry["config"], entry["weights"]


def variant_of(name_or_path: str | os.PathLike[str]) -> str | None:
    """The name of the subclass of `Receiver` that wrote it. That name is only ever compared."""
    variant = _entry(name_or_path).get(VARIANT)
    return None if variant is None else str(variant)


def _entry(name_or_path: str | os.PathLike[str]) -> dict[str, Any]:
    name = os.fspath(name_or_path)
    path = Path(str(files("unfolded_vb.checkpoints") / f"{name}.ckpt") if name_or_path in SHIPPED else name)
    if not path.is_file():
        raise InputError(f"{name}: expected a checkpoint file, or one of the names {', '.join(SHIPPED)}")
    try:
        with warnings.catch_warnings(action="ignore"):
            content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged archive can raise nearly anything
        raise InputError(
            f"{name}: expected a checkpoint of plain values and tensors, but the file is truncated, "
            "damaged or of another kind"
        ) from error
    entry = content.get(KEY) if isinstance(content, dict) else None
    if not isinstance(entry, dict) or not isinstance(entry.get("format_version"), int):
        raise InputError(f"{name}: {KEY}: missing; this checkpoint was not written by unfolded-vb")
    if entry["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{name}: format_version: expected {FORMAT_VERSION} or lower, got {entry['format_version']}. "
            "A newer unfolded-vb wrote it; upgrade to read it"
        )
    config, weights = entry.get("config"), entry.get("weights")
    if not isinstance(config, dict) or not isinstance(weights, dict):
        raise InputError(f"{name}: expected the entries config and weights")
    for key, value in weights.items():
        if not isinstance(value, Tensor) or not value.isfinite().all():
            raise InputError(f"{name}: {key}: expected finite weights")
    return entry
