"""From samples to the grid of each burst."""

from collections import Counter
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from unfolded_vb.waveforms.baseband import Baseband
from unfolded_vb.waveforms.bursts import CUT_SHORT, BurstWaveform, Grid
from unfolded_vb.waveforms.fourier import Windows
from unfolded_vb.waveforms.own_ofdm.design import Design
from unfolded_vb.waveforms.preamble import PreambleSearch

# Without `max_cfo`: two cheap crystals apart, but no more subcarriers than keep the search quick.
CRYSTALS, MOST_SUBCARRIERS = 50e-6, 8


def own_ofdm(settings: Mapping[str, Any], folder: Path) -> BurstWaveform:
    design = Design.from_settings(settings, folder)
    bandwidth = design.sample_rate * len(design.subcarriers) / design.fft_size
    return BurstWaveform(
        "burst", design.sample_rate, bandwidth, partial(grids, design), design.carrier_frequency
    )


def grids(
    design: Design, baseband: Baseband, skipped: Counter[str], stop: int | None = None
) -> Iterator[Grid]:
    size, prefix, rate = design.fft_size, design.cyclic_prefix, design.sample_rate
    preamble = design.pilots[:, : design.preamble_symbols]
    max_cfo = design.max_cfo
    if max_cfo is None:
        max_cfo = min(
            max(CRYSTALS * baseband.carrier_frequency(0), rate / size), MOST_SUBCARRIERS * rate / size
        )
    occupied = preamble.any(1).sum() / size
    search = PreambleSearch(design.modulate(preamble), occupied, max_cfo / rate)
    length = int(design.starts[-1]) + size
    modulation = design.modulation if design.data_mask.any() else None
    last = None
    for burst in search.bursts(baseband, stop):
        if last and burst.is_part_of(last, length):
            continue
        last = burst
        if burst.start + length - prefix / 2 > len(baseband) + search.timing_error:
            skipped[CUT_SHORT] += 1
            continue
        windows = Windows(
            burst.start - prefix // 2 + design.starts, size, design.subcarriers, burst.cfo, design.null_dc
        )
        windows = windows.aligned(baseband, design.pilots, design.preamble_symbols, prefix, search.cfo_error)
        decode = design.decode if design.crc else None
        yield Grid(windows.grid(baseband), design.pilots, design.data_mask, modulation, windows, {}, decode)
