"""Gets figures to the user: what the link costs, a failed link, and what spawned ranks have counted."""

import json
import re
import time
from contextlib import suppress
from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch import Trainer

from signsvrg.exchange.comm.internals import timeout_of
from signsvrg.exchange.drivers.base import Exchange

_LOST = re.compile(r"timed? ?out|connection (closed|reset|refused)|broken pipe|no route|unreachable", re.IGNORECASE)
_SIZE = 2048


class Meter:
    def __init__(self, trainer: Trainer, exchange: Exchange) -> None:
        self._trainer, self._exchange, self._traffic = trainer, exchange, exchange.topology.traffic
        self._logs = exchange.topology.has_slow_link or exchange.settings.local
        self._step, self._clock, self._waited = -1, 0.0, 0.0

    def log(self) -> None:
        """This rank's bits so far, its share of waiting since the last row, and what the exchange has measured."""
        trainer, step = self._trainer, self._trainer.global_step
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        if not (self._logs and every) or step == self._step or (self._clock and step % every):
            return
        clock, waited = time.perf_counter(), self._traffic.wait_seconds
        for logger in trainer.loggers if self._clock else ():
            share = (waited - self._waited) / (clock - self._clock)
            figures = {"bits_sent": self._traffic.link_bits_sent, "wait_share": share, **self._exchange.figures()}
            logger.log_metrics({f"link/{name}": value for name, value in figures.items()}, step - 1)
        self._step, self._clock, self._waited = step, clock, waited


def blame_link(error: BaseException, device: torch.device) -> None:
    text = str(error) if isinstance(error, RuntimeError) and dist.is_initialized() else ""
    if _LOST.search(text) and re.search("gloo|nccl|socket", text, re.IGNORECASE):
        error.add_note(
            f"Rank {dist.get_rank()} of {dist.get_world_size()} has lost the link to another rank: that one has ended, "
            f"or was silent for the time-out of {timeout_of(device).total_seconds():g} s. Resume from the last "
            "checkpoint; torchrun --max-restarts does so by itself. If the link is only slow, raise the time-out."
        )


class Mailbox:
    """Brings a few figures back from spawned ranks. Lightning returns only weights and logged metrics from them."""

    def __init__(self) -> None:
        self._bytes = torch.zeros(_SIZE, dtype=torch.uint8, device="cpu")
        with suppress(RuntimeError):  # no shared memory, and then no spawned ranks either
            self._bytes.share_memory_()

    def post(self, figures: Any) -> None:
        self._bytes.numpy()[:] = list(json.dumps(figures).encode().ljust(_SIZE, b"\0"))

    def read(self) -> Any:
        return json.loads(self._bytes.numpy().tobytes().rstrip(b"\0") or "null")
