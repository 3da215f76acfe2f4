"""Collectives that count their traffic."""

from collections.abc import Mapping, Sequence

import torch
import torch.distributed as dist
from torch import Tensor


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

    def count_all_reduce(self, nbytes: int) -> None:
        self.bits_sent += 16 * nbytes * (self.size - 1) // self.size

    def count_broadcast(self, nbytes: int) -> None:
        self.bits_sent += 8 * nbytes * (self.size - 1) // self.size  # the mean over ranks

    def all_gather(self, row: Tensor) -> Tensor:
        rows = row.new_empty((self.size, *row.shape))
        dist.all_gather(list(rows), row, group=self.group)
        self.bits_sent += 8 * row.nbytes * (self.size - 1)
        return rows

    def all_to_all(self, rows: Tensor) -> Tensor:
        """Sends row r to rank r, and returns what each rank sent here."""
        received = torch.empty_like(rows)
        dist.all_to_all_single(received, rows, group=self.group)
        self.bits_sent += 8 * rows[0].nbytes * (self.size - 1)
        return received

    def sum_numbers(self, numbers: Sequence[float]) -> list[float]:
        total = torch.tensor(numbers, dtype=torch.float64, device=self.device)
        self.sum_([total])
        return total.tolist()

    def sum_(self, tensors: Sequence[Tensor]) -> None:
        for members, joined in self._joined(tensors):
            dist.all_reduce(joined, group=self.group)
            self.count_all_reduce(joined.nbytes)
            _scatter(joined, members)

    def sum_rounded_(self, tensors: Sequence[Tensor]) -> None:
        """Sends bfloat16, but adds in full precision: an all-reduce would round every partial sum."""
        for members, joined in self._joined(tensors):
            slices = torch.nn.functional.pad(joined.bfloat16(), (0, -len(joined) % self.size)).view(self.size, -1)
            own = self.all_to_all(slices.view(torch.uint8)).view(torch.bfloat16).sum(dim=0, dtype=joined.dtype)
            total = self.all_gather(own.bfloat16().view(torch.uint8)).view(torch.bfloat16)
            _scatter(total.flatten()[: len(joined)], members)

    def sum_gradients(
        self, parameters: Sequence[Tensor], own: Mapping[Tensor, Tensor], rounded: bool = False
    ) -> dict[Tensor, Tensor]:
        """Sums in place, where ranks may have gradients for different parameters."""
        holders = self.sum_numbers([parameter in own for parameter in parameters])
        used = (parameter for parameter, count in zip(parameters, holders, strict=True) if count)
        sums = {parameter: own[parameter] if parameter in own else torch.zeros_like(parameter) for parameter in used}
        (self.sum_rounded_ if rounded else self.sum_)(list(sums.values()))
        return sums

    def broadcast_(self, tensors: Sequence[Tensor]) -> None:
        """Overwrites the tensors with the first rank's."""
        for members, joined in self._joined(tensors):
            dist.broadcast(joined.view(torch.uint8), group=self.group, group_src=0)
            self.count_broadcast(joined.nbytes)
            _scatter(joined, members)

    def _joined(self, tensors: Sequence[Tensor]) -> list[tuple[list[Tensor], Tensor]]:
        by_dtype: dict[torch.dtype, list[Tensor]] = {}
        for tensor in tensors:
            by_dtype.setdefault(tensor.dtype, []).append(tensor.detach())
        return [
            (members, torch.cat([member.reshape(-1).to(self.device) for member in members]))
            for members in by_dtype.values()
        ]


def _scatter(joined: Tensor, members: list[Tensor]) -> None:
    for member, part in zip(members, joined.split([member.numel() for member in members]), strict=True):
        member.copy_(part.view(member.shape))
