"""Answers SIGTERM, SLURM's warning and Lightning's clocks between two steps, on all ranks together.

Lightning would save inside the signal handler, wherever each rank is, and wait for the first rank before every batch.
"""

import math
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from functools import partial
from signal import SIGTERM
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Timer
from torch import Tensor
from torch.utils.data import get_worker_info

from signsvrg.comm.link import Link, Pending
from signsvrg.devices import upload
from signsvrg.exchange.watching import shadow
from signsvrg.lightning import internals

# Tells all ranks at the same step that one of them got a signal, without making any wait for the link.

_SECONDS_APART, _MOST_STEPS_APART = 1.0, 32


class Poll:
    """Each question is read when the next is asked: about a second later, and after any message that left before it."""

    def __init__(self, link: Link, steps_in_flight: Callable[[], int] = int) -> None:
        self._link, self._steps_in_flight = link.uncounted(), steps_in_flight
        self._question: Pending[Tensor] | None = None
        self._steps, self._due, self._asked = 0, 1, time.perf_counter()

    def ask(self, signal: int) -> int:
        """Every rank calls it once a step. Returns a signal that some rank has had, or 0."""
        if self._link.size == 1:
            return signal
        self._steps += 1
        if self._steps < self._due:
            return 0
        own, self._asked = (time.perf_counter() - self._asked) / self._steps, time.perf_counter()
        self._steps, self._due = 0, self._steps_in_flight() + 1
        if self._question:
            seconds, count, total, squares = self._question.wait().tolist()
            if count:
                self._question = None
                all_alike = total**2 == count * squares
                return round(total / count) if all_alike else SIGTERM
            self._due = max(min(int(_SECONDS_APART * self._link.size / seconds), _MOST_STEPS_APART), self._due)
        row = torch.tensor([own + 1e-6, bool(signal), signal, signal**2], dtype=torch.float32, device="cpu")
        self._question = Pending(self._link.sum_in_stages(upload(row, self._link.device)))
        self._question.advance()
        return 0

    def close(self) -> None:
        if self._question:
            self._question.wait()
        self._question = None


# Keeps DataLoader workers alive when a whole job is sent SIGTERM, as torchrun and SLURM do.
#
# A worker that dies raises an error in the training process, wherever that is, and so before it could save.

_TERMINATE = {signal.SIGTERM}
_guards: list[object] = []
_forking = threading.local()


def spare_workers() -> Callable[[], None]:
    """Until the returned function is called, new workers obey only the SIGTERM of the process that forked them.

    Workers that are spawned, and those on systems that do not tell who sent a signal, are left as they are.
    """
    _guards.append(guard := object())
    return lambda: _guards.remove(guard)


def _before_fork() -> None:
    """The child inherits the block, and so is safe from its first instruction."""
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, _TERMINATE) if _guards else None


def _in_parent() -> None:
    if _forking.mask is not None:
        signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)


def _in_child() -> None:
    if _forking.mask is not None:
        threading.Thread(target=_listen, args=(os.getppid(),), daemon=True).start()


def _listen(parent: int) -> None:
    while True:
        sender = signal.sigwaitinfo(_TERMINATE).si_pid
        if get_worker_info() is None:  # another kind of child, which gets the signal as usual
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _TERMINATE)
            signal.raise_signal(signal.SIGTERM)
            signal.pthread_sigmask(signal.SIG_BLOCK, _TERMINATE)
        elif sender == parent:
            os._exit(0)


if hasattr(signal, "sigwaitinfo"):
    os.register_at_fork(before=_before_fork, after_in_parent=_in_parent, after_in_child=_in_child)


# Answers SIGTERM, SLURM's warning and Lightning's clocks between two steps, on all ranks together.

TIME_UP = 1  # stands for a deadline that has passed. Any signal to stop is larger, and so wins among ranks


class StopRequest:
    """Notes a signal on one rank, and tells all ranks of it at the same step."""

    def __init__(self) -> None:
        self.deadline = math.inf  # on the clock of time.monotonic
        self._signal, self._step = 0, -1
        self._poll: Poll | None = None

    @property
    def signal(self) -> int:
        """The first that this rank has had, or TIME_UP, or 0."""
        return self._signal or (TIME_UP if time.monotonic() >= self.deadline else 0)

    def note(self, number: int, frame: object = None) -> None:
        """A signal handler."""
        self._signal = self._signal or number

    def clear(self) -> None:
        self._signal = 0

    def connect(self, link: Link | None, steps_in_flight: Callable[[], int] = int) -> None:
        """As a fit starts. Without a link, this rank is alone."""
        self._poll, self._step = Poll(link, steps_in_flight) if link else None, -1

    def agreed(self, step: int) -> int:
        """A signal that some rank has had, or 0. It asks only once a step, so no gradient is half accumulated."""
        before, self._step = self._step, step
        if step == before:
            return 0
        return self._poll.ask(self.signal) if self._poll else self.signal

    def close(self) -> None:
        if self._poll:
            self._poll.close()


class Stopping:
    """Does what Lightning does for a signal, once all ranks know of it: it ends the fit, or requeues the job."""

    def __init__(self, trainer: Trainer, request: StopRequest, answers: bool) -> None:
        self._trainer, self.request, self._answers = trainer, request, answers
        self.stopped_together = False

    def install(self) -> list[Callable[[], None]]:
        """Before Lightning registers its handlers. Returns the functions that undo it."""
        self._requeue, undo = internals.replace_signal_handling(self._trainer, self._note, self._before_batch)
        return [*undo, spare_workers()]

    def _note(self, number: int, _: object) -> None:
        launcher, is_first = self._trainer.strategy.launcher, not self.request.signal
        self.request.note(number)
        if is_first and number == signal.SIGTERM and launcher is not None:
            launcher.kill(number)

    def _before_batch(self) -> None:
        if not (self._answers and (number := self.request.agreed(self._trainer.global_step))):
            return
        if number == signal.SIGTERM:
            self.stopped_together = True
            internals.terminate(self._trainer)
        self.request.clear()
        self._requeue(number, None)


class ClockPoll:
    """`max_time` and `train_time_interval` would broadcast the first rank's clock at every step, and so wait for it.

    With this, their callback runs only once a poll has told all ranks that the time is up, a second or two later.
    """

    def __init__(self, callback: Callback, is_up: Callable[[], bool], poll: Poll) -> None:
        self._callback, self._is_up, self.poll, self._was_up = callback, is_up, poll, False

    def install(self) -> list[Callable[[], None]]:
        """Returns the functions that undo it."""
        callback = self._callback
        undo = [shadow(callback, "on_train_batch_end", partial(self._batch_end, callback.on_train_batch_end))]
        if isinstance(callback, Timer):
            undo.append(shadow(callback, "on_train_epoch_end", partial(self._epoch_end, callback.on_train_epoch_end)))
        return undo

    def _batch_end(self, hook: Callable[..., None], trainer: Trainer, *args: Any) -> None:
        if self.poll.ask(int(trainer.is_global_zero and self._is_up())):
            self._was_up = True
            hook(trainer, *args)

    def _epoch_end(self, hook: Callable[..., None], *args: Any) -> None:
        if self._was_up:
            hook(*args)


class ValidationPoll:
    """With a time for `val_check_interval`, ranks would validate at different steps, and so mix up their collectives.

    With this, they all validate once a poll has told them that the first rank's time is up.
    """

    def __init__(self, trainer: Trainer, poll: Poll) -> None:
        self._trainer, self.poll = trainer, poll

    def install(self) -> list[Callable[[], None]]:
        """Returns the functions that undo it."""
        return [internals.replace_validation_clock(self._trainer, self._agree)]

    def _agree(self, is_up: bool) -> bool:
        return bool(self.poll.ask(int(self._trainer.is_global_zero and is_up)))


def clock_polls(trainer: Trainer, new_poll: Callable[[], Poll], in_rounds: bool) -> list[ClockPoll | ValidationPoll]:
    """Returns a poll for validation by the clock and, under local steps, one for each callback that reads the clock.

    Without local steps the ranks wait for each other at every step anyway, so a callback may keep its broadcast.
    """
    callbacks = trainer.callbacks if in_rounds else []  # type: ignore[attr-defined]
    polls: list[ClockPoll | ValidationPoll] = [
        ClockPoll(callback, is_up, new_poll()) for callback in callbacks if (is_up := internals.clock_of(callback))
    ]
    if internals.seconds_between_validations(trainer) is not None:
        polls.append(ValidationPoll(trainer, new_poll()))
    return polls


def in_signal_handler() -> bool:
    """A user's handler may call `save_checkpoint` on one rank alone, and then it must start no collective."""
    handlers = filter(callable, map(signal.getsignal, signal.valid_signals()))
    functions = (getattr(handler, "func", handler) for handler in handlers)
    codes = {getattr(f, "__code__", None) or getattr(type(f).__call__, "__code__", None) for f in functions}
    return any(frame.f_code in codes for frame, _ in traceback.walk_stack(sys._getframe()))
