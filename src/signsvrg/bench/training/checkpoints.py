"""Saves last.ckpt at the points from which a run resumes exactly."""

import inspect
import time
from pathlib import Path
from typing import Any, cast

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from typing_extensions import override

from signsvrg.bench.training.learner import Learner
from signsvrg.bench.training.preemption import Preempted, listen
from signsvrg.bench.training.recorder import Recorder, ends_epoch
from signsvrg.exchange.comm.link import Link
from signsvrg.lightning.base import ExchangeStrategy
from signsvrg.lightning.stopping import TIME_UP, StopRequest
from signsvrg.validation import require_format

FORMAT_VERSION = 1


def resuming_from(path: Path | str) -> dict[str, Any]:
    """The arguments of `Trainer.fit` that resume without running any code that the file may hold."""
    if "weights_only" in inspect.signature(Trainer.fit).parameters:
        return {"ckpt_path": path, "weights_only": True}
    if Path(path).exists():  # or it comes from a peer, which has looked
        torch.load(path, "cpu", mmap=True, weights_only=True)  # Lightning 2.5 would unpickle anything
    return {"ckpt_path": path}


class LastCheckpoint(Checkpoint):
    """Saves after each epoch, every so many steps, when told to stop, and after `seconds` of training.

    It never saves inside a step or a signal handler.
    """

    def __init__(
        self, path: Path, every_n_steps: int | None, stop: StopRequest, recorder: Recorder, seconds: float
    ) -> None:
        self._path, self._every, self._stop, self._recorder = path, every_n_steps, stop, recorder
        self._last_step, self._seconds = 0, seconds

    @override
    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if isinstance(trainer.strategy, ExchangeStrategy):
            trainer.strategy.stop_request = self._stop

    @override
    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        listen(self._stop)  # in place of Lightning's SIGTERM handler, which starts a collective wherever it is
        self._stop.deadline = time.monotonic() + self._seconds
        self._last_step = trainer.global_step
        if not isinstance(trainer.strategy, ExchangeStrategy):  # which has connected it
            self._stop.connect(Link(trainer.strategy.root_device) if trainer.world_size > 1 else None)

    @override
    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._stop.close()

    @override
    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        step = trainer.global_step
        stepped, self._last_step = step > self._last_step, step
        if stepped and not ends_epoch(trainer, batch_idx):
            stop = self._stop.agreed(step)
            if stop or (self._every and step % self._every == 0):
                self._save(trainer, stop)

    @override
    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        stop = self._agreed_signal(trainer)
        ends = trainer.should_stop or trainer.max_epochs == trainer.current_epoch + 1
        self._save(trainer, 0 if stop == TIME_UP and (ends or trainer.global_step == trainer.max_steps) else stop)

    def _agreed_signal(self, trainer: Trainer) -> int:
        if trainer.world_size == 1:
            return self._stop.signal
        own = torch.full((), self._stop.signal, device=trainer.strategy.root_device)
        return int(trainer.strategy.reduce(own, reduce_op="max"))

    def _save(self, trainer: Trainer, stop: int) -> None:
        self._recorder.stop_clock(trainer.lightning_module)
        cast(Learner, trainer.lightning_module).require_finite()
        trainer.save_checkpoint(self._path, weights_only=False)
        if stop:
            raise Preempted(stop)

    @override
    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint["format_version"] = FORMAT_VERSION

    @override
    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        require_format(checkpoint, FORMAT_VERSION, str(self._path))
