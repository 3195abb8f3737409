"""The receiver on IMDEA Networks' UbiLocate captures (Blanco Pizarro et al., MobiSys 2021)."""

import math

import numpy as np
import torch

from unfolded_vb import Frames, Receiver, load_frames


def test_a_cabled_capture_arrives_from_broadside_with_offsets_of_both_signs(measured_data):
    estimate = Receiver()(load_frames(measured_data / "ubilocate" / "cable.npz"))
    off_broadside = estimate.azimuth[:, 0].rad2deg().abs()
    assert off_broadside.median() < 0.2
    assert off_broadside.max() < 1
    assert estimate.timing_offset.min() < -30e-9 < 130e-9 < estimate.timing_offset.max()


def test_a_room_is_explained_and_its_dominant_path_stays_put(measured_data):
    estimate = Receiver()(load_frames(measured_data / "ubilocate" / "room.npz"))
    dominant = estimate.azimuth.gather(1, estimate.gain.abs().nan_to_num().argmax(1, keepdim=True)).rad2deg()
    assert estimate.explained.min() > 0.95
    assert dominant.max() - dominant.min() < 1
    assert abs(dominant.mean() - 15.5) < 1


def test_packets_stacked_as_symbols_give_one_dominant_static_path(measured_data):
    packets = load_frames(measured_data / "ubilocate" / "cable.npz")
    frames = Frames(
        packets.y[:, :, 0].transpose(0, 1),
        subcarrier_spacing=packets.geometry.subcarrier_spacing,
        carrier_frequency=packets.geometry.carrier_frequency,
        array_shape=packets.geometry.array_shape,
        symbol_duration=1e-3,
    )
    estimate = Receiver(offsets="per-symbol")(frames)
    power = estimate.gain[0].abs().square()
    assert power[0] > 0.9 * power.nansum()
    assert not estimate.moving[0, 0]
    assert estimate.azimuth[0, 0].rad2deg().abs() < 0.2
    alone = Receiver()(packets[:8]).timing_offset
    assert torch.allclose(estimate.symbol_timing_offset[0, :8], alone, rtol=0, atol=1e-9)


def test_a_cabled_capture_has_one_path_in_nearly_every_packet(measured_data):
    estimate = Receiver()(load_frames(measured_data / "ubilocate" / "cable.npz"))
    assert (estimate.num_paths == 1).double().mean() > 0.95


def test_nothing_moves_in_a_cable(measured_data):
    """Jinghao Shi's OpenOFDM packets."""
    estimate = Receiver()(load_frames(measured_data / "openofdm" / "cable.npz"))
    assert estimate.moving.any(1).sum() <= 1


def test_a_wide_grant_with_a_spur_keeps_its_information(measured_data):
    """NVIDIA's Aerial sample."""
    path = measured_data / "aerial" / "wide.npz"
    frames, bits = load_frames(path), torch.from_numpy(np.load(path)["sent_bits"]).float()
    estimate, data = Receiver()(frames), frames.data_mask[0]
    nats = torch.nn.functional.binary_cross_entropy_with_logits(estimate.llr[0][data], bits[data])
    assert 1 - nats / math.log(2) >= 0.995
    assert estimate.interference
