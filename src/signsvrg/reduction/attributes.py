"""The state that a model keeps in plain attributes, such as a hidden state, a counter or a metric's sums."""

import copy
import sys
import sysconfig
from collections import OrderedDict, defaultdict, deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from numbers import Number
from types import SimpleNamespace
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.utils.data import Dataset

from signsvrg.reduction.copies import lazy_copy

Memo = dict[int, Any]
"""What stands in for a tensor or container, by its id. So what was one object stays one."""

_MODULE_MACHINERY = frozenset(vars(nn.Module()))
_CONSTANTS = (type(None), Number, str, bytes, np.generic)
_LISTS, _DICTS = (list, deque), (dict, OrderedDict, defaultdict)
_DATA = (*_CONSTANTS, *_LISTS, dict, set, tuple, Tensor, np.ndarray)
# Anything larger is taken for a table or a data set, which is too dear to copy for every pass.
_MOST_ITEMS, _MOST_ELEMENTS = 256, 2**16
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


@cache
def _is_users_own(kind: type) -> bool:
    """A library's objects may have threads or files of their own, whose state must not be turned back."""
    files = (getattr(sys.modules.get(base.__module__), "__file__", None) or "" for base in kind.__mro__)
    foreign = kind.__module__ == "builtins" or any(file.startswith(_INSTALLED) or "-packages" in file for file in files)
    return kind is SimpleNamespace or not (foreign or issubclass(kind, Dataset | type))


def find_holders(modules: Sequence[nn.Module]) -> list[Any]:
    """The modules, and the helper objects that they hold."""
    holders: list[Any] = list(modules)
    seen = set(map(id, holders))
    for holder in holders:
        for value in vars(holder).values():
            kind: type = type(value)
            if id(value) not in seen and _is_users_own(kind) and type(getattr(value, "__dict__", None)) is dict:
                seen.add(id(value))
                holders.append(value)
    return holders


def _copied(value: Any, memo: Memo, lasting: bool) -> Any:
    if isinstance(value, _CONSTANTS) or id(value) in memo:
        return memo.get(id(value), value)
    kind = type(value)
    result: Any = value
    if isinstance(value, Tensor):
        if not value.requires_grad:  # otherwise gradients have to flow through this very tensor
            result = value.clone() if lasting and value.numel() <= _MOST_ELEMENTS else lazy_copy(value)
    elif isinstance(value, np.ndarray):
        result = value.copy() if value.size <= _MOST_ELEMENTS else value
    elif isinstance(value, tuple) and len(value) <= _MOST_ITEMS:
        items = [_copied(item, memo, lasting) for item in value]
        if any(item is not original for item, original in zip(items, value, strict=True)):
            result = tuple(items) if kind is tuple else value._make(items) if hasattr(value, "_make") else value
    elif isinstance(value, (*_LISTS, dict, set)):
        memo[id(value)] = copy.copy(value)
        result = memo[id(value)]
        if kind in (*_LISTS, *_DICTS) and len(value) <= _MOST_ITEMS:
            for key, item in value.items() if isinstance(value, dict) else enumerate(value):
                result[key] = _copied(item, memo, lasting)
    memo[id(value)] = result
    return result


class Attributes:
    """The data in the holders' attributes at one moment."""

    def __init__(self, holders: Sequence[Any], memo: Memo) -> None:
        self._entries = []
        for holder in holders:
            live = vars(holder)
            data = {name: v for name, v in live.items() if name not in _MODULE_MACHINERY and isinstance(v, _DATA)}
            kept = {name: _copied(value, memo, lasting=True) for name, value in data.items()}
            mutable = [name for name in kept if kept[name] is not data[name]]
            self._entries.append((live, set(live), kept, mutable))

    @contextmanager
    def lent(self, memo: Memo) -> Iterator[None]:
        """Inside, the holders have copies of that data. Afterwards every attribute is bound as it was before."""
        befores = [dict(live) for live, *_ in self._entries]
        try:
            for live, names, kept, mutable in self._entries:
                for name in live.keys() - names:  # a cache from after that moment
                    if isinstance(live[name], _DATA):
                        del live[name]
                live.update(kept)
                for name in mutable:
                    live[name] = _copied(kept[name], memo, lasting=False)
            yield
        finally:
            for (live, *_), before in zip(self._entries, befores, strict=True):
                for name in live.keys() - before.keys():
                    del live[name]
                live.update(before)

    @contextmanager
    def delivering(self) -> Iterator[None]:
        """What is set inside describes a batch and not the model, so from now on it keeps its live value."""
        befores = [dict(live) for live, *_ in self._entries]
        yield
        for (live, names, kept, mutable), before in zip(self._entries, befores, strict=True):
            for name in [name for name, value in live.items() if before.get(name, live) is not value]:
                names.add(name)
                kept.pop(name, None)
                if name in mutable:
                    mutable.remove(name)
