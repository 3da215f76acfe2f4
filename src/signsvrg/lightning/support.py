"""What a Trainer may be set up with. Whatever would give a wrong gradient or hang is refused before training starts."""

import inspect
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelPruning, StochasticWeightAveraging
from lightning.pytorch.strategies import DDPStrategy, DeepSpeedStrategy, SingleDeviceStrategy
from torch.optim import Optimizer

from signsvrg.exchange.comm.link import Link
from signsvrg.shadowing import shadow


def require_lightning_package(trainer: object) -> None:
    if not isinstance(trainer, Trainer):
        raise ValueError(
            "SVRGCallback is built on lightning.pytorch, whose classes do not mix with pytorch_lightning's. "
            "Import Trainer and LightningModule from lightning.pytorch."
        )


def require_whole_replicas(trainer: Trainer) -> None:
    strategy = trainer.strategy
    replicated = isinstance(strategy, SingleDeviceStrategy | DDPStrategy) and not isinstance(
        strategy, DeepSpeedStrategy
    )
    if not replicated or strategy.root_device.type == "xla":
        raise ValueError(
            f"SVRGCallback does not work with {type(strategy).__name__}: a snapshot needs the whole model and its "
            "gradients on every rank. Use one device, strategy='ddp' or SVRGStrategy."
        )


def require_shared_steps(sync_every: int) -> None:
    if sync_every > 1:
        raise ValueError(
            f"SVRGCallback needs one snapshot for all ranks, and with sync_every={sync_every} each has weights of its "
            "own. Drop the callback and pass correct_drift=True, which is SVRG's correction between ranks, or use "
            "sync_every=1."
        )


def require_automatic_optimization(module: LightningModule, who: str) -> None:
    if not module.automatic_optimization:
        raise ValueError(
            f"{who} does not work with manual optimization, and so not with several optimizers: it must see one "
            "loss and one backward for each batch. Use automatic optimization with one optimizer (parameter groups "
            "can have their own learning rates), or VarianceReducer in a loop of your own."
        )


def require_replayable_step(module: LightningModule) -> None:
    if "dataloader_iter" in inspect.signature(module.training_step).parameters:
        raise ValueError(
            "SVRGCallback runs training_step twice on a batch, so the step cannot fetch its own from "
            "dataloader_iter. Define training_step(self, batch, batch_idx)."
        )


def only_optimizer(trainer: Trainer, who: str) -> Optimizer:
    optimizers = trainer.optimizers
    if len(optimizers) != 1 or not any(group["params"] for group in optimizers[0].param_groups):
        raise ValueError(f"{who} needs exactly one optimizer. Return one from configure_optimizers.")
    return optimizers[0]


def require_equal_epochs(trainer: Trainer) -> None:
    batches = trainer.num_training_batches
    if trainer.world_size == 1 or batches == math.inf:
        return
    counts = Link(trainer.strategy.root_device).gather_objects(batches)
    ends_sooner = 0 <= trainer.max_steps * trainer.accumulate_grad_batches <= min(counts)
    if min(counts) != max(counts) and not ends_sooner:
        raise ValueError(
            f"The ranks' epochs have {counts} batches, so some would wait for ever for the others. Give every rank "
            f"as many batches, or set Trainer(limit_train_batches={min(counts)})."
        )


def adapt_weight_callbacks(
    trainer: Trainer, editing: Callable[[], AbstractContextManager[None]]
) -> list[Callable[[], None]]:
    """Under local steps, has pruning done to the islands' common model. Returns the functions that undo it."""

    def as_edit(method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        with editing():
            return method(*args, **kwargs)

    undo = []
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(callback, StochasticWeightAveraging):
            raise ValueError(
                f"{type(callback).__name__} puts each island's own average into the model while rounds still go on, "
                "where it would count as training. Use Lightning's WeightAveraging callback, or sync_every=1."
            )
        if isinstance(callback, ModelPruning):
            for name in ("apply_pruning", "apply_lottery_ticket_hypothesis"):
                undo.append(shadow(callback, name, partial(as_edit, getattr(callback, name))))
    return undo
