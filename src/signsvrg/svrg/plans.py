"""Which indices a pass visits, for a stock DataLoader over an indexed data set.

To make μ exact with only the batch sizes that training has, some batches overlap, and their samples weigh less.
"""

import copy
import itertools
import math
import random
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch.distributed as dist
from torch import Tensor
from torch.utils import data
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler

from signsvrg.svrg.copies import PrivateCopy
from signsvrg.svrg.isolation import replayed, reseed

_SEED = 0x5167_5376
_LISTED_A_DRAW = 1000  # batches
_FREE_OVERLAPS = 64  # beyond these, exactness may at most double a pass


class Planned(NamedTuple):
    indices: Any
    share: float = 1.0  # the weight of each of its samples


@dataclass(frozen=True)
class Shard:
    rank: int = 0
    ranks: int = 1


class Plans(Protocol):
    """`draw` seeds a plan, the same on every rank."""

    @property
    def batches(self) -> int:
        """On this rank, in an epoch of training without a limit."""

    @property
    def fixed(self) -> bool:
        """Whether every epoch has the same batches."""

    def whole(self, draw: int, mixes_samples: bool) -> list[Planned]: ...

    def at(self, draw: int, positions: Sequence[int]) -> list[Planned]:
        """Batches like training's at these positions."""


@dataclass
class Population:
    """What one of PyTorch's own samplers draws from. Drawing a few batches from it costs the same at any size."""

    indices: Any
    shuffled: bool
    size: int
    drop_last: bool
    shard: Shard
    weights: Any = None  # a tensor
    pads: bool = True  # as DistributedSampler does, to give all ranks as many samples; otherwise it drops some
    covered: bool = False  # the ranks share it out only for μ, so there is no padding of training's to follow

    @property
    def _each(self) -> int:
        return (len(self.indices) + self.pads * (self.shard.ranks - 1)) // self.shard.ranks

    @property
    def batches(self) -> int:
        return max(self._each // self.size, 1) if self.drop_last else -(-self._each // self.size)

    @property
    def fixed(self) -> bool:
        return not self.shuffled

    def at(self, draw: int, positions: Sequence[int]) -> list[Planned]:
        count, ranks, wanted = len(self.indices), self.shard.ranks, len(positions) * self.size * self.shard.ranks
        if not self.shuffled:
            return self._as_training(range(count), positions)
        if self.weights is not None:
            order: Any = self._by_weight(np.random.default_rng([_SEED, draw]).random(wanted))
        elif wanted <= count:
            order = random.Random(_SEED + draw).sample(range(count), wanted)
        else:
            return self._as_training(self._order(draw), positions)
        return self._named(chunks(order[self.shard.rank :: ranks], self.size))

    def whole(self, draw: int, mixes_samples: bool) -> list[Planned]:
        """Exact where batches like training's can make it so, and otherwise one epoch as training would draw it."""
        order = self._order(draw)
        # Where ranks have data of their own, each would need another number of overlaps.
        apart = self.shard.ranks == 1 and dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1
        if (self.shuffled or self.covered) and not mixes_samples:
            exact = self._evenly(order, apart) if self.weights is None else self._grouped(apart)
            if exact is not None:
                return self._named(deal(exact, self.shard.rank, self.shard.ranks))
        return self._as_training(order, range(self.batches))

    def _order(self, draw: int) -> Sequence[int]:
        count, generator = len(self.indices), np.random.default_rng([_SEED, draw])
        if self.weights is not None:  # each as often as its weight says, rounded up or down without bias
            return generator.permutation(self._by_weight((np.arange(count) + generator.random()) / count)).tolist()
        return generator.permutation(count).tolist() if self.shuffled else range(count)

    def _by_weight(self, quantiles: np.ndarray) -> list[int]:
        edges = _edges(self.weights, self.weights._version)
        return np.searchsorted(edges[:-1], quantiles * edges[-1], side="right").tolist()

    def _as_training(self, order: Sequence[int], positions: Sequence[int]) -> list[Planned]:
        own = range(self.shard.rank, self._each * self.shard.ranks, self.shard.ranks)
        places = (own[position * self.size :][: self.size] for position in positions)
        return self._named([Planned([order[place % len(order)] for place in batch]) for batch in places if batch])

    def _evenly(self, order: Sequence[int], apart: bool) -> list[Planned] | None:
        full = len(order) - len(order) % (self.size * self.shard.ranks)
        short = 0 if self.drop_last else self._each % self.size
        if short and len(order) > full:  # training ends its epoch on batches of this size
            head, order, size = chunks(order[:full], self.size), order[full:], short
        else:
            head, size = [], self.size
        return head + cover(order, size) if self._affords([order], size, apart) else None

    def _grouped(self, apart: bool) -> list[Planned] | None:
        """The exact expectation under a weighted sampler. A loss is a batch's mean, so a batch has one weight."""
        groups: dict[float, list[int]] = {}
        for index, weight in enumerate((self.weights / self.weights.mean()).tolist()):
            if weight > 0:
                groups.setdefault(weight, []).append(index)
        if apart or (self.drop_last and not self._affords(list(groups.values()), self.size, apart)):
            return None
        split = cover if self.drop_last else chunks
        batches = [Planned(i, share * w) for w, group in groups.items() for i, share in split(group, self.size)]
        if len(batches) > 100 + 4 * len(self.weights) / self.size:
            warnings.warn(
                f"The sampler has {len(groups)} distinct weights, so an exact full pass takes {len(batches)} small "
                "batches. Round the weights to fewer values to speed it up.",
                stacklevel=2,
            )
        return batches

    def _affords(self, groups: Sequence[Sequence[int]], size: int, apart: bool) -> bool:
        extra = sum(overlaps(len(group), size) for group in groups)
        most = 0 if apart else max(_FREE_OVERLAPS, len(self.indices) // self.size)
        return extra <= most and all(len(group) >= size for group in groups)

    def _named(self, batches: list[Planned]) -> list[Planned]:
        if isinstance(self.indices, range) and self.indices == range(len(self.indices)):
            return [Planned(list(places), share) for places, share in batches]
        return [Planned([self.indices[place] for place in places], share) for places, share in batches]


@lru_cache(maxsize=4)
def _edges(weights: Tensor, version: int) -> np.ndarray:
    return weights.cumsum(dim=0).cpu().numpy()


class Listed:
    """Any other sampler with a length: one epoch of a private copy of it, just as it comes."""

    def __init__(self, sampler: Any, shard: Shard, collated: bool) -> None:
        self._sampler, self._shard, self._collated = sampler, shard, collated
        self._kept: tuple[tuple[int, int], list[Planned]] = ((-1, 0), [])

    @property
    def batches(self) -> int:
        return -(-len(self._sampler) // self._shard.ranks)

    @cached_property
    def fixed(self) -> bool:
        private = PrivateCopy(self._sampler)
        first, second = (self._epoch(private, draw) for draw in range(2))
        return len(first) == len(second) and all(np.array_equal(a[0], b[0]) for a, b in zip(first, second, strict=True))

    def whole(self, draw: int, mixes_samples: bool) -> list[Planned]:
        batches = self._epoch(PrivateCopy(self._sampler), draw)
        return batches if self._shard.ranks == 1 else deal(batches, self._shard.rank, self._shard.ranks)

    def at(self, draw: int, positions: Sequence[int]) -> list[Planned]:
        # A long listing serves many draws, so that on average its cost does not grow with the data.
        epoch = draw // max(self.batches // max(_LISTED_A_DRAW, len(positions)), 1)
        if self._kept[0] != (key := (epoch, self.batches)):
            self._kept = key, self.whole(epoch, True)
        return [self._kept[1][position % len(self._kept[1])] for position in positions]

    def _epoch(self, private: PrivateCopy, draw: int) -> list[Planned]:
        with replayed():
            reseed(_SEED + draw)
            for part in private.parts:
                if isinstance(part, DistributedSampler):
                    part.set_epoch(_SEED + draw)
            batches = itertools.islice(private.source, len(self._sampler))
            return [Planned(copy.copy(batch) if self._collated else [batch]) for batch in batches]


def population_of(loader: DataLoader, shard: Shard) -> Population | None:
    """`shard` applies unless the loader has a DistributedSampler."""
    batches = loader.batch_sampler
    if batches is None:
        return _population(loader.sampler, 1, False, shard)
    return (
        _population(batches.sampler, batches.batch_size, batches.drop_last, shard)
        if type(batches) is BatchSampler
        else None
    )


def listed_plans(loader: DataLoader, shard: Shard) -> Listed:
    sampler = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    distributed = any(isinstance(part, DistributedSampler) for part in PrivateCopy(sampler).parts)
    return Listed(sampler, Shard() if distributed else shard, loader.batch_sampler is not None)


def _population(sampler: Any, size: int, drop_last: bool, shard: Shard) -> Population | None:
    kind, rest = type(sampler), (size, drop_last, shard)
    if isinstance(sampler, DistributedSampler):
        # Lightning's DistributedSamplerWrapper shards the draws of another sampler, which it keeps here.
        wrapped = getattr(sampler.dataset, "_sampler", None) if kind.__name__ == "DistributedSamplerWrapper" else None
        if wrapped is None and kind.__iter__ is not DistributedSampler.__iter__:
            return None
        inner = range(len(sampler.dataset)) if wrapped is None else wrapped  # type: ignore[arg-type]
        if found := _population(inner, size, drop_last, Shard(sampler.rank, sampler.num_replicas)):
            found.shuffled, found.pads, found.covered = found.shuffled or sampler.shuffle, not sampler.drop_last, False
        return found
    if kind in (range, list, tuple, data.SequentialSampler):
        indices = range(len(sampler)) if kind is data.SequentialSampler else sampler
        return Population(indices, False, *rest, covered=shard.ranks > 1)
    if kind is data.RandomSampler or kind is data.SubsetRandomSampler:
        return Population(
            range(len(sampler.data_source)) if kind is data.RandomSampler else sampler.indices, True, *rest
        )
    if kind is data.WeightedRandomSampler and sampler.replacement:
        return Population(range(len(sampler.weights)), True, *rest, weights=sampler.weights)
    return None


def chunks(order: Sequence[Any], size: int) -> list[Planned]:
    return [Planned(order[first : first + size]) for first in range(0, len(order), size)]


def overlaps(count: int, size: int) -> int:
    """How many windows `cover` needs."""
    return (size + count % size) // math.gcd(count, size) if count % size else 0


def cover(order: Sequence[Any], size: int) -> list[Planned]:
    """Full batches only, in which each sample has a weight of 1 in all. There must be at least `size` samples.

    The last full batch and the remainder form a ring. Windows that go round it meet each sample equally often.
    """
    if not (windows := overlaps(len(order), size)):
        return chunks(order, size)
    first = len(order) - size - len(order) % size
    ring = list(order[first:])
    stride = len(ring) // windows
    turns = [Planned((ring + ring)[i * stride :][:size], stride / size) for i in range(windows)]
    return chunks(order[:first], size) + turns


def deal(batches: Sequence[Planned], rank: int, ranks: int) -> list[Planned]:
    """All ranks get as many batches, and the same size at each turn. A batch that is repeated splits its weight."""
    by_size: dict[int, list[Planned]] = {}
    for batch in batches:
        by_size.setdefault(len(batch.indices), []).append(batch)
    own = []
    for alike in by_size.values():
        slots = len(alike) + -len(alike) % ranks
        for slot in range(rank, slots, ranks):
            indices, share = alike[slot % len(alike)]
            own.append(Planned(indices, share / len(range(slot % len(alike), slots, len(alike)))))
    return own
