"""Stops a fit whose ranks' streams end after different numbers of batches, before their collectives get mixed up.

A stream's length shows only at its end. So each rank notes its count at the store, which waits for nothing, and one
that has run out reads the others' counts. A collective would not do, since they may be in a step's by then.
"""

import json
import time
from collections.abc import Callable
from functools import partial

import torch.distributed as dist
from lightning.fabric.utilities.data import has_iterable_dataset, sized_len
from lightning.pytorch import Trainer

from signsvrg.comm.internals import default_store, timeout_of
from signsvrg.lightning import internals
from signsvrg.lightning.support import pulls_own_batches

_PAUSE = 0.01  # seconds between two looks at the store


class StreamEnds:
    def __init__(self, trainer: Trainer) -> None:
        self._trainer = trainer

    def install(self) -> list[Callable[[], None]]:
        """Returns the functions that undo it."""
        trainer = self._trainer
        if trainer.world_size == 1 or pulls_own_batches(trainer.lightning_module):
            return []
        return [internals.count_fetches(trainer, self._begin_epoch)]

    def _begin_epoch(self) -> Callable[[int, bool], None] | None:
        loaders = internals.train_loaders(self._trainer).flattened
        if not any(has_iterable_dataset(loader) or sized_len(loader) is None for loader in loaders):
            return None
        store = dist.PrefixStore("signsvrg_streams", default_store())
        return partial(self._note, store, store.add(f"epochs/{self._trainer.global_rank}", 1))  # of all fits

    def _note(self, store: dist.Store, epoch: int, count: int, has_ended: bool) -> None:
        trainer = self._trainer
        store.set(str(trainer.global_rank), json.dumps([epoch, count, has_ended]))
        others = [rank for rank in range(trainer.world_size) if rank != trainer.global_rank] if has_ended else []
        # Past the time-out, a rank has gone, and the next collective will say so.
        deadline = time.monotonic() + timeout_of(trainer.strategy.root_device).total_seconds() if others else 0
        while others and time.monotonic() < deadline:
            for rank, note in zip(list(others), store.multi_get(list(map(str, others))), strict=True):
                their_epoch, theirs, they_have_ended = json.loads(note)
                if their_epoch > epoch or (their_epoch, theirs, they_have_ended) == (epoch, count, True):
                    others.remove(rank)
                elif their_epoch == epoch and (they_have_ended or theirs > count):
                    raise ValueError(
                        f"Rank {trainer.global_rank}'s stream ends after {count} batches, and rank {rank}'s "
                        f"{f'after {theirs}' if they_have_ended else 'goes on'}, so some would wait for ever for the "
                        "others. Give every rank as many batches, or set Trainer(limit_train_batches=...) to what the "
                        "shortest stream has."
                    )
            time.sleep(_PAUSE * bool(others))
