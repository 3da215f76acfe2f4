"""Collectives that count their traffic, and results that are still on their way.

A `Link` is one rank's end of a process group. Work that takes several collectives is written as a generator of
`Stages`, and a `Pending` drives it, so that training can go on between the stages.
"""

import atexit
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from functools import cache
from typing import Any, Generic, Self, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from signsvrg.devices import as_current, upload, wait_for_stream
from signsvrg.norms import summing_dtype

Result = TypeVar("Result")
Stages = Generator[bool, None, Result]
"""Starts a collective and yields, as often as it has to. After `LAST`, nothing more has to cross the slow link."""
MORE, LAST = False, True
Arrival = Callable[[], Tensor]
"""Waits for a collective that is under way, and returns what it brought."""
_LINGER = 0.3  # seconds


class Traffic:
    def __init__(self) -> None:
        self.bits_sent = 0
        self.link_bits_sent = 0  # those of them that left the island
        self._seconds = 0.0
        self._events: deque[tuple[torch.cuda.Event, torch.cuda.Event]] = deque()

    def counts(self) -> dict[str, int]:
        return {"bits_sent": self.bits_sent, "link_bits_sent": self.link_bits_sent}

    def restore(self, counts: Mapping[str, Any]) -> None:
        self.bits_sent, self.link_bits_sent = counts["bits_sent"], counts["link_bits_sent"]

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        counts, seconds = self.counts(), self.wait_seconds
        try:
            yield
        finally:
            self.restore(counts)
            self._seconds = seconds
            self._events.clear()

    @property
    def wait_seconds(self) -> float:
        while self._events and self._events[0][1].query():
            start, end = self._events.popleft()
            self._seconds += start.elapsed_time(end) / 1e3
        return self._seconds

    def start_waiting(self, device: torch.device) -> Callable[[], None]:
        """Returns the function that ends the wait. On CUDA it is the stream that waits, and not the host."""
        if device.type != "cuda":
            began = time.perf_counter()

            def stop_clock() -> None:
                self._seconds += time.perf_counter() - began

            return stop_clock
        self._seconds = self.wait_seconds  # so that events do not pile up
        start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
        start.record(torch.cuda.current_stream(device))

        def stop_event() -> None:
            end.record(torch.cuda.current_stream(device))
            self._events.append((start, end))

        return stop_event


class Pending(Generic[Result]):
    """The first stage starts at once. All ranks make the same calls, and so start their collectives in one order."""

    def __init__(self, stages: Stages[Result]) -> None:
        self._stages: Stages[Result] | None = stages
        self.has_sent_all = False
        self.advance()

    def advance(self) -> None:
        """Starts the next stage, unless that would only mean waiting early."""
        if not self.has_sent_all:
            self._step()

    def wait(self) -> Result:
        while self._stages is not None:
            self._step()
        return self._result

    def _step(self) -> None:
        assert self._stages is not None
        try:
            self.has_sent_all = next(self._stages)
        except StopIteration as end:
            self._result: Result = end.value
            self._stages, self.has_sent_all = None, True


@cache
def _linger_at_exit() -> None:
    """On a busy host, gloo's threads free a collective's tensors some milliseconds after it is over. If Python is
    shutting down by then, the process aborts although its work is done. Neither a barrier nor destroying the group
    waits for them, while anything still refers to the group."""
    atexit.register(time.sleep, _LINGER)


class Link:
    """One rank's end of a process group.

    It counts the size of each tensor handed to a collective, times the share of it that a rank has to send in a
    bandwidth-optimal algorithm. A link that is not `slow` lies inside an island.
    """

    def __init__(
        self,
        device: torch.device,
        group: dist.ProcessGroup | None = None,
        traffic: Traffic | None = None,
        slow: bool = True,
    ) -> None:
        self.device, self.group, self.traffic, self.slow = device, group, traffic or Traffic(), slow
        self.rank, self.size = dist.get_rank(group), dist.get_world_size(group)
        _linger_at_exit()

    def counted_in(self, traffic: Traffic) -> Self:
        twin = copy(self)
        vars(twin).update(
            {name: part.counted_in(traffic) for name, part in vars(self).items() if isinstance(part, Link)}
        )
        twin.traffic = traffic
        return twin

    def uncounted(self) -> Self:
        return self.counted_in(Traffic())

    def count(self, bits: int) -> None:
        self.traffic.bits_sent += bits
        self.traffic.link_bits_sent += bits * self.slow

    def _all_reduce_bits(self, nbytes: int) -> int:
        return 16 * nbytes * (self.size - 1) // self.size

    def count_all_reduce(self, nbytes: int) -> None:
        self.count(self._all_reduce_bits(nbytes))

    def count_broadcast(self, nbytes: int) -> None:
        self.count(8 * nbytes * (self.size - 1) // self.size)  # the mean over ranks

    def _arrival(self, work: Any, tensor: Tensor) -> Arrival:
        def arrive() -> Tensor:
            stop = self.traffic.start_waiting(self.device) if self.slow else None
            work.wait()
            if stop:
                stop()
            return tensor

        return arrive

    def all_gather(self, row: Tensor) -> Arrival:
        rows = row.new_empty((self.size, *row.shape))
        self.count(8 * row.nbytes * (self.size - 1))
        return self._arrival(dist.all_gather(list(rows), row, group=self.group, async_op=True), rows)

    def all_to_all(self, message: Tensor, sent: Sequence[int], received: Sequence[int]) -> Arrival:
        """Sends each rank its part of the bytes in `message`. The parts from all ranks arrive end to end."""
        parts = message.new_empty(sum(received))
        self.count(8 * (len(message) - sent[self.rank]))
        work = dist.all_to_all_single(parts, message, list(received), list(sent), self.group, async_op=True)
        return self._arrival(work, parts)

    def start_sum(self, vector: Tensor) -> Arrival:
        self.count_all_reduce(vector.nbytes)
        return self._arrival(dist.all_reduce(vector, group=self.group, async_op=True), vector)

    def broadcast_bytes_(self, message: Tensor, source: int) -> None:
        self.count_broadcast(message.nbytes)
        self._arrival(dist.broadcast(message, group=self.group, group_src=source, async_op=True), message)()

    def gather_objects(self, own: Any) -> list[Any]:
        """Every rank's, on every rank. It is for setting up, and not counted."""
        objects: list[Any] = [None] * self.size
        with as_current(self.device):  # PyTorch sends objects from the current device, which a loop may never have set
            dist.all_gather_object(objects, own, group=self.group)
        return objects

    def wait_on_host(self) -> None:
        """Between the pieces of a long message: NCCL's time-out for a piece runs from when it is queued."""
        wait_for_stream(self.device)

    def sum_in_stages(self, vector: Tensor) -> Stages[Tensor]:
        arrival = self.start_sum(vector)
        yield LAST
        return arrival()

    def sum_vector_(self, vector: Tensor) -> Tensor:
        return Pending(self.sum_in_stages(vector)).wait()

    def sum_numbers(self, numbers: Sequence[float]) -> list[float]:
        total = upload(np.array(numbers, dtype=np.float64), self.device)
        return self.sum_vector_(total).tolist()

    def sum_(self, tensors: Sequence[Tensor], rounded: bool = False) -> None:
        """With `rounded` it sends bfloat16, but adds in full precision: an all-reduce would round every partial sum."""
        for joined in self._joined(tensors):
            if not rounded:
                self.sum_vector_(joined)
                continue
            message = torch.nn.functional.pad(joined.bfloat16(), (0, -len(joined) % self.size)).view(torch.uint8)
            sizes = [len(message) // self.size] * self.size
            slices = self.all_to_all(message, sizes, sizes)().view(torch.bfloat16).view(self.size, -1)
            own = slices.sum(dim=0, dtype=joined.dtype).bfloat16()
            joined.copy_(self.all_gather(own.view(torch.uint8))().view(torch.bfloat16).flatten()[: len(joined)])

    def sum_gradients(
        self,
        parameters: Sequence[Tensor],
        own: Mapping[Tensor, Tensor],
        rounded: bool = False,
        holders: Sequence[float] | None = None,
    ) -> dict[Tensor, Tensor]:
        """Sums in place, and in at least float32. Ranks may have gradients for different parameters.

        `holders` counts the ranks that have each one, if that is known.
        """
        if holders is None:
            holders = self.sum_numbers([parameter in own for parameter in parameters])
        used = (parameter for parameter, count in zip(parameters, holders, strict=True) if count)
        sums = {p: own[p] if p in own else torch.zeros_like(p, dtype=summing_dtype(p)) for p in used}
        self.sum_(list(sums.values()), rounded)
        return sums

    def broadcast_(self, tensors: Sequence[Tensor], source: int = 0) -> None:
        for joined in self._joined(tensors):
            self.broadcast_bytes_(joined.view(torch.uint8), source)

    def _joined(self, tensors: Sequence[Tensor]) -> Iterator[Tensor]:
        """One vector for each dtype, which is written back once the caller is done with it."""
        for dtype in dict.fromkeys(tensor.dtype for tensor in tensors):
            members = [tensor.detach() for tensor in tensors if tensor.dtype == dtype]
            joined = torch.cat([member.reshape(-1).to(self.device) for member in members])
            yield joined
            parts = zip(joined.split([member.numel() for member in members]), members, strict=True)
            torch._foreach_copy_(members, [part.view(member.shape).to(member.device) for part, member in parts])


class Alone(Link):
    """The link inside an island of one rank, or between one island and no other."""

    def __init__(self, device: torch.device, traffic: Traffic) -> None:
        self.device, self.group, self.traffic, self.slow, self.rank, self.size = device, None, traffic, False, 0, 1

    def all_gather(self, row: Tensor) -> Arrival:
        return lambda: row[None]

    def all_to_all(self, message: Tensor, sent: Sequence[int], received: Sequence[int]) -> Arrival:
        return lambda: message

    def start_sum(self, vector: Tensor) -> Arrival:
        return lambda: vector

    def broadcast_bytes_(self, message: Tensor, source: int) -> None:
        pass

    def gather_objects(self, own: Any) -> list[Any]:
        return [own]

    def _joined(self, tensors: Sequence[Tensor]) -> Iterator[Tensor]:
        return iter(())


class Transport:
    """A message has a part for each rank, its owner. Owners reduce their parts, and all gather the results.

    With few ranks, sending everyone everything takes no more bits and one round less. Then a message is
    a single part, which every rank reduces for itself.
    """

    def __init__(self, link: Link, most_ranks_unsliced: int) -> None:
        self.link = link
        self.sliced = link.size > most_ranks_unsliced
        self.parts, self.own = (link.size, link.rank) if self.sliced else (1, 0)

    def scatter(self, message: Tensor, sizes: Sequence[int] | None = None) -> Arrival:
        """What arrives has a row for each rank: its version of this rank's part. Parts are equal without `sizes`."""
        if not message.numel():  # an island's member that has no tile in this bucket, like all its counterparts
            return lambda: message.new_empty((self.link.size, 0))
        if not self.sliced:
            return self.link.all_gather(message.view(-1))
        sizes = sizes or [message.numel() // self.parts] * self.parts
        arrival = self.link.all_to_all(message.view(-1), sizes, [sizes[self.own]] * self.parts)
        return lambda: arrival().view(self.parts, sizes[self.own])

    def gather(self, result: Tensor, sizes: Sequence[int] | None = None) -> Arrival:
        """What arrives has every owner's result: stacked, or with `sizes` end to end."""
        if not self.sliced or (sizes and not any(sizes)):
            return lambda: result if sizes else result[None]
        if sizes is None:
            return self.link.all_gather(result)
        return self.link.all_to_all(torch.cat([result] * self.parts), [len(result)] * self.parts, sizes)
