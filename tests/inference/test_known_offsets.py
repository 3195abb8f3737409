"""With known offsets, aliases are chosen about them and not about the strongest path."""

from dataclasses import replace

import pytest

from unfolded_vb import Receiver, Scenario, simulate

RADAR = Scenario(64, 3, 1e6, array_shape=(4, 4), pilot_spacing=2, num_paths=3, snr_db=20, monostatic=True)
SCENARIOS = {
    "radar": RADAR,
    "two streams": replace(RADAR, subcarrier_spacing=3e5, pilot_spacing=8, num_streams=2),
    "large offsets": replace(
        RADAR,
        num_symbols=14,
        subcarrier_spacing=4e5,
        array_shape=(4, 1),
        pilot_symbols=(2, 11),
        monostatic=False,
        synchronised=True,
        timing_offset=(7e-7, 1.5e-6),
        cfo=(3e4, 9e4),
    ),
}


@pytest.mark.parametrize("max_paths", [48, 0])
@pytest.mark.parametrize("scenario", SCENARIOS.values(), ids=SCENARIOS)
def test_echoes_past_half_the_pilots_range_are_not_taken_for_early_ones(scenario, max_paths):
    frames, truth = simulate(scenario, 4)
    estimate = Receiver(max_paths=max_paths)(frames)
    assert (estimate.channel - truth.channel).abs().square().mean() < 0.01
