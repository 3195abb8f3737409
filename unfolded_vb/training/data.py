"""The DataModule: deal the batches of three streams out to ranks and workers."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from unfolded_vb.errors import InputError
from unfolded_vb.io.frame_file import load_frames
from unfolded_vb.io.options import DATA_KEYS
from unfolded_vb.io.yaml_file import check_filled
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.training.streams import (
    TEST,
    TRAIN,
    VALIDATION,
    Batch,
    Family,
    RecordedStream,
    SimulatedStream,
)

# The end of a file is held out, in two parts of this share each: neighbouring frames of a capture are alike.
HELD_OUT_SHARE = 0.1


class FrameData(LightningDataModule):
    """Frames simulated on the fly, or those of a file.

    Args:
        snr_db: One value, or the range from which each batch draws its own.
        modulation: One name, or several from which each batch draws its own.
        num_paths: One count, or the range from which each batch draws its own.
        scenario: Any other settings of `Scenario`, such as `array_shape`.
        mix: Sets of changes to the settings above. Batches take them in turn.
        file: A frame file to train on by the ELBO, in place of the simulation.
        file_options: The options of `load_frames` that this file needs.
        batch_size: Frames in a batch. They share one draw of the settings.
        train_batches: Batches in an epoch, on each rank. No simulated batch is used twice.
        held_out_batches: Simulated batches for validation, and as many for the test, on each rank.
        workers: Processes that prepare batches, on each rank. The batches do not depend on it.
        seed: Names the streams of frames.
    """

    def __init__(
        self,
        snr_db: float | tuple[float, float] = (-20.0, 10.0),
        modulation: str | tuple[str, ...] = ("qpsk", "16qam", "64qam"),
        num_paths: int | tuple[int, int] = (3, 9),
        scenario: dict[str, Any] | None = None,
        mix: list[dict[str, Any]] | None = None,
        file: str | None = None,
        file_options: dict[str, Any] | None = None,
        batch_size: int = 2,
        train_batches: int = 40,
        held_out_batches: int = 12,
        workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        counts = {
            "batch_size": batch_size,
            "train_batches": train_batches,
            "held_out_batches": held_out_batches,
        }
        for key, value in (counts | {"workers": workers, "seed": seed}).items():
            if value < (least := int(key in counts)):
                raise InputError(f"{key}: expected a whole number from {least} up, got {value}")
        self.workers = workers
        self.streams: list[Dataset[Batch]]
        self.lengths = [train_batches, held_out_batches, held_out_batches]
        if file is None:
            if file_options:
                raise InputError("file_options: given, but there is no file")
            common = {"snr_db": snr_db, "modulation": modulation, "num_paths": num_paths} | (scenario or {})
            families = [Family.of(common | changes) for changes in mix or [{}]]
            self.streams = [SimulatedStream(families, batch_size, seed, x) for x in (TRAIN, VALIDATION, TEST)]
        else:
            parts = [RecordedStream(x, batch_size, seed) for x in _split(file, file_options or {})]
            self.streams = [*parts]
            self.lengths[VALIDATION:] = [part.batches_per_pass for part in parts[VALIDATION:]]

    def train_dataloader(self) -> DataLoader[Batch]:
        return self._loader(TRAIN)

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader(VALIDATION)

    def test_dataloader(self) -> DataLoader[Batch]:
        return self._loader(TEST)

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        double = self.trainer is not None and self.trainer.precision == "64-true"
        return batch.to(device, torch.complex128 if double else None)

    def _loader(self, split: int) -> DataLoader[Batch]:
        trainer = self.trainer
        ranks, rank = (trainer.world_size, trainer.global_rank) if trainer else (1, 0)
        # Lightning's count of batches survives a resume, and its epochs do not tell of one in their midst.
        progress = trainer.fit_loop.epoch_loop.batch_progress if trainer and split == TRAIN else None
        done = (lambda: progress.total.processed) if progress else (lambda: 0)
        numbers = BatchNumbers(self.lengths[split], ranks, rank, done)
        return DataLoader(self.streams[split], batch_size=None, sampler=numbers, num_workers=self.workers)


class BatchNumbers(DistributedSampler[int]):
    """One rank's next `length` numbers, after each rank has `done()` so many batches."""

    def __init__(self, length: int, ranks: int, rank: int, done: Callable[[], int]) -> None:
        super().__init__(range(length * ranks), ranks, rank, shuffle=False)  # type: ignore[arg-type]
        self.done = done

    def __iter__(self) -> Iterator[int]:
        first = self.done() * self.num_replicas
        return (first + number for number in super().__iter__())


def _split(file: str, options: dict[str, Any]) -> tuple[Frames, Frames, Frames]:
    check_filled(options, DATA_KEYS, "file_options: ")
    frames = load_frames(file, **options)
    heard = frames.y.flatten(1).any(1)
    if (count := int(heard.sum())) < 3:
        raise InputError(
            f"{file}: y: expected at least 3 frames that are not all zero, to train, validate and test on; "
            f"got {count}"
        )
    frames = frames if heard.all() else frames[heard]
    held = max(round(HELD_OUT_SHARE * count), 1)
    return frames[: -2 * held], frames[-2 * held : -held], frames[-held:]
