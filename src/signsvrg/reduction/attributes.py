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
    modules = {base.__module__ for base in kind.__mro__} - {"abc", "typing"}
    files = (getattr(sys.modules.get(module), "__file__", None) or "" for module in modules)
    foreign = kind.__module__ in ("builtins", "abc", "typing") or any(
        file.startswith(_INSTALLED) or "-packages" in file for file in files
    )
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


class _Held:
    """One holder's data at one moment."""

    def __init__(self, holder: Any, memo: Memo) -> None:
        self.live = vars(holder)
        data = {
            k: v for k, v in self.live.items() if k not in _MODULE_MACHINERY and v is not None and isinstance(v, _DATA)
        }
        self.kept = {name: _copied(value, memo, lasting=True) for name, value in data.items()}
        self.mutable = {name for name in data if self.kept[name] is not data[name]}
        self.unset = {name for name, value in self.live.items() if value is None and name not in _MODULE_MACHINERY}
        self.absent: set[str] = set()
        self.delivered: set[str] = set()

    def lend(self, memo: Memo) -> None:
        """Once `kept` is in place."""
        for name in self.mutable:
            self.live[name] = _copied(self.kept[name], memo, lasting=False)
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
    def __init__(self, holders: Sequence[Any], memo: Memo) -> None:
        self._held = [_Held(holder, memo) for holder in holders]
        self._lives, self._kepts = [held.live for held in self._held], [held.kept for held in self._held]

    @contextmanager
    def lent(self, memo: Memo) -> Iterator[None]:
        """Inside, the holders have copies of their old data. Afterwards every attribute is bound as it was before."""
        befores = list(map(dict, self._lives))
        try:
            list(map(dict.update, self._lives, self._kepts))
            for held in [held for held in self._held if held.mutable or held.absent]:
                held.lend(memo)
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
