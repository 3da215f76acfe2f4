"""Tells whether all ranks are saving, so that a save never waits for a rank that is elsewhere."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import torch.distributed as dist

from signsvrg.exchange.comm.internals import default_store

_PATIENCE = 10.0  # seconds


class Attendance:
    """Between steps, Lightning has all ranks save. Within one they meet at the store, which is no collective."""

    def __init__(self, launch: str) -> None:
        self._launch, self._phase = launch, ""
        self._meetings: Counter[str] = Counter()

    @contextmanager
    def during(self, phase: str) -> Iterator[None]:
        outer, self._phase = self._phase, phase
        try:
            yield
        finally:
            self._phase = outer

    def all_present(self, step: int) -> bool:
        if not self._phase or dist.get_world_size() == 1:
            return True
        place = f"signsvrg/{self._launch}/{step}/{self._phase}"
        self._meetings[place] += 1
        return _meet(default_store(), f"{place}/{self._meetings[place]}")


def _meet(store: dist.Store, key: str) -> bool:
    """The first verdict that is written holds for all."""
    deadline, count = time.monotonic() + _PATIENCE, store.add(key, 1)
    while count < dist.get_world_size() and time.monotonic() < deadline:
        time.sleep(0.02)
        count = store.add(key, 0)
    return store.compare_set(f"{key}/verdict", "", "all" if count == dist.get_world_size() else "some") == b"all"
