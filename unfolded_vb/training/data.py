"""The DataModule: deal the batches of the three splits out to ranks and workers."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, DistributedSampler

from unfolded_vb.errors import InputError
from unfolded_vb.training.batches import TEST, TRAIN, VALIDATION, Batch, Family, Mix, Recorded


class FrameData(LightningDataModule):
    """Frames simulated on the fly, or those of a file.

    Args:
        snr_db: One value, or the range from which each batch draws its own.
        modulation: One name, or several from which each batch draws its own.
        num_paths: One count, or the range from which each batch draws its own.
        scenario: Any other settings of `Scenario`, such as `array_shape`. `one_of` maps settings to
            lists from which each batch draws. `channel`, such as [TDL-A, CDL-C], takes the channel from
            TR 38.901, with the range `delay_spread`. `layout`, of nr, nr-hopping, wifi and scattered,
            replaces the pilots. With `relative_snr`, the SNR counts from what the modulation needs.
        mix: Sets of changes to the settings above, or a `file` with its `file_options`. They take turns.
        file: A frame file or a recording to train on without truth, in place of the simulation.
        file_options: The options of `open_recording` that this file needs.
        batch_size: Frames in a batch. They share one draw of the settings.
        train_batches: Batches in an epoch, on each rank. No simulated batch is used twice.
        held_out_batches: Simulated batches for validation, and as many for the test, on each rank.
        workers: Processes that prepare batches, on each rank. The batches do not depend on it.
        seed: Names the sequence of batches.
        batch_values: Large simulated frames come fewer to a batch, so that their channels hold about this
            many values. 0 sets no limit.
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
        batch_values: int = 0,
    ) -> None:
        super().__init__()
        counts = {
            "batch_size": batch_size,
            "train_batches": train_batches,
            "held_out_batches": held_out_batches,
        }
        for key, value in (counts | {"workers": workers, "seed": seed, "batch_values": batch_values}).items():
            if value < (least := int(key in counts)):
                raise InputError(f"{key}: expected a whole number from {least} up, got {value}")
        self.workers = workers
        self.lengths = [train_batches, held_out_batches, held_out_batches]
        sources: list[Family | Recorded]
        if file is not None:
            sources = [recorded := Recorded.of(file, file_options or {})]
            self.lengths[VALIDATION:] = [recorded.batches_per_pass(batch_size, x) for x in (VALIDATION, TEST)]
        elif file_options:
            raise InputError("file_options: given, but there is no file")
        else:
            common = {"snr_db": snr_db, "modulation": modulation, "num_paths": num_paths} | (scenario or {})
            sources = [_source(common, changes) for changes in mix or [{}]]
        self.splits = [
            Mix(sources, batch_size, seed, split, batch_values) for split in (TRAIN, VALIDATION, TEST)
        ]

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
        done = (lambda: vars(progress.total)["processed"]) if progress else (lambda: 0)
        numbers = BatchNumbers(self.lengths[split], ranks, rank, done)
        return DataLoader(self.splits[split], batch_size=None, sampler=numbers, num_workers=self.workers)


class BatchNumbers(DistributedSampler[int]):
    """One rank's next `length` numbers, after each rank has `done()` so many batches."""

    def __init__(self, length: int, ranks: int, rank: int, done: Callable[[], int]) -> None:
        super().__init__(range(length * ranks), ranks, rank, shuffle=False)  # type: ignore[arg-type]
        self.done = done

    def __iter__(self) -> Iterator[int]:
        first = self.done() * self.num_replicas
        return (first + number for number in super().__iter__())


def _source(common: dict[str, Any], changes: dict[str, Any]) -> Family | Recorded:
    if "file" not in changes:
        drawn = common.get("one_of")  # an entry's own value replaces a common choice
        kept = (
            {"one_of": {k: x for k, x in drawn.items() if k not in changes}}
            if isinstance(drawn, dict)
            else {}
        )
        return Family.of(common | kept | changes)
    if others := changes.keys() - {"file", "file_options"}:
        raise InputError(f"mix: {others.pop()} sets up a simulation, so it cannot go with a file")
    return Recorded.of(changes["file"], changes.get("file_options") or {})
