from dataclasses import replace

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import Timer

from unfolded_vb import InputError, Receiver, Scenario, save_frames, simulate
from unfolded_vb.training.batches import Batch
from unfolded_vb.training.data import FrameData
from unfolded_vb.training.losses import cross_entropy
from unfolded_vb.training.module import UnfoldedNetwork

EVERYTHING = ("damping", "gain_prior", "noise_prior", "temperature")


def first_batch(settings, **changes):
    return next(iter(FrameData(**settings | changes).train_dataloader()))


def moved(model):
    return {name for name, value in model.receiver.named_parameters() if value.any()}


@pytest.mark.parametrize("method", ["jed-vb", "jed-vb-paper", "pilot-vb"])
def test_before_training_the_network_is_the_analytic_receiver(small, method):
    frames = first_batch(small).frames
    network, analytic = (
        UnfoldedNetwork(method, 2, EVERYTHING).receiver(frames),
        Receiver(method, layers=2)(frames),
    )
    for name in ("channel", "llr", "noise_variance"):
        assert torch.equal(getattr(network, name), getattr(analytic, name))


def test_a_short_run_lowers_a_held_out_loss(small, trainer):
    model = UnfoldedNetwork(layers=2, learning_rate=0.15)
    data = FrameData(**small, batch_size=12, train_batches=6, held_out_batches=2)
    fitted = trainer(limit_val_batches=0)
    fitted.fit(model, data)
    (scores,) = fitted.test(model, data, verbose=False)
    assert scores["test/improvement"] > 0.1
    assert scores["test/nmse_db"] < scores["test/nmse_db_untrained"] - 0.1


def test_the_elbo_of_a_file_without_truth_trains_a_better_channel_estimate(small, trainer, tmp_path):
    save_frames(tmp_path / "frames.npz", first_batch(small, batch_size=60, seed=5).frames)
    model = UnfoldedNetwork(layers=2, learn="damping", learning_rate=0.15)
    fitted = trainer(gradient_clip_val=1.0)
    fitted.fit(model, FrameData(file=str(tmp_path / "frames.npz"), batch_size=12, train_batches=6))
    assert fitted.callback_metrics["val/improvement"] > 0
    (scores,) = fitted.test(model, FrameData(**small, batch_size=16, held_out_batches=2), verbose=False)
    assert scores["test/nmse_db"] < scores["test/nmse_db_untrained"] - 0.1


@pytest.mark.parametrize("method", ["jed-vb", "jed-vb-paper"])
def test_the_last_layers_loss_has_the_right_gradient_in_the_first_layer(small, method):
    batch = first_batch(small, batch_size=1).to(torch.device("cpu"), torch.complex128)
    model = UnfoldedNetwork(method, 3, "damping", layer_decay=0).double()
    model.receiver.max_paths = 2  # spare candidates jump between noise peaks
    weight = model.receiver.layers[0].tuning.damping_gain
    model.scores(batch)["loss"].sum().backward()
    ends = []
    with torch.no_grad():
        for step in (1e-4, -1e-4):
            weight[0] = step
            ends.append(float(model.scores(batch)["loss"]))
    assert abs(weight.grad[0]) > 1e-3
    assert float(weight.grad[0]) == pytest.approx((ends[0] - ends[1]) / 2e-4, rel=0.02)


@pytest.mark.parametrize(
    "changes",
    [
        {"snr_db": -40},
        {"snr_db": 80},
        {"snr_db": 25, "rays_per_path": 12, "num_paths": 4},
        {"array_shape": [1, 1], "num_symbols": 1, "snr_db": 15},
        {"pilot_spacing": 1},
    ],
    ids=["noise", "clean", "clusters", "one antenna and symbol", "no data"],
)
@pytest.mark.parametrize("has_truth", [True, False])
def test_gradients_are_finite_at_the_extremes(small, changes, has_truth):
    batch, model = first_batch(small, mix=[changes]), UnfoldedNetwork(learn=EVERYTHING)
    model.scores(batch if has_truth else Batch(batch.frames))["loss"].mean().backward()
    gradients = [p.grad for p in model.parameters() if p.grad is not None]
    assert gradients
    assert torch.cat(gradients).isfinite().all()


def test_only_the_named_values_are_learnt_and_tied_layers_share_them(small, trainer):
    model = UnfoldedNetwork(learn=("damping_delay", "temperature"), tied=True)
    trainer(limit_val_batches=0).fit(model, FrameData(**small, train_batches=2))
    assert moved(model) == {"layers.0.tuning.damping_delay", "layers.0.tuning.temperature"}
    assert len(list(model.receiver.unroll(model.receiver.observe(first_batch(small).frames)))) == 3


@pytest.mark.parametrize("poison", [torch.nan, torch.inf, 1e30])
def test_a_gradient_that_is_not_finite_is_counted_and_changes_nothing(small, trainer, poison):
    class Poison(Callback):
        def __init__(self):
            self.weights = []

        def on_after_backward(self, trainer, model):
            if trainer.global_step == 1:
                model.receiver.layers[0].tuning.damping_gain.grad[0] = poison

        def on_train_batch_end(self, trainer, model, *_):
            self.weights.append(torch.cat([p.detach() for p in model.parameters()]))

    model, watch = UnfoldedNetwork(layers=1), Poison()
    fitted = trainer(callbacks=[watch], limit_val_batches=0, gradient_clip_val=1.0)
    fitted.fit(model, FrameData(**small, train_batches=3))
    before, poisoned, after = watch.weights
    assert torch.equal(before, poisoned)
    assert after.isfinite().all()
    assert not torch.equal(poisoned, after)
    assert int(model.skipped_steps) == fitted.callback_metrics["train/skipped_steps"] == 1


def test_double_precision_keeps_the_grid_complex_and_learns_what_single_does(small, trainer):
    class Watch(Callback):
        def on_train_batch_start(self, trainer, model, batch, index):
            self.y = batch.frames.y

    data, models, watch = FrameData(**small, train_batches=2, held_out_batches=1), [], Watch()
    for precision in ("32-true", "64-true"):
        models.append(UnfoldedNetwork(layers=2, learn="damping_gain"))
        trainer(precision=precision, callbacks=[watch]).fit(models[-1], data)
    assert watch.y.dtype == torch.complex128
    assert watch.y.imag.any()
    single, double = (torch.cat([p.detach() for p in model.parameters()]) for model in models)
    assert double.dtype == torch.float64
    assert double.any()
    assert torch.allclose(single.double(), double, atol=1e-3)


def test_half_precision_is_refused(small, trainer):
    with pytest.raises(InputError, match="precision: expected 32-true or 64-true"):
        trainer(precision="bf16-mixed").fit(UnfoldedNetwork(), FrameData(**small))


def test_frames_with_different_masks_are_scored_as_they_are_alone():
    frames, _ = simulate(Scenario(num_subcarriers=64, num_symbols=4, array_shape=(2, 2), pilot_spacing=4), 2)
    frames.data_mask = frames.data_mask.clone()
    frames.data_mask[1, :, 2] = False
    frames, model = frames.with_grid(frames.y), UnfoldedNetwork(layers=1)
    alone = torch.cat([model.scores(Batch(frames[i]))["loss"] for i in range(2)])
    assert torch.allclose(model.scores(Batch(frames))["loss"], alone)


def test_a_run_can_start_from_a_shipped_checkpoint():
    started, shipped = UnfoldedNetwork(start_from="default").receiver, Receiver.from_checkpoint("default")
    assert all(torch.equal(a, b) for a, b in zip(started.parameters(), shipped.parameters(), strict=True))
    assert started.layers[0].tuning.damping_gain.requires_grad


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"learn": ("dampng",)}, "learn"),
        ({"learn": ()}, "learn"),
        ({"method": "sage"}, "method"),
        ({"layers": 0}, "layers"),
        ({"bit_weight": -1}, "bit_weight"),
        ({"learning_rate": torch.nan}, "learning_rate"),
        ({"channel_weight": 0, "bit_weight": 0, "path_weight": 0}, "channel_weight"),
        ({"start_from": "paper"}, "method"),
    ],
)
def test_a_bad_setting_is_named(settings, key):
    with pytest.raises(InputError, match=f"^{key}"):
        UnfoldedNetwork(**settings)


def test_without_paths_the_loss_is_that_of_the_whole_receiver_on_all_streams():
    scenario = Scenario(24, 4, 30e3, array_shape=(4, 1), pilot_spacing=2, pilot_symbols=(0,), cfo=(0, 0))
    frames, truth = simulate(replace(scenario, num_streams=2, modulation="qpsk,16qam", max_doppler=50), 2)
    model = UnfoldedNetwork(layers=2, max_paths=0, layer_decay=0, variance_weight=2)
    scores, estimate = model.scores(Batch(frames, truth)), model.receiver(frames)
    used = frames.pilot_mask | frames.data_mask
    error, power, claimed = (
        (x * used).sum((2, 3)).double()
        for x in (
            (estimate.channel - truth.channel).abs().square().mean(4),
            truth.channel.abs().square().mean(4),
            estimate.channel_variance,
        )
    )
    expected = {
        "nmse_db": 10 * (error / power).log10().mean(1),
        "cross_entropy": cross_entropy(estimate.llr, frames, truth),
        "variance_excess_db": 10 * (claimed / error).log10().mean(1),
    }
    for name, value in expected.items():
        assert torch.allclose(scores[name], value, atol=1e-4)
    total = scores["nmse_db"] + 10 * scores["cross_entropy"] + 2 * scores["variance_misfit"]
    assert torch.allclose(scores["loss"], total)


def test_a_limit_on_the_time_ends_the_learning_rates_fall_and_still_validates(small, trainer):
    class Clock(Timer):
        """Each step takes a second."""

        def time_elapsed(self, stage=None):
            return float(fitted.global_step)

    fitted = trainer(callbacks=[Clock({"seconds": 2})])
    fitted.fit(UnfoldedNetwork(layers=1), FrameData(**small, train_batches=100, held_out_batches=1))
    assert fitted.global_step == 2
    assert fitted.optimizers[0].param_groups[0]["lr"] == 0
    assert "val/improvement" in fitted.callback_metrics
