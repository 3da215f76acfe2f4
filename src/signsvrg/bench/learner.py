"""A task's network, loss, optimizer and schedule, as an ordinary LightningModule that knows nothing of snapshots."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import lion_pytorch.foreach
import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR
from typing_extensions import override

from signsvrg.bench import UsageError
from signsvrg.bench.baselines import Joined, muon
from signsvrg.bench.feed import Feed
from signsvrg.bench.measure import Scores, shard_network
from signsvrg.bench.task import Batch
from signsvrg.comm.fsdp import local
from signsvrg.migrate import stamped, upgrade
from signsvrg.norms import first_non_finite, non_finite_error
from signsvrg.optim.eigensign import EigenSign
from signsvrg.optim.hidden import find_hidden, hidden_matrices
from signsvrg.optim.inspection import parameters_of

# The learning rate over a run.

DECAYS = ("cosine", "linear", "constant", "step")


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
    if kind is EigenSign and chosen.get("rotate", True) is True:  # the model tells more than its parameters' names
        return partial(factory, rotate=hidden_matrices(model))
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


# A task's network and loss, as an ordinary LightningModule that knows nothing of snapshots.


class Learner(LightningModule):
    def __init__(
        self,
        network: nn.Module,
        make_optimizer: Callable[..., Optimizer],
        data: Feed,
        schedule: Schedule,
        full_batch: bool,
        vector_settings: dict[str, float],
        compiled: bool,
    ) -> None:
        super().__init__()
        self.network = network
        self._make_optimizer, self._data, self._full_batch = make_optimizer, data, full_batch
        self._schedule, self._vector_settings, self._compiled = schedule, vector_settings, compiled
        self._evaluation = ExitStack()
        self._validation = Scores(self._data.task)
        self.validated: dict[str, float] = {}

    @override
    def configure_model(self) -> None:
        if self.device_mesh is not None:
            shard_network(self.network, self.device_mesh["data_parallel"])
        if self._compiled:
            self.network.compile()  # in place, which keeps the parameters' names

    @override
    def forward(self, inputs: Tensor) -> Tensor:
        return self.network(inputs)

    @override
    def training_step(self, batch: Batch, batch_idx: int) -> dict[str, Tensor]:
        inputs, targets = batch
        outputs = self(inputs)
        loss = self._data.objective(outputs, targets)
        if self._full_batch:  # accumulation and DDP weight all batches alike, and the last one is short
            loss = loss * len(targets) * len(self._data.batches) * self.trainer.world_size / len(self._data.task.train)
        return {"loss": loss, "outputs": outputs.detach()}

    def require_finite(self) -> None:
        """For when the clock stands still. A check in every step would slow just the baselines, since ours is free."""
        alone = getattr(self.trainer.strategy, "sync_every", 1) > 1  # a round's end then stops all ranks together
        name = None if alone else first_non_finite({name: local(p) for name, p in self.named_parameters()})
        if self.device_mesh is not None and self.trainer.strategy.reduce_boolean_decision(bool(name), all=False):
            name = name or "another rank's shard"
        if name is not None:
            raise non_finite_error(name, self.global_step, "value")

    @override
    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self._validation.add(self(batch[0]), batch[1])

    @override
    def on_validation_epoch_end(self) -> None:
        scores, self._validation = self._validation.of_all_ranks(self.trainer, "val"), Scores(self._data.task)
        if not self.trainer.sanity_checking:
            self.validated = scores
            self.log_dict(scores, prog_bar=True, logger=False)

    def new_optimizer(self, trainer: Trainer) -> Optimizer:
        # Lightning cannot clip under a loss scaler if the optimizer does the unscaling, as a fused one does.
        may_fuse = not (getattr(trainer.precision_plugin, "scaler", None) and trainer.gradient_clip_val)
        return build_optimizer(self._make_optimizer, self, may_fuse, self._vector_settings)

    @contextmanager
    def evaluated(self) -> Iterator[None]:
        """Inside, it has the weights that a run is judged by."""
        with getattr(self.trainer.strategy, "agreed", ExitStack)(), evaluating(self.trainer.optimizers[0]):
            yield

    @override
    def on_validation_start(self) -> None:
        self._evaluation.enter_context(evaluating(self.trainer.optimizers[0]))

    @override
    def on_validation_end(self) -> None:
        self._evaluation.close()

    @override
    def configure_optimizers(self) -> Any:
        optimizer = self.new_optimizer(self.trainer)
        # A lambda, because LambdaLR would put a callable object's attributes in the checkpoint.
        scheduler = LambdaLR(optimizer, lambda step: self._schedule.factor(step))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    @override
    def on_train_start(self) -> None:
        if has_modes(optimizer := self.trainer.optimizers[0]):
            optimizer.train()  # type: ignore[attr-defined]
        self._schedule.total_steps = self.trainer.estimated_stepping_batches
        self._set_lr()  # a raised max_epochs stretches the schedule

    def decay_by(self, share_of_budget: Callable[[], float]) -> None:
        self._schedule.share_of_budget = share_of_budget

    @override
    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        if self._schedule.share_of_budget:  # the scheduler has stepped before the last batch was counted
            self._set_lr()

    def _set_lr(self) -> None:
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = group["initial_lr"] * self._schedule.factor(self.global_step)

    @override
    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Not on the loader, whose state Lightning ignores when it resumes at an epoch's end.
        position = {"epoch": self._data.batches.epoch, "done": self._data.batches.done}
        checkpoint.update(stamped("run_checkpoint", {"position": position}))

    @override
    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(upgrade("run_checkpoint", checkpoint))  # in place, since the callbacks read it next
        position = checkpoint["position"]
        self._data.batches.epoch, self._data.batches.done = position["epoch"], position["done"]
