import numpy as np
import pytest
from matplotlib.figure import Figure

import unfolded_vb as uvb
from unfolded_vb.plots.doppler import DopplerHistory
from unfolded_vb.plots.thinning import MAX_ITEMS, Thinned


def test_the_spectrogram_peaks_at_a_weak_targets_doppler_whatever_each_packets_offsets():
    link = {
        "array_shape": (2, 1),
        "pilot_spacing": 1,
        "snr_db": 40,
        "random_phase": True,
        "timing_jitter": 2e-8,
    }
    scene = {"num_paths": 2, "path_power_db": -20, "target_speed": 1.5, "frame_interval": 0.2, "cfo": 0}
    frames, truth = uvb.simulate(uvb.Scenario(16, 16, 1e6, 0.01, 2.4e9, **link, **scene), 2, 3)
    history, axes = DopplerHistory(), Figure().add_subplot()
    history.add(frames, uvb.Receiver(offsets="per-symbol")(frames))
    history.draw(axes)
    level = axes.collections[0].get_array()[:, 0]
    assert np.linspace(-50, 50, len(level))[level.argmax()] == pytest.approx(
        float(truth.doppler[0, 1]), abs=1
    )
    assert level.max() == pytest.approx(-20, abs=2)


def test_a_long_stream_is_thinned_evenly():
    kept = Thinned()
    for item in range(5 * MAX_ITEMS):
        kept.add(item)
    assert kept.items == list(range(0, 5 * MAX_ITEMS, 8))
