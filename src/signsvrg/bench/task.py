"""Image classification, as an ordinary LightningModule that knows nothing of snapshots."""

from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR
from typing_extensions import override

from signsvrg.bench.data.images import Batch
from signsvrg.bench.data.module import ImageData
from signsvrg.bench.measure import Scores
from signsvrg.bench.schedule import Schedule
from signsvrg.finite import first_non_finite, non_finite_error
from signsvrg.optim.base import SignOptimizer


class Classifier(LightningModule):
    def __init__(
        self,
        network: nn.Module,
        make_optimizer: Callable[..., Optimizer],
        data: ImageData,
        schedule: Schedule,
        full_batch: bool,
    ) -> None:
        super().__init__()
        self.network = network
        self._make_optimizer, self._data, self._full_batch = make_optimizer, data, full_batch
        self._schedule = schedule
        self._convolutional = any(isinstance(module, nn.Conv2d) for module in network.modules())
        self._validation = Scores()
        self.validated: dict[str, float] = {}

    @override
    def forward(self, inputs: Tensor) -> Tensor:
        # `to`, because `contiguous` leaves a single channel as it is, and the slower layout with it.
        return self.network(inputs.to(memory_format=torch.channels_last) if self._convolutional else inputs)

    @override
    def training_step(self, batch: Batch, batch_idx: int) -> dict[str, Tensor]:
        inputs, labels = batch
        logits = self(inputs)
        loss = nn.functional.cross_entropy(logits, labels)
        if self._full_batch:  # accumulation and DDP weight all batches alike, and the last one is short
            loss = loss * len(labels) * len(self._data.batches) * self.trainer.world_size / len(self._data.corpus.train)
        return {"loss": loss, "logits": logits.detach()}

    @override
    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        # The sign kernels look for themselves, unless clipping comes first. A scaler skips such steps.
        checks_itself = isinstance(optimizer, SignOptimizer) and not self.trainer.gradient_clip_val
        if not checks_itself and getattr(self.trainer.precision_plugin, "scaler", None) is None:
            name = first_non_finite({name: p.grad for name, p in self.named_parameters() if p.grad is not None})
            if name is not None:
                raise non_finite_error(name, self.global_step)

    @override
    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self._validation.add(self(batch[0]), batch[1])

    @override
    def on_validation_epoch_end(self) -> None:
        scores, self._validation = self._validation.of_all_ranks(self.trainer, "val"), Scores()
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
