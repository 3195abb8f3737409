import tracemalloc

import numpy as np
import pytest
import torch
from scipy.signal import detrend, lfilter

from benchmarks.common.wifi_room import CARRIER, Room, true_doppler, walker, write_log
from benchmarks.doppler import breathing, ridge_errors
from unfolded_vb import Frames, InputError, Receiver, doppler
from unfolded_vb.cli.main import main
from unfolded_vb.io.recordings.csi.intel5300 import TONES
from unfolded_vb.plots.spectrogram import SpectrogramPicture
from unfolded_vb.spectrogram.analysis import DopplerAnalysis
from unfolded_vb.spectrogram.offsets import packet_offsets
from unfolded_vb.spectrogram.rhythm import _period

SPACING, ROWS = 312.5e3, np.array(TONES[20]) + 28


def framed(times, csi, size=50):
    for first in range(0, len(times), size):
        own, y = (
            times[first : first + size],
            np.zeros((57, len(times[first : first + size]), 3), np.complex64),
        )
        y[ROWS] = csi[first : first + size].swapaxes(0, 1)
        yield Frames(
            y[None],
            (y != 0).any(2).astype(float),
            subcarrier_spacing=SPACING,
            carrier_frequency=CARRIER,
            symbol_times=own,
            frame_times=own[:1],
        )


def with_mover(times, hertz, amplitude, seed=0):
    """A mover at a delay and an angle of its own, under each packet's offsets and faint noise."""
    rng, tones = np.random.default_rng(seed), SPACING * ROWS[:, None]
    mover = np.exp(2j * np.pi * (hertz * times[:, None, None] - 150e-9 * tones + np.arange(3) / 3))
    late, phase, gain = rng.uniform([0, 0, 0.5], [2e-7, 1, 2], (len(times), 3)).T[..., None, None]
    noise = rng.normal(0, 0.01, (*mover.shape, 2)) @ [1, 1j]
    return (1 + amplitude * mover + noise) * gain * np.exp(2j * np.pi * (phase - late * tones))


def uneven(rate, seconds):
    return (np.arange(rate * seconds) + np.random.default_rng(1).uniform(0, 0.5, rate * seconds)) / rate


@pytest.mark.parametrize(("rate", "seconds", "hertz"), [(10, 12, -2.1), (100, 3, 17.0), (1000, 1, -140.0)])
def test_a_mover_shows_at_its_shift_with_its_share_at_any_packet_rate(rate, seconds, hertz):
    times = uneven(rate, seconds)
    result = doppler(framed(times, with_mover(times, hertz, 0.2)))
    inner = result.power[2:-2]
    assert result.time[0] == 0
    assert result.time.diff().max() < 10 / rate + 0.1
    assert result.doppler[inner.argmax(1)].numpy() == pytest.approx(hertz, rel=0.02)
    assert inner.sum(1).numpy() == pytest.approx(0.04 / 1.04, rel=0.15)
    assert inner[:, (result.doppler + hertz).abs().argmin()].mean() < 0.02 * inner.amax()  # no mirror image
    assert result.rhythm.isnan().all()


def test_a_frame_too_short_to_resolve_indoor_speeds_reaches_further():
    times = np.arange(20) * 1e-5
    result = doppler(framed(times, with_mover(times, 25e3, 0.2)))
    assert result.doppler[result.power[1].argmax()] == pytest.approx(25e3, rel=0.05)


def test_each_packets_offsets_are_those_that_the_receiver_finds():
    times = uneven(12, 1)
    csi = with_mover(times, 0, 0.5)
    with torch.no_grad():
        estimate = Receiver(offsets="per-symbol", max_paths=2, layers=2)(next(framed(times, csi)))
    step, phase = packet_offsets(csi, csi[0], ROWS)
    timing, turn = (x[0].numpy() for x in (estimate.symbol_timing_offset, estimate.symbol_phase))
    assert np.exp(1j * step) == pytest.approx(np.exp(-2j * np.pi * SPACING * (timing - timing[0])), abs=1e-3)
    assert np.exp(1j * phase) == pytest.approx(np.exp(1j * (turn - turn[0])), abs=0.03)


def test_how_packets_are_framed_and_scaled_makes_no_difference():
    times = uneven(100, 2)
    csi = with_mover(times, 9, 0.1)
    first, second = doppler(framed(times, csi, 200)), doppler(framed(times + 1e3, 1e-15 * csi, 7))
    assert torch.allclose(first.power, second.power, atol=1e-2 * float(first.power.max()))


def test_a_pause_has_no_spectra_however_long_and_one_bad_packet_does_not_show():
    times = np.r_[uneven(100, 2), 1e6 + uneven(100, 2)]
    csi = with_mover(times, 0, 0)
    clean = doppler(framed(times, csi))
    csi[100] *= np.random.default_rng(0).normal(1, 0.5, (30, 3))
    result = doppler(framed(times, csi))
    assert ((result.time < 2.2) | (result.time > 1e6 - 0.2)).all()
    assert result.power.isfinite().all()
    assert result.power.max() < 2 * clean.power.max()


def test_the_ridge_is_nearer_the_truth_than_that_of_the_ratio_of_two_antennas():
    pytest.importorskip("csiread")
    ours, *ratios = ridge_errors("walker at −3 dB", seed=0).mean(1)
    assert ours < min(ratios)


@pytest.mark.parametrize(("hertz", "depth", "rate"), [(0.2, 0.005, 10), (0.45, 0.005, 20), (0.25, 0.03, 10)])
def test_breathing_gives_its_rate_and_no_harmonic(hertz, depth, rate):
    rng = np.random.default_rng(0)
    rhythm = doppler(framed(*Room(breathing(rng, hertz, depth), rate, 25, 25, -20).measured(rng))).rhythm
    assert rhythm.numpy() == pytest.approx(hertz, rel=0.1)


def test_breathing_that_stops_has_no_rate_from_a_period_later():
    rng = np.random.default_rng(0)
    chest = breathing(rng, 0.4, 0.005)
    result = doppler(framed(*Room(lambda t: chest(t.clip(max=20)), 10, 32, 25, -20).measured(rng)))
    assert result.rhythm[result.time < 15].isfinite().all()
    assert result.rhythm[result.time > 25].isnan().all()


@pytest.mark.parametrize("scene", ["still", "without noise", "steady mover", "walker"])
def test_what_does_not_move_slowly_to_and_fro_has_no_rhythm(scene):
    rng, times = np.random.default_rng(0), uneven(10, 25)
    packets = {
        "still": lambda: (times, with_mover(times, 0, 0.3)),
        "without noise": lambda: (times, np.ones((len(times), 30, 3))),
        "steady mover": lambda: (times, with_mover(times, 0.3, 0.3)),
        "walker": lambda: Room(walker(rng), 80, 22).measured(rng),
    }
    result = doppler(framed(*packets[scene]()))
    assert result.power.isfinite().all()
    assert result.rhythm.isnan().all()


@pytest.mark.parametrize("memory", [0.7, 0.95, 1.0])
def test_a_drift_rarely_passes_for_a_period(memory):
    drifts = detrend(lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(300, 150))))
    assert np.isfinite([_period(drift, 0.2) for drift in drifts]).mean() <= 0.01


def test_memory_does_not_grow_with_the_log():
    times = uneven(250, 1)
    csi, used = with_mover(times, 20, 0.1), []
    analysis = DopplerAnalysis(x for second in range(18) for x in framed(times + second, csi, 250))
    tracemalloc.start()
    for time, _ in analysis.spectra():
        used.append((time, tracemalloc.get_traced_memory()[0]))
    tracemalloc.stop()
    early, late = (max(size for time, size in used if start <= time < start + 2) for start in (10, 15))
    assert late - early < csi.astype(np.complex64).nbytes  # of one second in those five


def test_a_long_picture_is_bounded_and_keeps_a_short_motion():
    picture = SpectrogramPicture()
    for index in range(5000):
        picture.add(0.1 * index, np.array([1e-6, 1e-6 + (index == 3333)]))
    assert np.nanmax(picture._level(np.linspace(0, 500, 2000), 0.1)) > -12
    assert len(picture._sums) <= 1024


def test_the_command_writes_what_the_function_returns_also_after_convert(tmp_path, monkeypatch, capsys):
    pytest.importorskip("csiread")
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    room = Room(walker(rng), 100, 3)
    write_log(tmp_path / "log.dat", *room.measured(rng))
    assert not main(["doppler", "log.dat", "--out", "result.npz", "--plot", "result.png"])
    assert "No rhythm" in capsys.readouterr().out
    assert not main(["convert", "log.dat", "--out", "frames.npz"])
    result = np.load("result.npz")
    for key, value in doppler("frames.npz").as_dict().items():
        np.testing.assert_allclose(result[key], value.numpy(), atol=1e-6)
    ridge = result["doppler"][result["power"].argmax(1)]
    assert ridge[3:-3] == pytest.approx(true_doppler(room.course, result["time"][3:-3]), abs=1)
    assert (tmp_path / "result.png").stat().st_size


def test_too_few_packets_and_frames_without_times_are_refused_by_name():
    times = uneven(100, 1)
    csi = with_mover(times, 0, 0)
    with pytest.raises(InputError, match="at least 8 packets"):
        doppler(framed(times[:5], csi[:5]))
    with pytest.raises(InputError, match="frame_times: expected each frame after"):
        doppler([*framed(times, csi)][::-1])
    grid = {"subcarrier_spacing": SPACING, "carrier_frequency": CARRIER, "symbol_duration": 0.01}
    with pytest.raises(InputError, match="frame_times: missing"):
        doppler(Frames(np.ones((2, 8, 20, 1), complex), np.ones((8, 20)), **grid))


@pytest.mark.parametrize(("name", "hertz"), [("3breaths", 0.22), ("walking", np.nan)])
def test_measured_logs_have_the_rhythm_of_their_labels(name, hertz, measured_data):
    pytest.importorskip("csiread")
    rhythm = doppler(measured_data / "csi" / f"intel5300-{name}.dat", carrier_frequency=5e9).rhythm
    assert rhythm.numpy() == pytest.approx(hertz, abs=0.03, nan_ok=True)
