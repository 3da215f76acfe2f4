"""Sees to it that hosts, which people start one by one, have the same settings and keep the same weights."""

import sys
from collections.abc import Mapping
from numbers import Real
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, Timer
from torch import Tensor

from signsvrg.exchange.comm.link import Link
from signsvrg.exchange.comm.replicas import require_same_on_all_ranks
from signsvrg.exchange.comm.topology import Topology
from signsvrg.exchange.drivers.monitor import Monitor
from signsvrg.exchange.fsdp import local, reshard
from signsvrg.lightning import internals
from signsvrg.optim.inspection import parameters_of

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
