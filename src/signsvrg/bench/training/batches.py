"""Gives each rank its shard of the data, and the order of its batches.

Shards are equally large, so the mean over ranks is the mean over samples.
"""

import hashlib
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

PARTITIONS = ("iid", "by_label", "dirichlet")


class EpochBatches:
    """One rank's batches. Position j of the global order is rank j % ranks's, so nothing is padded or dropped."""

    def __init__(self, samples: int, batch_size: int, rank: int, ranks: int, seed: int) -> None:
        edges = [*range(0, samples, batch_size), samples]
        if len(edges) > 2 and edges[-1] - edges[-2] < min(2 * ranks, batch_size):
            del edges[-2]  # BatchNorm needs two samples on every rank
        self.global_sizes = np.diff(edges).tolist()
        self._edges = [len(range(rank, edge, ranks)) for edge in edges]
        self._stream = (seed, rank)
        self.epoch = self.done = 0

    def __len__(self) -> int:
        return len(self.global_sizes)

    def __iter__(self) -> Iterator[Any]:
        order = self._order()
        return (order[start:stop] for start, stop in pairwise(self._edges[self.done :]))

    def next_batch(self) -> torch.Tensor:
        """The indices of the batch that training takes next, however far ahead the loader has read."""
        return self._order()[self._edges[self.done] : self._edges[self.done + 1]]

    def _order(self) -> torch.Tensor:
        return _permutation(self._edges[-1], (*self._stream, self.epoch))

    def finish_epoch(self) -> None:
        self.epoch, self.done = self.epoch + 1, 0

    def seed_of_next_batch(self) -> int:
        position = repr((*self._stream, self.epoch, self.done)).encode()
        return int.from_bytes(hashlib.blake2b(position, digest_size=7).digest())


@lru_cache(maxsize=1)
def _permutation(length: int, seed: tuple[int, ...]) -> torch.Tensor:
    return torch.from_numpy(np.random.default_rng(seed).permutation(length))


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
