"""Labelled samples, in memory or on disk."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

Batch = tuple[Tensor, Tensor]


@dataclass
class Samples(Dataset):
    """A data set that gives whole batches: uint8 values, such as pixels or text, and labels."""

    read: Callable[[Tensor], Tensor]
    labels: Tensor
    positions: Tensor  # where each sample lies in what `read` reads
    streamed: bool = False

    @classmethod
    def in_memory(cls, values: np.ndarray, labels: Sequence[int] | np.ndarray) -> "Samples":
        read = partial(torch.index_select, torch.from_numpy(np.require(values, np.uint8, ["C", "W"])), 0)
        return cls(read, torch.from_numpy(np.array(labels, dtype=np.int64)), torch.arange(len(labels)))

    def __len__(self) -> int:
        return len(self.labels)

    def __getitems__(self, indices: Sequence[int] | Tensor) -> Batch:
        index = indices if isinstance(indices, Tensor) else torch.from_numpy(np.array(indices, dtype=np.int64))
        return self.read(self.positions.index_select(0, index)), self.labels.index_select(0, index)

    def subset(self, indices: Tensor) -> "Samples":
        return Samples(self.read, self.labels[indices], self.positions[indices], self.streamed)

    def spaced(self, count: int | None) -> "Samples":
        """At most `count` of them, evenly spaced. With None, all."""
        return self if not count or count >= len(self) else self.subset(torch.arange(count) * len(self) // count)

    def split(self, fraction: float) -> tuple["Samples", "Samples"]:
        """The rest, and a share held out with the classes in proportion. It is the same for every seed."""
        shuffled = torch.from_numpy(np.random.RandomState(0).permutation(len(self)))
        by_class = shuffled[self.labels[shuffled].argsort(stable=True)]
        count = min(max(round(fraction * len(self)), 1), len(self) - 1) if fraction else 0
        held = torch.zeros(len(self), dtype=torch.bool)
        held[by_class[(2 * torch.arange(count) + 1) * len(self) // max(2 * count, 1)]] = True
        return self.subset((~held).nonzero()[:, 0]), self.subset(held.nonzero()[:, 0])


@dataclass
class Splits:
    """A data set as it comes. A missing split is taken out of the training data."""

    classes: int
    train: Samples
    test: Samples | None = None
    val: Samples | None = None
    names: list[str] = field(default_factory=list)  # of the classes
