"""Copies of the Python objects that a model or a loader holds.

An extra pass must leave no trace in them, and nobody lists them for us.
"""

import copy
import io
import itertools
import math
import operator
import random
import sys
import sysconfig
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from numbers import Number
from pathlib import Path
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, IterableDataset
from torch.utils.data.dataloader import _BaseDataLoaderIter

from signsvrg.kernels.table import is_plain

# Searches and copies the Python objects that a model or a loader holds.
#
# An extra pass must leave no trace in them, and nobody lists them for us.

Memo = dict[int, Any]
"""What stands in for an object, by its id. So what was one object stays one."""

# A longer container is taken for a table or a data set, which no pass changes and which is too dear to look into.
MOST_ITEMS = 256
GENERATOR_TYPES = (torch.Generator, random.Random, np.random.RandomState, np.random.Generator)
_LISTS, _DICTS = (list, deque), (dict, OrderedDict, defaultdict)


def reachable(roots: Iterable[Any], parts_of: Callable[[Any], Iterable[Any]], depth: float = math.inf) -> list[Any]:
    """The roots and all that `parts_of` leads to, each once and the nearest first. The roots are at depth 1."""
    level, found = list(roots), dict[int, Any]()
    while level and depth > 0:
        fresh = {id(value): value for value in level if id(value) not in found}
        found.update(fresh)
        level, depth = [part for value in fresh.values() for part in parts_of(value)], depth - 1
    return list(found.values())


def copy_nested(value: Any, memo: Memo, copy_leaf: Callable[[Any], Any], most: float = MOST_ITEMS) -> Any:
    """Copies Python's own containers, and puts `copy_leaf`'s result in place of everything else."""
    if id(value) in memo:
        return memo[id(value)]
    kind, result = type(value), value
    memo[id(value)] = value  # until the copy exists
    if kind in _LISTS or kind in _DICTS:
        memo[id(value)] = result = copy.copy(value)
        if len(value) <= most:
            for key, item in value.items() if kind in _DICTS else enumerate(value):
                result[key] = copy_nested(item, memo, copy_leaf, most)
    elif kind is tuple or (isinstance(value, tuple) and hasattr(value, "_make")):
        items = [copy_nested(item, memo, copy_leaf, most) for item in value] if len(value) <= most else []
        if any(map(operator.is_not, items, value)):
            result = tuple(items) if kind is tuple else value._make(items)
    else:
        result = copy_leaf(value)
    memo[id(value)] = result
    return result


# Copies of a model's state for a snapshot.
#
# That includes what it keeps in plain attributes, such as a hidden state, a counter or a metric's sums. Large tensors
# are copied lazily, and so take memory only once something writes to them.

Place = tuple[Any, str]  # a holder, and the name of one of its attributes
_MODULE_MACHINERY = frozenset(vars(nn.Module()))
_CONSTANTS = (type(None), Number, str, bytes, np.generic)
_CONTAINERS = (list, deque, dict, set)
_DATA = (*_CONSTANTS, *_CONTAINERS, tuple, Tensor, np.ndarray)
_MOST_ELEMENTS = 2**16  # a larger array may be a table or a data set, which is too dear to copy for every pass
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


@cache
def _is_users_own(kind: type) -> bool:
    """A library's objects may have threads or files of their own, whose state must not be turned back."""
    modules = {base.__module__ for base in kind.__mro__} - {"abc", "typing"}
    files = (getattr(sys.modules.get(module), "__file__", None) or "" for module in modules)
    foreign = kind.__module__ in ("builtins", "abc", "typing") or any(
        file.startswith(_INSTALLED) or "-packages" in file for file in files
    )
    return kind is SimpleNamespace or not (foreign or issubclass(kind, Dataset | type))


def find_holders(modules: Sequence[nn.Module]) -> list[Any]:
    """The modules, and the helper objects that they hold."""

    def helpers(holder: Any) -> Iterator[Any]:
        values = (value for value in vars(holder).values() if _is_users_own(type(value)))  # type: ignore[arg-type]
        return (value for value in values if type(getattr(value, "__dict__", None)) is dict)

    return reachable(modules, helpers)


def _is_large(value: Any, depth: int = 8) -> bool:
    """Whether a copy of it still shares something that can be written to."""
    if isinstance(value, np.ndarray):
        return value.size > _MOST_ELEMENTS and value.flags.writeable
    if not (depth and isinstance(value, (*_LISTS, *_DICTS, tuple))):
        return False
    items = value.values() if isinstance(value, dict) else value
    if len(value) > MOST_ITEMS:
        return not all(issubclass(kind, _CONSTANTS) for kind in set(map(type, items)))
    return any(_is_large(item, depth - 1) for item in items)


def find_large(holders: Iterable[Any]) -> list[Place]:
    named = ((holder, name, value) for holder in holders for name, value in vars(holder).items())
    return [(holder, name) for holder, name, value in named if name not in _MODULE_MACHINERY and _is_large(value)]


def _copied(value: Any, memo: Memo, lasting: bool, whole: bool) -> Any:
    """A copy that is `lasting` is kept for the whole snapshot, and the others for one pass.

    Large arrays and the items of long containers are copied only if it has to be `whole`.
    """

    def copy_leaf(leaf: Any) -> Any:
        if isinstance(leaf, Tensor) and not leaf.requires_grad:  # otherwise gradients have to flow through this one
            return leaf.clone() if lasting and leaf.numel() <= _MOST_ELEMENTS else lazy_copy(leaf)
        if isinstance(leaf, np.ndarray):
            return leaf.copy() if whole or leaf.size <= _MOST_ELEMENTS else leaf
        return copy.copy(leaf) if isinstance(leaf, _CONTAINERS) else leaf

    return (
        value
        if isinstance(value, _CONSTANTS)
        else copy_nested(value, memo, copy_leaf, math.inf if whole else MOST_ITEMS)
    )


class _Held:
    """One holder's data at one moment."""

    def __init__(self, holder: Any, memo: Memo, whole: set[str]) -> None:
        self.live, self.whole = vars(holder), whole
        data = {
            k: v for k, v in self.live.items() if k not in _MODULE_MACHINERY and v is not None and isinstance(v, _DATA)
        }
        self.kept = {name: _copied(value, memo, True, name in whole) for name, value in data.items()}
        self.mutable = {name for name in data if self.kept[name] is not data[name]}
        self.unset = {name for name, value in self.live.items() if value is None and name not in _MODULE_MACHINERY}
        self.absent: set[str] = set()
        self.delivered: set[str] = set()

    def swap_in(self, memo: Memo) -> None:
        """Once `kept` is in place."""
        for name in self.mutable:
            self.live[name] = _copied(self.kept[name], memo, False, name in self.whole)
        for name in self.absent:
            self.live.pop(name, None)

    def take_back(self, before: dict[str, Any]) -> None:
        """What was None or absent is put back to that only if the step fills it. It may rely on a hook to."""
        for name in self.unset:
            if name in before and before[name] is None and self.live.get(name) is not None:
                self.kept.setdefault(name, None)
        for name in self.live.keys() - before.keys():
            if name not in self.delivered and name not in self.kept:
                self.absent.add(name)
            del self.live[name]
        self.live.update(before)

    def leave_live(self, name: str) -> None:
        self.delivered.add(name)
        self.kept.pop(name, None)
        for names in (self.mutable, self.unset):
            names.discard(name)


class Attributes:
    def __init__(self, holders: Sequence[Any], memo: Memo, whole: Sequence[Place]) -> None:
        self._held = [_Held(holder, memo, {name for owner, name in whole if owner is holder}) for holder in holders]
        self._lives, self._kepts = [held.live for held in self._held], [held.kept for held in self._held]

    def copy_whole(self, places: Sequence[Place]) -> None:
        """For each pass from now on."""
        for held in self._held:
            held.whole |= {name for holder, name in places if vars(holder) is held.live}
            held.mutable |= held.whole & held.kept.keys()

    @contextmanager
    def swapped_in(self, memo: Memo) -> Iterator[None]:
        """Inside, the holders have copies of their old data. Afterwards every attribute is bound as it was before."""
        befores = list(map(dict, self._lives))
        try:
            list(map(dict.update, self._lives, self._kepts))
            for held in [held for held in self._held if held.mutable or held.absent]:
                held.swap_in(memo)
            yield
        finally:
            for held, before in zip(self._held, befores, strict=True):
                if not held.unset:  # as most are, and then a step has seldom added anything
                    held.live.update(before)
                if held.unset or len(held.live) > len(before):
                    held.take_back(before)

    @contextmanager
    def delivering(self) -> Iterator[None]:
        """What is set inside describes a batch and not the model, so from now on it keeps its live value."""
        befores = [dict(held.live) for held in self._held]
        yield
        for held, before in zip(self._held, befores, strict=True):
            for name, value in held.live.items():
                if name not in before or before[name] is not value:
                    held.leave_live(name)


def lazy_copy(tensor: Tensor) -> Tensor:
    """PyTorch copies the storage at the first write to either side, `.data.mul_()` included.

    `_lazy_clone` is private. Where it is missing or cannot serve, a real copy is as right, only larger.
    """
    if can_share(tensor):
        with suppress(RuntimeError, AttributeError):
            return torch._lazy_clone(tensor.detach())
    return tensor.detach().clone()


def lazy_copies(tensors: Sequence[Tensor], plain: bool) -> list[Tensor]:
    """Of tensors that `clone` or `lazy_copy` made. If all are `plain`, none needs looking at."""
    with suppress(RuntimeError, AttributeError):
        if plain and all(map(_copies_in_order, {tensor.device for tensor in tensors})):
            return list(map(torch._lazy_clone, tensors))
    return list(map(lazy_copy, tensors))


def copies(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Real ones, of dense floats or integers. With one dtype, a GPU makes them all in one op."""
    return list(torch._foreach_mul(list(tensors), 1))


def can_share(tensor: Tensor) -> bool:
    """Memory that NumPy or a file knows too cannot be resized, and could change or move unseen."""
    return is_plain(tensor) and tensor.untyped_storage().resizable() and _copies_in_order(tensor.device)


def _copies_in_order(device: torch.device) -> bool:
    """PyTorch makes the late copy on the current device, and orders it only after work on the default stream."""
    if device.type in ("cpu", "meta"):
        return True
    module = torch.get_device_module(device)
    if device.type == "mps" or module.current_device() != device.index:
        return False
    return torch.accelerator.current_stream(device).stream_id == 0


# Copies a loader, a stream or a sampler, so that reading the copy does not disturb the original.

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
