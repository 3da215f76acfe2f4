"""The batches of a full pass, read without disturbing the loader that training is in the middle of.

Any loader can be copied and read as training reads it. Only a stock DataLoader over an indexed data set takes a
shortcut: its batches are planned, so that μ can be exact, and a sample loads nothing else.
"""

import copy
import dataclasses
import itertools
import math
import random
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from signsvrg.svrg.copies import PrivateCopy
from signsvrg.svrg.isolation import copy_batch, replayed
from signsvrg.svrg.plans import Planned, Plans, Shard, listed_plans, population_of

# The batches that μ is the mean over: their weights, their count of samples, and a fresh draw for each snapshot.

Positions = list[int] | None  # rising; None stands for all
Item = TypeVar("Item")

MOST_UNSIZED_BATCHES = 10_000
_MOST_READ_FOR_ONE, _MOST_READ_IF_SORTED = 10, 100  # batches that are loaded for each that is drawn
_LEAST_FOR_ORDER = 200  # batches. Then chance stays seven standard deviations from being taken for order.


@dataclass
class WeightedBatch:
    batch: Any
    samples: int
    weight: float
    original: Any = None  # as the loader gave it. `batch` is a copy, which the loss may write to.
    key: Hashable | None = None  # by which a step finds its stored gradient, if not by its content


@dataclass
class Pass:
    """Costs nothing until it is read."""

    read: Callable[[Positions], Iterator[WeightedBatch]]
    batches: int | None  # in an epoch of training; None if no end was found
    origin: object  # the same for all passes over the same data
    seeks: bool = False  # reaches a position without loading the batches before it
    epoch: int | None = None  # the batches of training's epoch, where that covers more or less than the data once
    may_repeat: Callable[[], bool] = bool  # whether training may get the very same batches
    is_resident: bool = False  # its batches are held in memory anyway

    def __iter__(self) -> Iterator[WeightedBatch]:
        return self.read(None)


class _Order:
    """Tells sorted data from shuffled, by whether the means of a batch's columns are much like the last batch's."""

    def __init__(self) -> None:
        self.count, self._last = 0, np.zeros(0)

    def note(self, batch: Any) -> None:
        numbers = (each for each in columns(batch) if isinstance(each, Tensor) and each.is_cpu and not each.is_sparse)
        means = np.array([float(each.detach().real.mean(dtype=torch.float64)) for each in numbers])
        if not self.count or len(means) != len(self._last):
            self.count, self._first, self._last, self._sums = 0, means, means, np.zeros((3, len(means)))
        if np.isfinite(means).all():
            self._sums += [means - self._first, (means - self._first) ** 2, (means - self._last) ** 2]
            self.count, self._last = self.count + 1, means

    @property
    def is_evident(self) -> bool:
        """Von Neumann's ratio of successive differences to the variance is 2 for independent draws."""
        if self.count < _LEAST_FOR_ORDER:
            return False
        total, squares, steps = self._sums
        return bool((steps < squares - total**2 / self.count).any())


class Draws:
    """Chooses the batches of each snapshot: `count` of them, or with None all."""

    def __init__(self, count: int | None) -> None:
        self.count = count
        self.patience = MOST_UNSIZED_BATCHES if count is None else _MOST_READ_FOR_ONE * count
        self._origin: object = None
        self._rest: Iterator[WeightedBatch] = iter(())
        self._order = _Order()

    def goes_on(self, batches: int | None) -> bool:
        """Whether data that cannot seek is too long to be read from its start for each snapshot."""
        return self.count is not None and (batches is None or batches > self.patience)

    def require_end(self, whole: Pass) -> None:
        if self.count is None and whole.batches is None:
            raise ValueError(
                f"The training data has no length and goes on past {self.patience:,} batches, so it may be endless, "
                "and then it has no full gradient. Pass reference_batches=32 to estimate μ from fresh batches for "
                "each snapshot. Or, if the data does end, give it a __len__."
            )

    def of(self, open_whole: Callable[[], Pass], draw: int) -> Pass:
        self.require_end(whole := open_whole())
        if self.count and not whole.seeks and self.goes_on(whole.batches) and self._is_sorted(whole):
            self.patience = _MOST_READ_IF_SORTED * self.count
            if self.goes_on((whole := open_whole()).batches):
                raise ValueError(
                    f"The training data is sorted or drifts, and has more than {self.patience:,} batches that can only "
                    "be read in order. A μ from the next few would stand for another part of it than the steps do. "
                    "Give SVRGCallback(dataloader=...) or VarianceReducer a shuffled loader over the same data."
                )
        count, batches = self.count, whole.batches
        if count is None or (batches is not None and batches <= count):
            return whole
        if batches is not None and (whole.seeks or not self.goes_on(batches)):
            # From the whole pass, since its first batches may be the same each time, or all of one class.
            items = whole.read(sorted(random.Random(draw).sample(range(batches), count)))
        else:
            items = self._next(whole, count)
        stands_for = (batches or count) / count  # so that a rank with more data weighs more
        return Pass(lambda _: (replace(item, weight=item.weight * stands_for) for item in items), count, whole.origin)

    def _is_sorted(self, whole: Pass) -> bool:
        """As far as has been read. Before the first snapshot, it looks ahead."""
        if self._origin is not whole.origin:
            self._origin, self._rest, self._order = whole.origin, iter(()), _Order()
            for item in itertools.islice(whole, self.patience):
                self._order.note(item.batch)
        return self._order.is_evident

    def _next(self, whole: Pass, count: int) -> Iterator[WeightedBatch]:
        """Goes on where the last snapshot stopped."""
        for _ in range(count):
            if (item := next(self._rest, None)) is None:
                self._rest = iter(whole)
                if (item := next(self._rest, None)) is None:
                    return
            self._order.note(item.batch)
            yield item


def at_positions(items: Iterable[Item], positions: Positions) -> Iterator[Item]:
    if positions is None:
        return iter(items)
    wanted = set(positions)
    return itertools.compress(itertools.islice(items, positions[-1] + 1), map(wanted.__contains__, itertools.count()))


def columns(batch: Any) -> Iterator[Any]:
    """The tensors, arrays and lists of strings in a batch."""
    if isinstance(batch, Tensor | np.ndarray):
        if batch.ndim:
            yield batch
    elif isinstance(batch, Mapping):
        for value in batch.values():
            yield from columns(value)
    elif isinstance(batch, list | tuple):
        if batch and all(isinstance(item, str) for item in batch):
            yield batch
        for item in batch:
            yield from columns(item)
    elif dataclasses.is_dataclass(batch):
        for field in dataclasses.fields(batch):
            yield from columns(getattr(batch, field.name))
    elif hasattr(batch, "__dict__") and not callable(batch):
        yield from (value for value in vars(batch).values() if isinstance(value, Tensor) and value.ndim)


def likely_samples(batch: Any) -> int:
    """Good enough for a counter: the commonest length among the batch's tensors."""
    return next((length for length, _ in Counter(map(len, columns(batch))).most_common(1)), 1)


def certain_samples(batch: Any, batch_size: int | None = None) -> int:
    """Good enough to weight a gradient by."""
    lengths = set(map(len, columns(batch)))
    if len(lengths) > 1 and isinstance(batch_size, int):
        lengths = lengths & {batch_size} or {length for length in lengths if length < batch_size} or lengths
    if len(lengths) != 1:
        raise ValueError(
            f"Cannot tell how many samples a batch holds: its tensors have lengths {sorted(lengths)}. "
            "Pass count_samples=, a function from a batch to that number."
        )
    return lengths.pop()


# The batches of a full pass, read without disturbing the loader that training is in the middle of.

CountSamples = Callable[[Any], int] | None
_LOADER_SETTINGS = (
    *("num_workers", "pin_memory", "timeout", "worker_init_fn"),
    *("multiprocessing_context", "prefetch_factor", "persistent_workers"),
)


def reference_data(
    source: Any, count_samples: CountSamples = None, limit: float = math.inf, shard: Shard | None = None
) -> "ReferenceData":
    """Training sees `limit` batches an epoch. `shard` is this rank's share, where all ranks have the same data."""
    if not hasattr(source, "__iter__"):
        raise ValueError(
            f"The data for the full pass must be a DataLoader or another iterable, not {type(source).__name__}."
        )
    most = None if limit == math.inf else int(limit)
    if _is_stock(source) and not isinstance(source.dataset, IterableDataset) and length(source) is not None:
        return _Indexed(source, count_samples, most, shard or Shard())
    return _ReadThrough(source, count_samples, most)


def length(source: Any) -> int | None:
    try:
        return len(source) if isinstance(source, Sized) else None
    except (TypeError, NotImplementedError):  # a DataLoader over a stream
        return None


def _is_stock(source: Any) -> bool:
    methods = ("__iter__", "__len__", "_get_iterator")
    return all(getattr(type(source), name, None) is getattr(DataLoader, name) for name in methods)


def _settings(loader: DataLoader) -> dict[str, Any]:
    return {name: getattr(loader, name) for name in _LOADER_SETTINGS}


class ReferenceData:
    """The data that μ is the mean over."""

    def __init__(self, source: Any, count_samples: CountSamples, limit: int | None) -> None:
        self._source, self._count_samples, self._limit = source, count_samples, limit

    def open(self, draw: int, mixes_samples: bool, draws: Draws, hurry: bool = False) -> Pass:
        """With `hurry` the pass is one epoch, and no more exact."""
        raise NotImplementedError

    def size(self) -> int | None:
        return length(self._source.dataset if isinstance(self._source, DataLoader) else self._source)

    def users_objects(self) -> list[Any]:
        source = self._source
        return [source.dataset, source.collate_fn] if isinstance(source, DataLoader) else [source]

    def _weighted(self, batch: Any, collated: int | None, share: float = 1.0) -> WeightedBatch:
        if batch is None:  # a collate_fn's way to skip a batch
            return WeightedBatch(None, 0, 0.0)
        if self._count_samples:
            samples = self._count_samples(batch)
        else:
            samples = collated or certain_samples(batch, getattr(self._source, "batch_size", None))
        # Even a collated batch may be a view of the data set, and the loss function may write to it.
        return WeightedBatch(copy_batch(batch), samples, samples * share, batch)


class _Indexed(ReferenceData):
    def __init__(self, source: Any, count_samples: CountSamples, limit: int | None, shard: Shard) -> None:
        super().__init__(source, count_samples, limit)
        self._shard, self._collated = shard, source.batch_sampler is not None
        self._indices: list[Any] = []  # the loader below reads this list, so its workers can stay
        order: dict[str, Any] = {"batch_sampler": self._indices}
        order = order if self._collated else {"sampler": self._indices, "batch_size": None}
        self._loader = DataLoader(source.dataset, **order, **_settings(source))

    @cached_property
    def _listed(self) -> Plans:
        return listed_plans(self._source, self._shard)

    def open(self, draw: int, mixes_samples: bool, draws: Draws, hurry: bool = False) -> Pass:
        plans: Plans = population_of(self._source, self._shard) or self._listed  # anew, as a sampler may be edited
        # Where each epoch shuffles other samples within the limit, the training set is still all of them.
        limited = self._limit is not None and self._limit < plans.batches and (hurry or plans.fixed)
        batches = self._limit if limited and self._limit is not None else plans.batches

        def read(positions: Positions) -> Iterator[WeightedBatch]:
            if positions is None and not (limited or hurry):
                return self._read(plans.whole(draw, mixes_samples))
            return self._read(plans.at(draw, range(batches) if positions is None else positions))

        return Pass(read, batches, self, seeks=True, epoch=length(self._source), may_repeat=lambda: plans.fixed)

    def _read(self, plan: list[Planned]) -> Iterator[WeightedBatch]:
        self._indices[:] = (indices if self._collated else indices[0] for indices, _ in plan)
        self._loader.collate_fn = copy.copy(self._source.collate_fn)  # it may make its generator at the first call
        for batch, (indices, share) in zip(self._loader, plan, strict=True):
            yield self._weighted(batch, len(indices) if self._collated else None, share)


@dataclass
class _Counted:
    batch: Any
    samples: int


@dataclass
class _CountingCollate:
    collate: Callable[[list], Any]

    def __call__(self, samples: list) -> _Counted:
        return _Counted(self.collate(samples), len(samples))


class _ReadThrough(ReferenceData):
    """Not sharded here: ranks cannot know whether they were given the same data."""

    def __init__(self, source: Any, count_samples: CountSamples, limit: int | None) -> None:
        super().__init__(source, count_samples, limit)
        self._kept: Iterable | None = None
        self._at_start = self._moved = False
        self._first_positions: list[Any] | None = None
        self._counted: dict[int, int | None] = {}
        with replayed():
            self._has_cursor = self._probe_for_cursor()

    def open(self, draw: int, mixes_samples: bool, draws: Draws, hurry: bool = False) -> Pass:
        if (batches := length(self._source)) is None and self._limit is None:
            if (patience := draws.patience) not in self._counted:
                with replayed():
                    self._counted[patience] = self._count(patience)
            batches = self._counted[patience]
        batches = min((count for count in (batches, self._limit) if count is not None), default=None)
        from_start = batches is not None and not draws.goes_on(batches)
        return Pass(
            lambda positions: self._read(positions, batches, from_start),
            batches,
            self,
            seeks=isinstance(self._source, Sequence),
            may_repeat=lambda: batches is not None,
            is_resident=isinstance(self._source, list | tuple),
        )

    def _probe_for_cursor(self) -> bool:
        """Whether reading moves something in the source, so that a copy made in mid-epoch would start there."""
        source = self._source
        if isinstance(source, Sequence):
            return False
        if isinstance(source, Iterator):
            raise _single_use()
        if isinstance(source, DataLoader):
            if source.num_workers or not isinstance(source.dataset, IterableDataset):
                return False  # workers move their own copies, and an indexed data set has no position
            source = source.dataset
        private = PrivateCopy(source)
        if iter(private.source) is iter(private.source) is not private.source:
            raise _single_use()
        before, reading = private.positions(), iter(private.source)
        deque(itertools.islice(reading, 2), maxlen=0)
        return private.positions() != before

    def _private(self) -> Iterable:
        """A fresh copy follows changes to the data. One with a position or with workers has to last."""
        if self._kept is not None or isinstance(self._source, Sequence):
            return self._source if self._kept is None else self._kept
        private = PrivateCopy(self._source)
        # A position that moves only now and then, as from file to file, escapes the probe but shows here.
        source, positions = private.source, private.positions()
        self._first_positions = positions if self._first_positions is None else self._first_positions
        self._moved = positions != self._first_positions
        if _is_stock(source) and isinstance(source.dataset, IterableDataset) and source.batch_size is not None:
            batching = {"batch_size": source.batch_size, "drop_last": source.drop_last}
            source = DataLoader(
                source.dataset, **batching, collate_fn=_CountingCollate(source.collate_fn), **_settings(source)
            )
        if self._has_cursor or private.holds_iterator or any(vars(p).get("persistent_workers") for p in private.parts):
            self._kept = source
        return source

    def _count(self, patience: int) -> int | None:
        source = self._private()
        for _ in range(1 + self._has_cursor):  # the first round may have begun in mid-epoch
            count = sum(1 for _ in itertools.islice(source, patience + 1))
            if count > patience:
                return None
        if self._has_cursor and not count:
            raise _single_use()
        self._at_start = True
        return count

    def _read(self, positions: Positions, batches: int | None, from_start: bool) -> Iterator[WeightedBatch]:
        source, sized = self._private(), length(self._source)
        if isinstance(source, Sequence):
            items: Iterable = (source[i] for i in (range(batches or 0) if positions is None else positions))
        else:
            # A stream's length leaves out each worker's short batch, and one that was counted may vary.
            most = self._limit if self._limit or sized is None else sized + getattr(source, "num_workers", 0)
            whole_epoch = from_start and (self._limit is None or self._limit == sized)
            if whole_epoch and (not self._at_start if self._has_cursor else self._moved):
                deque(self._epoch(source, most, whole_epoch), maxlen=0)
            self._at_start = False
            items = at_positions(self._epoch(source, most, whole_epoch), positions)
        for item in items:
            yield self._weighted(item.batch, item.samples) if isinstance(item, _Counted) else self._weighted(item, None)

    def _epoch(self, source: Iterable, most: int | None, whole: bool) -> Iterator[Any]:
        reading = iter(source)
        yield from itertools.islice(reading, most)
        if self._has_cursor and whole:
            self._at_start = next(reading, reading) is reading  # a stream rewinds only when it is read past its end


def _single_use() -> ValueError:
    return ValueError(
        "The training data can be read only once, and a full pass would use it up. "
        "Pass a DataLoader, a list, or an iterable whose __iter__ starts anew each time."
    )
