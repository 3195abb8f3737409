from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import pytest
import torch

from unfolded_vb import InputError, Receiver, Scenario, simulate
from unfolded_vb.inference.checkpoint import FORMAT_VERSION, KEY, SHIPPED

FIXTURE = Path(__file__).parent / "fixtures" / "version_1.ckpt"
SMALL = {"num_subcarriers": 96, "num_symbols": 6, "array_shape": (4, 3), "pilot_spacing": 8, "num_paths": 2}


def nmse_db(receiver, frames, truth):
    return float(10 * (receiver(frames).channel - truth.channel).abs().square().mean().log10())


def test_a_checkpoint_of_format_version_1_opens_with_its_values():
    receiver = Receiver.from_checkpoint(FIXTURE)
    assert (receiver.method, receiver.depth, receiver.max_paths) == ("jed-vb", 2, 16)
    first, second = (layer.tuning for layer in receiver.layers)
    assert first.damping_delay.tolist() == [0, 1, 0]
    assert second.temperature.tolist() == [0.125, -0.25]
    assert nmse_db(receiver, *simulate(Scenario(**SMALL), 2)) < -35


def test_a_saved_receiver_gives_the_same_estimate(tmp_path):
    receiver = Receiver(layers=2, damping="confidence", max_paths=5)
    torch.save(receiver.checkpoint(), tmp_path / "saved.ckpt")
    frames, _ = simulate(Scenario(snr_db=-6, **SMALL))
    loaded = Receiver.from_checkpoint(tmp_path / "saved.ckpt")(frames).channel
    assert torch.equal(loaded, receiver(frames).channel)
    assert not torch.equal(loaded, Receiver(layers=2, max_paths=5)(frames).channel)


@pytest.mark.parametrize(
    ("name", "method", "depth"), [("default", "jed-vb", 3), ("paper", "jed-vb-paper", 5)]
)
def test_a_shipped_checkpoint_beats_the_analytic_layers_on_a_grid_that_it_never_saw(name, method, depth):
    trained = Receiver.from_checkpoint(name)
    assert (trained.method, trained.depth) == (method, depth)
    scenario = Scenario(snr_db=0, modulation="16qam", **SMALL | {"num_subcarriers": 192, "pilot_spacing": 16})
    data = simulate(scenario, 256 if name == "default" else 6, seed=3)
    assert nmse_db(trained, *data) < nmse_db(Receiver(method, layers=depth), *data) - 0.1


def test_nr_beats_the_analytic_priors_on_one_block_of_a_channel_that_it_never_saw():
    grid = Scenario(12, 14, 30e3, 2.4e-6, 3.5e9, (4, 1), pilot_spacing=1, snr_db=-12, rays_per_path=4)
    scene = {"timing_offset": (0, 0), "cfo": (0, 0), "max_doppler": 100, "direct_path": False}
    data = simulate(replace(grid, **scene), 12, seed=3)
    assert nmse_db(Receiver.from_checkpoint("nr"), *data) < nmse_db(Receiver(), *data) - 0.2


def test_a_checkpoint_of_format_version_1_has_the_analytic_priors():
    assert not any(x.any() for x in Receiver.from_checkpoint(FIXTURE).priors.parameters())


@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_checkpoint_is_small(name):
    size = len((files("unfolded_vb.checkpoints") / f"{name}.ckpt").read_bytes())
    assert size < (100_000 if name == "link" else 30_000)  # only that one holds a network


def test_layers_takes_the_first_of_a_checkpoint_and_no_more_than_it_has():
    (layer,) = Receiver.from_checkpoint(FIXTURE, layers=1).layers
    assert layer.tuning.temperature.tolist() == [0, 0]
    with pytest.raises(InputError, match="layers: expected at most the 2"):
        Receiver.from_checkpoint(FIXTURE, layers=3)


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.99])
def test_a_truncated_checkpoint_is_refused(tmp_path, share):
    whole = FIXTURE.read_bytes()
    (tmp_path / "cut.ckpt").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(InputError, match=r"cut\.ckpt: .*truncated"):
        Receiver.from_checkpoint(tmp_path / "cut.ckpt")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda entry: entry.clear(), "not written by unfolded-vb"),
        (lambda entry: entry.update(format_version=FORMAT_VERSION + 1), "newer unfolded-vb"),
        (lambda entry: entry.update(config=Path("an object")), "plain values and tensors"),
        (lambda entry: entry.pop("weights"), "config and weights"),
        (lambda entry: entry["weights"].popitem(), "do not make a receiver"),
        (lambda entry: entry["config"].update(method="sage"), "do not make a receiver"),
        (lambda entry: entry["weights"]["layers.0.tuning.temperature"].fill_(torch.nan), "finite weights"),
    ],
)
def test_a_foreign_newer_or_damaged_checkpoint_is_refused_with_the_cause(tmp_path, change, message):
    content = torch.load(FIXTURE, weights_only=True)
    change(content[KEY])
    torch.save(content, tmp_path / "odd.ckpt")
    with pytest.raises(InputError, match=rf"odd\.ckpt: .*{message}"):
        Receiver.from_checkpoint(tmp_path / "odd.ckpt")
