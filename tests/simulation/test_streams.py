from dataclasses import replace

import numpy as np
import pytest
import torch

from unfolded_vb import InputError, Scenario, simulate

SMALL = Scenario(num_subcarriers=32, num_symbols=3, pilot_spacing=4, array_shape=(2, 2), snr_db=np.inf)
PLACES = np.random.default_rng(0).uniform(-0.02, 0.02, (5, 3))
ARRAYS = [
    {"antenna_positions": PLACES, "max_azimuth": np.pi},
    {"antenna_polarisation": [-0.785, 0.785]},
    {"antenna_positions": PLACES, "antenna_polarisation": [1, 0, 1, 0, 0]},
    {"antenna_positions": PLACES, "unknown_array": True},
]


@pytest.mark.parametrize("array", ARRAYS)
def test_each_streams_channel_is_the_documented_formula_on_the_array_that_the_frames_describe(array):
    scenario = replace(SMALL, num_streams=3, transmitter=(4, 2, 4), **array)
    frames, truth = simulate(scenario, seed=2, dtype=torch.complex128)
    geometry = frames.geometry
    assert geometry == scenario.geometry
    for stream in range(3):
        t = {key: value[0].numpy() for key, value in truth.stream(stream).as_dict().items()}
        az, el = t["azimuth"], t["elevation"]
        towards = np.stack([np.cos(el) * np.cos(az), np.cos(el) * np.sin(az), np.sin(el)])
        n, k = (x[..., None, None] for x in np.ogrid[:32, :3])
        turns = (
            -n * SMALL.subcarrier_spacing * (t["timing_offset"] + t["delay"])
            + k / SMALL.subcarrier_spacing * (t["cfo"] + t["doppler"])
            + geometry.positions().numpy() @ towards / geometry.wavelength
        )
        gains = t.get("group_gain", t["gain"][:, None]).T[geometry.manifold().group]
        np.testing.assert_allclose(t["channel"], (np.exp(2j * np.pi * turns) * gains).sum(-1), atol=1e-10)
        np.testing.assert_allclose(gains[0], t["gain"])
    assert torch.allclose(frames.y, (truth.symbols[..., None] * truth.channel).sum(1))


def test_layers_share_their_transmitters_paths_and_offsets_but_not_its_gains():
    _, truth = simulate(replace(SMALL, num_streams=3, transmitter=(0, 1, 0)), 2)
    for key in ("delay", "azimuth", "cfo", "timing_offset"):
        value = getattr(truth, key)
        assert torch.equal(value[:, 0], value[:, 2])
        assert not torch.equal(value[:, 0], value[:, 1])
    assert not torch.allclose(truth.gain[:, 0].abs(), truth.gain[:, 2].abs())
    assert torch.allclose(truth.gain.abs().square().sum(2), torch.ones(2, 3).double())
    assert torch.equal(truth.stream(0).channel, simulate(SMALL, 2)[1].channel)


@pytest.mark.parametrize("cdm_size", [1, 2, 4])
def test_pilots_are_orthogonal_over_a_cover_code_and_meet_no_data(cdm_size):
    frames, _ = simulate(replace(SMALL, num_streams=4, cdm_size=cdm_size, pilot_symbols=(1,)))
    pilots = frames.pilots[0, :, : 4 * cdm_size, 1]
    assert torch.allclose(pilots @ pilots.mH, cdm_size * torch.eye(4).to(pilots), atol=1e-5)
    assert int(frames.pilot_mask.any(1).sum()) == 32 // cdm_size
    assert torch.equal(frames.data_mask[:, 3], ~frames.pilot_mask.any(1))


def test_each_stream_sends_its_own_modulation():
    frames, truth = simulate(replace(SMALL, num_streams=2, modulation=["16-QAM", "bpsk"]))
    for stream, constellation in enumerate(frames.constellations):
        data, bits = frames.data_mask[:, stream], truth.bits[:, stream, ..., : constellation.bits_per_symbol]
        assert torch.allclose(constellation.modulate(bits)[data].cfloat(), truth.symbols[:, stream][data])
    assert frames.modulation == "16qam,bpsk"
    assert not truth.bits[:, 1, ..., 1:].any()


@pytest.mark.parametrize(
    "settings",
    [
        {"num_streams": 9},
        {"transmitter": [0, 1, 1], "num_streams": 2},
        {"modulation": "qpsk,16qam"},
        {"pilot_spacing": 2, "num_streams": 3},
        {"antenna_positions": [[0, 1]]},
        {"antenna_polarisation": [0, 0, 1]},
    ],
)
def test_a_wrong_setting_is_named(settings):
    with pytest.raises(InputError, match=f"{next(iter(settings))}: "):
        Scenario.from_mapping(settings)
