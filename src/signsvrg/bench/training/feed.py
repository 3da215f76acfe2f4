"""The benchmarks' LightningDataModule."""

import sys
from typing import Any, cast

import torch
from lightning.pytorch import LightningDataModule
from omegaconf import DictConfig
from torch import Tensor
from torch.utils.data import DataLoader
from typing_extensions import override

from signsvrg.bench.errors import UsageError
from signsvrg.bench.tasks.samples import Batch, Samples
from signsvrg.bench.tasks.task import Task
from signsvrg.bench.training.batches import EpochBatches, FullPassBatches, partition
from signsvrg.reduction.isolation import in_extra_pass
from signsvrg.reduction.randomness import reseed_torch


class Feed(LightningDataModule):
    """Batches travel as bytes, and the task prepares them on the device."""

    def __init__(self, task: Task, config: DictConfig, seed: int, rank: int, ranks: int, sharded: bool = False) -> None:
        super().__init__()
        if min(config.batch_size, len(task.train)) < ranks:
            raise UsageError(f"A batch is too small to share among {ranks} ranks. Raise data.batch_size, or use fewer.")
        if sharded and any(0 < len(samples) < 2 * ranks for samples in (task.val, task.test)):
            raise UsageError("Every rank of a sharded model needs samples to evaluate. Hold more out, or use fewer.")
        self.task = task
        self._in_lockstep = sharded  # FSDP needs as many forward passes on every rank
        self._workers = config.workers
        self._rank, self._ranks = rank, ranks
        self._rank_batch_size = -(-config.batch_size // ranks)
        self.batches = EpochBatches(len(task.train), config.batch_size, rank, ranks, seed)
        shards = partition(task.train.labels, ranks, config.partition, config.dirichlet_alpha, seed)
        self._shard = task.train.subset(shards[rank])
        # Which samples an alternating flip mirrors in the first epoch, whatever the number of ranks.
        first_turns = torch.randint(2, (len(task.train),), generator=torch.Generator().manual_seed(seed))
        self._first_turns = first_turns[shards[rank]]
        self.label_smoothing: float = config.get("label_smoothing") or 0.0

    @override
    def train_dataloader(self) -> DataLoader:
        return DataLoader(self._shard, batch_sampler=self.batches, **self._options(self._shard))

    def full_pass_dataloader(self) -> DataLoader:
        batches = FullPassBatches(len(self._shard), self._rank_batch_size)
        return DataLoader(self._shard, batch_sampler=batches, **self._options(self._shard))

    @override
    def val_dataloader(self) -> DataLoader:
        return self.share_of(self.task.val)

    def share_of(self, samples: Samples, gradient: bool = False) -> DataLoader:
        """This rank's part of `samples`, for evaluation. Together the ranks see every sample once."""
        own = torch.arange(len(samples))[self._rank :: self._ranks]
        size = self._rank_batch_size * (1 if gradient else 4)  # with no graph to keep, more fit
        batches = list(own.split(size)) if len(own) else []
        if self._in_lockstep:
            batches = list(own.tensor_split(-(-len(samples) // (size * self._ranks))))
        return DataLoader(samples, batch_sampler=batches, **self._options(samples))

    def _options(self, samples: Samples) -> dict[str, Any]:
        # Without a generator of its own, starting a loader draws from the global one.
        workers = self._workers if samples.streamed else 0
        options = {"collate_fn": tuple, "num_workers": workers, "generator": torch.Generator()}
        # Only forked workers can be kept alive through a preemption, and Python 3.14 no longer forks by default.
        return options | ({"multiprocessing_context": "fork"} if workers and sys.platform == "linux" else {})

    @override
    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        assert self.trainer is not None
        if self.trainer.training:
            turns = None
            if not in_extra_pass():  # a resumed run then draws what an undisturbed one does
                reseed_torch(self.batches.seed_of_next_batch(), [] if batch[0].is_cpu else [batch[0].device])
                turns = self._first_turns[self.batches.next_batch()] + self.batches.epoch
            batch = self.task.augment(batch, turns)
        return self.prepare(batch)

    def objective(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """What training minimizes: the task's loss, against smoothed labels if there are any."""
        loss = self.task.loss(outputs, targets)
        if not self.label_smoothing:
            return loss
        against_uniform = -outputs.log_softmax(dim=-1, dtype=loss.dtype).mean()
        return loss.lerp(against_uniform, self.label_smoothing)

    def prepare(self, batch: Batch) -> Batch:
        assert self.trainer is not None
        return self.task.prepare(batch, cast(torch.dtype, self.trainer.lightning_module.dtype))
