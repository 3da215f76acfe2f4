"""Shows what the link costs while training runs, and says when it is the link that has failed."""

import re
import time

from lightning.pytorch import Trainer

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


def blame_link(error: BaseException, rank: int, ranks: int, timeout: float) -> None:
    text = str(error)
    if isinstance(error, RuntimeError) and _LOST.search(text) and re.search("gloo|nccl|socket", text, re.IGNORECASE):
        error.add_note(
            f"Rank {rank} of {ranks} has lost the link to another rank: that one has ended, or was silent for the "
            f"time-out of {timeout:g} s. Resume from the last checkpoint; torchrun --max-restarts does so by itself. "
            "If the link is only slow, raise the time-out."
        )
