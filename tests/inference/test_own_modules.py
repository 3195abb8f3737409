"""Layers and steps that a user has put into a receiver."""

from dataclasses import replace

import pytest
import torch
from torch import nn

from unfolded_vb import InputError, Receiver, Scenario, simulate

SMALL = Scenario(48, 6, 240e3, array_shape=(4, 1), pilot_spacing=2, num_paths=3, snr_db=5)
FRAMES = simulate(SMALL, 2)[0]


class Twice(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, q, obs):
        return self.layer(self.layer(q, obs), obs)


class Changing(nn.Module):
    def __init__(self, change):
        super().__init__()
        self.change = change

    def forward(self, q, obs):
        return self.change(q)


def with_mean(change):
    return lambda q: replace(
        q,
        messages=replace(
            q.messages, channel=replace(q.messages.channel, mean=change(q.messages.channel.mean))
        ),
    )


class Scaled(Receiver):
    def __init__(self, **options):
        super().__init__(**options)
        self.scale = nn.Parameter(torch.ones(()))


@pytest.mark.parametrize("tied", [False, True])
def test_a_layer_that_runs_another_twice_gives_the_result_of_two(tied):
    wrapped = Receiver(layers=1, max_paths=0, tied=tied)
    wrapped.layers[0] = Twice(wrapped.layers[0])
    assert torch.equal(wrapped(FRAMES).channel, Receiver(layers=2, max_paths=0)(FRAMES).channel)


def test_a_wrapped_layer_runs_with_paths_and_until_convergence():
    receiver, calls = Receiver(), []
    receiver.layers[0] = Twice(receiver.layers[0])
    receiver.layers[0].register_forward_hook(lambda *_: calls.append(1))
    assert receiver(FRAMES).num_layers.max() <= len(calls)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda q: None, "State to be a State, got NoneType"),
        (with_mean(lambda x: x[:, :, :1]), r"messages.channel.mean of shape \[2, 1, 4, 48, 6\]"),
        (with_mean(torch.abs), "in torch.complex64, got .* in torch.float32"),
    ],
)
def test_a_module_that_returns_a_wrong_state_is_named_with_the_cause(change, cause):
    receiver = Receiver(layers=2, max_paths=0)
    receiver.layers[1] = Changing(change)
    with pytest.raises(InputError, match=rf"layer 2 \(Changing\): .*{cause}"):
        receiver(FRAMES)
    receiver.layers[0].steps["own"] = Changing(change)
    with pytest.raises(InputError, match=rf"step 'own' \(Changing\): .*{cause}"):
        receiver(FRAMES)


def test_a_checkpoint_keeps_the_mode_search_and_a_subclass_with_its_own_parameters(tmp_path):
    receiver = Scaled(method="jed-vb-paper", layers=1, mode_search="mixture")
    nn.init.constant_(receiver.scale, 3)
    torch.save(receiver.checkpoint(), tmp_path / "own.ckpt")
    loaded = Scaled.from_checkpoint(tmp_path / "own.ckpt")
    assert (loaded.scale, loaded.layers[0].method.mode_search) == (3, "mixture")
    with pytest.raises(InputError, match=r"Scaled\.from_checkpoint"):
        Receiver.from_checkpoint(tmp_path / "own.ckpt")


def test_an_untrained_network_on_the_spectra_changes_nothing_but_has_a_gradient():
    receiver = Receiver(layers=2, max_paths=0, learn="spectra")
    channel = receiver(FRAMES).channel
    assert torch.allclose(channel, Receiver(layers=2, max_paths=0)(FRAMES).channel, atol=1e-4)
    channel.abs().sum().backward()
    assert all(network.last.weight.grad.any() for network in receiver.priors.spectra)
