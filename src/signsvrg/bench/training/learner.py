"""A task's network and loss, as an ordinary LightningModule that knows nothing of snapshots."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR
from typing_extensions import override

from signsvrg.bench.tasks.samples import Batch
from signsvrg.bench.training.feed import Feed
from signsvrg.bench.training.measure import Scores
from signsvrg.bench.training.optimizers import build_optimizer, evaluating, has_modes
from signsvrg.bench.training.schedule import Schedule
from signsvrg.bench.training.sharding import shard_network
from signsvrg.exchange.fsdp import local
from signsvrg.finite import first_non_finite, non_finite_error

# Format version 1 has it under this name. Left to the data module, the key would change with the name of its class.
_POSITION = "ImageData"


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
        checkpoint[_POSITION] = {"epoch": self._data.batches.epoch, "done": self._data.batches.done}

    @override
    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        position = checkpoint[_POSITION]
        self._data.batches.epoch, self._data.batches.done = position["epoch"], position["done"]
