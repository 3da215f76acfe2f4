"""Refuses a fit that cannot work: for a feature that we do not support, or for hosts whose settings differ."""

import inspect
import sys
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import partial
from numbers import Real
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, ModelPruning, StochasticWeightAveraging, Timer
from lightning.pytorch.strategies import DDPStrategy, DeepSpeedStrategy, SingleDeviceStrategy
from torch import Tensor
from torch.optim import Optimizer

from signsvrg.comm.fsdp import local, reshard
from signsvrg.comm.link import Link
from signsvrg.comm.replicas import Monitor, require_same_on_all_ranks
from signsvrg.comm.topology import Topology
from signsvrg.exchange.watching import shadow
from signsvrg.lightning import internals
from signsvrg.optim.inspection import parameters_of

# What a Trainer may be set up with. Whatever would give a wrong gradient or hang is refused before training starts.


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


def pulls_own_batches(module: LightningModule) -> bool:
    return "dataloader_iter" in inspect.signature(module.training_step).parameters


def require_replayable_step(module: LightningModule) -> None:
    if pulls_own_batches(module):
        raise ValueError(
            "SVRGCallback runs training_step twice on a batch, so the step cannot fetch its own from "
            "dataloader_iter. Define training_step(self, batch, batch_idx)."
        )


def only_optimizer(trainer: Trainer, who: str) -> Optimizer:
    optimizers = trainer.optimizers
    if len(optimizers) != 1 or not any(group["params"] for group in optimizers[0].param_groups):
        raise ValueError(f"{who} needs exactly one optimizer. Return one from configure_optimizers.")
    return optimizers[0]


def require_equal_epochs(trainer: Trainer, batches: float) -> None:
    if trainer.world_size == 1:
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


# Sees to it that hosts, which people start one by one, have the same settings and keep the same weights.

_TRAINER_SETTINGS = (
    *("max_steps", "max_epochs", "min_steps", "min_epochs", "accumulate_grad_batches", "precision"),
    *("check_val_every_n_epoch", "num_sanity_val_steps", "reload_dataloaders_every_n_epochs"),
)
# In a parameter group, these choose an implementation or name things, and leave the step what it is.
_NOT_OF_THE_STEP = ("params", "param_names", "signsvrg", "foreach", "fused", "capturable", "differentiable")


def require_same_setup(trainer: Trainer, strategy_arguments: Mapping[str, Any], link: Link) -> None:
    """Before any collective whose shape would depend on them."""
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    seconds = internals.seconds_between_validations(trainer)
    own = {
        "signsvrg's version": sys.modules["signsvrg"].__version__,
        **strategy_arguments,
        **{name: getattr(trainer, name) for name in _TRAINER_SETTINGS},
        "val_check_interval": trainer.val_check_interval if seconds is None else f"{seconds:g} s",
        # Each of these starts collectives of its own. Importing SVRGCallback would be circular, so a method stands in.
        "having SVRGCallback": any(hasattr(each, "should_snapshot") for each in callbacks),
        "having max_time": any(isinstance(each, Timer) for each in callbacks),
        "ModelCheckpoint": sorted(each.state_key for each in callbacks if isinstance(each, ModelCheckpoint)),
        "EarlyStopping": sorted(each.state_key for each in callbacks if isinstance(each, EarlyStopping)),
    }
    require_same_on_all_ranks(own, link)


def _plain(value: Any) -> Any:
    """Numbers and words, so that no device or address makes equal settings look different."""
    if isinstance(value, list | tuple):
        return tuple(map(_plain, value))
    if isinstance(value, Real) or (isinstance(value, Tensor) and value.numel() == 1):
        return value if isinstance(value, bool) else float(f"{float(value):.7g}")  # libraries round a cosine apart
    return value if value is None or isinstance(value, str) else type(value).__name__


class SameSteps:
    """For exchanges in which every rank takes the same step. Under local steps, `Rounds` watches the weights."""

    def __init__(self, trainer: Trainer, topology: Topology) -> None:
        self._trainer, self._link, self._monitor, self._steps = trainer, topology.world, Monitor(topology), 0

    def require_same_optimizers(self) -> None:
        trainer = self._trainer
        own = {name: _plain(getattr(trainer, name)) for name in ("gradient_clip_val", "gradient_clip_algorithm")}
        own["the optimizer"] = [type(optimizer).__name__ for optimizer in trainer.optimizers]
        own["the scheduler"] = [type(config.scheduler).__name__ for config in trainer.lr_scheduler_configs]
        for index, group in enumerate(group for optimizer in trainer.optimizers for group in optimizer.param_groups):
            where = f" of parameter group {index}" if index else ""
            own |= {f"{name}{where}": _plain(value) for name, value in group.items() if name not in _NOT_OF_THE_STEP}
        require_same_on_all_ranks(own, self._link)

    def _weights(self) -> list[Tensor]:
        module = self._trainer.lightning_module
        reshard(module)
        ignored, trained = internals.ignored_by_ddp(module), set(parameters_of(*self._trainer.optimizers))
        named = (p for name, p in module.named_parameters() if p in trained and name not in ignored)
        return [local(p).detach() for p in named if p.requires_grad and p.is_floating_point()]

    def after_step(self) -> None:
        self._steps += 1
        if self._monitor.is_due(self._steps) and (weights := self._weights()):
            if self._monitor.read():
                self.require_same_optimizers()  # a schedule may have taken them apart since the start
                self._monitor.repair(weights)
            self._monitor.send(self._steps, weights)

    def finish(self) -> None:
        if self._monitor.read():
            self.require_same_optimizers()
        self._monitor.repair(self._weights())
