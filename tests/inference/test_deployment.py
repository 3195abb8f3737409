"""A receiver of fixed depth as a module from tensors to tensors, and as an exported program."""

from dataclasses import replace

import pytest
import torch

from unfolded_vb import InputError, Receiver, Scenario, simulate

SLOT = Scenario(
    24, 14, 30e3, 2.3e-6, 3.5e9, (4, 1), pilot_spacing=2, pilot_symbols=(2, 11), modulation="16qam"
)
SLOT = replace(SLOT, timing_offset=(0, 3e-7), cfo=(-200, 200), max_doppler=100, snr_db=15)
HARSH = {"interferer_db": 0, "tone_db": 20, "tone_subcarrier": 7, "phase_noise": 0.08, "dead_antennas": 1}


def test_an_exported_program_gives_the_same_llrs_on_frames_unlike_those_that_it_was_traced_on(tmp_path):
    scenario, receiver = SLOT, Receiver(layers=1, max_paths=0)
    frames, _ = simulate(scenario, 2)
    torch.export.save(torch.export.export(receiver.fixed(frames), (frames.y,)), tmp_path / "receiver.pt2")
    program = torch.export.load(tmp_path / "receiver.pt2").module()
    for y in (frames.y, 1e3 * simulate(replace(scenario, **HARSH), 2)[0].y):
        (llr, channel), expected = program(y), receiver(frames.with_grid(y))
        assert torch.allclose(llr, expected.llr, rtol=0.01, atol=0.02)
        assert (channel - expected.channel).norm() < 1e-3 * channel.norm()


def test_with_paths_it_runs_on_any_number_of_frames_of_one_layout_but_is_not_exported():
    frames, receiver = simulate(SLOT)[0], Receiver(layers=1)
    llr, channel = receiver.fixed(frames)(frames.y.repeat(3, 1, 1, 1))
    assert torch.allclose(llr[2], receiver(frames).llr[0], atol=1e-2)
    assert channel.shape == (3, *frames.y.shape[1:])
    with pytest.raises(InputError, match="max_paths"):
        torch.export.export(receiver.fixed(frames), (frames.y,))


def test_it_needs_a_depth_and_a_grid_of_its_layout():
    frames = simulate(SLOT, 2)[0]
    with pytest.raises(InputError, match="layers"):
        Receiver().fixed(frames)
    with pytest.raises(InputError, match="y: expected"):
        Receiver(layers=1).fixed(frames)(frames.y[:, :12])


@pytest.mark.parametrize("changes", [{}, HARSH])
def test_streams_get_the_same_llrs_without_the_shortcuts_that_an_exported_program_lacks(changes, monkeypatch):
    frames, _ = simulate(replace(SLOT, num_streams=2, modulation="64qam", cdm_size=2, **changes), 2)
    receiver = Receiver(layers=2, max_paths=0)
    expected = receiver(frames).llr
    monkeypatch.setattr(torch.compiler, "is_exporting", lambda: True)
    assert torch.allclose(receiver(frames).llr, expected, rtol=0.01, atol=0.05)
