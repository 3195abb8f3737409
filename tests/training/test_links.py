"""The 3GPP channels, the layouts, and the settings of configs/train-link.yaml."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.special import j0

from unfolded_vb import InputError
from unfolded_vb.io.yaml_file import read_yaml
from unfolded_vb.training.batches import Family
from unfolded_vb.training.data import FrameData
from unfolded_vb.training.layouts import LAYOUTS
from unfolded_vb.training.module import UnfoldedNetwork
from unfolded_vb.training.tr38901 import MODELS

LINK = read_yaml(Path(__file__).parents[2] / "configs" / "train-link.yaml")
STILL = {"snr_db": 10, "modulation": "16qam", "num_paths": 2, "timing_offset": 0, "cfo": 0}
STILL |= {"subcarrier_spacing": 30e3, "num_subcarriers": 24, "num_symbols": 14, "array_shape": (2, 1)}


def draw(count, number=0, **settings):
    batch = Family.of(STILL | settings).batch(count, 0, 0, number, number)
    return batch.frames, batch.truth


def correlation(channel, axis):
    """With the first entry along an axis."""
    rows = channel.movedim(axis, 0).flatten(1)
    return ((rows * rows[0].conj()).mean(1) / rows.abs().square().mean()).numpy()


@pytest.mark.parametrize("name", MODELS)
def test_a_models_delays_have_an_rms_spread_of_one(name):
    delay, power = MODELS[name].delay, MODELS[name].power
    assert np.sqrt(power @ delay**2 - (power @ delay) ** 2) == pytest.approx(1, abs=0.01)


def test_a_tdl_channel_has_its_profile_the_spectrum_of_jakes_and_independent_antennas():
    size = {"num_subcarriers": 6, "num_symbols": 6, "array_shape": (32, 1), "pilot_spacing": 2}
    channel = draw(40, channel="TDL-B", delay_spread=1e-6, max_doppler=4e3, **size)[1].channel
    model, steps = MODELS["TDL-B"], np.arange(6)[:, None]
    over_band = np.exp(-2j * np.pi * 30e3 * 1e-6 * steps * model.delay) @ model.power
    over_time = j0(2 * np.pi * steps / 30e3 * np.linspace(0, 4e3, 200)).mean(1)
    assert correlation(channel, 1) == pytest.approx(over_band, abs=0.06)
    assert correlation(channel, 2) == pytest.approx(over_time, abs=0.12)
    assert np.abs(correlation(channel, 3)[1:]).mean() < 0.2


def test_a_cdl_channel_with_a_line_of_sight_comes_from_its_direction():
    size = {"num_subcarriers": 1, "num_symbols": 1, "array_shape": (1, 4)}
    channel = draw(30, channel="CDL-D", max_azimuth=0, **size)[1].channel
    downwards = np.exp(1j * np.pi * np.arange(4) * np.cos(np.radians(98.5)))
    assert correlation(channel, 3) == pytest.approx(downwards, abs=0.15)


@pytest.mark.parametrize("streams", [None, 2, 3, 4])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_on_a_layout_the_truth_explains_the_frames_and_the_pilots_tell_the_streams_apart(layout, streams):
    for number in range(3):
        size = 57 if layout == "wifi" else 48
        frames, truth = draw(2, number, layout=layout, num_streams=streams, num_subcarriers=size)
        arrivals = truth.symbols[..., None] * truth.channel
        noise = (frames.y - (arrivals.sum(1) if streams else arrivals))[frames.used]
        assert float(noise.abs().square().mean()) == pytest.approx(0.1, rel=0.15)
        sent = frames.constellation.modulate(truth.bits).to(frames.pilots)
        assert torch.equal(truth.symbols, torch.where(frames.data_mask, sent, frames.pilots))
        assert frames.data_mask.any()
        pilots = frames.pilots[0, ..., : 4 if streams != 2 else 2] if layout == "wifi" else frames.pilots[0]
        rows = pilots.reshape(streams or 1, -1)
        gram = (rows @ rows.mH).abs()
        assert gram.diagonal().min() > 1
        assert torch.allclose(gram, gram.diagonal().diag(), atol=1e-3)


def test_nr_slots_vary_in_their_dmrs_and_keep_the_power_of_every_symbol():
    slots = [LAYOUTS["nr"][0](1, 24, 14, np.random.default_rng(seed)) for seed in range(60)]
    for slot in slots:
        assert (slot.cover[0] ** 2 + slot.data).mean(0) == pytest.approx(1)
    assert {int(np.count_nonzero(x.cover[0], axis=0).max()) for x in slots} == {8, 12}
    assert {int((np.count_nonzero(x.cover[0], axis=0) > 1).sum()) for x in slots} == {1, 2, 3, 4}


def test_a_relative_snr_follows_the_modulation_and_large_frames_come_fewer_to_a_batch():
    scenario = {"relative_snr": True, "num_symbols": 2, "array_shape": [3, 1]}
    mix = [{"num_subcarriers": size} for size in (4, 16, 64)]
    data = FrameData(0, "16qam", 1, scenario, mix, batch_size=4, batch_values=200).splits[0]
    assert [len(data[number]) for number in range(3)] == [4, 2, 1]
    assert float(data[0].truth.noise_variance[0]) == pytest.approx(3 / 15)


@pytest.mark.parametrize(
    "settings",
    [
        {"layout": "lte"},
        {"layout": "wifi"},
        {"layout": "nr", "one_of": {"num_subcarriers": [12, 20]}},
        {"layout": "nr", "num_streams": 5},
        {"layout": "nr", "time_domain": True},
    ],
)
def test_a_layout_that_does_not_fit_is_refused_before_any_batch(settings):
    with pytest.raises(InputError, match=r"^layout: "):
        Family.of(STILL | settings)


def test_link_keeps_some_channels_and_sizes_unseen():
    families = FrameData(**LINK["data"]).splits[0].sources
    models = {name for x in families if x.fading for name in x.fading.models}
    assert MODELS.keys() - models == {"TDL-E", "CDL-A", "CDL-C", "CDL-E"}
    sizes = {size for x in families for size in x.choices["num_subcarriers"]}
    antennas = {np.prod(shape) for x in families for shape in x.choices["array_shape"]}
    assert (min(sizes), max(sizes), antennas) == (12, 624, {1, 2, 4, 8, 16})
    assert not sizes & {60, 120, 384}


def test_every_entry_of_link_has_finite_gradients():
    data = FrameData(**LINK["data"] | {"batch_size": 1, "modulation": "qpsk"}).splits[0]
    model, streams = UnfoldedNetwork(**LINK["model"] | {"layers": 2}), set()
    for batch in map(data.__getitem__, range(len(data.sources))):
        model.zero_grad()
        model.scores(batch)["loss"].sum().backward()
        gradient = torch.cat([x.grad.flatten() for x in model.parameters() if x.grad is not None])
        assert 0 < gradient.norm() < torch.inf
        streams.add(batch.frames.num_streams or 1)
    assert streams > {1, 2}
