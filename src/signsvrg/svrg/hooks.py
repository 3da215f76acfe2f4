"""Decides which of the user's gradient hooks run in an extra pass.

A hook that changes a gradient is part of the function whose variance is reduced. It has to run in every pass, and so
a snapshot keeps it. A hook that only watches, as `wandb.watch` does, should see each real pass once and no other.
Only calling a hook tells which kind it is.

PyTorch has no public way to list hooks. This file reads and writes its private dicts of them.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import compress
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from signsvrg.exchange.watching import Hook
from signsvrg.svrg.isolation import as_real_pass

_ACCUMULATED, _FORWARD = "_post_accumulate_grad_hooks", "_forward_hooks"
_OF_PARAMETERS, _OF_MODULES = ("_backward_hooks", _ACCUMULATED), ("_backward_hooks", "_backward_pre_hooks", _FORWARD)


class _Entry(NamedTuple):
    """One registered hook."""

    holder: dict[int, Callable]
    number: int
    hook: Callable
    place: str
    key: Hashable  # it stays the same for a hook that is registered anew in every step


class GradientHooks:
    def __init__(self) -> None:
        self._owners: list[tuple[Sequence[Any], str]] = []
        self._changes: dict[Hashable, bool] = {}  # for each hook that has been called
        self._kept: list[_Entry] = []
        self._served: set[Hashable] = set()  # watchers that a trial run has shown the coming real pass
        self._observed: list[_Entry] = []

    def follow(self, parameters: Sequence[Tensor], modules: Sequence[nn.Module]) -> None:
        self._owners = [(parameters, place) for place in _OF_PARAMETERS] + [(modules, place) for place in _OF_MODULES]

    def keep(self) -> None:
        """Until the next snapshot, extra passes have the hooks that there are now, or g̃ would not match μ."""
        self._kept = self._on_gradients()

    def has_unknown(self) -> bool:
        return any(entry.key not in self._changes for entry in self._on_gradients())

    def has_changed(self) -> bool:
        """Whether the hooks that change gradients are no longer those that were kept."""
        if not any(self._changes.values()):
            return False
        now, then = ({e.key for e in each if self._changes.get(e.key)} for each in (self._entries(), self._kept))
        return now != then

    @staticmethod
    def read_accumulated_gradients(parameters: Sequence[Tensor]) -> bool:
        holders = filter(None, map(attrgetter(_ACCUMULATED), parameters))
        return any(not isinstance(hook, Hook) for holder in holders for hook in holder.values())

    @contextmanager
    def extra_pass(self, trial_run: bool = False) -> Iterator[None]:
        """A `trial_run` has the real pass's weights and batch, so a watcher can see it in place of that pass."""
        self.end_real_pass()
        live = self._entries()
        before = {id(entry.holder): (entry.holder, dict(entry.holder)) for entry in (*live, *self._kept)}
        try:
            for entry in live:
                del entry.holder[entry.number]
            for entry in self._kept:
                if self._changes.get(entry.key, True):
                    entry.holder[entry.number] = partial(self._in_extra_pass, entry, trial_run)
            yield
        finally:
            for entry in self._entries():  # those that the step has registered go too
                del entry.holder[entry.number]
            for holder, hooks in before.values():
                holder.clear()
                holder.update(hooks)

    def begin_real_pass(self) -> bool:
        """Returns whether it has the kept hooks, but for watchers. Those may yet turn out to change something."""
        live = self._on_gradients()
        self._observed = [entry for entry in live if not self._changes.get(entry.key)]
        for entry in self._observed:
            entry.holder[entry.number] = partial(self._in_real_pass, entry)
        now, then = ({e.key for e in each if self._changes.get(e.key, True)} for each in (live, self._kept))
        return now == then

    def end_real_pass(self) -> None:
        if self._observed:
            self._served.clear()
        while self._observed:
            entry = self._observed.pop()
            if entry.number in entry.holder:
                entry.holder[entry.number] = entry.hook

    def _in_extra_pass(self, entry: _Entry, trial_run: bool, *arguments: Any) -> Any:
        if entry.key in self._changes and not (trial_run and entry.key in self._served):  # as it may be called twice
            return entry.hook(*arguments) if self._changes[entry.key] else None
        with as_real_pass() if trial_run else nullcontext():
            result = self._call(entry, arguments)
        if trial_run and not self._changes[entry.key]:
            self._served.add(entry.key)
        return result

    def _in_real_pass(self, entry: _Entry, *arguments: Any) -> Any:
        return None if entry.key in self._served else self._call(entry, arguments)

    def _call(self, entry: _Entry, arguments: Sequence[Any]) -> Any:
        gradients = [leaf for leaf in tree_leaves(arguments) if isinstance(leaf, Tensor) and not leaf.is_sparse]
        versions = [gradient._version for gradient in gradients]
        # A write through `.data` moves no version. Comparing values waits for the device, so it is done only once.
        copies = [] if entry.key in self._changes else [gradient.detach().clone() for gradient in gradients]
        result = entry.hook(*arguments)
        replaced = result is not None and not any(result is argument for argument in arguments)
        written = versions != [gradient._version for gradient in gradients] or not all(
            torch.allclose(old, new, rtol=0, atol=0, equal_nan=True)
            for old, new in zip(copies, gradients, strict=False)
        )
        self._changes[entry.key] = self._changes.get(entry.key, False) or replaced or written
        return result

    def _on_gradients(self) -> list[_Entry]:
        """Those that are handed a gradient, and so may change it. The others are simply muted in extra passes."""
        return [entry for entry in self._entries() if entry.place not in (_ACCUMULATED, _FORWARD)]

    def _entries(self) -> list[_Entry]:
        entries = []
        for owners, place in self._owners:
            holders = list(map(attrgetter(place), owners))
            for owner, holder in compress(zip(owners, holders, strict=True), holders) if any(holders) else ():
                entries += [
                    _Entry(holder, number, hook, place, (id(owner), place, _code_of(hook)))
                    for number, hook in holder.items()
                    if _is_ours_to_mute(hook, place)
                ]
        return entries


def _is_ours_to_mute(hook: Callable, place: str) -> bool:
    """A forward hook may collect what the loss needs. Only W&B's is known to do no more than log."""
    if place == _FORWARD:
        return (getattr(hook, "__module__", None) or "").startswith("wandb.")
    return not isinstance(hook, Hook)


def _code_of(hook: Any) -> Any:
    hook = hook.func if isinstance(hook, partial) else hook
    return getattr(hook, "__code__", None) or (type(hook), getattr(hook, "__name__", None))
