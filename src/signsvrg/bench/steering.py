"""Gives any LightningModule the optimizer and the schedule that a configuration names."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import lion_pytorch.foreach
import torch
from hydra.utils import instantiate
from lightning.pytorch import Callback, LightningModule, Trainer
from omegaconf import DictConfig
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR
from typing_extensions import override

from signsvrg.bench import UsageError
from signsvrg.bench.baselines import Joined, muon
from signsvrg.exchange.watching import shadow
from signsvrg.optim.hidden import find_hidden
from signsvrg.optim.inspection import parameters_of
from signsvrg.optim.solver import SignSVRGSolver

# The learning rate over a run.


@dataclass
class Schedule:
    decay: str
    warmup_steps: int
    final_factor: float
    milestones: Sequence[float]  # shares of the run, at each of which a step decay multiplies by step_factor
    step_factor: float
    total_steps: float = math.inf
    share_of_budget: Callable[[], float] | None = None  # if set, the decay goes by this and not by steps

    def factor(self, step: int) -> float:
        if step < self.warmup_steps:
            return step / self.warmup_steps
        progress = (step - self.warmup_steps) / max(self.total_steps - self.warmup_steps, 1)
        progress = min(self.share_of_budget() if self.share_of_budget else progress, 1)
        return self.final_factor + (1 - self.final_factor) * self._decayed(progress)

    def _decayed(self, progress: float) -> float:
        if self.decay == "step":
            return self.step_factor ** sum(progress >= milestone for milestone in self.milestones)
        if self.decay == "linear":
            return 1 - progress
        return (1 + math.cos(math.pi * progress)) / 2 if self.decay == "cosine" else 1.0


# Builds the optimizer that a configuration names.

_FUSED = (torch.optim.Adam, torch.optim.AdamW, torch.optim.SGD)


def build_optimizer(factory: Any, model: nn.Module, may_fuse: bool, vector_settings: dict[str, float]) -> Optimizer:
    """The factory gets a list of (name, parameter), and may return a list of optimizers.

    If norms and biases have `vector_settings` of their own, it gets two groups of such pairs.
    """
    named: list[Any] = list(model.named_parameters())
    if vector_settings:
        large, small = ([pair for pair in named if (pair[1].dim() > 1) == wanted] for wanted in (True, False))
        named = [group for group in ({"params": large}, {"params": small, **vector_settings}) if group["params"]]
    built = _fastest(factory, model, may_fuse)(named)
    optimizer = Joined(built) if isinstance(built, list | tuple) else built
    if not isinstance(optimizer, Optimizer):
        raise UsageError(f"The optimizer's _target_ returned a {type(built).__name__}. Return an Optimizer, or a list.")
    trained = set(parameters_of(optimizer))
    if left := [name for name, p in model.named_parameters() if p.requires_grad and p not in trained]:
        raise UsageError(
            f"The optimizer leaves out {len(left)} trainable parameters, such as {left[0]}. Return a list of "
            "optimizers that covers them all, or set their requires_grad to False."
        )
    return optimizer


def _fastest(factory: Any, model: nn.Module, may_fuse: bool) -> Any:
    """Our steps are fused, so a baseline's seconds are fair only in its own fastest form."""
    kind, chosen = getattr(factory, "func", None), getattr(factory, "keywords", {})
    devices = {parameter.device.type for parameter in model.parameters()}
    if kind is muon:
        return partial(factory, hidden=find_hidden(model, True))
    if kind in _FUSED and may_fuse and chosen.get("fused") is None and chosen.get("foreach") is None:
        return partial(factory, fused=True) if devices <= {"cpu", "cuda"} else factory
    if kind is lion_pytorch.Lion and devices != {"cpu"} and chosen.keys() <= {"lr", "betas", "weight_decay"}:
        return partial(lion_pytorch.foreach.Lion, **chosen)
    return factory


def has_modes(optimizer: Optimizer) -> bool:
    """A schedule-free optimizer trains at one point, and has another one evaluated."""
    return all(callable(getattr(optimizer, name, None)) for name in ("train", "eval"))


@contextmanager
def evaluating(optimizer: Any) -> Iterator[None]:
    if not has_modes(optimizer):
        yield
        return
    parameters = parameters_of(optimizer)
    weights = [parameter.detach().clone() for parameter in parameters]
    members = [group["params"] for group in optimizer.param_groups]
    for group in optimizer.param_groups:  # SPlus fails on a frozen weight, which has no running mean
        group["params"] = [parameter for parameter in group["params"] if parameter.requires_grad]
    optimizer.eval()
    try:
        yield
    finally:
        optimizer.train()
        for group, own in zip(optimizer.param_groups, members, strict=True):
            group["params"] = own
        with torch.no_grad():  # its own way back rounds, and a run would depend on how often it is evaluated
            torch._foreach_copy_(parameters, weights)


@contextmanager
def evaluated(trainer: Trainer) -> Iterator[None]:
    """Inside, the model is in evaluation mode, and has the weights that a run is judged by."""
    modes = {module: module.training for module in trainer.lightning_module.modules()}
    trainer.lightning_module.eval()
    with getattr(trainer.strategy, "agreed", ExitStack)(), evaluating(trainer.optimizers[0]):
        yield
    for module, mode in modes.items():
        module.training = mode


# Puts both in the place of a LightningModule's own.


class Steering(Callback):
    def __init__(self, config: DictConfig, module: LightningModule, max_passes: float | None = None) -> None:
        self._module, self._make_optimizer = module, instantiate(config.optimizer, _convert_="all")
        if max_passes and getattr(self._make_optimizer, "func", None) is SignSVRGSolver:  # to end with a whole round
            self._make_optimizer = partial(self._make_optimizer, max_passes=max_passes)
        self._vector_settings = {} if config.decay_norms_and_biases or config.sets_own_step else {"weight_decay": 0.0}
        if scale := config.vector_lr_scale:
            self._vector_settings["lr"] = scale * config.optimizer.lr
        self._schedule, self._has_schedule = Schedule(**config.schedule), not config.sets_own_step
        self._evaluation = ExitStack()
        shadow(module, "configure_optimizers", partial(Steering._configure_optimizers, self))

    def new_optimizer(self, trainer: Trainer) -> Optimizer:
        # Lightning cannot clip under a loss scaler if the optimizer does the unscaling, as a fused one does.
        may_fuse = not (getattr(trainer.precision_plugin, "scaler", None) and trainer.gradient_clip_val)
        return build_optimizer(self._make_optimizer, self._module, may_fuse, self._vector_settings)

    def _configure_optimizers(self) -> Any:
        optimizer = self.new_optimizer(self._module.trainer)
        if not self._has_schedule:
            return optimizer
        # A lambda, because LambdaLR would put a callable object's attributes in the checkpoint.
        scheduler = LambdaLR(optimizer, lambda step: self._schedule.factor(step))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def decay_by(self, share_of_budget: Callable[[], float]) -> None:
        self._schedule.share_of_budget = share_of_budget

    @override
    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if has_modes(optimizer := trainer.optimizers[0]):
            optimizer.train()  # type: ignore[attr-defined]
        self._schedule.total_steps = trainer.estimated_stepping_batches
        self._set_lr(trainer)  # a raised max_epochs stretches the schedule

    @override
    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        # The scheduler has stepped before the last batch was counted, and under manual optimization not at all.
        if self._schedule.share_of_budget or not pl_module.automatic_optimization:
            self._set_lr(trainer)

    def _set_lr(self, trainer: Trainer) -> None:
        for group in trainer.optimizers[0].param_groups if self._has_schedule else ():
            group["lr"] = group["initial_lr"] * self._schedule.factor(trainer.global_step)

    @override
    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._evaluation.enter_context(evaluating(trainer.optimizers[0]))

    @override
    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._evaluation.close()

    on_test_start, on_test_end = on_validation_start, on_validation_end
