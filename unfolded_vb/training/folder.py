"""The folder of a run, and the checkpoints in it."""

from itertools import count, islice
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from unfolded_vb.errors import InputError
from unfolded_vb.inference import checkpoint
from unfolded_vb.io.atomic import atomic_path, check_outputs
from unfolded_vb.training.module import MONITOR

RUNS = Path("runs")
BEST, LAST, RECEIVER, CONFIG = "best.ckpt", "last.ckpt", "receiver.ckpt", "config.yaml"


def resumed_checkpoint(name: str | None, folder: str | None) -> Path | None:
    """The checkpoint that --ckpt_path names, checked."""
    if name is None:
        return None
    path = Path(name).expanduser()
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


def run_folder(given: str | Path | None, resumed: Path | None) -> Path:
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


class LastWeights(ModelCheckpoint):
    """Writes one file after each validation. It keeps no state, which would hold the paths of that time."""

    def __init__(self, path: Path, **options: Any) -> None:
        super().__init__(path.parent, path.stem, enable_version_counter=False, **options)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        pass


class BestWeights(LastWeights):
    """Keeps the weights that validate best, those in the `earlier` part of a resumed run included."""

    def __init__(self, path: Path, earlier: Path | None) -> None:
        super().__init__(path, monitor=MONITOR, mode="max")
        self.path, self.earlier = path, earlier

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Score the earlier weights again, since the loss or the validation frames may have changed."""
        super().on_fit_start(trainer, pl_module)
        # Only the first rank has the files, if the machines share no disk.
        found = self.earlier if trainer.is_global_zero and self.earlier and self.earlier.is_file() else None
        weights = trainer.strategy.broadcast(found and checkpoint.read(found)[1])
        if not weights or not (limit := trainer.limit_val_batches):
            return
        if found and not self.path.exists():
            trainer.strategy.checkpoint_io.save_checkpoint(torch.load(found, weights_only=True), self.path)
        loader = trainer.datamodule.val_dataloader()  # type: ignore[attr-defined]
        batches = islice(loader, limit if isinstance(limit, int) else max(int(limit * len(loader)), 1))
        score = trainer.strategy.reduce(pl_module.improvement(weights, batches)).float()
        self.best_model_path = self.kth_best_model_path = self.format_checkpoint_name({})
        self.best_model_score = self.kth_value = self.best_k_models[self.best_model_path] = score


class AtomicCheckpoints(TorchCheckpointIO):
    """Lightning's own writer copies from the system's temporary folder, which a kill can cut short."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            torch.save(checkpoint, file)
