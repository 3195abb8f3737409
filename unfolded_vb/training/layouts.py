"""Simulated frames on the pilot layouts of real systems, drawn at random."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from unfolded_vb.errors import InputError
from unfolded_vb.ofdm.constellation import Constellation
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.modulations import PI_2_BPSK
from unfolded_vb.ofdm.tensors import pad_to
from unfolded_vb.simulation.scenario import Scenario
from unfolded_vb.simulation.truth import Truth

BLOCK, SLOT, MOST_STREAMS = 12, 14, 4
# The DMRS symbols of a slot of mapping type A or B, single and double (TS 38.211, section 6.4.1.1.3).
SINGLE_DMRS = ((2,), (2, 11), (2, 11), (3, 11), (2, 7, 11), (2, 5, 8, 11), (0, 10), (0, 5, 10))
DOUBLE_DMRS = ((2, 3), (2, 3, 10, 11))
HOPPING_DMRS = ((2, 7), (0, 7), (2, 6, 7, 11), (0, 4, 7, 11))
# 802.11a, and 802.11n on 20 and 40 MHz, by their subcarriers: the innermost one in use, and the pilot tones.
WIFI_BANDS = {53: (1, (7, 21)), 57: (1, (7, 21)), 117: (2, (11, 25, 53))}
WIFI_COVERS = np.array([[1, -1, 1, 1], [1, 1, -1, 1], [1, 1, 1, -1], [-1, 1, 1, 1]])


@dataclass(frozen=True)
class Layout:
    cover: np.ndarray  # [stream, subcarrier, symbol]: times one sequence of pilots; 0 off them
    data: np.ndarray  # [subcarrier, symbol]: all streams have data there


def nr_slot(streams: int, subcarriers: int, symbols: int, rng: np.random.Generator) -> Layout:
    """A PUSCH slot. The CDM groups that no stream uses hold data, or else give their power to the DMRS."""
    double = rng.random() < 0.15
    patterns = DOUBLE_DMRS if double else SINGLE_DMRS
    layout = _dmrs(streams, subcarriers, patterns[rng.integers(len(patterns))], double, rng)
    if rng.random() < 0.15:  # PTRS, on every second block
        tones = np.zeros_like(layout.data)
        tones[:: 2 * BLOCK, ~layout.cover.any((0, 1))] = True
        layout.cover[0, tones], layout.data[tones] = 1, False
    return layout


def nr_hopping(streams: int, subcarriers: int, symbols: int, rng: np.random.Generator) -> Layout:
    """A slot whose halves lie at the two ends of the band."""
    layout = _dmrs(streams, subcarriers, HOPPING_DMRS[rng.integers(len(HOPPING_DMRS))], False, rng)
    width = BLOCK * rng.integers(1, subcarriers // (2 * BLOCK), endpoint=True)
    used = np.zeros_like(layout.data)
    used[:width, : SLOT // 2] = used[-width:, SLOT // 2 :] = True
    return Layout(layout.cover * used, layout.data & used)


def _dmrs(
    streams: int, subcarriers: int, symbols: tuple[int, ...], double: bool, rng: np.random.Generator
) -> Layout:
    """Of type 1 or 2. Each stream draws a port: a CDM group, and cover codes over frequency and time."""
    row, groups = np.arange(subcarriers), 2 if rng.random() < 0.75 else 3
    group, place = (row % 2, row // 2) if groups == 2 else (row // 2 % 3, row)
    ports = rng.permutation(2 * groups * (1 + double))[:streams]
    cover = np.zeros((streams, subcarriers, SLOT))
    for own, port in zip(cover, ports, strict=True):
        over_band = (group == port // 2 % groups) * (-1) ** (place * port)
        own[:, symbols] = np.outer(over_band, (-1) ** (np.arange(len(symbols)) * (port // (2 * groups))))
    data = np.abs(cover).sum(0) == 0
    if rng.random() < 0.6:
        data[:, symbols] = False
    without_data = groups * (1 - data[:, symbols[0]].mean())
    return Layout(cover * np.sqrt(without_data), data)


def wifi_packet(streams: int, subcarriers: int, symbols: int, rng: np.random.Generator) -> Layout:
    """Training symbols under orthogonal covers, and then data around tones that all streams share."""
    (inner, tones), offset = WIFI_BANDS[subcarriers], np.abs(np.arange(subcarriers) - subcarriers // 2)
    training = int(rng.integers(1, 4)) if streams == 1 else 2 if streams == 2 else 4
    used, on_tone = offset >= inner, np.isin(offset, tones)
    cover = np.zeros((streams, subcarriers, symbols))
    cover[:, used, :training] = WIFI_COVERS[:streams, None, :training]
    cover[:, on_tone, training:] = rng.choice([-1, 1], (streams, on_tone.sum(), symbols - training))
    return Layout(cover, used[:, None] & ~cover.any(0))


def scattered(streams: int, subcarriers: int, symbols: int, rng: np.random.Generator) -> Layout:
    """A comb for each stream on every few symbols, which may be staggered as in LTE and DVB."""
    spacing, period = rng.choice([x for x in (2, 3, 4, 6, 8) if x >= streams]), rng.integers(1, 5)
    row, column = np.arange(subcarriers)[:, None], np.arange(symbols)
    comb = (row + column // period * (spacing // 2) * rng.integers(2)) % spacing
    cover = np.stack([(comb == stream) & (column % period == 0) for stream in range(streams)])
    return Layout(cover.astype(float), cover.sum(0) == 0)


# Each layout, whether it fits so many subcarriers and symbols, and that rule in words.
LAYOUTS: dict[str, tuple[Callable[..., Layout], Callable[[int, int], bool], str]] = {
    "nr": (
        nr_slot,
        lambda n, k: n % BLOCK == 0 and k == SLOT,
        "whole blocks of 12 subcarriers, and 14 symbols",
    ),
    "nr-hopping": (
        nr_hopping,
        lambda n, k: n % BLOCK == 0 and n > BLOCK and k == SLOT,
        "at least two whole blocks of 12 subcarriers, and 14 symbols",
    ),
    "wifi": (
        wifi_packet,
        lambda n, k: n in WIFI_BANDS and k > 4,
        "53, 57 or 117 subcarriers, and over 4 symbols",
    ),
    "scattered": (scattered, lambda n, k: n >= 8, "at least 8 subcarriers"),
}


def check_layout(name: str, scenario: Scenario) -> None:
    if not isinstance(name, str) or name not in LAYOUTS:
        raise InputError(f"layout: expected names among {', '.join(LAYOUTS)}, got {name!r}")
    (_, fits, rule), size = LAYOUTS[name], (scenario.num_subcarriers, scenario.num_symbols)
    if not fits(*size):
        raise InputError(f"layout: {name} needs {rule}; got {size[0]} subcarriers and {size[1]} symbols")
    if len(scenario.transmitters) > MOST_STREAMS or PI_2_BPSK in scenario.modulations:
        raise InputError(f"layout: {name} takes up to {MOST_STREAMS} streams, and no {PI_2_BPSK}")
    if scenario.time_domain or scenario.clipping_db is not None:
        raise InputError(
            "layout: cannot go with time_domain or clipping_db, which need the scenario's own pilots"
        )


def on_layout(
    name: str, scenario: Scenario, frames: Frames, truth: Truth, rng: np.random.Generator
) -> tuple[Frames, Truth]:
    """The same channels and noise, under the pilots and data of one draw of the layout."""
    streams, (count, *grid, _) = len(scenario.transmitters), frames.y.shape
    layout = LAYOUTS[name][0](streams, *grid, rng)
    data = torch.from_numpy(layout.data)
    sequence = Constellation.named("qpsk").points[torch.from_numpy(rng.integers(4, size=(count, 1, *grid)))]
    pilots = (sequence * torch.from_numpy(layout.cover)).to(frames.y.dtype)
    symbols, bits = pilots.clone(), truth.bits.new_zeros(*pilots.shape, truth.bits.shape[-1])
    for stream, constellation in enumerate(frames.constellations):
        own = torch.from_numpy(rng.random((count, *grid, constellation.bits_per_symbol)) < 0.5)
        symbols[:, stream] += constellation.modulate(own).to(symbols.dtype) * data
        bits[:, stream] = pad_to(own & data[..., None], bits.shape[-1], False, -1)
    change = (symbols.view_as(truth.symbols) - truth.symbols)[..., None] * truth.channel
    relaid = Frames(
        frames.y + (change.sum(1) if frames.num_streams else change),
        pilots.view_as(frames.pilots),
        data_mask=data.expand_as(frames.data_mask),
        modulation=scenario.modulation,
        subcarrier_spacing=scenario.subcarrier_spacing,
        carrier_frequency=scenario.carrier_frequency,
        symbol_times=frames.geometry.symbol_times,
        num_streams=scenario.num_streams,
        transmitter=scenario.transmitter,
        **({} if scenario.unknown_array else scenario.array_keys),
    )
    return relaid, replace(truth, symbols=symbols.view_as(truth.symbols), bits=bits.view_as(truth.bits))
