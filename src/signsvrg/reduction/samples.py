"""Counts the samples in a batch of any shape."""

import dataclasses
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from torch import Tensor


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
