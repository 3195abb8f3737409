from collections import namedtuple
from dataclasses import replace

import pytest
import torch
from torch.utils.data import DataLoader, StackDataset

from unfolded_vb import Frames, InputError, Scenario, collate, simulate

SMALL = Scenario(16, 2, array_shape=(2, 1), pilot_spacing=4, num_paths=2)


def assert_same(found, expected):
    assert vars(found).keys() == vars(expected).keys()
    for name, value in vars(expected).items():
        if isinstance(value, torch.Tensor):
            torch.testing.assert_close(getattr(found, name), value, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize(("streams", "workers"), [(None, 0), (2, 0), (2, 1)])
def test_a_loader_gives_the_frames_and_truth_that_a_slice_does(streams, workers):
    frames, truth = simulate(replace(SMALL, num_streams=streams, frame_interval=1e-3), 5)
    batches = list(DataLoader(StackDataset(frames, truth), 3, collate_fn=collate, num_workers=workers))
    for (own, known), rows in zip(batches, (slice(3), slice(3, 5)), strict=True):
        assert (repr(own), own.geometry) == (repr(frames[rows]), frames.geometry)
        assert_same(own, frames[rows])
        assert_same(known, truth[rows])


def test_frames_that_were_made_apart_are_those_made_together():
    frames, truth = collate([simulate(SMALL, 1), simulate(SMALL, 2, first=1)])
    for found, expected in zip((frames, truth), simulate(SMALL, 3), strict=True):
        assert_same(found, expected)


@pytest.mark.parametrize("streams", [None, 2])
def test_a_truth_with_fewer_paths_is_padded_as_a_file_pads_it(streams):
    few, many = (simulate(replace(SMALL, num_paths=n, num_streams=streams))[1] for n in (2, 4))
    truth = collate([few, many])
    assert_same(truth[1:], many)
    assert torch.equal(truth.delay[:1, ..., :2], few.delay)
    assert truth.gain[0, ..., 2:].isnan().all()
    assert truth.position[0, ..., 2:, :].isnan().all()
    assert not truth.moving[0, ..., 2:].any()
    assert torch.equal(truth.channel[:1], few.channel)


def test_containers_keep_their_form_and_other_values_are_stacked():
    pair, frames = namedtuple("Pair", "frames truth"), simulate(SMALL, 2)[0]
    batch = collate([{"pair": pair(frames[i], None), "label": i} for i in range(2)])
    assert (len(batch["pair"].frames), batch["pair"].truth, batch["label"].tolist()) == (2, None, [0, 1])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"num_subcarriers": 32}, "num_subcarriers: .* 16 and 32"),
        ({"array_shape": (1, 2)}, r"array_shape: .* \(2, 1\) and \(1, 2\)"),
        ({"modulation": "16qam"}, "constellations: .*qpsk.* and .*16qam"),
        ({"num_streams": 2}, r"transmitter: .* \(0\) and \(0, 1\)"),
        ({"frame_interval": 1e-3}, ".*items 0 and 1 .* None and torch.float64"),
    ],
)
def test_frames_that_cannot_share_a_batch_are_told_why(change, cause):
    with pytest.raises(InputError, match=f"^{cause}.*batch_sampler"):
        collate([simulate(SMALL), simulate(replace(SMALL, **change))])


def test_other_custom_points_precisions_and_kinds_are_refused():
    frames, truth = simulate(SMALL)
    radio = {"subcarrier_spacing": 1e5, "carrier_frequency": 3e9}
    custom = [Frames(frames.y, frames.pilots, constellation=x, **radio) for x in ([1, -1], [1j, -1j])]
    wide = simulate(replace(SMALL, num_subcarriers=32))[1]
    cases = {
        "constellations": custom,
        "pilots": [frames, frames.to(torch.complex128)],
        "kind": [(frames, truth), (frames, None)],
        "channel": [truth, wide],
    }
    for cause, items in cases.items():
        with pytest.raises(InputError, match=f"^{cause}: items 0 and 1"):
            collate(items)
