"""The benchmarks' data module: it loads the task that `data.name` names, and gives each rank its batches."""

import hashlib
import sys
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any, cast

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from omegaconf import DictConfig
from torch import Tensor
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader
from typing_extensions import override

from signsvrg.bench import UsageError
from signsvrg.bench.images import READERS, load_images
from signsvrg.bench.losses import Supervised
from signsvrg.bench.table import Table, load_table
from signsvrg.bench.task import Batch, Samples, Task
from signsvrg.bench.text import load_text
from signsvrg.svrg.isolation import in_extra_pass, reseed_torch

# The tasks by `data.name`.

TASKS: dict[str, Callable[[DictConfig, Any], Task]] = dict.fromkeys(READERS, load_images)
TASKS |= {"text": load_text, "table": load_table}


def load_task(config: DictConfig, loss: Any = None) -> Task:
    name = config.get("reader") or config.name
    if name not in TASKS and not config.get("train"):
        raise UsageError(f"Unknown data.name {name!r}. Set data.train, or choose one of: {', '.join(TASKS)}.")
    try:
        return (load_images if config.get("train") else TASKS[name])(config, loss)
    except MemoryError as error:
        raise UsageError(f"The data under {config.root} does not fit in memory. Use a part of it.") from error


# Gives each rank its shard of the data, and the order of its batches.
#
# Shards are equally large, so the mean over ranks is the mean over samples.

_PASS_VALUES, _PASS_SAMPLES = 2**21, 2**13  # in a batch of a pass that takes no step


class EpochBatches:
    """One rank's batches. Position j of the global order is rank j % ranks's, so nothing is padded or dropped.

    `fixed` batches hold the same samples in every epoch, and only change places. The last, of another size, stays last.
    """

    def __init__(self, samples: int, batch_size: int, rank: int, ranks: int, seed: int, fixed: bool = False) -> None:
        edges = [*range(0, samples, batch_size), samples]
        if len(edges) > 2 and edges[-1] - edges[-2] < min(2 * ranks, batch_size):
            del edges[-2]  # BatchNorm needs two samples on every rank
        self.global_sizes = np.diff(edges).tolist()
        self._edges = [len(range(rank, edge, ranks)) for edge in edges]
        self._stream, self.fixed = (seed, rank), fixed
        self.epoch = self.done = 0
        self._listed: tuple[int, list[Tensor]] = (-1, [])

    def __len__(self) -> int:
        return len(self.global_sizes)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.of_epoch(self.epoch)[self.done :])

    def of_epoch(self, epoch: int) -> list[Tensor]:
        order = np.random.default_rng((*self._stream, 0 if self.fixed else epoch)).permutation(self._edges[-1])
        batches = list(torch.from_numpy(order).tensor_split(self._edges[1:-1]))
        if not self.fixed:
            return batches
        places = np.random.default_rng((self._stream[0], epoch)).permutation(len(batches) - 1)  # alike on all ranks
        return [batches[place] for place in (*places, -1)]

    def next_batch(self) -> torch.Tensor:
        """The indices of the batch that training takes next, however far ahead the loader has read."""
        if self._listed[0] != self.epoch:
            self._listed = self.epoch, self.of_epoch(self.epoch)
        return self._listed[1][self.done]

    def finish_epoch(self) -> None:
        self.epoch, self.done = self.epoch + 1, 0

    def seed_of_next_batch(self) -> int:
        position = repr((*self._stream, self.epoch, self.done)).encode()
        return int.from_bytes(hashlib.blake2b(position, digest_size=7).digest())


class FullPassBatches:
    """Every sample once, in an order from the global generator. BatchNorm needs a lone last one to join the others."""

    def __init__(self, samples: int, batch_size: int) -> None:
        self._edges = [*range(0, samples, batch_size), samples]
        if batch_size > 1 and len(self._edges) > 2 and samples % batch_size == 1:
            del self._edges[-2]

    def __len__(self) -> int:
        return len(self._edges) - 1

    def __iter__(self) -> Iterator[Any]:
        order = torch.randperm(self._edges[-1])
        return (order[start:stop] for start, stop in pairwise(self._edges))


def partition(labels: Tensor, ranks: int, kind: str, alpha: float, seed: int) -> list[Tensor]:
    """The first shards are the ones with a sample more."""
    generator = np.random.default_rng(seed)
    order = generator.permutation(len(labels))
    if kind == "by_label":
        order = order[np.argsort(labels.numpy()[order], kind="stable")]
    shards = np.array_split(order, ranks)
    if kind == "dirichlet":
        pools = [order[labels.numpy()[order] == label] for label in np.unique(labels.numpy())]
        shards = _dirichlet(pools, [len(shard) for shard in shards], alpha, generator)
    return [torch.from_numpy(np.sort(shard)) for shard in shards]


def _dirichlet(
    pools: list[np.ndarray], sizes: list[int], alpha: float, generator: np.random.Generator
) -> list[np.ndarray]:
    """Each rank draws its mix of classes from Dirichlet(alpha), and fills its shard from what is left of them."""
    shards = []
    for size in sizes:
        mix = generator.dirichlet(np.full(len(pools), alpha)) + 1e-12
        stock = np.array([len(pool) for pool in pools])
        counts = np.zeros_like(stock)
        while counts.sum() < size:
            open_mix = mix * (counts < stock)
            counts = np.minimum(counts + generator.multinomial(size - counts.sum(), open_mix / open_mix.sum()), stock)
        shards.append(np.concatenate([pool[:count] for pool, count in zip(pools, counts, strict=True)]))
        pools = [pool[count:] for pool, count in zip(pools, counts, strict=True)]
    return shards


# The benchmarks' LightningDataModule.


def _collated(keeps_float64: bool, batch: Batch) -> tuple[Tensor, ...]:
    """Not every device has float64."""
    return tuple(part if keeps_float64 or part.dtype != torch.float64 else part.float() for part in batch)


class Feed(LightningDataModule):
    """Batches travel as they are stored, and the task prepares them on the device."""

    def __init__(self, task: Task, whole_config: DictConfig, rank: int, ranks: int) -> None:
        super().__init__()
        config, seed, sharded = whole_config.data, whole_config.seed, whole_config.shard
        if min(config.batch_size, len(task.train)) < ranks:
            raise UsageError(f"A batch is too small to share among {ranks} ranks. Raise data.batch_size, or use fewer.")
        if sharded and any(0 < len(samples) < 2 * ranks for samples in (task.val, task.test)):
            raise UsageError("Every rank of a sharded model needs samples to evaluate. Hold more out, or use fewer.")
        self.task = task
        self._in_lockstep = sharded  # FSDP needs as many forward passes on every rank
        self._workers, self._on_device = config.workers, config.get("on_device")
        self._rank, self._ranks = rank, ranks
        self._rank_batch_size = -(-config.batch_size // ranks)
        self._large_size = max(self._rank_batch_size, min(_PASS_VALUES // task.values_a_sample, _PASS_SAMPLES))
        fixed = whole_config.fixed_batches or whole_config.sets_own_step
        self.batches = EpochBatches(len(task.train), config.batch_size, rank, ranks, seed, fixed)
        shards = partition(task.train.labels, ranks, config.partition, config.dirichlet_alpha, seed)
        self._shard = task.train.subset(shards[rank])
        # Which samples an alternating flip mirrors in the first epoch, whatever the number of ranks.
        first_turns = torch.randint(2, (len(task.train),), generator=torch.Generator().manual_seed(seed))
        self._first_turns = first_turns[shards[rank]]
        self.label_smoothing: float = config.get("label_smoothing") or 0.0
        if self.label_smoothing and isinstance(task, Supervised) and task.criterion.function is not cross_entropy:
            raise UsageError("data.label_smoothing needs loss=cross_entropy. Set that, or leave it unset.")

    @override
    def setup(self, stage: str) -> None:
        assert self.trainer is not None
        device = self.trainer.strategy.root_device
        if self._on_device and device.type != "cpu" and not self._shard.streamed:
            self._shard = self._shard.on(device)

    @override
    def train_dataloader(self) -> DataLoader:
        return DataLoader(self._shard, batch_sampler=self.batches, **self._options(self._shard))

    def full_pass_dataloader(self) -> DataLoader:
        batches: Any = FullPassBatches(len(self._shard), self._rank_batch_size)
        if self.batches.fixed:  # the steps then find their gradients stored
            batches = self.batches.of_epoch(0)
        return DataLoader(self._shard, batch_sampler=batches, **self._options(self._shard))

    def large_batches(self) -> DataLoader:
        """For L-BFGS, which should not pay for small batches that it has no use for."""
        batches: Any = list(torch.arange(len(self._shard)).tensor_split(-(-len(self._shard) // self._large_size)))
        return DataLoader(self._shard, batch_sampler=batches, **self._options(self._shard))

    @override
    def val_dataloader(self) -> DataLoader:
        return self.share_of(self.task.val)

    def share_of(self, samples: Samples, gradient: bool = False) -> DataLoader:
        """This rank's part of `samples`, for evaluation. Together the ranks see every sample once."""
        own = torch.arange(len(samples))[self._rank :: self._ranks]
        size = self._rank_batch_size * (1 if gradient else 4)  # with no graph to keep, more fit
        size = max(size, self._large_size) if isinstance(self.task, Table) else size
        batches = list(own.split(size)) if len(own) else []
        if self._in_lockstep:
            batches = list(own.tensor_split(-(-len(samples) // (size * self._ranks))))
        return DataLoader(samples, batch_sampler=batches, **self._options(samples))

    def _options(self, samples: Samples) -> dict[str, Any]:
        # Without a generator of its own, starting a loader draws from the global one.
        workers = self._workers if samples.streamed else 0
        collate = partial(_collated, self.trainer is None or self.trainer.lightning_module.dtype == torch.float64)
        options = {"collate_fn": collate, "num_workers": workers, "generator": torch.Generator()}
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
