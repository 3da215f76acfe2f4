"""What the parts of the check share: a trial, its verdict, and a clock."""

import statistics
import time
from collections.abc import Callable

import torch

Trial = tuple[str, Callable[[], object]]
"""A name, and a function that raises if the trial fails. Text that it returns is shown."""


class Skipped(Exception):
    """This device cannot do what the trial needs."""


def verdict(trial: Callable[[], object]) -> tuple[str, str]:
    """Either "ok", "skip" or "FAILED", and what there is to add."""
    try:
        found = trial()
    except Skipped as reason:
        return "skip", str(reason)
    except Exception as error:
        return "FAILED", f"{type(error).__name__}: {str(error)[:500]}"
    return "ok", found if isinstance(found, str) else ""


def seconds(action: Callable[[], object], device: torch.device, repeats: int = 1) -> float:
    """The median, with all the work that it has queued on the device."""
    wait, times = (lambda: None) if device.type == "cpu" else torch.accelerator.synchronize, []
    for _ in range(repeats):
        wait()
        start = time.perf_counter()
        action()
        wait()
        times.append(time.perf_counter() - start)
    return statistics.median(times)
