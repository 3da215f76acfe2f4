"""Tells all ranks at the same step that one of them got a signal, without making any wait for the link."""

import time
from collections.abc import Callable
from signal import SIGTERM

import torch
from torch import Tensor

from signsvrg.exchange.comm.link import Link, Pending
from signsvrg.transfer import upload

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
