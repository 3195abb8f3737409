"""The imperfect radios that the benchmarks simulate, and the grids on which they do."""

import math

from unfolded_vb import Scenario

DEGREE = math.pi / 180
ANTENNAS = {"antenna_phase_error": 5 * DEGREE, "antenna_gain_error_db": 0.5}
FILTER = {"filter_ripple": 0.03, "filter_droop_db": 1.0, "filter_phase": 4 * DEGREE}
CASES = {
    "clean": {},
    "antennas 5°, 0.5 dB": ANTENNAS,
    "filter 3%, 1 dB, 4°": FILTER,
    "phase noise 3°": {"phase_noise": 3 * DEGREE},
    "beam squint": {"beam_squint": True},
    "tone +30 dB on a pilot": {"tone_db": 30, "tone_subcarrier": 48},
    "tone +30 dB on data": {"tone_db": 30, "tone_subcarrier": 53},
    "interferer 0 dB": {"interferer_db": 0},
    "the first five together": ANTENNAS
    | FILTER
    | {"phase_noise": 3 * DEGREE, "beam_squint": True, "tone_db": 30},
    "antennas 1°, 0.1 dB": {"antenna_phase_error": DEGREE, "antenna_gain_error_db": 0.1},
    "antennas 20°, 2 dB": {"antenna_phase_error": 20 * DEGREE, "antenna_gain_error_db": 2},
    "phase noise 1°": {"phase_noise": DEGREE},
    "phase noise 20°": {"phase_noise": 20 * DEGREE},
    "interferer +30 dB": {"interferer_db": 30},
    "clipping 3 dB above the mean": {"clipping_db": 3},
    "uneven chains: 3 dB of gain and of noise": {"antenna_gain_error_db": 3, "noise_spread_db": 3},
    "two dead chains": {"dead_antennas": 2},
    "AGC steps of 2 dB": {"agc_step_db": 2},
    "clock drift of 20 ppm": {"clock_drift": 20e-6},
}
GRIDS = {
    "default": Scenario(modulation="16qam"),
    "small": Scenario(
        256, 14, 240e3, array_shape=(4, 4), pilot_spacing=4, pilot_symbols=(2, 7, 11), modulation="16qam"
    ),
    "line": Scenario(256, 14, 240e3, array_shape=(4, 1), pilot_spacing=4, modulation="16qam", snr_db=20),
}
