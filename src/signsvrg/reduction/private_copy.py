"""Copies a loader, a stream or a sampler, so that reading the copy does not disturb the original."""

import copy
import io
import itertools
from collections.abc import Iterable, Iterator
from contextlib import suppress
from numbers import Number
from pathlib import Path
from types import FunctionType, MethodType, ModuleType
from typing import Any

from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, IterableDataset
from torch.utils.data.dataloader import _BaseDataLoaderIter

from signsvrg.reduction.object_graph import MOST_ITEMS, copy_nested
from signsvrg.reduction.randomness import GENERATOR_TYPES

_SHARED = (Tensor, nn.Module, type, FunctionType, MethodType, ModuleType)


class PrivateCopy:
    """`source` shares the samples, but not the generators, orderings and positions that reading them changes."""

    def __init__(self, original: Any) -> None:
        self._memo: dict[int, Any] = {}
        self.parts: list[Any] = []  # the objects that were copied
        self.holds_iterator = False  # as a loader does that keeps its workers from epoch to epoch
        self.source = self._copied(original, iterable_only=True)

    def _copied(self, value: Any, iterable_only: bool) -> Any:
        # What a container holds is data, and so is copied only if reading could move it.
        return copy_nested(value, self._memo, lambda leaf: self._copy(leaf, iterable_only or leaf is not value))

    def _copy(self, value: Any, iterable_only: bool) -> Any:
        kind = type(value)
        if isinstance(value, GENERATOR_TYPES):
            return copy.deepcopy(value)
        if isinstance(value, io.IOBase) and kind not in (io.BytesIO, io.StringIO):
            return self._reopened(value) if not value.closed and value.readable() and not value.isatty() else value
        indexed = isinstance(value, Dataset) and not isinstance(value, IterableDataset)
        if indexed and not hasattr(value, "_sampler"):  # Lightning passes a sampler off as a data set
            return value
        if isinstance(value, _SHARED) or (iterable_only and not (indexed or isinstance(value, Iterable))):
            return value
        try:
            private = copy.copy(value) if not hasattr(value, "__dict__") else _shallow(value)
        except TypeError as error:
            if not isinstance(value, Iterator):
                return value
            raise ValueError(
                f"The training data is, or holds, an iterator that can be read only once ({kind.__name__}), and an "
                "extra pass would use it up. Pass a DataLoader, a list, or an iterable whose __iter__ starts anew."
            ) from error
        if private is not value and hasattr(private, "__dict__"):
            self._memo[id(value)] = private
            self.parts.append(private)
            self._copy_attributes(private)
        return private

    def _reopened(self, file: Any) -> Any:
        """An open file has one position for all who read it."""
        plain = type(getattr(file, "buffer", file)) is io.BufferedReader and isinstance(file.name, str | Path)
        if not (plain and file.seekable()):
            raise ValueError(
                f"The training data holds an open {type(file).__name__}, which an extra pass would move. Open it "
                "inside __iter__."
            )
        private = Path(file.name).open(file.mode, -1, getattr(file, "encoding", None), getattr(file, "errors", None))  # noqa: SIM115
        with suppress(OSError):  # text files refuse to tell while they are iterated
            private.seek(file.tell())
        return private

    def _copy_attributes(self, private: Any) -> None:
        attributes, is_loader = vars(private), isinstance(private, DataLoader)
        running = [name for name, value in attributes.items() if isinstance(value, _BaseDataLoaderIter)]
        for name, value in attributes.items():
            # A loader's helpers, such as its collator, count and remember too.
            helper = is_loader and name != "dataset"
            shared = name == "dataset" and is_loader and not isinstance(value, IterableDataset)
            attributes[name] = None if name in running else value if shared else self._copied(value, not helper)
        for name in running:
            if not is_loader:
                raise ValueError(
                    f"A {type(private).__name__} is in the middle of reading a DataLoader, and cannot be copied. Give "
                    "SVRGCallback(dataloader=...) or VarianceReducer that DataLoader, or a second wrapper around it."
                )
            if name != "_iterator":  # which is DataLoader's own, and made on demand
                # Chained, because the iterator's own truth value asks an endless sampler for its length.
                attributes[name], self.holds_iterator = itertools.chain(DataLoader.__iter__(private)), True

    def positions(self) -> list[Any]:
        """The plain numbers in the copy, other than a loader's own."""

        def numbers(value: Any, depth: int) -> Any:
            if isinstance(value, list | tuple | dict) and depth:
                items = value.values() if isinstance(value, dict) else value
                return [len(value), *(numbers(item, depth - 1) for item in itertools.islice(items, MOST_ITEMS))]
            if isinstance(value, Iterator):
                return object()  # unequal to any other: an iterator is a position
            return value if isinstance(value, Number | str) else None

        return [numbers(vars(part), 3) for part in self.parts if not isinstance(part, DataLoader)]


def _shallow(value: Any) -> Any:
    """A loader may customize pickling, or pass for another class, so it is not asked."""
    if not isinstance(value, DataLoader):
        return copy.copy(value)
    private = object.__new__(type(value))
    vars(private).update(vars(value))
    return private
