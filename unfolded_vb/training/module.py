"""The LightningModule: a receiver, its loss, and the guard on its gradients."""

import copy
import math
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.inference import checkpoint
from unfolded_vb.inference.checkpoint import VARIANT, variant_of
from unfolded_vb.inference.model.learnt import PROFILES, LearntPriors
from unfolded_vb.inference.model.received import Received
from unfolded_vb.inference.receiver import Receiver, chunks
from unfolded_vb.inference.state import State
from unfolded_vb.inference.tuning import Tuning
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.simulation.truth import Truth
from unfolded_vb.training import losses, prior_losses
from unfolded_vb.training.batches import Batch
from unfolded_vb.training.variant import Variant

# The analytic receiver's loss less the trained one's, on the validation frames. It picks the best checkpoint.
MONITOR = "val/improvement"
# Runs are a few hundred steps long, so Adam must forget sooner than it does by default.
ADAM_BETAS = (0.8, 0.98)
DEPTH = 3
WEIGHTS = ("channel_weight", "bit_weight", "path_weight", "variance_weight")
# In dB a nat, which gives both gradients about one size. The error alone overrates the most common profile.
SURPRISE_WEIGHT = 0.25


class UnfoldedNetwork(LightningModule):
    """The unfolded receiver in training. It starts as the analytic one.

    Args:
        method: jed-vb, jed-vb-paper or pilot-vb.
        layers: The depth. By default 3; if only priors are learnt, each frame runs until it has converged.
        learn: Any of damping (or one factor's, such as damping_delay), gain_prior, noise_prior, doppler_prior
            and temperature, which each layer has; and profiles (or one, such as delay_profile), radio_prior,
            detector_damping and spectra, which they share.
        tied: All layers share their parameters.
        offsets: constant or per-symbol.
        start_from: A checkpoint, by name or path, whose weights to start from.
        channel_weight: Of the channel's NMSE in dB.
        bit_weight: Of the bits' cross-entropy.
        path_weight: Of the matched paths' error in dB.
        variance_weight: Of how far `channel_variance` is from the channel's true error, in nats.
        pooled: Take the NMSE in dB of the batch's mean, not the mean of dB, so that hard frames count more.
        layer_decay: Each layer's loss counts this much of the next layer's.
        learning_rate: Adam's at the start. It falls to zero along a cosine, by the last step or by
            the trainer's `max_time`.
        max_paths: The most paths in a frame. With 0, all streams are received and scored together.
            By default it is that of `start_from`, or else the receiver's.
        receiver: Your own subclass of Receiver, as class_path and init_args. Its own parameters are always
            learnt, so `learn` may be empty.
        seed: Of the weights that start at random.
        false_alarm: The chance that a frame lists a path that is not there. By default it is that of
            `start_from`, or else the receiver's.
    """

    skipped_steps: Tensor

    def __init__(
        self,
        method: str = "jed-vb",
        layers: int | None = None,
        learn: str | tuple[str, ...] = ("damping", "gain_prior", "temperature"),
        tied: bool = False,
        offsets: str = "constant",
        start_from: str | None = None,
        channel_weight: float = 1.0,
        bit_weight: float = 10.0,
        path_weight: float = 0.1,
        pooled: bool = False,
        layer_decay: float = 0.3,
        learning_rate: float = 0.05,
        max_paths: int | None = None,
        receiver: dict[str, Any] | None = None,
        seed: int = 0,
        variance_weight: float = 0.0,
        false_alarm: float | None = None,
    ) -> None:
        super().__init__()
        # Lightning builds a module from its checkpoint's settings, which must not name code to import.
        self.save_hyperparameters(ignore="receiver", logger=False)
        for key in (*WEIGHTS, "layer_decay", "learning_rate"):
            if not 0 <= self.hparams[key] < math.inf:
                raise InputError(f"{key}: expected a finite number from 0 up, got {self.hparams[key]}")
        if not any(self.hparams[key] for key in WEIGHTS):
            raise InputError(f"{', '.join(WEIGHTS)}: expected at least one above 0")
        self.loss_weights = {
            "nmse_db": channel_weight,
            "cross_entropy": bit_weight,
            "path_error_db": path_weight,
            "variance_misfit": variance_weight,
            "profile_nmse_db": channel_weight,
            "profile_surprise": SURPRISE_WEIGHT,
        }
        self.pooled, self.layer_decay, self.learning_rate = pooled, layer_decay, learning_rate

        self.learnt = {learn} if isinstance(learn, str) else set(learn)
        self.in_layers = receiver is not None or bool(self.learnt - (set(LearntPriors.NAMES) - {"spectra"}))
        layers = DEPTH if layers is None and self.in_layers else layers
        options: dict[str, Any] = {"method": method, "layers": layers, "tied": tied, "offsets": offsets}
        options |= {"learn": learn} | ({} if max_paths is None else {"max_paths": max_paths})
        options |= {} if false_alarm is None else {"false_alarm": false_alarm}
        self.variant = Variant.of(receiver, {*options, "max_paths"})
        self._options = options if start_from is None else self._settings_of(start_from, method) | options
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            self.receiver = self.variant.build(**self._options)
        if "radio_prior" in self.learnt and not self.receiver.max_paths:
            raise InputError(
                "learn: radio_prior is learnt from the paths' fit, so it needs max_paths above 0"
            )
        if not any(parameter.requires_grad for parameter in self.receiver.parameters()):
            raise InputError("learn: expected at least one name, or a receiver with parameters of its own")
        # Without paths the layers are scored as they run, and their loss trains the priors too.
        self.as_a_whole = self.in_layers and not self.receiver.max_paths
        self._untrained, self._start = copy.deepcopy(self.receiver.state_dict()), None
        if start_from is not None:
            self._start_from(start_from, options)
            self._start = copy.deepcopy(self.receiver.state_dict())
        self.register_buffer("skipped_steps", torch.zeros((), dtype=torch.long))
        self._untrained_scores: dict[int, dict[str, Tensor]] = {}

    def scores(self, batch: Batch, receiver: Receiver | None = None) -> dict[str, Tensor]:
        """The `loss` and its terms [frame], as means over the streams. Only what is learnt is scored."""
        receiver = receiver or self.receiver
        if self.as_a_whole:
            return self._part_scores(batch, receiver, set())
        streams = [self._part_scores(alone, receiver, self.learnt) for alone in batch.streams(receiver)]
        scores = {name: torch.stack([own[name] for own in streams]).mean(0) for name in streams[0]}
        if "detector_damping" in self.learnt and batch.truth is not None:
            bits = prior_losses.detector_cross_entropy(receiver.priors, batch.frames, batch.truth)
            scores |= {
                "detector_cross_entropy": bits,
                "loss": scores["loss"] + self.loss_weights["cross_entropy"] * bits,
            }
        return scores

    def _part_scores(self, batch: Batch, receiver: Receiver, priors: set[str]) -> dict[str, Tensor]:
        """Of the layers, and of those `priors` that have a loss of their own."""
        parts, first = defaultdict(list), 0
        for frames in chunks(batch.frames):
            truth = None if batch.truth is None else batch.truth[first : first + len(frames)]
            first += len(frames)
            obs, of_priors = receiver.observe(frames), {}
            scores = {"loss": torch.zeros_like(obs.whole.unit)}
            if self.in_layers:
                q, scores = self._layer_scores(receiver, obs, truth, frames)
            elif "radio_prior" in priors:
                with torch.no_grad():
                    *_, (q, _) = receiver.unroll(obs)
            if "radio_prior" in priors:
                of_priors["radio_surprise"] = prior_losses.radio_surprise(q, obs)
            if priors & {"profiles", *PROFILES}:
                # With the symbols known, the fit is faster and its gradient exact.
                known = obs if truth is None else receiver.observe(frames.with_symbols(truth.symbols))
                of_priors |= prior_losses.profile_terms(known, truth)
            scores["loss"] = scores["loss"] + self._weighted(of_priors)
            for name, value in (scores | of_priors).items():
                parts[name].append(value)
        return {name: torch.cat(values) for name, values in parts.items()}

    def _layer_scores(
        self, receiver: Receiver, obs: Received, truth: Truth | None, frames: Frames
    ) -> tuple[State, dict[str, Tensor]]:
        """The last posterior, the `loss` over all layers, and the last layer's terms and SER."""
        total, count = torch.zeros_like(obs.whole.unit), 0.0
        states = [q for q, _ in receiver.unroll(obs)]
        for q in states if self.layer_decay else states[-1:]:
            terms = self._terms(q, obs, truth, frames)
            total, count = self.layer_decay * total + self._weighted(terms), self.layer_decay * count + 1
        if truth is not None and receiver.max_paths:
            terms["ser"] = losses.symbol_error_rate(q, obs, truth, frames)
        if truth is not None and self.loss_weights["variance_misfit"]:
            terms["variance_excess_db"] = losses.variance_excess_db(q, obs, truth)
        return q, {"loss": total / count, **terms}

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        scores = self.scores(batch)
        self.log_dict({f"train/{name}": x.mean() for name, x in scores.items()}, batch_size=len(batch))
        # Some parameters do not reach the loss, such as the last layer's gain prior, but DDP waits for all.
        return scores["loss"].mean() + sum(0 * parameter.sum() for parameter in self.parameters())

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        # The validation frames are the same in every epoch.
        if batch_idx not in self._untrained_scores:
            self._untrained_scores[batch_idx] = self.scores(batch, self._twin())
        self._compare("val", self.scores(batch), self._untrained_scores[batch_idx])

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        scores = self.scores(batch)
        self._compare("test", scores, self.scores(batch, self._twin()))
        in_parts = batch.frames.num_streams or self.learnt & set(LearntPriors.NAMES)
        if batch.truth is not None and in_parts and not self.as_a_whole:
            # The loss then scores parts of the receiver, so the test also runs the whole of it.
            self._compare(
                "test",
                *(
                    losses.end_to_end(x(batch.frames), batch.frames, batch.truth)
                    for x in (self.receiver, self._twin())
                ),
            )
        if self._start is not None:
            gain = self.scores(batch, self._twin(self._start))["loss"] - scores["loss"]
            self.log("test/improvement_over_start", gain.mean(), batch_size=len(gain), sync_dist=True)

    @torch.no_grad()
    def improvement(self, weights: dict[str, Tensor], batches: Iterable[Batch]) -> Tensor:
        """What validation on these `batches` would log as `MONITOR` for other `weights`."""
        gains = []
        for batch in map(self._apply_batch_transfer_handler, batches):
            untrained, trained = (self.scores(batch, self._twin(x))["loss"] for x in (None, weights))
            gains.append(untrained - trained)
        return torch.cat(gains).mean()

    def setup(self, stage: str) -> None:
        if self.trainer.precision not in ("32-true", "64-true"):
            raise InputError(f"precision: expected 32-true or 64-true, got {self.trainer.precision}")
        self._untrained_scores.clear()

    def configure_optimizers(self) -> OptimizerLRScheduler:
        def cosine(step: int) -> float:
            # Asked at step 0, the trainer would start to load data before a resumed run knows its epoch.
            steps = self.trainer.estimated_stepping_batches if step else math.inf
            done = max(step / steps if steps > 0 else 0, self._share_of_time() if step else 0)
            return (1 + math.cos(math.pi * min(done, 1))) / 2

        learnt = [parameter for parameter in self.parameters() if parameter.requires_grad]
        optimizer = torch.optim.Adam(learnt, self.learning_rate, ADAM_BETAS)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, cosine)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_start(self) -> None:
        """A resumed optimizer comes with the rate and the schedule of its first run, and takes today's."""
        schedule: Any = self.lr_schedulers()
        schedule.base_lrs = [self.learning_rate]
        schedule.optimizer.param_groups[0]["lr"] = self.learning_rate * schedule.lr_lambdas[0](
            schedule.last_epoch
        )

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Drop a gradient that is not finite. DDP has averaged it by now, so all ranks decide alike."""
        norm = torch.nn.utils.get_total_norm([p.grad for p in self.parameters() if p.grad is not None])
        if norm.isfinite():
            self.log("train/gradient_norm", norm)
        else:
            optimizer.zero_grad(set_to_none=True)  # Adam passes over a parameter that has no gradient
            self.skipped_steps += 1
        self.log("train/skipped_steps", float(self.skipped_steps))

    def on_train_epoch_end(self) -> None:
        """Log the learnt values, with a TensorBoard section for each and a chart for each layer."""
        learnt = {
            f"priors/{name}_rms": float(parameter.detach().square().mean().sqrt())
            for name, parameter in self.receiver.priors.named_parameters(recurse=False)
            if parameter.requires_grad
        }
        for depth, layer in enumerate(self.receiver.layers, 1):
            tunings = (module for module in layer.modules() if isinstance(module, Tuning))
            for name, parameter in (x for tuning in tunings for x in tuning.named_parameters(recurse=False)):
                values = zip("abc", parameter.tolist() if parameter.requires_grad else (), strict=False)
                learnt |= {f"{name}.{x}/layer_{depth}": value for x, value in values}
        for logger in self.loggers:  # `log` would average each value over ranks that all hold the same
            logger.log_metrics(learnt, self.global_step)

    def on_save_checkpoint(self, content: dict[str, Any]) -> None:
        content.update(self.variant.checkpoint(self.receiver))

    def on_load_checkpoint(self, content: dict[str, Any]) -> None:
        self._check_class("the checkpoint", content[checkpoint.KEY].get(VARIANT))
        saved = content[checkpoint.KEY]["config"] | self._fixed(content["hyper_parameters"])
        for key, value in (self._config() | self._fixed(self.hparams)).items():
            if saved.get(key, value) != value:  # an older release stored fewer settings
                raise InputError(
                    f"{key}: expected {saved.get(key)}, as in the run that is resumed, got {value}. "
                    "To change it, start a new run with --model.start_from"
                )

    def _share_of_time(self) -> float:
        """How much of `max_time` has gone, by the first rank's clock, since all must take the same step."""
        for timer in self.trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(timer, Timer) and (left := timer.time_remaining()) is not None:
                gone = timer.time_elapsed()
                return self.trainer.strategy.broadcast(gone / (gone + left) if left > 0 else 1.0)
        return 0.0

    def _settings_of(self, name: str, method: str) -> dict[str, Any]:
        config, needed = checkpoint.read(name)[0], variant_of(name)
        if config.get("method") != method:
            raise InputError(f"method: expected {config.get('method')}, as in {name}, got {method}")
        if needed:
            self._check_class(name, needed)
        return config | {"remove_ici": False}

    def _start_from(self, name: str, options: dict[str, Any]) -> None:
        """A user's receiver may also start from a plain one. Its own parameters then stay as they begin."""
        own = variant_of(name) is not None
        start = (self.variant.kind if own else Receiver).from_checkpoint(name, **options)
        try:
            self.receiver.load_state_dict(start.state_dict(), strict=own)
        except RuntimeError as error:
            raise InputError(f"start_from: {name} has other init_args than this receiver: {error}") from error

    def _check_class(self, source: str, needed: str | None) -> None:
        if needed != self.variant.name:
            hint = (
                f". A checkpoint imports no code, so add --model.receiver FILE.py:{needed}" if needed else ""
            )
            raise InputError(
                f"receiver: {source} is of the class {needed or 'Receiver'}, "
                f"and not {self.variant.name or 'Receiver'}{hint}"
            )

    def _config(self) -> dict[str, Any]:
        return self.variant.checkpoint(self.receiver)[checkpoint.KEY]["config"]

    def _terms(self, q: State, obs: Received, truth: Truth | None, frames: Frames) -> dict[str, Tensor]:
        if truth is None:
            return {"negative_elbo": losses.negative_elbo(q, obs)}
        terms = {
            "nmse_db": losses.channel_nmse_db(q, obs, truth),
            "cross_entropy": losses.bit_cross_entropy(q, obs, truth, frames),
        }
        if self.receiver.max_paths:
            terms["path_error_db"] = losses.path_error_db(q, obs, truth)
        if self.loss_weights["variance_misfit"]:
            terms["variance_misfit"] = losses.variance_misfit(q, obs, truth)
        return terms | {"nmse_db": losses.pooled_db(terms["nmse_db"])} if self.pooled else terms

    def _weighted(self, terms: dict[str, Tensor]) -> Tensor | float:
        return sum(self.loss_weights.get(name, 1.0) * term for name, term in terms.items())

    def _twin(self, weights: dict[str, Tensor] | None = None) -> Receiver:
        """The same receiver with other `weights`; by default untrained."""
        twin = self.variant.build(**self._options).to(self.device).eval()
        twin = twin.double() if self.dtype == torch.float64 else twin
        twin.load_state_dict(weights or self._untrained)
        return twin

    def _compare(self, stage: str, trained: dict[str, Tensor], untrained: dict[str, Tensor]) -> None:
        # The difference is taken here, in float64: logs are float32, and an ELBO has seven digits.
        scores = trained | ({"improvement": untrained["loss"] - trained["loss"]} if "loss" in trained else {})
        scores |= {f"{name}_untrained": value for name, value in untrained.items()}
        for name, value in scores.items():
            key = f"{stage}/{name}"
            self.log(key, value.mean(), prog_bar=key == MONITOR, batch_size=len(value), sync_dist=True)

    @staticmethod
    def _fixed(hyper_parameters: Any) -> dict[str, Any]:
        """The settings besides the receiver's that a resumed run cannot follow."""
        names, start = hyper_parameters["learn"], hyper_parameters.get("start_from")
        learn = [names] if isinstance(names, str) else sorted(names)
        return {"learn": learn, "start_from": start and Path(start).name}
