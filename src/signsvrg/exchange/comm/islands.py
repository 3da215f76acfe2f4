"""Links that are made of a fast one inside each island and a slow one between them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from signsvrg.exchange.comm.link import Arrival, Link
from signsvrg.exchange.comm.pending import LAST, MORE, Pending, Stages


class Striped(Link):
    """Its ranks are whole islands. All members of one hand it the same tensors, and each carries a stripe of them."""

    def __init__(self, inner: Link, outer: Link) -> None:
        self.inner, self.outer = inner, outer
        self.device, self.traffic, self.slow = outer.device, outer.traffic, True
        self.rank, self.size = outer.rank, outer.size

    def _stripe(self, rows: Tensor) -> Tensor:
        """This member's columns, as a copy."""
        width = -(-rows.shape[1] // self.inner.size)
        own = rows[:, self.inner.rank * width :][:, :width]
        stripe = rows.new_zeros((len(rows), width))
        stripe[:, : own.shape[1]] = own
        return stripe

    def _rejoin(self, stripe: Tensor, columns: int) -> Tensor:
        return self.inner.all_gather(stripe)().transpose(0, 1).flatten(1)[:, :columns].contiguous()

    def all_gather(self, row: Tensor) -> Arrival:
        arrival = self.outer.all_gather(self._stripe(row.reshape(1, -1))[0])
        return lambda: self._rejoin(arrival(), row.numel()).view(self.size, *row.shape)

    def all_to_all(self, message: Tensor, sent: Sequence[int], received: Sequence[int]) -> Arrival:
        (size,) = {*sent, *received}  # the parts have to be equal
        stripe = self._stripe(message.view(self.size, size))
        sizes = [stripe.shape[1]] * self.size
        arrival = self.outer.all_to_all(stripe.view(-1), sizes, sizes)
        return lambda: self._rejoin(arrival().view(stripe.shape), size).view(-1)

    def start_sum(self, vector: Tensor) -> Arrival:
        arrival = self.outer.start_sum(self._stripe(vector[None]))
        return lambda: vector.copy_(self._rejoin(arrival(), len(vector))[0])

    def broadcast_bytes_(self, message: Tensor, source: int) -> None:
        stripe = self._stripe(message[None])
        self.outer.broadcast_bytes_(stripe, source)
        message.copy_(self._rejoin(stripe, len(message))[0])

    def gather_objects(self, own: Any) -> list[Any]:
        return self.outer.gather_objects(own)


class TwoLevel(Link):
    """All ranks. A sum is taken inside each island first, so that it crosses the slow link once."""

    def __init__(self, everyone: Link, between: Striped) -> None:
        super().__init__(everyone.device, everyone.group, everyone.traffic)
        self.between = between

    def start_sum(self, vector: Tensor) -> Arrival:
        return Pending(self.sum_in_stages(vector)).wait

    def sum_in_stages(self, vector: Tensor) -> Stages[Tensor]:
        arrival = self.between.inner.start_sum(vector)
        yield MORE
        arrival = self.between.start_sum(arrival())
        yield LAST
        return arrival()

    def sum_(self, tensors: Sequence[Tensor], rounded: bool = False) -> None:
        self.between.inner.sum_(tensors)
        self.between.sum_(tensors, rounded)

    def broadcast_bytes_(self, message: Tensor, source: int) -> None:
        assert source == 0
        self.between.inner.broadcast_bytes_(message, 0)
        self.between.broadcast_bytes_(message, 0)


def side_by_side(link: Link, rows: Tensor, widths: Sequence[int]) -> Tensor:
    """Every rank's bytes, where each has as many rows and a width of its own."""
    if link.size == 1:
        return rows
    sizes = [len(rows) * width for width in widths]
    parts = link.all_to_all(rows.reshape(-1).repeat(link.size), [rows.numel()] * link.size, sizes)().split(sizes)
    return torch.cat([part.view(len(rows), width) for part, width in zip(parts, widths, strict=True)], dim=1)
