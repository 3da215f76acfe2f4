"""A baseline: SparseLoCo's top-k (Sarfi et al., arXiv:2508.15706). Every island gets every other's message.

It sends the largest values of each chunk, in two bits each, with their places in Elias and Fano's code.
A chunk's message has two float32 levels, and then bits: the signs, which level each value has, the low bits of each
place, and the high bits of all places in unary.
"""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from signsvrg.codecs.base import Averager, Mean
from signsvrg.comm.link import LAST, Stages
from signsvrg.comm.settings import Settings
from signsvrg.comm.topology import Topology
from signsvrg.kernels.step.reference import pack, unpack

CHUNK = 4096
_LEVELS = 8  # bytes
_DECAY = 0.95  # of the residual under local steps, where it stands in for the outer momentum


class TopK(Averager):
    """The ranks of an island divide the chunks among them."""

    lends_values = True

    def __init__(self, parameters: Sequence[Tensor], topology: Topology, settings: Settings) -> None:
        super().__init__(parameters, topology, settings)
        self._edges = list(accumulate((like.numel() for like in self.layouts), initial=0))
        chunks = max(-(-self._edges[-1] // (CHUNK * topology.inner.size)), 1)
        self._first, self._kept = topology.inner.rank * chunks * CHUNK, round(settings.topk_density * CHUNK)
        self._residual = torch.zeros(chunks, CHUNK, dtype=torch.float32, device=self.home)
        self._decay, self.bits = _DECAY if settings.local else 1.0, sum(_sizes(self._kept)[1]) / CHUNK

    def average(self, values: Tensor) -> Stages[Mean]:
        wanted = self._residual.to(values.device) * self._decay
        own = values[self._first :][: wanted.numel()]
        wanted.view(-1)[: len(own)].add_(own)
        message = encode(wanted, self._kept)
        arrival = self.topology.outer.all_gather(message)
        yield LAST
        messages = self.topology.inner.all_gather(arrival())().transpose(0, 1).flatten(1, 2)
        values.copy_(decode(messages, self._kept).view(-1)[: len(values)]).div_(len(messages))
        return Mean(values, [(self._residual, wanted.sub_(decode(message[None], self._kept)))])

    def residuals_of(self, index: int) -> list[Tensor]:
        first, last = (max(edge - self._first, 0) for edge in self._edges[index : index + 2])
        return [self._residual.view(-1)[first:last]]

    def state_dict(self) -> dict[str, Any]:
        return {"topk": self._residual.to("cpu", copy=True)}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if "topk" in state:
            self._residual.copy_(state["topk"])


def _sizes(kept: int) -> tuple[int, list[int]]:
    low = (CHUNK // kept).bit_length() - 1
    sizes = [kept, kept, kept * low, kept + (CHUNK >> low)]
    return low, [*sizes, -sum(sizes) % 8]


def encode(chunks: Tensor, kept: int) -> Tensor:
    low, sizes = _sizes(kept)
    places = chunks.abs().topk(kept, sorted=False).indices.sort().values
    values = chunks.gather(1, places)
    size = values.abs()
    high = size > size.mean(dim=1, keepdim=True)
    levels = torch.stack([(size * part).sum(dim=1) / part.sum(dim=1).clamp(min=1) for part in (~high, high)], dim=1)
    digits = (places[:, :, None] >> torch.arange(low, device=places.device)) & 1
    marks = (places >> low) + torch.arange(kept, device=places.device)
    unary = high.new_zeros((len(chunks), sizes[3] + sizes[4])).scatter_(1, marks, True)
    bits = torch.cat([values < 0, high, digits.flatten(1).bool(), unary], dim=1)
    return torch.cat([levels.view(torch.uint8), pack(bits.flatten()).view(len(chunks), -1)], dim=1)


def decode(messages: Tensor, kept: int) -> Tensor:
    """The sum of the messages, added in their order."""
    low, sizes = _sizes(kept)
    count, device = messages.shape[1], messages.device
    total = torch.zeros(count, CHUNK, dtype=torch.float32, device=device)
    for message in messages:
        levels = message[:, :_LEVELS].clone(memory_format=torch.contiguous_format).view(torch.float32)
        bits = unpack(message[:, _LEVELS:].flatten(), count * sum(sizes)).view(count, -1).long()
        negative, high, digits, unary, _ = bits.split(sizes, dim=1)
        # The n-th mark's position, found by writing each position to the slot of the marks before it.
        slots = torch.where(unary > 0, unary.cumsum(dim=1) - 1, kept)
        positions = torch.arange(sizes[3], device=device).expand(count, -1)
        marks = slots.new_zeros((count, kept + 1)).scatter_(1, slots, positions)[:, :kept]
        lower = (digits.reshape(count, kept, low) << torch.arange(low, device=device)).sum(dim=2)
        places = ((marks - torch.arange(kept, device=device)) << low) + lower
        total.scatter_add_(1, places, levels.gather(1, high) * (1 - 2 * negative))
    return total
