"""Turns a signal to stop into a request that training answers between steps."""

import os
import re
import shutil
import signal
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager

from signsvrg.lightning.stopping import StopRequest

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
