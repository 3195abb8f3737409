from functools import partial
from operator import mul

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from unfolded_vb import InputError, Scenario, save_frames, simulate
from unfolded_vb.training.data import BatchNumbers, FrameData
from unfolded_vb.training.module import UnfoldedNetwork

TINY = {"num_subcarriers": 16, "num_symbols": 2, "array_shape": [2, 1]}


def marks(batches):
    """A value that tells each frame from any other."""
    return [complex(x) for batch in batches for x in batch.frames.y[:, 0, 0, 0]]


@given(st.integers(1, 9), st.integers(1, 5), st.integers(1, 4))
def test_ranks_and_epochs_use_each_batch_number_once(length, ranks, epochs):
    numbers = []
    for rank in range(ranks):
        for epoch in range(epochs):
            numbers += list(BatchNumbers(length, ranks, rank, partial(mul, epoch, length)))
    assert sorted(numbers) == list(range(length * ranks * epochs))


def test_no_scene_is_in_two_splits_or_seeds_or_in_a_plain_simulation():
    scenes = []
    for seed in (0, 1):
        data = FrameData(scenario=TINY, train_batches=3, held_out_batches=3, seed=seed)
        for loader in (data.train_dataloader(), data.val_dataloader(), data.test_dataloader()):
            scenes += [float(cfo) for batch in loader for cfo in batch.truth.cfo]
        scenes += simulate(Scenario(**TINY), 6, seed)[1].cfo.tolist()
    assert len(set(scenes)) == len(scenes) == 48


def test_training_moves_on_each_epoch_and_validation_does_not(trainer):
    seen = {"training_step": [], "validation_step": []}
    model = UnfoldedNetwork(layers=1)
    for step, batches in seen.items():
        setattr(model, step, lambda batch, index, batches=batches: batches.append(batch))
    with pytest.warns(match="`training_step` returned `None`"):
        trainer(max_epochs=2).fit(model, FrameData(scenario=TINY, train_batches=2, held_out_batches=2))
    assert [len(set(marks(batches))) for batches in seen.values()] == [8, 4]


def test_workers_give_the_same_batches_as_the_main_process():
    alone, shared = (FrameData(scenario=TINY, train_batches=5, workers=n).train_dataloader() for n in (0, 2))
    assert marks(alone) == marks(shared)


def test_batches_cover_the_ranges_and_stay_inside_them():
    data = FrameData((-3, 7), ("bpsk", "64-QAM"), (1, 3), TINY, batch_size=1, train_batches=40)
    batches = list(data.train_dataloader())
    snr = [-10 * np.log10(float(batch.truth.noise_variance)) for batch in batches]
    assert -3 <= min(snr) < -1 < 5 < max(snr) <= 7
    assert {batch.frames.modulation for batch in batches} == {"bpsk", "64qam"}
    assert {int(batch.truth.num_paths) for batch in batches} == {1, 2, 3}


def test_the_entries_of_a_mix_take_turns():
    mix = [{"modulation": "bpsk"}, {"num_symbols": 3}]
    batches = FrameData(modulation="qpsk", scenario=TINY, mix=mix, train_batches=4).train_dataloader()
    assert [(x.frames.modulation, x.frames.y.shape[2]) for x in batches] == [("bpsk", 2), ("qpsk", 3)] * 2


def test_a_file_is_split_without_overlap_and_without_its_empty_frames(tmp_path):
    frames, _ = simulate(Scenario(**TINY), 11)
    frames.y[4] = 0
    save_frames(tmp_path / "frames.npz", frames)
    data = FrameData(file=str(tmp_path / "frames.npz"), batch_size=3, train_batches=3)
    parts = [marks(x) for x in (data.train_dataloader(), data.val_dataloader(), data.test_dataloader())]
    every = frames.y[:, 0, 0, 0].tolist()
    assert sorted(every.index(x) for x in parts[0]) == [0, 1, 2, 3, 5, 6, 7, 8]
    assert parts[1:] == [[every[9]], [every[10]]]


def test_a_file_of_two_frames_is_too_short(tmp_path):
    save_frames(tmp_path / "two.npz", simulate(Scenario(**TINY), 2)[0])
    with pytest.raises(InputError, match=r"two\.npz: y: expected at least 3 frames"):
        FrameData(file=str(tmp_path / "two.npz"))


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"snr_db": (5, -5)}, "snr_db"),
        ({"snr_db": torch.inf}, "snr_db"),
        ({"num_paths": (0, 2)}, "num_paths"),
        ({"modulation": ()}, "modulation"),
        ({"modulation": ("qpsk", "8psk")}, "modulation"),
        ({"scenario": {"num_symbol": 3}}, "num_symbol"),
        ({"mix": [{}, {"snr_db": [1, 2, 3]}]}, "snr_db"),
        ({"scenario": {"channel": "UMi"}}, "channel"),
        ({"scenario": {"channel": "TDL-A", "delay_spread": "long"}}, "delay_spread"),
        ({"scenario": {"one_of": {"num_symbols": [2, 0]}}}, "num_symbols"),
        ({"scenario": {"one_of": {"snr_db": [2, 0]}}}, "one_of"),
        ({"mix": [{"file": "own.npz", "snr_db": 3}]}, "mix"),
        ({"batch_size": 0}, "batch_size"),
        ({"seed": -1}, "seed"),
        ({"file_options": {"fft_order": True}}, "file_options"),
    ],
)
def test_a_bad_setting_is_named_before_any_batch_is_made(settings, key):
    with pytest.raises(InputError, match=f"^{key}:"):
        FrameData(**settings)
