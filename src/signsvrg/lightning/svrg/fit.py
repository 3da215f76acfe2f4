"""Ties the engine to a running Trainer."""

from collections.abc import Callable
from typing import Any

import torch.distributed as dist
from lightning.pytorch import Trainer
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from signsvrg.exchange.comm.link import Link
from signsvrg.lightning import internals, support
from signsvrg.lightning.strategy import SVRGStrategy
from signsvrg.lightning.svrg.objective import Data, TrainerObjective
from signsvrg.reduction.ddp import Replica
from signsvrg.reduction.engine import Engine
from signsvrg.reduction.isolation import in_extra_pass
from signsvrg.reduction.options import Options
from signsvrg.reduction.samples import columns


class Fit:
    """One call of `Trainer.fit`. Follows the Trainer when its optimizer or its data is replaced."""

    def __init__(
        self, trainer: Trainer, options: Options, data: Data | None, wants_snapshot: Callable[[], bool]
    ) -> None:
        strategy = trainer.strategy
        link = strategy.link if isinstance(strategy, SVRGStrategy) else None
        if link is None and dist.is_available() and dist.is_initialized() and trainer.world_size > 1:
            link = Link(strategy.root_device)
        wrapper = strategy.model
        replica = None
        if link and isinstance(wrapper, DistributedDataParallel):
            replica = Replica(
                wrapper, link, strategy.hand_over_latecomers() if isinstance(strategy, SVRGStrategy) else None
            )
        self.scaler = getattr(trainer.precision_plugin, "scaler", None)
        self.step_begun, self.took_snapshot = -1, False
        self._trainer, self._wants_snapshot = trainer, wants_snapshot
        self._objective = TrainerObjective(trainer, data, options.count_samples, replica)
        self._loaders = internals.train_loaders(trainer)
        self._delivered: list[tuple[int, int]] | None = None
        progress = trainer.progress_bar_callback is not None
        self.engine = Engine(trainer.lightning_module, self._objective, options, link, replica, progress)
        self._serve_optimizer()

    def _serve_optimizer(self) -> None:
        self.engine.serve(support.only_optimizer(self._trainer, "SVRGCallback"), self._trainer.accumulate_grad_batches)

    def note_delivery(self, batch: Any) -> None:
        if self._trainer.training and not in_extra_pass():
            self._delivered = _fingerprint(batch)

    def before_training_step(self, batch: Any, *rest: Any) -> None:
        trainer = self._trainer
        delivered, self._delivered = self._delivered, None
        if delivered is not None and delivered != _fingerprint(batch):
            raise RuntimeError(
                "An on_train_batch_start hook changed the batch. The full pass does not run that hook, so μ would "
                "belong to other data. Make the change in on_after_batch_transfer or in training_step."
            )
        self._objective.takes_batch_index = bool(rest)
        loss_scale = self.scaler.get_scale() if self.scaler else 1.0
        if trainer.optimizers != [self.engine.optimizer]:
            self._serve_optimizer()
        if trainer.global_step != self.step_begun or not self.engine.has_snapshot:  # a step's batches share one
            self.step_begun = trainer.global_step
            requested = self._data_changed() | self._wants_snapshot()
            self.took_snapshot = self.engine.begin_step(trainer.current_epoch, loss_scale, requested)
        scale = loss_scale / trainer.accumulate_grad_batches
        self.engine.snapshot_pass(batch, lambda copy: self._objective.loss(copy, *rest), scale)

    def _data_changed(self) -> bool:
        before, self._loaders = self._loaders, internals.train_loaders(self._trainer)
        if before is not self._loaders:
            self._objective.load_data()
        return before is not self._loaders


def _fingerprint(batch: Any) -> list[tuple[int, int]]:
    return [(id(column), column._version) for column in columns(batch) if isinstance(column, Tensor)]
