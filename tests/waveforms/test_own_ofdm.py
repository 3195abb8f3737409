from pathlib import Path

import numpy as np
import pytest

import unfolded_vb as uvb
from unfolded_vb.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DESIGN = """kind: ofdm
sample_rate: 20e6
carrier_frequency: 3.5e9
fft_size: 128
cyclic_prefix: 16
num_symbols: 4
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_simulated_recording_gives_back_its_bits_paths_and_offsets():
    Path("own.yaml").write_text(DESIGN + "modulation: 16qam\ncrc: true\n")
    scene = ["array_shape=[4,1]", "num_paths=2", "max_elevation=0", "cfo=[1e5,1.5e5]"]
    flags = ["--waveform", "own.yaml", "--frames", "2", "--snr", "25", *(f"--set={x}" for x in scene)]
    assert main(["simulate", *flags, "--out", "a.ci16", "--truth", "truth.npz"]) == 0
    (batch,) = uvb.open_recording("a.ci16", waveform="own.yaml", num_channels=4, array_shape=(4, 1))
    estimate, truth = batch.receive(uvb.Receiver()).estimate, np.load("truth.npz")
    assert estimate.crc_ok.all()
    np.testing.assert_array_equal(estimate.llr > 0, truth["true_bits"])
    for key, tolerance in (("cfo", 200), ("delay", 1e-9), ("azimuth", 0.01)):
        np.testing.assert_allclose(getattr(estimate, key), truth[f"true_{key}"], atol=tolerance)
    arrival = truth["true_start_time"] + 16 / 20e6 + truth["true_timing_offset"]
    np.testing.assert_allclose(batch.frames.frame_times + estimate.timing_offset, arrival, atol=1e-9)


def test_a_known_cfo_holds_for_bursts_and_a_known_timing_offset_is_refused():
    Path("own.yaml").write_text(DESIGN)
    scene = ["--set=num_paths=1", "--set=cfo=1e5", "--snr=30", "--quiet"]
    assert main(["simulate", "--waveform", "own.yaml", *scene, "--out", "a.cf32"]) == 0
    (batch,) = uvb.open_recording("a.cf32", waveform="own.yaml", known_cfo=9.9e4)
    estimate = batch.receive(uvb.Receiver()).estimate
    assert float(estimate.cfo) == pytest.approx(9.9e4)
    assert float(estimate.doppler[0, 0]) == pytest.approx(1e3, abs=4 * float(estimate.doppler_std[0, 0]))
    with pytest.raises(uvb.InputError, match="known_timing_offset: expected none for bursts"):
        list(uvb.open_recording("a.cf32", waveform="own.yaml", known_timing_offset=0))


def test_a_burst_from_another_transmitter_is_read_with_its_own_preamble_and_pilots():
    rng = np.random.default_rng(0)
    grid = rng.choice([-1.0, 1.0], (100, 5))
    grid[1::2, 0] = 0
    Path("testbed").mkdir()
    np.savez(
        "testbed/known.npz", preamble=grid[:, :2], pilots=grid[:, 2:] * (np.arange(100) % 5 == 0)[:, None]
    )
    known = "preamble: known.npz\npilots: known.npz\nmodulation: wifi-bpsk\nnull_dc: false\n"
    Path("testbed/own.yaml").write_text(DESIGN.replace("num_symbols: 4\n", known))
    burst = (np.exp(2j * np.pi * np.arange(-16, 128)[:, None] * np.arange(-50, 50) / 128) @ grid).T.ravel()
    samples = np.pad(burst, 300) * np.exp(0.03j * np.arange(len(burst) + 600))
    (samples + rng.normal(size=(len(samples), 2)) @ [1, 1j]).astype(np.complex64).tofile("a.cf32")
    (batch,) = uvb.open_recording("a.cf32", waveform="testbed/own.yaml")
    assert batch.frames.geometry.carrier_frequency == 3.5e9 - 20e6 / 128 / 2
    np.testing.assert_array_equal(batch.receive(uvb.Receiver()).estimate.symbols[0], grid)


def test_each_transmitted_burst_is_found_once_wherever_the_search_cuts_its_blocks():
    Path("own.yaml").write_text(DESIGN)
    flags = ["--waveform", "own.yaml", "--transmit", "--frames", "60", "--frame-interval", "60e-6"]
    assert main(["simulate", *flags, "--out", "a.cf32"]) == 0
    assert abs(np.fromfile("a.cf32", np.complex64)).max() < 1
    (batch,) = uvb.open_recording("a.cf32", waveform="own.yaml")
    np.testing.assert_allclose(batch.frames.frame_times.diff(), 60e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DESIGN + "fftsize: 3", "fftsize: not a setting.*fft_size"),
        (DESIGN + "num_subcarriers: 129", "num_subcarriers: expected at most"),
        (DESIGN + "num_subcarriers: 16", "at least 64 known values"),
        (DESIGN + "pilot_symbols: [4]", "pilot_symbols: expected 0 to 3"),
        (DESIGN + "preamble: lost.npy", "lost.npy: cannot be read"),
        ("kind: ofdm", "sample_rate: missing"),
        ("fft_size: 64", "kind: expected one of"),
    ],
)
def test_a_wrong_setting_is_named(text, message):
    Path("own.yaml").write_text(text)
    with pytest.raises(uvb.InputError, match=f"own.yaml: .*{message}"):
        next(uvb.open_recording("a.cf32", waveform="own.yaml"))


def test_a_file_that_the_waveform_names_is_never_overwritten(capsys):
    np.savez("known.npz", preamble=np.ones((100, 2)))
    Path("own.yaml").write_text(DESIGN + "preamble: known.npz")
    assert main(["infer", "a.cf32", "--waveform", "own.yaml", "--out", "known.npz"]) == 2
    assert "is an input" in capsys.readouterr().err


def test_sparse_pilot_symbols_do_not_alias_the_cfo():
    Path("own.yaml").write_text(DESIGN + "preamble_symbols: 1\npilot_symbols: [3]")
    flags = ["--frames", "6", "--snr", "25", "--set", "cfo=7e4", "--set", "num_paths=1"]
    assert main(["simulate", "--waveform", "own.yaml", *flags, "--out", "a.cf32"]) == 0
    (batch,) = uvb.open_recording("a.cf32", waveform="own.yaml")
    np.testing.assert_allclose(batch.facts["removed_cfo"], 7e4, atol=500)
