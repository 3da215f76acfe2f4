"""Collectives that count their traffic."""

import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from signsvrg.transfer import upload

GATHERED_AT_ONCE = 2**24  # bytes
Arrival = Callable[[], Tensor]
"""Waits for a collective that is under way, and returns what it brought."""


class Link:
    """One rank's end of a process group.

    `bits_sent` is the size of each tensor handed to a collective, times the share of it that a rank
    has to send in a bandwidth-optimal algorithm.
    """

    def __init__(self, device: torch.device, group: dist.ProcessGroup | None = None) -> None:
        self.device = device
        self.group = group
        self.rank = dist.get_rank(group)
        self.size = dist.get_world_size(group)
        self.bits_sent = 0

    def uncounted(self) -> "Link":
        return Link(self.device, self.group)

    def count_all_reduce(self, nbytes: int) -> None:
        self.bits_sent += 16 * nbytes * (self.size - 1) // self.size

    def count_broadcast(self, nbytes: int) -> None:
        self.bits_sent += 8 * nbytes * (self.size - 1) // self.size  # the mean over ranks

    def all_gather(self, row: Tensor) -> Arrival:
        rows = row.new_empty((self.size, *row.shape))
        self.bits_sent += 8 * row.nbytes * (self.size - 1)
        return _arrival(dist.all_gather(list(rows), row, group=self.group, async_op=True), rows)

    def all_to_all(self, message: Tensor, sent: Sequence[int], received: Sequence[int]) -> Arrival:
        """Sends each rank its part of the bytes in `message`. The parts from all ranks arrive end to end."""
        parts = message.new_empty(sum(received))
        self.bits_sent += 8 * (len(message) - sent[self.rank])
        work = dist.all_to_all_single(parts, message, list(received), list(sent), self.group, async_op=True)
        return _arrival(work, parts)

    def gather(self, state: Any) -> list[Any]:
        """On the first rank, every rank's state, and elsewhere nothing. It is for checkpoints, and not counted.

        In pieces, because `gather_object` would hold all of it twice on the first rank's device.
        """
        own = torch.frombuffer(bytearray(pickle.dumps(state)), dtype=torch.uint8)
        lengths = self.uncounted().all_gather(torch.tensor([len(own)], device=self.device))().flatten().tolist()
        own = torch.nn.functional.pad(own, (0, max(lengths) - len(own)))
        received = own.new_empty((self.size if self.rank == 0 else 0, len(own)))
        width = max(GATHERED_AT_ONCE // self.size, 1)
        for piece, places in zip(own.split(width), received.split(width, dim=1), strict=True):
            rows = torch.empty_like(places, device=self.device, memory_format=torch.contiguous_format)
            dist.gather(piece.to(self.device), list(rows) or None, group=self.group, group_dst=0)
            places.copy_(rows)
        return [pickle.loads(row[:length].numpy()) for row, length in zip(received, lengths, strict=False)]

    def sum_numbers(self, numbers: Sequence[float]) -> list[float]:
        total = upload(np.array(numbers, dtype=np.float64), self.device)
        return self.sum_vector_(total).tolist()

    def sum_vector_(self, vector: Tensor) -> Tensor:
        dist.all_reduce(vector, group=self.group)
        self.count_all_reduce(vector.nbytes)
        return vector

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
        """Sums in place, where ranks may have gradients for different parameters. `holders` counts them, if known."""
        if holders is None:
            holders = self.sum_numbers([parameter in own for parameter in parameters])
        used = (parameter for parameter, count in zip(parameters, holders, strict=True) if count)
        sums = {parameter: own[parameter] if parameter in own else torch.zeros_like(parameter) for parameter in used}
        self.sum_(list(sums.values()), rounded)
        return sums

    def broadcast_(self, tensors: Sequence[Tensor]) -> None:
        """Overwrites the tensors with the first rank's."""
        for joined in self._joined(tensors):
            dist.broadcast(joined.view(torch.uint8), group=self.group, group_src=0)
            self.count_broadcast(joined.nbytes)

    def _joined(self, tensors: Sequence[Tensor]) -> Iterator[Tensor]:
        """One vector for each dtype, which is written back once the caller is done with it."""
        for dtype in dict.fromkeys(tensor.dtype for tensor in tensors):
            members = [tensor.detach() for tensor in tensors if tensor.dtype == dtype]
            joined = torch.cat([member.reshape(-1).to(self.device) for member in members])
            yield joined
            parts = zip(joined.split([member.numel() for member in members]), members, strict=True)
            torch._foreach_copy_(members, [part.view(member.shape).to(member.device) for part, member in parts])


def _arrival(work: Any, tensor: Tensor) -> Arrival:
    return lambda: (work.wait(), tensor)[1]
