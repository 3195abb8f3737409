"""One training run from command-line arguments: its settings, its folder and its checkpoints."""

import argparse
import logging
import warnings
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from unfolded_vb.errors import InputError
from unfolded_vb.inference import checkpoint
from unfolded_vb.inference.receiver import Receiver
from unfolded_vb.io.atomic import atomic_path, check_outputs
from unfolded_vb.io.yaml_file import check_filled, read_yaml, unquoted
from unfolded_vb.training.data import FrameData
from unfolded_vb.training.module import MONITOR, UnfoldedNetwork

RUNS = Path("runs")
BEST, LAST, RECEIVER, CONFIG = "best.ckpt", "last.ckpt", "receiver.ckpt", "config.yaml"
TRAINER_DEFAULTS = {
    "accelerator": "cpu",
    "max_epochs": 6,
    # A frame in which a path is only just found has a gradient far larger than the rest.
    "gradient_clip_val": 1.0,
    "log_every_n_steps": 1,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
}
# Settings that hold names or paths, which may look like numbers.
_WITH_NAMES = (
    "start_from",
    "file",
    "file_options",
    "default_root_dir",
    "logger",
    "callbacks",
    "plugins",
    "profiler",
)
# Lightning's advice that does not apply here.
QUIET = (
    ".*does not have many workers",
    ".*exists and is not empty",
    ".*args parameter is intended to run from within Python",
    ".*isinstance.treespec, LeafSpec",
    ".*Using `DistributedSampler` with the dataloaders",
)


def train(arguments: Sequence[str], configs: Sequence[str] = ()) -> Path | None:
    """Fit, then test the best weights, and write them without the trainer's state.

    Args:
        arguments: flags of `LightningCLI`. They override `configs`, which are YAML files.

    Returns:
        The trained receiver's file; None on all ranks but the first, and if checkpoints are turned off.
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
            seed_everything_default=False,  # nothing draws from a global generator; see data.seed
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
        files = [(path, read_yaml(path)) for path in self.configs]
        self.config = _parse(parser, files, args)
        self.resumed = _resumed(self.config.ckpt_path, self.config.trainer.default_root_dir)
        folder = self.config.trainer.default_root_dir
        if self.resumed is not None:
            folder = folder or self.resumed.parent
            if (saved := self.resumed.with_name(CONFIG)).is_file():
                self.config = _parse(parser, [(str(saved), read_yaml(saved)), *files], args)
        self.folder = _folder(folder, self.resumed)
        self.config.trainer.default_root_dir, self.config.ckpt_path = str(self.folder), None

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        settings = self.config_init.trainer
        if settings.logger in (None, True):
            kwargs["logger"] = TensorBoardLogger(self.folder, name="", version="", default_hp_metric=False)
        common: dict[str, Any] = {"dirpath": self.folder, "enable_version_counter": False}
        self.best = ModelCheckpoint(filename=Path(BEST).stem, monitor=MONITOR, mode="max", **common)
        if settings.enable_checkpointing is not False:
            given = settings.callbacks or []
            # `save_last` would only write when the best one improves.
            last = ModelCheckpoint(filename=Path(LAST).stem, **common)
            kwargs["callbacks"] = [*(given if isinstance(given, list) else [given]), self.best, last]
        try:
            trainer = super().instantiate_trainer(**kwargs)
        except ValueError as error:
            raise InputError(f"trainer: {error}") from error
        trainer.strategy.checkpoint_io = _AtomicCheckpoints()
        return trainer

    def execute(self) -> Path | None:
        trainer, model = self.trainer, self.model
        if self.resumed is not None:  # Lightning would only ask after it has overwritten the settings
            model.on_load_checkpoint(torch.load(self.resumed, "cpu", weights_only=True))
        trainer.fit(model, datamodule=self.datamodule, ckpt_path=self.resumed, weights_only=True)
        # Only the first rank has the files, if the machines share no disk.
        if trainer.is_global_zero and self.best.best_model_path:
            model.receiver.load_state_dict(Receiver.from_checkpoint(self.best.best_model_path).state_dict())
        model.receiver.load_state_dict(trainer.strategy.broadcast(model.receiver.state_dict()))
        keep = (
            trainer.is_global_zero and trainer.checkpoint_callbacks and not self.config.trainer.fast_dev_run
        )
        if keep:
            trainer.strategy.checkpoint_io.save_checkpoint(
                model.receiver.checkpoint(), self.folder / RECEIVER
            )
        trainer.test(model, datamodule=self.datamodule)
        return self.folder / RECEIVER if keep else None


class _AtomicCheckpoints(TorchCheckpointIO):
    """Lightning's own writer copies from the system's temporary folder, which a kill can cut short."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            torch.save(checkpoint, file)


def _parse(parser: LightningArgumentParser, files: list[tuple[str, dict[str, Any]]], flags: list[str]) -> Any:
    config = parser.get_defaults()
    for path, settings in files:
        try:
            config = parser.parse_object(_prepared(settings, parser.get_defaults()), config)
        except (argparse.ArgumentError, InputError) as error:
            raise InputError(f"{path}: {error}") from error
    return parser.parse_args(flags, config)


def _prepared(settings: dict[str, Any], defaults: Any) -> dict[str, Any]:
    """A file's settings without empty sections, and with the quotes taken off their numbers.

    Lightning's parser would read `limit_train_batches: "1"` as the share 1.0, and not as one batch.
    """
    prepared = dict(settings)
    for section in ("model", "data", "trainer"):
        given = prepared.get(section)
        if given is None:
            prepared.pop(section, None)
        elif isinstance(given, dict):
            if section != "trainer":  # there, null turns a limit off
                needed = [name for name, default in vars(defaults[section]).items() if default is not None]
                check_filled(given, needed, f"{section}.")
            prepared[section] = {k: v if k in _WITH_NAMES else unquoted(v) for k, v in given.items()}
    return prepared


def _resumed(name: str | None, folder: str | None) -> Path | None:
    """The checkpoint that --ckpt_path names, checked."""
    if name is None:
        return None
    path = Path(name)
    if name == "last":
        if folder is None:
            raise InputError("ckpt_path: 'last' needs --trainer.default_root_dir, the folder of the run")
        if not (path := Path(folder) / LAST).exists():
            return None
    checkpoint.read(name if name in checkpoint.SHIPPED else path)
    if not path.is_file() or "optimizer_states" not in torch.load(path, "cpu", weights_only=True):
        raise InputError(
            f"{name}: holds no trainer's state to resume. Name a run's {LAST}, or start a new run from these "
            "weights with --model.start_from"
        )
    return path


def _folder(given: str | Path | None, resumed: Path | None) -> Path:
    """Where the run is kept. Another run's checkpoints are never overwritten."""
    folder = Path(given or next(x for n in count() if not (x := RUNS / f"version_{n}").exists()))
    own = resumed is not None and resumed.parent.resolve() == folder.resolve()
    if not own and any((folder / name).exists() for name in (BEST, LAST, RECEIVER)):
        raise InputError(
            f"{folder}: holds another run. Resume it with --ckpt_path last, or name a new folder with "
            "--trainer.default_root_dir"
        )
    check_outputs([folder / name for name in (BEST, LAST, RECEIVER, CONFIG)])
    return folder
