"""The two stages that every compressed exchange travels in."""

from collections.abc import Sequence

import torch
from torch import Tensor

from signsvrg.exchange.comm.link import Arrival, Link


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
