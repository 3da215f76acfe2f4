"""Shows what the link costs while training runs, and says when it is the link that has failed."""

import re
import time

import torch
import torch.distributed as dist
from lightning.pytorch import Trainer

from signsvrg.exchange.comm.internals import timeout_of
from signsvrg.exchange.comm.topology import Topology

_LOST = re.compile(r"timed? ?out|connection (closed|reset|refused)|broken pipe|no route|unreachable", re.IGNORECASE)


class Meter:
    def __init__(self, trainer: Trainer, topology: Topology) -> None:
        self._trainer, self._traffic, self._logs = trainer, topology.traffic, topology.has_slow_link
        self._step, self._clock, self._waited = -1, 0.0, 0.0

    def log(self) -> None:
        """This rank's bits so far, and the share of the time since the last row that it waited for the link."""
        trainer, step = self._trainer, self._trainer.global_step
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        if not (self._logs and every) or step == self._step or (self._clock and step % every):
            return
        clock, waited = time.perf_counter(), self._traffic.wait_seconds
        for logger in trainer.loggers if self._clock else ():
            share = (waited - self._waited) / (clock - self._clock)
            logger.log_metrics({"link/bits_sent": self._traffic.link_bits_sent, "link/wait_share": share}, step - 1)
        self._step, self._clock, self._waited = step, clock, waited


def blame_link(error: BaseException, device: torch.device) -> None:
    text = str(error) if isinstance(error, RuntimeError) and dist.is_initialized() else ""
    if _LOST.search(text) and re.search("gloo|nccl|socket", text, re.IGNORECASE):
        error.add_note(
            f"Rank {dist.get_rank()} of {dist.get_world_size()} has lost the link to another rank: that one has ended, "
            f"or was silent for the time-out of {timeout_of(device).total_seconds():g} s. Resume from the last "
            "checkpoint; torchrun --max-restarts does so by itself. If the link is only slow, raise the time-out."
        )
