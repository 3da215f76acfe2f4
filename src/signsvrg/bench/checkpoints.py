"""Saves last.ckpt at the points from which a run resumes exactly, and when a signal asks it to stop."""

import os
import re
import shutil
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from typing_extensions import override

from signsvrg.bench.recorder import Recorder, ends_epoch
from signsvrg.bench.subject import require_finite
from signsvrg.comm.link import Link
from signsvrg.lightning.base import ExchangeStrategy
from signsvrg.lightning.stopping import TIME_UP, StopRequest

# Turns a signal to stop into a request that training answers between steps.

# SLURM sends USR1 to the scripts in slurm/ and USR2 to submitit's jobs ahead of the time limit.
REQUEUE_SIGNALS = tuple(getattr(signal, name) for name in ("SIGUSR1", "SIGUSR2") if hasattr(signal, name))
_SIGNALS = (signal.SIGTERM, *REQUEUE_SIGNALS)


class Preempted(SystemExit):
    """Training has stopped with a checkpoint, from which the same command goes on."""

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)
        self.number = number


def listen(request: StopRequest) -> None:
    for number in _SIGNALS:
        signal.signal(number, request.note)


@contextmanager
def stop_requests() -> Iterator[StopRequest]:
    handlers = {number: signal.getsignal(number) for number in _SIGNALS}
    outer = getattr(handlers[signal.SIGTERM], "__self__", None)
    request = outer if isinstance(outer, StopRequest) else StopRequest()
    listen(request)
    try:
        yield request
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)


def requeue_if_asked(number: int) -> None:
    """After SIGTERM, only if the job is in the grace time of a preemption. SLURM takes an exit then for a failure."""
    if not (job := os.environ.get("SLURM_JOB_ID")):
        return
    if array := os.environ.get("SLURM_ARRAY_JOB_ID"):  # the array's own id would requeue all of it
        job = f"{array}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    if number in REQUEUE_SIGNALS or _in_grace_time(job):
        subprocess.run(["scontrol", "requeue", job], check=True)


def _in_grace_time(job: str) -> bool:
    if not shutil.which("scontrol"):
        return False
    shown = subprocess.run(["scontrol", "--oneliner", "show", "job", job], capture_output=True, text=True).stdout
    fields = dict(re.findall(r"(\w+)=(\S*)", shown))
    return (fields.get("JobState"), fields.get("Requeue")) == ("RUNNING", "1") and fields.get(
        "PreemptTime", "None"
    ) != "None"


# Saves last.ckpt at the points from which a run resumes exactly.


class LastCheckpoint(Checkpoint):
    """Saves after each epoch, every so many steps, when told to stop, and after `seconds` of training.

    It never saves inside a step or a signal handler. Unless it may save `within_epochs`, it waits for the epoch's end.
    """

    def __init__(
        self,
        path: Path,
        every_n_steps: int | None,
        stop: StopRequest,
        recorder: Recorder,
        seconds: float,
        within_epochs: bool,
    ) -> None:
        self._path, self._every, self._stop, self._recorder = path, every_n_steps, stop, recorder
        self._last_step, self._seconds, self._within_epochs = 0, seconds, within_epochs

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
        if stepped and self._within_epochs and not ends_epoch(trainer, batch_idx):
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
        require_finite(trainer)
        trainer.save_checkpoint(self._path, weights_only=False)
        if stop:
            raise Preempted(stop)
