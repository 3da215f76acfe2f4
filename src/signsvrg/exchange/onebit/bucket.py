"""One bucket's way through the compressed all-reduce."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from signsvrg.exchange.comm.islands import side_by_side
from signsvrg.exchange.comm.link import Link
from signsvrg.exchange.comm.pending import LAST, MORE, Pending, Stages
from signsvrg.exchange.comm.topology import Topology
from signsvrg.exchange.comm.transport import Transport
from signsvrg.exchange.onebit.residuals import Residuals
from signsvrg.exchange.onebit.tiling import BucketPlan, Tiling
from signsvrg.kernels.onebit.interface import COMMIT, DECODE, MESSAGE, Codec, Feedback, Tiles
from signsvrg.kernels.onebit.selection import select_codec


@dataclass
class Route:
    """What all the buckets of a rank share."""

    inner: Link
    transport: Transport
    tiling: Tiling
    codec: Codec
    residuals: Residuals
    gains: tuple[float, float]  # of an island's message, and of an owner's reply

    @classmethod
    def of(
        cls, parameters: Sequence[Tensor], topology: Topology, bits: int, gains: tuple[float, float], backend: str
    ) -> "Route":
        inner, transport = topology.inner, Transport(topology.outer, most_ranks_unsliced=2)
        tiling, codec = Tiling(parameters, transport.parts, inner.size, bits), select_codec(backend, inner.device, bits)
        return cls(inner, transport, tiling, codec, Residuals(tiling, transport, inner.rank), gains)

    def plan(self, indices: Sequence[int]) -> BucketPlan:
        return BucketPlan(self.tiling, indices, self.transport.own, self.inner.device, self.inner.rank)


def _headers(messages: Tensor, tiles: Tiles) -> tuple[Tensor, Tensor]:
    """The messages as float32, and where each tile's scale is in them. Its flag of use comes next."""
    words = messages.view(-1).view(torch.float32).view(len(messages), messages.shape[1] // 4)
    return words, tiles.table[:, MESSAGE] // 4


class PendingBucket(Pending[Tensor]):
    """`wait` tells whether the bucket was finite on every rank, without waiting for the device. Then comes `finish`.

    No residual changes before that, because a later bucket may yet overflow and void the step.

    Args:
        unit: what the values have been multiplied by.
        used: for each parameter of the tiling, whether this rank has a gradient for it. None: for all.
        averaged: the values are the island's mean already.
    """

    def __init__(
        self, route: Route, plan: BucketPlan, values: Tensor, unit: Tensor, used: Tensor | None, averaged: bool = False
    ) -> None:
        self._route, self.plan, self._values, self._unit = route, plan, values, unit
        self._floats = values.float()
        super().__init__(self._travel(used, averaged))

    def _travel(self, used: Tensor | None, averaged: bool) -> Stages[Tensor]:
        route, plan = self._route, self.plan
        if route.inner.size > 1 and not averaged:
            arrivals = [route.inner.start_sum(each) for each in (self._floats, used) if each is not None]
            yield MORE
            for arrival in arrivals:
                arrival()
            self._floats.div_(route.inner.size)
        self._sent = self._values.new_zeros(sum(plan.widths), dtype=torch.uint8)
        route.codec.encode(plan.sent, self._floats, route.residuals.own, self._unit, route.gains[0], self._sent)
        if used is not None and plan.tiles.rows:
            words, scales = _headers(self._sent[None], plan.tiles)
            words[0, scales + 1] = used[plan.parameter_of_tile]
        arrival = route.transport.scatter(self._sent[plan.part], plan.sizes)
        if route.transport.sliced:
            yield MORE
            self._scattered = arrival()
            gathered = route.transport.gather(self._make_reply(flagged=used is not None), plan.sizes)
            yield LAST
            own_part = gathered()[None]
        else:
            yield LAST
            own_part = arrival()
        self._messages = side_by_side(route.inner, own_part, plan.widths)
        if not plan.tiles.rows:  # empty shards
            self._used = plan.parameter_of_tile.bool()
            return self._used.all()
        words, scales = _headers(self._messages, plan.tiles)
        self._used = words[:, scales + 1].amax(dim=0) > 0
        return words[:, scales].isfinite().all()

    def _make_reply(self, flagged: bool) -> Tensor:
        """As an owner, averages the islands' tiles and compresses the mean again."""
        route, plan, rows = self._route, self.plan, self._scattered
        self._one = torch.ones_like(self._unit)
        self._mean, self._reply = self._floats.new_empty(plan.owned_elements), rows.new_zeros(rows.shape[1])
        route.codec.decode(plan.owned, rows, self._one, self._mean)
        route.codec.encode(plan.owned, self._mean, route.residuals.share, self._one, route.gains[1], self._reply)
        if flagged and plan.owned.rows:
            words, scales = _headers(rows, plan.owned)
            self._reply.view(torch.float32)[scales + 1] = words[:, scales + 1].amax(dim=0)
        return self._reply

    def finish(self, commit: Tensor) -> Tensor:
        """Returns the bucket, which now holds the mean. Without `commit` the residuals stay as they were."""
        route, plan = self._route, self.plan
        # DDP throws away the result for a parameter that no rank used, so its residual has to wait.
        actions = (self._used * torch.where(commit, COMMIT, DECODE)).int()
        feedback = Feedback(route.residuals.own, self._sent, actions)
        route.codec.decode(plan.tiles, self._messages, self._unit, self._floats, feedback)
        if route.transport.sliced:
            feedback = Feedback(route.residuals.share, self._reply, actions[plan.owned_among_tiles])
            route.codec.decode(plan.owned, self._reply[None], self._one, self._mean, feedback)
        return self._values if self._floats is self._values else self._values.copy_(self._floats)

    def used_parameters(self, count: int) -> Tensor:
        """After `wait`: for each parameter of the tiling, above zero if some rank had a gradient for it here."""
        return self._unit.new_zeros(count).index_add_(0, self.plan.parameter_of_tile, self._used.float())

    def deviation(self) -> Tensor:
        """After `finish`: what this island sent, less the result. Over the islands that sums to zero.

        The result is not quite the mean of what was sent, and only a tile's owner knows by how much. So the
        difference goes to its account.
        """
        route, plan, result = self._route, self.plan, self._floats
        sent = torch.zeros_like(result)
        route.codec.decode(plan.sent, self._sent[None], self._unit, sent)
        if route.transport.sliced:
            mean = result.clone()
            route.codec.decode(plan.owned_in_bucket, self._scattered, self._unit, mean)
            sent.sub_(mean.sub_(result), alpha=route.transport.parts)
        return route.inner.sum_vector_(sent).sub_(result)
