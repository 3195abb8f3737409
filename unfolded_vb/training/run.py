"""One training run from command-line arguments: fit, keep the best weights, and test them."""

import argparse
import logging
import signal
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from unfolded_vb.errors import InputError
from unfolded_vb.inference import checkpoint
from unfolded_vb.training.data import FrameData
from unfolded_vb.training.folder import (
    BEST,
    CONFIG,
    LAST,
    RECEIVER,
    AtomicCheckpoints,
    BestWeights,
    LastWeights,
    resumed_checkpoint,
    run_folder,
)
from unfolded_vb.training.module import UnfoldedNetwork
from unfolded_vb.training.settings import parse

TRAINER_DEFAULTS = {
    "accelerator": "cpu",
    "max_epochs": 6,
    # A frame in which a path is only just found has a gradient far larger than the rest.
    "gradient_clip_val": 1.0,
    "log_every_n_steps": 1,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
}
# Advice of Lightning and its parser that does not apply here.
QUIET = (
    ".*does not have many workers",
    ".*exists and is not empty",
    ".*args parameter is intended to run from within Python",
    ".*isinstance.treespec, LeafSpec",
    ".*Using `DistributedSampler` with the dataloaders",
    ".*resuming from a checkpoint that ended before the epoch ended",
    ".*could not find the monitored key",
    ".*Be aware that when using `ckpt_path`, callbacks used",
    "(?s).*(JsonargparseDeprecationWarning|deprecated in v4)",
)


@dataclass(frozen=True)
class Trained:
    path: Path  # of the receiver
    # On the test frames, the loss of the "untrained receiver" and of any "starting checkpoint", less its own.
    improvements: dict[str, float]
    class_path: str | None = None  # of a user's own receiver


def train(arguments: Sequence[str], configs: Sequence[str] = ()) -> Trained | None:
    """Fit, then test the best weights, and write them without the trainer's state.

    Args:
        arguments: flags of `LightningCLI`. They override `configs`, which are YAML files.

    Returns:
        None on all ranks but the first, and if checkpoints are turned off.
    """
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    with warnings.catch_warnings():
        for message in QUIET:
            warnings.filterwarnings("ignore", message)
        try:
            return _Run(arguments, configs).execute()
        except (argparse.ArgumentError, MisconfigurationException) as error:
            raise InputError(str(error)) from error


class _Run(LightningCLI):
    def __init__(self, arguments: Sequence[str], configs: Sequence[str]) -> None:
        self.configs = configs
        super().__init__(
            UnfoldedNetwork,
            FrameData,
            args=list(arguments),
            run=False,
            trainer_defaults=TRAINER_DEFAULTS,
            seed_everything_default=False,  # see data.seed and model.seed
            save_config_kwargs={"config_filename": CONFIG, "overwrite": True},
            parser_kwargs={"prog": "unfolded-vb train", "exit_on_error": False},
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--ckpt_path",
            type=str | None,
            help="The checkpoint to resume from, or 'last' for that in trainer.default_root_dir, if any.",
        )

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        """Settings from the resumed run's own file, then from the given files, then from the flags."""
        self.config = parse(parser, self.configs, args)
        folder = self.config.trainer.default_root_dir
        self.resumed = resumed_checkpoint(self.config.ckpt_path, folder)
        if self.resumed is not None:
            folder = folder or self.resumed.parent
            if (saved := self.resumed.with_name(CONFIG)).is_file():
                self.config = parse(parser, [saved, *self.configs], args)
        self.folder = run_folder(folder, self.resumed)
        self.config.trainer.default_root_dir, self.config.ckpt_path = str(self.folder.absolute()), None

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        settings = self.config_init.trainer
        if settings.logger in (None, True):
            kwargs["logger"] = TensorBoardLogger(self.folder, name="", version="", default_hp_metric=False)
        self.best = BestWeights(self.folder / BEST, self.resumed and self.resumed.with_name(BEST))
        if settings.enable_checkpointing is not False:
            given = settings.callbacks or []
            last = LastWeights(self.folder / LAST)
            kwargs["callbacks"] = [*(given if isinstance(given, list) else [given]), self.best, last]
        try:
            trainer = super().instantiate_trainer(**kwargs)
        except ValueError as error:
            raise InputError(f"trainer: {error}") from error
        trainer.strategy.checkpoint_io = AtomicCheckpoints()
        return trainer

    def execute(self) -> Trained | None:
        trainer, model = self.trainer, self.model
        if self.resumed is not None:  # Lightning would only ask after it has overwritten the settings
            model.on_load_checkpoint(torch.load(self.resumed, "cpu", weights_only=True))
        with _signals(trainer):
            trainer.fit(model, datamodule=self.datamodule, ckpt_path=self.resumed, weights_only=True)
        # Only the first rank has the files, if the machines share no disk.
        if trainer.is_global_zero and self.best.best_model_path:
            model.receiver.load_state_dict(checkpoint.read(self.best.best_model_path)[1])
        model.receiver.load_state_dict(trainer.strategy.broadcast(model.receiver.state_dict()))
        path = self.folder / RECEIVER
        keep = (
            trainer.is_global_zero and trainer.checkpoint_callbacks and not self.config.trainer.fast_dev_run
        )
        if keep:
            trainer.strategy.checkpoint_io.save_checkpoint(model.variant.checkpoint(model.receiver), path)
        scores = {key: float(value) for key, value in trainer.callback_metrics.items()}
        with _signals(trainer):
            scores.update(*trainer.test(model, datamodule=self.datamodule))
        improvements: dict[str, Any] = {
            "untrained receiver": scores.get("test/improvement", scores.get("val/improvement")),
            "starting checkpoint": scores.get("test/improvement_over_start"),
        }
        improvements = {name: value for name, value in improvements.items() if value is not None}
        class_path = (self.config.model.receiver or {}).get("class_path")
        return Trained(path, improvements, class_path) if keep else None


@contextmanager
def _signals(trainer: Trainer) -> Iterator[None]:
    """Undo how Lightning stops: with status 0 on SIGTERM, and on Ctrl-C with 1 and deaf to the next one."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, on_interrupt)
        raise KeyboardInterrupt from None
    if trainer.received_sigterm:  # in the last batch, where Lightning lets it pass
        raise SystemExit(128 + signal.SIGTERM)
