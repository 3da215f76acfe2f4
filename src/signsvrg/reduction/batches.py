"""The batches that μ is the mean over: their weights, their count of samples, and a fresh draw for each snapshot."""

import dataclasses
import itertools
import random
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

Positions = list[int] | None  # rising; None stands for all
Item = TypeVar("Item")

MOST_UNSIZED_BATCHES = 10_000
_MOST_READ_FOR_ONE = 10  # batches that are loaded for each that is drawn


@dataclass
class WeightedBatch:
    batch: Any
    samples: int
    weight: float


@dataclass
class Pass:
    """Costs nothing until it is read."""

    read: Callable[[Positions], Iterator[WeightedBatch]]
    batches: int | None  # in an epoch of training; None if no end was found
    origin: object  # the same for all passes over the same data
    seeks: bool = False  # reaches a position without loading the batches before it
    epoch: int | None = None  # the batches of training's epoch, where that covers more or less than the data once

    def __iter__(self) -> Iterator[WeightedBatch]:
        return self.read(None)


class Draws:
    """Chooses the batches of each snapshot: `count` of them, or with None all."""

    def __init__(self, count: int | None) -> None:
        self.count = count
        self.patience = MOST_UNSIZED_BATCHES if count is None else _MOST_READ_FOR_ONE * count
        self._origin: object = None
        self._rest: Iterator[WeightedBatch] = iter(())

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

    def of(self, whole: Pass, draw: int) -> Pass:
        self.require_end(whole)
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

    def _next(self, whole: Pass, count: int) -> Iterator[WeightedBatch]:
        """Goes on where the last snapshot stopped."""
        if self._origin is not whole.origin:
            self._origin, self._rest = whole.origin, iter(())
            if whole.batches is not None:
                warnings.warn(
                    f"The data has {whole.batches:,} batches and can only be read in order, so each μ comes from the "
                    f"next {count} of them. That is a fair sample if they are shuffled. If they are sorted, give "
                    "SVRGCallback(dataloader=...) or VarianceReducer a shuffled loader over the same data.",
                    stacklevel=2,
                )
        for _ in range(count):
            if (item := next(self._rest, None)) is None:
                self._rest = iter(whole)
                if (item := next(self._rest, None)) is None:
                    return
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
