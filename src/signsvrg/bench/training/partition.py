"""Gives each rank its shard. Shards are equally large, so the mean over ranks is the mean over samples."""

import numpy as np
import torch
from torch import Tensor

PARTITIONS = ("iid", "by_label", "dirichlet")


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
