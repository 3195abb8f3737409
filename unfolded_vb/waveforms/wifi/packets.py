"""From samples to the grid of each packet whose header can be read."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from unfolded_vb.waveforms.baseband import Baseband
from unfolded_vb.waveforms.fourier import Windows
from unfolded_vb.waveforms.preamble import PreambleSearch
from unfolded_vb.waveforms.wifi import fields
from unfolded_vb.waveforms.wifi.fields import FFT_SIZE, HEADER_TIMES, HT_LTF, HT_LTF_TIME, LONG_GUARD, Format
from unfolded_vb.waveforms.wifi.header import Header, read_header

# Each end may be off by 20 ppm at 6 GHz.
MAX_CFO = 240e3
CUT_SHORT = "its end missing"


@dataclass(frozen=True)
class Packet:
    """`y` [subcarrier, symbol, antenna] is what the `windows` give, from the last training field on."""

    format: Format
    y: np.ndarray
    pilots: np.ndarray
    windows: Windows


def packets(baseband: Baseband, skipped: Counter[str], stop: int | None = None) -> Iterator[Packet]:
    """The packets that start before `stop`. `skipped` counts the others, by what they have."""
    search = PreambleSearch(fields.PREAMBLE, 52 / FFT_SIZE, MAX_CFO / fields.RATE)
    training = np.column_stack([fields.L_LTF, fields.L_LTF, fields.pilot_tones(0, 3)])
    busy_until, last_match = 0, 0.0
    for burst in search.bursts(baseband, stop):
        # HT-STF and HT-LTF resemble a preamble. A stronger packet that breaks in matches far better.
        if burst.start < busy_until and burst.match < last_match / 2:
            continue
        starts = burst.start - LONG_GUARD // 2 + HEADER_TIMES
        windows = Windows(starts, FFT_SIZE, fields.SUBCARRIERS, burst.cfo)
        windows = windows.aligned(baseband, training, LONG_GUARD, search.cfo_error)
        header = read_header(windows.grid(baseband))
        busy_until, last_match = burst.start + max(header.end, HT_LTF_TIME), burst.match
        if burst.start + max(header.end, HEADER_TIMES[3]) - LONG_GUARD > len(baseband):
            skipped[CUT_SHORT] += 1
        elif (form := header.format) is None:
            skipped[header.problem] += 1
        else:
            # Cyclic shifts and beamforming give HT-LTF and the data another channel than the header's.
            known, times = (HT_LTF[:, None], [HT_LTF_TIME]) if form.is_ht else (header.known, HEADER_TIMES[:3])
            starts = windows.starts[0] - HEADER_TIMES[0] + np.concatenate([times, form.times])
            pilots = np.hstack([known, form.pilots])
            windows = replace(windows, starts=starts).aligned(baseband, pilots, form.guard, search.cfo_error)
            yield Packet(form, windows.grid(baseband), pilots, windows)
