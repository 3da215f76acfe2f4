"""One bucket's way through the one-bit all-reduce."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from signsvrg.exchange.link import Link
from signsvrg.exchange.residuals import Residuals
from signsvrg.exchange.tiling import BucketPlan, Tiling
from signsvrg.exchange.transport import Transport
from signsvrg.kernels.onebit.interface import COMMIT, DECODE, MESSAGE, Codec, Feedback, Tiles
from signsvrg.kernels.onebit.selection import select_codec


@dataclass
class Route:
    """What all the buckets of a rank share."""

    transport: Transport
    tiling: Tiling
    codec: Codec
    residuals: Residuals
    gains: tuple[float, float]  # of a rank's message, and of an owner's reply

    @classmethod
    def of(cls, parameters: Sequence[Tensor], link: Link, gains: tuple[float, float], backend: str) -> "Route":
        transport = Transport(link, most_ranks_unsliced=2)
        tiling = Tiling(parameters, transport.parts)
        return cls(transport, tiling, select_codec(backend, link.device), Residuals(tiling, transport), gains)


def _headers(messages: Tensor, tiles: Tiles) -> tuple[Tensor, Tensor]:
    """The messages as float32, and where each tile's scale is in them. Its flag of use comes next."""
    return messages.view(-1).view(torch.float32).view(len(messages), messages.shape[1] // 4), tiles.table[
        :, MESSAGE
    ] // 4


class Journey:
    """Starts at once. Then every rank calls `turn`, `arrive` and `finish`, for the same buckets in the same order.

    No residual changes before `finish`, because a later bucket may yet overflow and void the step.

    Args:
        unit: what the values have been multiplied by.
        used: for each parameter of the model, whether this rank has a gradient for it. None: for all.
    """

    def __init__(self, route: Route, plan: BucketPlan, values: Tensor, unit: Tensor, used: Tensor | None) -> None:
        self._route, self._plan, self._values, self._unit = route, plan, values, unit
        self._floats = values.float()
        self._sent = values.new_zeros(sum(plan.sizes), dtype=torch.uint8)
        route.codec.encode(plan.tiles, self._floats, route.residuals.own, unit, route.gains[0], self._sent)
        self._flagged = used is not None
        if used is not None:
            words, scales = _headers(self._sent[None], plan.tiles)
            words[0, scales + 1] = used[plan.parameter_of_tile]
        self._arrival = route.transport.deal(self._sent, plan.sizes)

    def turn(self) -> None:
        """As an owner, averages the ranks' tiles and sends the mean on, in one bit again."""
        route, plan = self._route, self._plan
        if not route.transport.sliced:
            return
        rows, self._one = self._arrival(), torch.ones_like(self._unit)
        self._dealt = rows
        self._mean, self._reply = self._floats.new_empty(plan.owned_coordinates), rows.new_zeros(rows.shape[1])
        route.codec.decode(plan.owned, rows, self._one, self._mean)
        route.codec.encode(plan.owned, self._mean, route.residuals.share, self._one, route.gains[1], self._reply)
        if self._flagged and plan.owned.rows:
            words, scales = _headers(rows, plan.owned)
            self._reply.view(torch.float32)[scales + 1] = words[:, scales + 1].amax(dim=0)
        collected = route.transport.collect(self._reply, plan.sizes)
        self._arrival = lambda: collected()[None]

    def arrive(self) -> Tensor:
        """Returns whether the bucket was finite on every rank, without waiting for the device."""
        self._messages = self._arrival()
        words, scales = _headers(self._messages, self._plan.tiles)
        self._used = words[:, scales + 1].amax(dim=0) > 0
        return words[:, scales].isfinite().all()

    def finish(self, all_finite: Tensor) -> Tensor:
        """Returns the bucket, which now holds the mean."""
        route, plan = self._route, self._plan
        # DDP throws away the result for a parameter that no rank used, so what is owed for it has to wait.
        actions = (self._used * torch.where(all_finite, COMMIT, DECODE)).int()
        feedback = Feedback(route.residuals.own, self._sent, actions)
        route.codec.decode(plan.tiles, self._messages, self._unit, self._floats, feedback)
        if route.transport.sliced:
            feedback = Feedback(route.residuals.share, self._reply, actions[plan.owned_among_tiles])
            route.codec.decode(plan.owned, self._reply[None], self._one, self._mean, feedback)
        return self._values if self._floats is self._values else self._values.copy_(self._floats)

    def deviation(self) -> Tensor:
        """After `finish`: what this rank sent, less the result. Over the ranks that sums to zero.

        The result is not quite the mean of what was sent, and only a tile's owner knows by how much. So the
        difference goes to its account.
        """
        route, plan, result = self._route, self._plan, self._floats
        sent = torch.empty_like(result)
        route.codec.decode(plan.tiles, self._sent[None], self._unit, sent)
        if route.transport.sliced:
            mean = result.clone()
            route.codec.decode(plan.owned_in_bucket, self._dealt, self._unit, mean)
            sent.sub_(mean.sub_(result), alpha=route.transport.parts)
        return sent.sub_(result)
