"""The loss and gradient of any LightningModule over all its training data, for L-BFGS and for measurements."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor
from typing_extensions import override

from signsvrg.bench import UsageError
from signsvrg.exchange.watching import shadow
from signsvrg.lightning.objective import Data, TrainerObjective
from signsvrg.norms import summing_dtype
from signsvrg.svrg.data import Draws
from signsvrg.svrg.extra_pass import ExtraPasses
from signsvrg.svrg.full_pass import delivered_loss, mixes_samples
from signsvrg.svrg.isolation import reseed

_PATIENCE = 10  # steps of L-BFGS that gain nothing, after which the run ends


class Sums(NamedTuple):
    """Over this rank's samples."""

    loss: float
    gradient: dict[Tensor, Tensor]
    samples: float


class WholeGradient:
    """It leaves no trace in the model, and draws the same random numbers every time, so the loss is one function."""

    def __init__(self, trainer: Trainer, data: Data) -> None:
        self._trainer, self._objective = trainer, TrainerObjective(trainer, data, None, None)
        self._passes = ExtraPasses(trainer.lightning_module, self._objective, None, None, False)

    def __call__(self) -> Sums:
        passes, objective = self._passes, self._objective
        passes.inspect(self._trainer.optimizers[0])
        state, parameters, now = passes.state, passes.trainable(), passes.fill()
        totals, losses = [torch.zeros_like(p, dtype=summing_dtype(p)) for p in parameters], []
        with state.replayed(), state.swapped_in(now), objective.quiet(), torch.enable_grad():
            reseed(0, state.devices)
            for index, item in enumerate(objective.full_pass(0, mixes_samples(state), Draws(None))):
                if item.weight and (loss := delivered_loss(objective, now, item.batch, index)) is not None:
                    parts = torch.autograd.grad(loss, parameters, materialize_grads=True)
                    torch._foreach_add_(totals, parts, alpha=item.weight)
                    losses.append((loss.detach(), item.weight))
        total = math.fsum(float(loss) * weight for loss, weight in losses)
        return Sums(total, dict(zip(parameters, totals, strict=True)), sum(weight for _, weight in losses))


class WholeBatch(Callback):
    """Makes an epoch one step, in which every loss that the optimizer asks for is that of all the training data."""

    def __init__(self, trainer: Trainer, data: Data, ends_when_stalled: bool) -> None:
        if trainer.world_size > 1 or getattr(trainer.precision_plugin, "scaler", None):
            raise UsageError(
                "This optimizer runs on one device, without a loss scaler. Set trainer.devices=1, in 32 bits."
            )
        trainer.limit_train_batches = 1
        self._data, self._ends_when_stalled = data, ends_when_stalled
        self._last: tuple[list[Tensor], Sums] | None = None
        self._least, self._stalled = math.inf, 0
        self.passes = 0  # in the current step

    @override
    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._whole = WholeGradient(trainer, self._data)
        shadow(trainer.strategy, "training_step", partial(self._training_step, trainer.strategy.training_step))

    @override
    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        self.passes, self._stalled = 0, self._stalled + 1
        trainer.should_stop |= self._ends_when_stalled and self._stalled > _PATIENCE

    def _training_step(self, real_step: Callable, *arguments: Any) -> Any:
        # A step of L-BFGS begins where its last line search ended, and that evaluation is not paid for twice.
        if not (self._last and all(map(torch.equal, self._last[0], self._last[1].gradient))):
            sums, self.passes = self._whole(), self.passes + 1
            self._last = [parameter.detach().clone() for parameter in sums.gradient], sums
        loss, gradient, samples = self._last[1]
        if loss < self._least:
            self._least, self._stalled = loss, 0
        output = real_step(*arguments)  # on one batch, for the module's logs and running statistics
        slope = sum(((p - p.detach()) * total).sum().cpu().double() for p, total in gradient.items())
        return {**(output if isinstance(output, Mapping) else {}), "loss": (slope + loss) / samples}
