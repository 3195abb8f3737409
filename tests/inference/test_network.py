"""One network: with or without paths, in batches, and with its layers in reach of training."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

from benchmarks.common.random_links import draw_link, information, lmmse_llr
from benchmarks.links import BEHIND
from unfolded_vb import (
    Frames,
    InputError,
    Receiver,
    Scenario,
    load_frames,
    open_recording,
    simulate,
)
from unfolded_vb.inference.reading import channel_of
from unfolded_vb.inference.receiver import chunks
from unfolded_vb.ofdm.steering import Axes, synthesize
from unfolded_vb.ofdm.tensors import abs2

SMALL = Scenario(128, 6, 480e3, array_shape=(4, 3), pilot_spacing=4, num_paths=3, snr_db=15)
SLOT = replace(SMALL, num_subcarriers=48, num_symbols=14, subcarrier_spacing=30e3, cyclic_prefix=2.3e-6)
SLOT = replace(
    SLOT, pilot_spacing=2, pilot_symbols=(2, 11), array_shape=(4, 1), cfo=(-300, 300), max_doppler=100
)
BOTH = pytest.mark.parametrize("max_paths", [0, 48])


def keys_of(frames):
    names = "subcarrier_spacing", "carrier_frequency", "array_shape", "symbol_times"
    return {name: getattr(frames.geometry, name) for name in names} | {"modulation": frames.modulation}


def with_channel(frames, truth, channel):
    return frames.with_grid(frames.y + (channel - truth.channel) * truth.symbols[..., None])


@pytest.mark.parametrize("streams", [None, 2])
def test_without_paths_the_path_axis_is_empty_and_the_channel_has_its_claimed_error(streams):
    frames, truth = simulate(replace(SLOT, num_streams=streams, num_paths=12), 8)
    estimate = Receiver(max_paths=0)(frames)
    assert estimate.gain.shape[-1] == estimate.position.shape[-2] == 0
    assert not estimate.num_paths.any()
    assert estimate.timing_offset.isnan().all()
    assert 0.5 < abs2(estimate.channel - truth.channel).mean() / estimate.channel_variance.mean() < 2
    assert torch.allclose(estimate.noise_variance, truth.noise_variance, rtol=0.12)
    assert not estimate.data_doubtful.any()
    assert not estimate.interference.any()


@pytest.mark.parametrize("number", range(8))
def test_without_paths_a_random_link_is_not_behind_lmmse(number):
    link = draw_link(3, number)
    llr = Receiver(max_paths=0)(link.frames).llr[link.frames.data_mask]
    assert information(llr, link.bits) > information(lmmse_llr(link), link.bits) - BEHIND


def test_algorithm_1_cannot_do_without_paths():
    with pytest.raises(InputError, match="max_paths: expected a whole number from 1"):
        Receiver("jed-vb-paper", max_paths=0)


@BOTH
def test_the_result_is_read_from_the_last_layers_state(max_paths):
    frames, receiver = (
        simulate(replace(SLOT, num_paths=12, num_streams=2), 2)[0],
        Receiver(layers=2, max_paths=max_paths),
    )
    obs = receiver.observe(frames)
    *_, (q, _) = receiver.unroll(obs)
    assert torch.equal(channel_of(q, obs), receiver(frames).channel)


def test_any_module_in_the_layers_is_run():
    class Counted(nn.Module):
        def __init__(self, layer):
            super().__init__()
            self.layer, self.calls = layer, 0

        def forward(self, q, obs):
            self.calls += 1
            return self.layer(q, obs)

    frames, receiver = simulate(SMALL)[0], Receiver(layers=2)
    plain = receiver(frames).channel
    receiver.layers[1] = Counted(receiver.layers[1])
    assert torch.equal(receiver(frames).channel, plain)
    assert receiver.layers[1].calls == 1


@BOTH
@pytest.mark.parametrize("number", range(4))
def test_the_damping_has_a_gradient_in_every_frame(number, max_paths):
    link, receiver = draw_link(4, number), Receiver(layers=2, learn="damping", max_paths=max_paths)
    abs2(receiver(link.frames).channel[0] - link.channel).sum().backward()
    gradient = torch.cat([layer.tuning.damping_gain.grad for layer in receiver.layers])
    assert gradient.isfinite().all()
    assert gradient.any()


@BOTH
@pytest.mark.parametrize("streams", [None, 2])
def test_a_rich_frame_gives_the_same_result_alone_and_in_a_batch_also_with_a_start(streams, max_paths):
    frames = simulate(replace(SLOT, num_paths=8, num_streams=streams), 2, dtype=torch.complex128)[0]
    receiver = Receiver(max_paths=max_paths, layers=2)
    first = receiver(frames)
    wrong = replace(first, channel=torch.cat([first.channel[:1], -first.channel[1:]]))
    for together, alone in (
        (first, receiver(frames[0])),
        (receiver(frames, wrong), receiver(frames[0], first[:1])),
    ):
        assert torch.allclose(together.channel[0], alone.channel[0], rtol=0, atol=1e-6)


@BOTH
def test_frames_of_different_lengths_share_a_batch(max_paths):
    frames, truth = simulate(replace(SLOT, pilot_symbols=(0, 4), modulation="16qam", snr_db=20), 3)
    present = torch.arange(14) < torch.tensor([14, 9, 7])[:, None, None]
    ragged = Frames(frames.y, frames.pilots, data_mask=frames.data_mask & present, **keys_of(frames))
    assert len(list(chunks(ragged))) == 1
    estimate = Receiver(max_paths=max_paths)(ragged)
    assert torch.equal((estimate.llr > 0)[ragged.data_mask], truth.bits[ragged.data_mask])
    assert not estimate.llr[~ragged.data_mask].any()
    assert torch.allclose(estimate.noise_variance, truth.noise_variance, rtol=0.1)
    assert not (estimate.interference | estimate.data_doubtful).any()


@pytest.mark.parametrize(("rate", "max_paths"), [(6, 0), (12, 48)])
def test_the_longest_wifi_packet_decodes_at_a_low_rate(tmp_path, rate, max_paths):
    from tests.waveforms.wifi.transmitter import longest_packets

    longest_packets(tmp_path / "long.cf32", snr_db=15, cfo=30e3, kinds=[{"rate": rate}])
    (batch,) = open_recording(
        tmp_path / "long.cf32", waveform="wifi", carrier_frequency=2.4e9, sample_rate=20e6
    )
    estimate = batch.receive(Receiver(max_paths=max_paths)).estimate
    assert estimate.crc_ok
    assert not estimate.data_doubtful


@BOTH
def test_streams_that_share_pilot_tones_make_no_errors(max_paths):
    scenario = replace(
        SMALL, num_subcarriers=52, num_symbols=30, subcarrier_spacing=312.5e3, cyclic_prefix=8e-7
    )
    scenario = replace(
        scenario, array_shape=(8, 1), num_streams=2, pilot_spacing=2, snr_db=25, max_doppler=50
    )
    frames, truth = simulate(replace(scenario, cfo=(-800, 800), phase_noise=0.02))
    pilots, data = torch.zeros_like(frames.pilots), torch.ones_like(frames.data_mask)
    pilots[:, 0, :, :2] = pilots[:, 1, :, 2:4] = pilots[:, :, 5::14, 4:] = 1
    data[..., :4] = data[:, :, 5::14] = False
    sent = (
        pilots
        + frames.constellation.modulate(torch.rand(*data.shape, 2, generator=torch.manual_seed(0)) < 0.5)
        * data
    )
    y = frames.y + ((sent.to(pilots.dtype) - truth.symbols)[..., None] * truth.channel).sum(1)
    estimate = Receiver(max_paths=max_paths)(
        Frames(y, pilots, data_mask=data, num_streams=2, **keys_of(frames))
    )
    assert torch.allclose(estimate.symbols, sent.to(pilots.dtype))


@BOTH
def test_two_measured_users_agree_with_zero_forcing(measured_data, max_paths):
    """The RENEW project's capture. The users train in turn, and then send the same four pilot tones."""
    path = measured_data / "renew" / "two-users.npz"
    y, pilots, data = (np.load(path)[key] for key in ("y", "pilots", "data_mask"))
    heard = (y * pilots[..., None].conj()).sum(0)
    channel = np.stack([heard[:, :2].mean(1), heard[:, 2:4].mean(1)], -1)
    forced = np.einsum("nsm,nkm->snk", np.linalg.pinv(channel), y)
    forced *= np.exp(-1j * np.angle((forced * pilots.conj()).sum(1, keepdims=True)))
    decided = Receiver(max_paths=max_paths)(load_frames(path)).symbols[0].numpy()
    same = (forced.real * decided.real > 0) & (forced.imag * decided.imag > 0)
    assert same[data.astype(bool)].mean() >= 0.99


@pytest.mark.parametrize("step", [0.0, 1.0, math.pi])
def test_a_phase_step_between_hops_neither_moves_the_timing_nor_adds_a_path(step):
    frames, truth = simulate(
        replace(SLOT, num_subcarriers=240, num_paths=1, snr_db=20, pilot_symbols=(2, 9)), 6
    )
    row, second = torch.arange(240)[:, None], torch.arange(14) >= 7
    used = torch.where(second, row >= 192, row < 48)
    y = frames.y * torch.where(second, complex(math.cos(step), math.sin(step)), 1)[:, None]
    estimate = Receiver()(
        Frames(y, frames.pilots * used, data_mask=frames.data_mask & used, **keys_of(frames))
    )
    assert (estimate.num_paths == 1).all()
    assert ((estimate.timing_offset - truth.timing_offset).abs() < 3.5 * estimate.timing_offset_std).all()
    assert (estimate.timing_offset_std < 3e-9).all()
    assert ((estimate.cfo - truth.cfo).abs() < 3.5 * estimate.cfo_std).all()


@BOTH
@pytest.mark.parametrize(
    "scenario",
    [
        Scenario(
            128, 4, 781_250, 2e-5, array_shape=(4, 4), pilot_spacing=4, num_paths=2, excess_delay=(5e-8, 9e-8)
        ),
        replace(SMALL, timing_offset=(0, 4e-7), excess_delay=(5e-8, 9e-8)),
    ],
    ids=["long prefix", "no prefix"],
)
def test_a_timing_offset_that_neither_pilots_nor_data_can_place_is_flagged(scenario, max_paths):
    frames, truth = simulate(scenario, 12)
    estimate = Receiver(max_paths=max_paths)(frames)
    wrong = (estimate.symbols != truth.symbols).flatten(1).double().mean(1) > 0.1
    assert wrong.any()
    assert estimate.delay_aliased[wrong].all()


def test_two_targets_half_a_cell_apart_are_not_left_before_their_intervals_hold():
    frames, truth = simulate(Scenario(256, 10, array_shape=(4, 4), pilot_spacing=4, num_paths=3), 48)
    geometry = frames.geometry
    delay, doppler, *angles = (
        x[:, [0, 1, 1]] for x in (truth.delay, truth.doppler, truth.azimuth, truth.elevation)
    )
    delay[:, 2] += 0.5 / (256 * geometry.subcarrier_spacing)
    steps = geometry.frequency(delay + truth.timing_offset[:, None], doppler + truth.cfo[:, None], *angles)
    estimate = Receiver()(
        with_channel(frames, truth, synthesize(Axes.of(geometry), truth.gain, steps, torch.complex64))
    )
    three, order = estimate.num_paths == 3, estimate.delay[:, :3].argsort(1)
    error = (estimate.delay.gather(1, order) - delay) / estimate.delay_std.gather(1, order)
    assert three.sum() >= 44
    assert (error[three, 1:].abs() < 1.96).double().mean() >= 0.9


@pytest.mark.parametrize("method", ["pilot-vb", "sage"])
def test_the_direct_path_is_told_from_an_echo_by_the_pilots_span(method):
    from unfolded_vb.baselines.registry import make_estimator

    frames, truth = simulate(Scenario(array_shape=(4, 4), num_paths=2, timing_offset=1e-7, snr_db=20), 2)
    delay = truth.delay.new_tensor([100e-9, 130e-9]).expand(2, -1)
    steps = frames.geometry.frequency(delay, truth.cfo[:, None].expand(2, 2), truth.azimuth, truth.elevation)
    channel = synthesize(
        Axes.of(frames.geometry), truth.gain.new_tensor([[0.6, 0.8]] * 2), steps, torch.complex64
    )
    estimate = make_estimator(method=method)(with_channel(frames, truth, channel))
    assert estimate.timing_offset.tolist() == pytest.approx([100e-9] * 2, abs=1e-9)


@pytest.mark.parametrize("spacing", [3, 5, 6])
def test_the_data_places_a_timing_offset_wherever_no_alias_turns_it_onto_itself(spacing):
    scenario = Scenario(120, 4, 1e6, array_shape=(4, 3), pilot_spacing=spacing, num_paths=3, snr_db=20)
    frames, truth = simulate(replace(scenario, timing_offset=(1.7e-7, 2.2e-7), excess_delay=(2e-8, 5e-8)), 6)
    assert torch.equal(Receiver()(frames).symbols, truth.symbols)


def test_a_strong_channel_does_not_take_a_doppler_alias_of_its_pilots():
    strong = replace(
        SLOT, num_subcarriers=3300, num_symbols=13, pilot_symbols=(0, 5, 10), num_paths=1, snr_db=30
    )
    frames, truth = simulate(strong, 6)
    assert torch.equal(Receiver(max_paths=0)(frames).symbols, truth.symbols)


@pytest.mark.parametrize("snr_db", [50, math.inf])
def test_more_layers_do_not_spoil_a_long_clean_frame_in_single_precision(snr_db):
    still = replace(
        SLOT, num_symbols=400, pilot_symbols=(0, 1, 200), array_shape=(1, 1), num_paths=1, cfo=(0, 0)
    )
    frames, truth = simulate(replace(still, snr_db=snr_db))
    estimate = Receiver(max_paths=0, layers=8)(frames)
    assert abs2(estimate.channel - truth.channel).mean() < 1e-6 * abs2(truth.channel).mean()


def test_a_narrow_band_keeps_the_echoes_that_come_after_the_prefix():
    frames, truth = simulate(replace(SLOT, timing_offset=(0, 0), cfo=(0, 0), snr_db=20), 4)
    delay = torch.exp(-2j * math.pi * 30e3 * 4.5e-6 * torch.arange(48))[:, None, None]
    channel = truth.channel + 0.3 * delay * truth.channel.flip(3)
    estimate = Receiver(max_paths=0)(with_channel(frames, truth, channel))
    assert abs2(estimate.channel - channel).mean() < 2e-3 * abs2(channel).mean()
