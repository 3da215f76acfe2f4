"""The batches of a full pass, read without disturbing the loader that training is in the middle of."""

import copy
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, IterableDataset

from signsvrg.reduction.isolation import copy_batch
from signsvrg.reduction.passes import Pass, Positions, WeightedBatch, at_positions
from signsvrg.reduction.randomness import GENERATOR_TYPES, replayed
from signsvrg.reduction.samples import certain_samples
from signsvrg.reduction.sampling import Plan, Shard, plan_pass

MOST_UNSIZED_BATCHES = 10_000


@dataclass
class _Counted:
    batch: Any
    samples: int


@dataclass
class _CountingCollate:
    collate: Callable[[list], Any]

    def __call__(self, samples: list) -> _Counted:
        return _Counted(self.collate(samples), len(samples))


class ReferenceData:
    """The data that μ is the mean over.

    Args:
        limit: training sees only this many batches an epoch.
        shard: this rank's share, where all ranks were given the same data.
    """

    def __init__(
        self,
        source: Iterable,
        count_samples: Callable[[Any], int] | None = None,
        limit: float = math.inf,
        shard: Shard | None = None,
    ) -> None:
        _require_repeatable(source)
        self._source = source
        self._count_samples = count_samples
        self._limit = None if limit == math.inf else int(limit)
        self._shard = shard or Shard()
        self._indexed = isinstance(source, DataLoader) and not isinstance(source.dataset, IterableDataset)
        self.epoch_length = self._limit or length(source) or self._count_batches()

    def size(self) -> int | None:
        return length(self._source.dataset if isinstance(self._source, DataLoader) else self._source)

    def users_objects(self) -> list[Any]:
        source = self._source
        return [source.dataset, source.collate_fn] if isinstance(source, DataLoader) else [source]

    def open(self, draw: int, mixes_samples: bool, hurry: bool = False) -> Pass:
        """With `hurry`, the limit holds even where that makes μ a mere estimate."""
        if not self._indexed:
            return Pass(
                self._read_stream,
                self._limit or length(self._source) or self.epoch_length,
                seeks=isinstance(self._source, Sequence),
            )
        assert isinstance(self._source, DataLoader)
        plan = plan_pass(self._source, draw, self._shard, mixes_samples)
        limit = self._limit
        if limit is not None and limit < (length(self._source) or math.inf):
            # Where each epoch shuffles other samples within the limit, the training set is still all of them.
            other = plan_pass(self._source, draw + 1, self._shard, mixes_samples)
            fixed = plan.sample_weights is None and _same_indices(plan.batches, other.batches)
            if fixed or hurry:
                plan = Plan(plan.batches[:limit], plan.sample_weights)
        return Pass(lambda positions: self._read_plan(plan.at(positions)), len(plan.batches), seeks=True)

    def _read_plan(self, plan: Plan) -> Iterator[WeightedBatch]:
        assert isinstance(self._source, DataLoader)
        collated = self._source.batch_sampler is not None
        loader = _private_loader(self._source, **{"batch_sampler" if collated else "sampler": plan.batches})
        weights = plan.sample_weights or itertools.repeat(1.0)
        for batch, indices, weight in zip(loader, plan.batches, weights, strict=False):
            yield self._weighted(batch, len(indices) if collated else None, weight)

    def _read_stream(self, positions: Positions) -> Iterator[WeightedBatch]:
        source, limit = _private_stream(self._source), self._limit
        if isinstance(source, DataLoader) and source.batch_sampler is not None:
            if source.drop_last and limit is not None and limit == length(source):
                limit += 1
            source.collate_fn = _CountingCollate(source.collate_fn)
            batch_sampler = copy.copy(source.batch_sampler)
            vars(batch_sampler)["drop_last"] = False
            vars(source).update(drop_last=False, batch_sampler=batch_sampler)
        # A stream is not sharded here: ranks cannot know whether they were given the same one.
        for batch in at_positions(itertools.islice(source, limit), positions):
            if isinstance(batch, _Counted):
                yield self._weighted(batch.batch, batch.samples)
            else:
                yield self._weighted(batch, None)

    def _weighted(self, batch: Any, collated_samples: int | None, weight: float = 1.0) -> WeightedBatch:
        if batch is None:  # a collate_fn's way to skip a batch
            return WeightedBatch(None, 0, 0.0)
        samples = self._count_samples(batch) if self._count_samples else collated_samples or certain_samples(batch)
        # Even a collated batch may be a view of the data set, and the loss function may write to it.
        return WeightedBatch(copy_batch(batch), samples, samples * weight)

    def _count_batches(self) -> int:
        source: Iterable = _private_stream(self._source)
        if self._indexed:
            assert isinstance(source, DataLoader)
            source = source.sampler if source.batch_sampler is None else source.batch_sampler
        with replayed():
            batches = sum(1 for _ in itertools.islice(source, MOST_UNSIZED_BATCHES + 1))
        if batches > MOST_UNSIZED_BATCHES:
            raise ValueError(
                f"The training data has no length and goes on past {MOST_UNSIZED_BATCHES:,} batches, so it may be "
                "endless, and then it has no full gradient. If it does end, give it a __len__. Otherwise pass a "
                "finite sample of it: SVRGCallback(dataloader=...), or as VarianceReducer's loader."
            )
        return batches


def length(source: Any) -> int | None:
    try:
        return len(source) if isinstance(source, Sized) else None
    except (TypeError, NotImplementedError):  # a DataLoader over a stream
        return None


def _same_indices(first: list, second: list) -> bool:
    return len(first) == len(second) and all(map(np.array_equal, first, second))


def _require_repeatable(source: Any) -> None:
    data = source.dataset if isinstance(source, DataLoader) else source
    if not isinstance(source, Iterable):
        raise ValueError(
            f"The data for the full pass must be a DataLoader or another iterable, not {type(source).__name__}."
        )
    streams = data is source or isinstance(data, IterableDataset)
    with replayed():
        single_use = streams and iter(_private_stream(data)) is iter(_private_stream(data))
    if single_use:
        raise ValueError(
            "The training data is an iterator that can be read only once, and a full pass would use it up. "
            "Pass a DataLoader, a list, or an iterable whose __iter__ starts anew each time."
        )


def _private_loader(loader: DataLoader, **changes: Any) -> DataLoader:
    """A copy with its own workers and no generator. DataLoader forbids setting these, but its subclass must be kept."""
    private = copy.copy(loader)
    private.collate_fn = copy.copy(loader.collate_fn)  # it may count its calls, or make its generator at the first
    vars(private).update(changes, persistent_workers=False, generator=None, in_order=True, _iterator=None)
    return private


def _private_stream(source: Any) -> Any:
    """A copy that shares the samples, but not the generators and orderings that reading them changes."""
    if isinstance(source, DataLoader):
        if isinstance(source.dataset, IterableDataset):
            return _private_loader(source, dataset=_private_stream(source.dataset))
        sampler, batch_sampler = copy.deepcopy(
            (source.sampler, source.batch_sampler), {id(source.dataset): source.dataset}
        )
        return _private_loader(source, sampler=sampler, batch_sampler=batch_sampler)
    if not hasattr(source, "__dict__"):
        return source
    private = copy.copy(source)
    for name, value in vars(source).items():
        if isinstance(value, GENERATOR_TYPES):
            vars(private)[name] = copy.deepcopy(value)
        elif isinstance(value, DataLoader | IterableDataset):
            vars(private)[name] = _private_stream(value)
        elif isinstance(value, list):
            vars(private)[name] = [_private_stream(v) if isinstance(v, IterableDataset) else v for v in value]
    return private
