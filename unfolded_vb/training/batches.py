"""Numbered batches, simulated or recorded. A batch depends on its seed, its split and its number alone."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset

from unfolded_vb.errors import InputError
from unfolded_vb.io.containers.limits import check_loadable
from unfolded_vb.io.options import DATA_KEYS
from unfolded_vb.io.yaml_file import check_filled
from unfolded_vb.ofdm.constellation import Constellation
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.sensing.estimate import Estimate
from unfolded_vb.simulation.scenario import Scenario
from unfolded_vb.simulation.settings import typed
from unfolded_vb.simulation.simulator import simulate
from unfolded_vb.simulation.truth import Truth
from unfolded_vb.training.fading import Fading
from unfolded_vb.training.layouts import check_layout, on_layout
from unfolded_vb.waveforms.opening import open_recording

TRAIN, VALIDATION, TEST = range(3)
# The end of a file is held out, in two parts of this share each: neighbouring frames of a capture are alike.
HELD_OUT_SHARE = 0.1
DELAY_SPREADS = (30e-9, 300e-9)  # "short" to "long" in TR 38.901, table 7.7.3-1


class Batch:
    """Frames, with their truth if there is one. No dataclass: Lightning would take it apart to cast it."""

    def __init__(self, frames: Frames, truth: Truth | None = None) -> None:
        self.frames, self.truth = frames, truth

    def __len__(self) -> int:
        return len(self.frames)

    def to(self, device: torch.device, dtype: torch.dtype | None = None) -> "Batch":
        """On `device`, with the grid in `dtype`."""
        truth = None if self.truth is None else self.truth.map(lambda x: x.to(device))
        return Batch(self.frames.to(device, dtype), truth)

    def streams(self, receiver: Callable[[Frames], Estimate]) -> Iterator["Batch"]:
        """Each stream by itself, with the others taken out: by the truth, or as `receiver` finds them."""
        frames, truth = self.frames, self.truth
        if not frames.num_streams:
            yield self
            return
        with torch.no_grad():
            known = receiver(frames) if truth is None else truth
        arrivals = (known.symbols[..., None] * known.channel).to(frames.y.dtype)
        rest = frames.y - arrivals.sum(1)
        for index in range(frames.num_streams):
            alone = frames.stream(index).with_grid(rest + arrivals[:, index])
            if truth is None:
                yield Batch(alone)
            else:
                own, width = (
                    truth.stream(index),
                    alone.constellation.bits_per_symbol if alone.constellation else 0,
                )
                yield Batch(alone, replace(own, bits=own.bits[..., :width]))


@dataclass(frozen=True)
class Family:
    """Scenarios of which each batch draws one, and its SNR, modulation and number of paths, uniformly."""

    fixed: dict[str, Any]
    choices: dict[str, list[Any]]
    snr_db: tuple[float, float]
    modulations: tuple[str, ...]
    num_paths: tuple[int, int]
    fading: Fading | None
    layouts: tuple[str, ...]
    relative_snr: bool

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Family":
        """From scenario settings, of which `snr_db` and `num_paths` are ranges and `modulation` is a list.

        `one_of` maps other settings to lists of their values. `channel` and `delay_spread` make a `Fading`.
        `layout` lists those that replace the scenario's pilots. With `relative_snr`, see `needed_snr_db`.
        """
        fixed = dict(settings)
        snr_db, modulations, num_paths = (
            _listed(fixed, key) for key in ("snr_db", "modulation", "num_paths")
        )
        fading = None
        if "channel" in fixed:
            fixed.setdefault("delay_spread", DELAY_SPREADS)
            fading = Fading(
                tuple(_listed(fixed, "channel")), _range("delay_spread", _listed(fixed, "delay_spread"))
            )
        if not isinstance(choices := fixed.pop("one_of", {}), Mapping):
            raise InputError(f"one_of: expected settings with lists of values, got {choices!r}")
        if drawn := choices.keys() & {"snr_db", "modulation", "num_paths"}:
            raise InputError(f"one_of: {drawn.pop()} is drawn for each batch already; give it outside one_of")
        layouts = tuple(_listed(fixed, "layout")) if "layout" in fixed else ()
        relative_snr = typed("relative_snr", fixed.pop("relative_snr", False), bool)
        lists = {key: _listed(dict(choices), key) for key in choices}
        first = Scenario.from_mapping(fixed | {key: values[0] for key, values in lists.items()})
        family = cls(
            fixed,
            lists,
            _range("snr_db", [replace(first, snr_db=x).snr_db for x in snr_db]),
            tuple(replace(first, modulation=x).modulation for x in modulations),
            _range("num_paths", [replace(first, num_paths=x).num_paths for x in num_paths]),
            fading,
            layouts,
            relative_snr,
        )
        # There may be very many combinations, so each value is checked once now, and each draw later.
        for place in range(max(map(len, (family.modulations, *lists.values())))):
            family._scenario([place] * len(lists), modulation=family.modulations[place % len(modulations)])
        if family.num_paths[0] < 1:
            raise InputError("num_paths: expected at least 1, since the losses are relative to the channel")
        return family

    def batch(self, size: int, seed: int, split: int, number: int, turn: int, values: int = 0) -> Batch:
        """No frame is in two batches or in two splits.

        Args:
            values: if given, large frames come fewer to a batch, so that their channels hold about so many.
        """
        # A key of three numbers: no single seed, as `simulate` and `evaluate` take it, gives these frames.
        rng = np.random.default_rng(key := [seed, split, number])
        drawn: dict[str, Any] = {
            "snr_db": rng.uniform(*self.snr_db),
            "modulation": self.modulations[rng.integers(len(self.modulations))],
            "num_paths": int(rng.integers(*self.num_paths, endpoint=True)),
        }
        counts = [len(values) for values in self.choices.values()]
        scenario = self._scenario(np.unravel_index(rng.integers(math.prod(counts)), counts), **drawn)
        if self.relative_snr:
            scenario = replace(scenario, snr_db=scenario.snr_db + needed_snr_db(scenario))
        if values:
            size = min(max(values // (scenario.pilot_mask.numel() * scenario.num_antennas), 1), size)
        made = (simulate if self.fading is None else self.fading.simulate)(scenario, size, key)
        if self.layouts:
            made = on_layout(self.layouts[rng.integers(len(self.layouts))], scenario, *made, rng)
        return Batch(*made)

    def _scenario(self, places: Sequence[Any], **drawn: Any) -> Scenario:
        """With the value at each of these `places` in the `choices`, checked."""
        chosen = {
            key: x[place % len(x)] for (key, x), place in zip(self.choices.items(), places, strict=True)
        }
        scenario = Scenario.from_mapping(self.fixed | chosen | drawn)
        if self.fading is not None:
            self.fading.check(scenario)
        for name in self.layouts:
            check_layout(name, scenario)
        return scenario


def needed_snr_db(scenario: Scenario) -> float:
    """The SNR at which a zero-forcing receiver's capacity is about the bits of the largest modulation.

    >>> round(needed_snr_db(Scenario(modulation="16qam", array_shape=(4, 1), num_streams=2)))
    7
    """
    bits = max(Constellation.named(name).bits_per_symbol for name in scenario.modulations)
    return 10 * math.log10((2**bits - 1) / max(scenario.num_antennas - len(scenario.transmitters) + 1, 1))


@dataclass(frozen=True)
class Recorded:
    """The frames of a recording. Those of each split come over and over, in a new order on each pass."""

    splits: tuple[list[Frames], ...]  # each in runs of one shape and modulation

    @classmethod
    def of(cls, file: str, options: Mapping[str, Any]) -> "Recorded":
        if not isinstance(file, str) or not isinstance(options, Mapping):
            raise InputError(
                f"file, file_options: expected a path and 'name: value', got {file!r}, {options!r}"
            )
        check_filled(dict(options), DATA_KEYS, "file_options: ")
        runs, values = [], 0
        for batch in open_recording(file, **options):
            values += batch.frames.y.numel()
            check_loadable(f"{file}: y", (values,), "Train on a part of it")
            runs.append(batch.frames[batch.frames.y.flatten(1).any(1)])
        if (count := sum(map(len, runs))) < 3:
            raise InputError(
                f"{file}: y: expected at least 3 frames that are not all zero, to train, validate and test "
                f"on; got {count}"
            )
        held, firsts = max(round(HELD_OUT_SHARE * count), 1), list(accumulate(map(len, runs), initial=0))
        splits = []
        for start, end in pairwise((0, count - 2 * held, count - held, count)):
            parts = (run[max(start - x, 0) : max(end - x, 0)] for run, x in zip(runs, firsts, strict=False))
            splits.append([part for part in parts if len(part)])
        return cls(tuple(splits))

    def batches_per_pass(self, size: int, split: int) -> int:
        return sum(-(-len(run) // size) for run in self.splits[split])

    def batch(self, size: int, seed: int, split: int, number: int, turn: int, values: int = 0) -> Batch:
        passes, place = divmod(turn, self.batches_per_pass(size, split))
        rng = np.random.default_rng([seed, passes])
        orders = [(run, torch.from_numpy(rng.permutation(len(run)))) for run in self.splits[split]]
        batches = [(run, rows) for run, order in orders for rows in order.split(size)]
        run, rows = batches[rng.permutation(len(batches))[place]]
        return Batch(run[rows])


@dataclass(frozen=True)
class Mix(Dataset[Batch]):
    """Endless batches of one split, in which the sources take turns."""

    sources: Sequence[Family | Recorded]
    batch_size: int
    seed: int
    split: int
    batch_values: int = 0

    def __getitem__(self, number: int) -> Batch:
        turn, place = divmod(number, len(self.sources))
        return self.sources[place].batch(
            self.batch_size, self.seed, self.split, number, turn, self.batch_values
        )


def _listed(settings: dict[str, Any], key: str) -> list[Any]:
    value = settings.pop(key)
    values = list(value) if isinstance(value, list | tuple) else [value]
    if not values:
        raise InputError(f"{key}: expected at least one value, got none")
    return values


def _range(key: str, values: list[Any]) -> tuple[Any, Any]:
    if (
        len(values) > 2
        or not all(isinstance(x, int | float) for x in values)
        or not values[0] <= values[-1] < np.inf
    ):
        raise InputError(f"{key}: expected one finite number or [low, high], got {values}")
    return values[0], values[-1]
