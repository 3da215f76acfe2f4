"""A task's network and loss, as an ordinary LightningModule that knows nothing of snapshots."""

from collections.abc import Callable
from typing import Any

from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR
from typing_extensions import override

from signsvrg.bench.tasks.samples import Batch
from signsvrg.bench.training.feed import Feed
from signsvrg.bench.training.measure import Scores
from signsvrg.bench.training.schedule import Schedule
from signsvrg.finite import first_non_finite, non_finite_error
from signsvrg.optim.partner import partner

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
    ) -> None:
        super().__init__()
        self.network = network
        self._make_optimizer, self._data, self._full_batch = make_optimizer, data, full_batch
        self._schedule = schedule
        self._validation = Scores(self._data.task)
        self.validated: dict[str, float] = {}

    @override
    def forward(self, inputs: Tensor) -> Tensor:
        return self.network(inputs)

    @override
    def training_step(self, batch: Batch, batch_idx: int) -> dict[str, Tensor]:
        inputs, targets = batch
        outputs = self(inputs)
        loss = self._data.task.loss(outputs, targets)
        if self._full_batch:  # accumulation and DDP weight all batches alike, and the last one is short
            loss = loss * len(targets) * len(self._data.batches) * self.trainer.world_size / len(self._data.task.train)
        return {"loss": loss, "outputs": outputs.detach()}

    @override
    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        # The sign kernels look for themselves, unless clipping comes first. A scaler skips such steps.
        checks_itself = partner(optimizer).finds_non_finite and not self.trainer.gradient_clip_val
        if not checks_itself and getattr(self.trainer.precision_plugin, "scaler", None) is None:
            name = first_non_finite({name: p.grad for name, p in self.named_parameters() if p.grad is not None})
            if name is not None:
                raise non_finite_error(name, self.global_step)

    @override
    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self._validation.add(self(batch[0]), batch[1])

    @override
    def on_validation_epoch_end(self) -> None:
        scores, self._validation = self._validation.of_all_ranks(self.trainer, "val"), Scores(self._data.task)
        if not self.trainer.sanity_checking:
            self.validated = scores
            self.log_dict(scores, prog_bar=True, logger=False)

    @override
    def configure_optimizers(self) -> Any:
        optimizer = self._make_optimizer(self.named_parameters())
        # A lambda, because LambdaLR would put a callable object's attributes in the checkpoint.
        scheduler = LambdaLR(optimizer, lambda step: self._schedule.factor(step))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    @override
    def on_train_start(self) -> None:
        self._schedule.total_steps = self.trainer.estimated_stepping_batches
        for group in self.trainer.optimizers[0].param_groups:  # a raised max_epochs stretches the schedule
            group["lr"] = group["initial_lr"] * self._schedule.factor(self.global_step)

    @override
    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Not on the loader, whose state Lightning ignores when it resumes at an epoch's end.
        checkpoint[_POSITION] = {"epoch": self._data.batches.epoch, "done": self._data.batches.done}

    @override
    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        position = checkpoint[_POSITION]
        self._data.batches.epoch, self._data.batches.done = position["epoch"], position["done"]
