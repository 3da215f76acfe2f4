"""Measures a link's latency and its bandwidth apart, and warns of a message that would outlast the time-out."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from signsvrg.exchange.comm.internals import timeout_of
from signsvrg.exchange.comm.link import Link
from signsvrg.exchange.comm.topology import Topology

_SLOWEST = 1e6  # bit/s. A message that even this link carries in time is not worth a measurement.
_FIRST_PROBE, _GROWTH = 2**14, 4


class Speed(NamedTuple):
    latency: float  # seconds for the least message
    rate: float  # bit/s that a rank sends

    def seconds(self, bits: float, messages: int = 1) -> float:
        return messages * self.latency + bits / self.rate


def gather_seconds(link: Link, nbytes: int, repeats: int) -> float:
    """The best of some tries, as the ranks' mean, so that all decide alike."""
    message, times = torch.zeros(nbytes, dtype=torch.uint8, device=link.device), []
    for _ in range(repeats):
        link.sum_numbers([0])
        start = time.perf_counter()
        link.all_gather(message)()[:, -1].tolist()
        times.append(time.perf_counter() - start)
    return link.sum_numbers([min(times)])[0] / link.size


def speed_from(seconds: Callable[[int], float], copies: int, most_bytes: int, enough_seconds: float) -> Speed:
    """From the slope between two sizes, in which latency cancels. They grow until the slope stands out."""
    latency = before = seconds(8)
    smaller, size = 8, _FIRST_PROBE
    while (took := seconds(size)) - before < max(enough_seconds, 4 * latency) and size * _GROWTH <= most_bytes:
        smaller, before, size = size, took, size * _GROWTH
    return Speed(latency, 8 * copies * (size - smaller) / max(took - before, 1e-6))


def measure(link: Link, most_bytes: int = 2**26, enough_seconds: float = 0.2, repeats: int = 3) -> Speed:
    link = link.uncounted()
    return speed_from(lambda size: gather_seconds(link, size, repeats), link.size - 1, most_bytes, enough_seconds)


def warn_if_too_slow(what: str, at_once: float, tensors: Sequence[Tensor], topology: Topology) -> None:
    """Every rank calls it, before the tensors cross the link in collectives of at most `at_once` bytes."""
    nbytes = min(at_once, sum(tensor.nbytes for tensor in tensors))
    if topology.outer.size == 1:
        return
    allowed = timeout_of(topology.device).total_seconds()
    if 8 * nbytes / _SLOWEST < allowed:
        return
    speed = measure(topology.between, min(int(nbytes) // 256, 2**22), 0.1, repeats=1)
    if (needed := speed.seconds(8 * nbytes * math.log2(topology.outer.size))) > allowed / 2:
        warnings.warn(
            f"{what} sends {nbytes / 1e6:,.1f} MB at once, which takes about {needed:,.0f} s at this link's "
            f"{speed.rate / 1e6:,.1f} Mbit/s, and the process group's time-out is {allowed:,.0f} s. Raise the timeout "
            f"to {3 * needed:,.0f} s or more, seed all ranks alike, or use a compressed exchange.",
            stacklevel=2,
        )
