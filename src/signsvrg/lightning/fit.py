"""Ties the engine to a running Trainer."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch.distributed as dist
from lightning.pytorch import Trainer
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from signsvrg.exchange.link import Link
from signsvrg.lightning import internals, support
from signsvrg.lightning.objective import Data, TrainerObjective
from signsvrg.lightning.strategy import SVRGStrategy
from signsvrg.optim.partner import partner
from signsvrg.reduction.ddp import Replica
from signsvrg.reduction.engine import Engine
from signsvrg.reduction.isolation import in_extra_pass
from signsvrg.reduction.options import Options
from signsvrg.reduction.samples import columns


class Fit:
    """One call of `Trainer.fit`. Runs the extra passes directly before the real `training_step`.

    A hook would be too early: whatever drew a random number in between would change the dropout mask.
    """

    def __init__(
        self, trainer: Trainer, options: Options, data: Data | None, wants_snapshot: Callable[[], bool]
    ) -> None:
        strategy = trainer.strategy
        optimizer = support.only_optimizer(trainer, "SVRGCallback")
        link = strategy.link if isinstance(strategy, SVRGStrategy) else None
        if link is None and dist.is_available() and dist.is_initialized() and trainer.world_size > 1:
            link = Link(strategy.root_device)
        wrapper = strategy.model
        self.replica = Replica(wrapper, link) if link and isinstance(wrapper, DistributedDataParallel) else None
        self.scaler = getattr(trainer.precision_plugin, "scaler", None)
        self.step_begun, self.took_snapshot = -1, False
        self._trainer, self._wants_snapshot = trainer, wants_snapshot
        self._objective = TrainerObjective(trainer, data, options.count_samples, self.replica)
        self._data_epoch = trainer.current_epoch
        self._delivered: list[tuple[int, int]] | None = None
        progress = trainer.progress_bar_callback is not None
        options = options.completed_for(partner(optimizer), trainer.accumulate_grad_batches)
        self.engine = Engine(trainer.lightning_module, optimizer, self._objective, options, link, progress)
        self.shadows = ExitStack()
        for name, method in (
            ("training_step", self._training_step),
            ("batch_to_device", self._batch_to_device),
        ):
            self.shadows.callback(internals.shadow(strategy, name, partial(method, getattr(strategy, name))))

    def _batch_to_device(self, transfer: Callable, *args: Any, **kwargs: Any) -> Any:
        batch = transfer(*args, **kwargs)
        if self._trainer.training and not in_extra_pass():
            self._delivered = _fingerprint(batch)
        return batch

    def _training_step(self, real_step: Callable, batch: Any, *rest: Any) -> Any:
        trainer = self._trainer
        delivered, self._delivered = self._delivered, None
        if delivered is not None and delivered != _fingerprint(batch):
            raise RuntimeError(
                "An on_train_batch_start hook changed the batch. The full pass does not run that hook, so μ would "
                "belong to other data. Make the change in on_after_batch_transfer or in training_step."
            )
        self._objective.takes_batch_index = bool(rest)
        loss_scale = self.scaler.get_scale() if self.scaler else 1.0
        if trainer.global_step != self.step_begun:  # the batches of one step share their snapshot
            self.step_begun = trainer.global_step
            requested = self._data_changed() | self._wants_snapshot()
            self.took_snapshot = self.engine.begin_step(trainer.current_epoch, loss_scale, requested)
        scale = loss_scale / trainer.accumulate_grad_batches
        self.engine.snapshot_pass(batch, lambda copy: self._objective.loss(copy, *rest), scale)
        return real_step(batch, *rest)

    def _data_changed(self) -> bool:
        epoch, snapshot = self._trainer.current_epoch, self.engine.snapshot
        if not internals.reloaded_this_epoch(self._trainer):
            return False
        if self._data_epoch != epoch:
            self._data_epoch = epoch
            self._objective.load_data()
        return snapshot is not None and snapshot.epoch != epoch


def _fingerprint(batch: Any) -> list[tuple[int, int]]:
    return [(id(column), column._version) for column in columns(batch) if isinstance(column, Tensor)]
