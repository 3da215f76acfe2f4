"""Copies of a model's state for a snapshot.

That includes what it keeps in plain attributes, such as a hidden state, a counter or a metric's sums. Large tensors
are copied lazily, and so take memory only once something writes to them.
"""

import copy
import sys
import sysconfig
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from numbers import Number
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from signsvrg.kernels.layout import is_plain
from signsvrg.reduction.object_graph import Memo, copy_nested, reachable

_MODULE_MACHINERY = frozenset(vars(nn.Module()))
_CONSTANTS = (type(None), Number, str, bytes, np.generic)
_CONTAINERS = (list, deque, dict, set)
_DATA = (*_CONSTANTS, *_CONTAINERS, tuple, Tensor, np.ndarray)
_MOST_ELEMENTS = 2**16  # a larger array is taken for a table or a data set, which is too dear to copy for every pass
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


def _copied(value: Any, memo: Memo, lasting: bool) -> Any:
    """A copy that is `lasting` is kept for the whole snapshot, and the others for one pass."""

    def copy_leaf(leaf: Any) -> Any:
        if isinstance(leaf, Tensor) and not leaf.requires_grad:  # otherwise gradients have to flow through this one
            return leaf.clone() if lasting and leaf.numel() <= _MOST_ELEMENTS else lazy_copy(leaf)
        if isinstance(leaf, np.ndarray):
            return leaf.copy() if leaf.size <= _MOST_ELEMENTS else leaf
        return copy.copy(leaf) if isinstance(leaf, _CONTAINERS) else leaf

    return value if isinstance(value, _CONSTANTS) else copy_nested(value, memo, copy_leaf)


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

    def swap_in(self, memo: Memo) -> None:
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
