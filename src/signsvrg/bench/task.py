"""All that training knows of a task: its samples, its loss, and how its network is told of the data."""

import bz2
import gzip
import hashlib
import inspect
import lzma
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from numbers import Number
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from signsvrg.bench import UsageError
from signsvrg.devices import upload

# Labelled samples, in memory or on disk.

Batch = tuple[Tensor, Tensor]
LARGEST_INPUT = 2**33  # bytes of a file, unpacked, or of a folder of text
_PACKINGS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


def require_small(size: int, what: object) -> None:
    if size > LARGEST_INPUT:
        raise UsageError(
            f"{what} holds {size / 2**30:,.1f} GiB or more, and the limit is {LARGEST_INPUT / 2**30:g} GiB. Use a "
            "part of it. Images beyond that can stream from an image folder."
        )


def unpacked(path: Path) -> bytes:
    """It goes by the content, because browsers unpack a file and keep its name."""
    require_small(path.stat().st_size, path)
    with path.open("rb") as file:
        stream = next((unpack(file) for magic, unpack in _PACKINGS.items() if file.peek(8).startswith(magic)), file)
        content = bytearray()
        while chunk := stream.read(2**24):
            content += chunk
            require_small(len(content), path)
    return bytes(content)


def is_bytes(values: np.ndarray) -> bool:
    return values.dtype.kind != "f" and (not values.size or 0 <= values.min() <= values.max() <= 255)


@dataclass
class Samples(Dataset):
    """A data set that gives whole batches: pixels, text or rows of a table, and labels."""

    read: Callable[[Tensor], Tensor]
    labels: Tensor
    positions: Tensor  # where each sample lies in what `read` reads
    streamed: bool = False
    identify: Callable[[Tensor], list[bytes]] | None = None  # by position, where that is quicker than reading

    @classmethod
    def in_memory(cls, values: np.ndarray, labels: Sequence[int] | np.ndarray) -> "Samples":
        read = partial(
            torch.index_select,
            torch.from_numpy(
                np.require(
                    values, np.uint8 if is_bytes(values) else np.promote_types(values.dtype, np.float32), ["C", "W"]
                )
            ),
            0,
        )
        return cls(read, torch.from_numpy(np.array(labels, dtype=np.int64)), torch.arange(len(labels)))

    def __len__(self) -> int:
        return len(self.labels)

    def __getitems__(self, indices: Sequence[int] | Tensor) -> Batch:
        index = indices if isinstance(indices, Tensor) else torch.from_numpy(np.array(indices, dtype=np.int64))
        index = upload(index, self.labels.device)
        return self.read(self.positions.index_select(0, index)), self.labels.index_select(0, index)

    def on(self, device: torch.device) -> "Samples":
        """A copy that is held there, so that only a batch's indices travel."""
        read = partial(torch.index_select, self.read(self.positions).to(device), 0)
        return Samples(read, self.labels.to(device), torch.arange(len(self), device=device))

    def subset(self, indices: Tensor) -> "Samples":
        return Samples(self.read, self.labels[indices], self.positions[indices], self.streamed, self.identify)

    def digests(self) -> list[bytes]:
        """One for each sample's values."""
        if self.identify:
            return self.identify(self.positions)
        rows = (row for part in self.positions.split(4096) for row in self.read(part).contiguous().numpy())
        return [hashlib.sha1(row.data, usedforsecurity=False).digest() for row in rows]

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


# All that training knows of a task.


@dataclass
class Task(ABC):
    train: Samples
    val: Samples
    test: Samples
    fingerprint: str  # of a sample of the data

    @cached_property
    def content(self) -> str:
        """A digest of every sample and label, by split."""
        digest = hashlib.sha256()
        for samples in self.train, self.val, self.test:
            digest.update(b"".join([*samples.digests(), samples.labels.numpy().tobytes(), b"end"]))
        return digest.hexdigest()[:16]

    @property
    @abstractmethod
    def values_a_sample(self) -> int:
        """How large a sample is, which limits the batches of a pass that takes no step."""

    @abstractmethod
    def build_network(self, constructor: Any) -> nn.Module:
        """Calls a model config's constructor with what it has to know of the data."""

    @abstractmethod
    def prepare(self, batch: Batch, dtype: torch.dtype) -> Batch:
        """From samples and labels, on the device, to the network's inputs and their targets."""

    @abstractmethod
    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The mean over the batch."""

    def augment(self, batch: Batch, turns: Tensor | None) -> Batch:
        """Varies training samples before `prepare`. `turns` has a number for each that goes up by one an epoch."""
        return batch

    def views(self, inputs: Tensor) -> Iterable[tuple[float, Tensor]]:
        """For test-time augmentation: variants of the inputs, each with its share in the mean of the outputs."""
        return [(1.0, inputs)]

    def describe(self) -> str:
        return f"{len(self.train):,} samples to train on, {len(self.val):,} to validate and {len(self.test):,} to test"

    def correct(self, outputs: Tensor, targets: Tensor) -> Tensor | None:
        """How many samples are right. A task without this has no accuracy, and is ranked by its loss."""
        return None


# Tells a network's constructor what it has to know of the data.

_CLASSES = ("num_classes", "n_classes", "classes")
_CHANNELS = ("in_chans", "in_channels", "channels")


def construct(constructor: Any, suitable: str, *arguments: Any, **keywords: Any) -> nn.Module:
    if isinstance(constructor, nn.Module):  # its config is not partial, and has said everything
        return constructor
    try:
        inspect.signature(constructor).bind(*arguments, **keywords)
    except TypeError as error:
        raise UsageError(f"The model does not fit this data ({error}). Choose one for {suitable}.") from error
    return constructor(*arguments, **keywords)


def package_of(constructor: Any) -> str:
    return getattr(getattr(constructor, "func", constructor), "__module__", "").partition(".")[0]


def construct_classifier(constructor: Any, shape: tuple[int, ...], classes: int) -> nn.Module:
    """With `(shape, classes)` where it takes those, and otherwise by the keywords that libraries use."""
    if isinstance(constructor, nn.Module):
        return constructor
    suitable, parameters = "images or tables, such as model=mlp", inspect.signature(constructor).parameters
    if _takes_shape_and_classes(parameters):
        return construct(constructor, suitable, shape, classes)
    facts = {"shape": shape, **dict.fromkeys(_CLASSES, classes), **dict.fromkeys(_CHANNELS, shape[0])}
    names = facts.keys() & parameters.keys()
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        names |= {"timm": {"num_classes", "in_chans"}, "torchvision": {"num_classes"}}.get(
            package_of(constructor), set()
        )
    return construct(
        constructor, suitable, **{name: facts[name] for name in names - getattr(constructor, "keywords", {}).keys()}
    )


def _takes_shape_and_classes(parameters: Mapping[str, inspect.Parameter]) -> bool:
    positional = [each for each in parameters.values() if each.kind <= each.VAR_POSITIONAL]
    if not positional or (len(positional) == 1 and positional[0].kind is not inspect.Parameter.VAR_POSITIONAL):
        return False
    first = positional[0]
    return first.name not in (*_CLASSES, *_CHANNELS) and not isinstance(first.default, Number | str)
