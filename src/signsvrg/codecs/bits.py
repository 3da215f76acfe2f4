"""The mean in one or two bits each way, with error feedback. It is ours, and not the paper's algorithm.

The parameters are cut into tiles, as `tiles.py` describes, and `kernels/codec/` has each tile's codec. Two
islands simply swap their messages. On more, a tile's owner averages it, and compresses the mean again for all.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from signsvrg.codecs.base import Averager, Mean
from signsvrg.codecs.tiles import BucketPlan, Residuals, Tiling
from signsvrg.comm.link import LAST, MORE, Pending, Stages, Transport
from signsvrg.comm.settings import Settings
from signsvrg.comm.topology import Topology, side_by_side
from signsvrg.kernels.codec import COMMIT, DECODE, MESSAGE, Feedback, Tiles
from signsvrg.kernels.selection import select_codec

GAINS = {1: 1.4, 2: 1.08}  # by bits: a message's amplitude, relative to the best fit
_MOST_PLANS = 256  # beyond one for each parameter


class OneBit(Averager):
    bits: int = 1
    takes_buckets = lends_values = sends_usage = corrects_drift = True

    def __init__(self, parameters: Sequence[Tensor], topology: Topology, settings: Settings) -> None:
        super().__init__(parameters, topology, settings)
        self.transport = Transport(topology.outer, most_ranks_unsliced=2)
        self.tiling = Tiling(parameters, self.transport.parts, topology.inner.size, self.bits)
        self.codec = select_codec(settings.backend, topology.device, self.bits)
        self._residuals = self._new_residuals(self.home)
        self._plans: dict[tuple[int, ...] | None, BucketPlan] = {}
        gain = float(settings.gain or GAINS[self.bits])
        self._gains = gain, gain  # of an island's message, and of an owner's reply
        if settings.local and self.bits == 1:
            # At the gradients' 1.4, a transformer's pseudo-gradients overshoot, and a sharp quadratic's diverge.
            self._gains = (1.2, 1.2) if settings.orthogonalize else (1.0, 1.2)

    def _new_residuals(self, home: torch.device) -> Residuals:
        return Residuals(self.tiling, self.transport, self.topology.inner.rank, home)

    def extend(self, parameters: Sequence[Tensor]) -> None:
        super().extend(parameters)
        self.tiling.extend(parameters)
        self._residuals.grow()
        self._plans.pop(None, None)

    def _plan(self, indices: tuple[int, ...] | None) -> BucketPlan:
        if indices not in self._plans:
            if len(self._plans) >= _MOST_PLANS + len(self.layouts):
                self._plans.clear()
            held, island = range(len(self.layouts)) if indices is None else indices, self.topology.inner
            self._plans[indices] = BucketPlan(self.tiling, held, self.transport.own, island.device, island.rank)
        return self._plans[indices]

    def start(
        self,
        values: Tensor,
        *,
        indices: tuple[int, ...] | None = None,
        within_island: bool = False,
        loss_scale: Tensor | None = None,
        used: Tensor | None = None,
    ) -> Pending[Mean]:
        """The kernels take out the loss scale themselves, and each tile's header tells whether it was used."""
        message = _Message(self, self._plan(indices), self._residuals, self._gains, values, loss_scale)
        return Pending(message.travel(within_island, used))

    def start_deviation(self, values: Tensor) -> Pending[Tensor]:
        # No residuals and no gain: what a drift correction fails to take in shows in the next round's gradients.
        residuals, copy = self._new_residuals(self.topology.device), values.to(torch.float32, copy=True)
        message = _Message(self, self._plan(None), residuals, (1.0, 1.0), copy, None)

        def stages() -> Stages[Tensor]:
            yield from message.travel(within_island=False, used=None)
            message.finish(keep=False)
            return message.deviation()

        return Pending(stages())

    def residuals_of(self, index: int) -> list[Tensor]:
        return self._residuals.of(index)

    def state_dict(self) -> dict[str, Any]:
        return self._residuals.state_dict()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if "share" in state:
            self._residuals.load(state, self.topology.outer.size)

    def load_merged(self, states: Sequence[Mapping[str, Any]], places: Sequence[Sequence[int]]) -> bool:
        self._residuals.add_mean(states, len(states) // states[0]["island_size"], places)
        return True


class TwoBits(OneBit):
    bits = 2


def _headers(messages: Tensor, tiles: Tiles) -> tuple[Tensor, Tensor]:
    """The messages as float32, and where each tile's scale is in them. Its flag of use comes next."""
    words = messages.view(-1).view(torch.float32).view(len(messages), messages.shape[1] // 4)
    return words, tiles.table[:, MESSAGE] // 4


class _Message(Mean):
    """One vector's way through the codec. It is decoded only in `finish`, in the pass that updates the residuals."""

    def __init__(
        self,
        averager: OneBit,
        plan: BucketPlan,
        residuals: Residuals,
        gains: tuple[float, float],
        values: Tensor,
        loss_scale: Tensor | None,
    ) -> None:
        super().__init__(values)
        self._codec, self._transport, self._island = averager.codec, averager.transport, averager.topology.inner
        self._plan, self._residuals, self._gains, self._parameters = plan, residuals, gains, len(averager.layouts)
        self._floats = values.float()
        self._unit = self._floats.new_ones(()) if loss_scale is None else loss_scale

    def travel(self, within_island: bool, used: Tensor | None) -> Stages[Mean]:
        plan, transport, island = self._plan, self._transport, self._island
        if within_island and island.size > 1:
            arrivals = [island.start_sum(each) for each in (self._floats, used) if each is not None]
            yield MORE
            for arrival in arrivals:
                arrival()
            self._floats.div_(island.size)
        self._sent = self.values.new_zeros(sum(plan.widths), dtype=torch.uint8)
        with self._residuals.on_device():
            self._codec.encode(plan.sent, self._floats, self._residuals.own, self._unit, self._gains[0], self._sent)
        if used is not None and plan.tiles.rows:
            words, scales = _headers(self._sent[None], plan.tiles)
            words[0, scales + 1] = used[plan.parameter_of_tile]
        arrival = transport.scatter(self._sent[plan.part], plan.sizes)
        if transport.sliced:
            yield MORE
            self._scattered = arrival()
            gathered = transport.gather(self._make_reply(flagged=used is not None), plan.sizes)
            yield LAST
            own_part = gathered()[None]
        else:
            yield LAST
            own_part = arrival()
        self._messages = side_by_side(island, own_part, plan.widths)
        if plan.tiles.rows:
            words, scales = _headers(self._messages, plan.tiles)
            self._used, self.finite = words[:, scales + 1].amax(dim=0) > 0, words[:, scales].isfinite().all()
        else:  # empty shards
            self._used = plan.parameter_of_tile.bool()
            self.finite = self._used.all()
        return self

    def _make_reply(self, flagged: bool) -> Tensor:
        """As an owner, averages the islands' tiles and compresses the mean again."""
        plan, rows = self._plan, self._scattered
        self._one = torch.ones_like(self._unit)
        self._mean, self._reply = self._floats.new_empty(plan.owned_elements), rows.new_zeros(rows.shape[1])
        self._codec.decode(plan.owned, rows, self._one, self._mean)
        with self._residuals.on_device():
            self._codec.encode(plan.owned, self._mean, self._residuals.share, self._one, self._gains[1], self._reply)
        if flagged and plan.owned.rows:
            words, scales = _headers(rows, plan.owned)
            self._reply.view(torch.float32)[scales + 1] = words[:, scales + 1].amax(dim=0)
        return self._reply

    def finish(self, keep: Tensor | bool = True) -> Tensor:
        plan, residuals = self._plan, self._residuals
        # DDP throws away the result for a parameter that no rank used, so its residual has to wait.
        actions = (self._used * torch.where(self.finite & keep, COMMIT, DECODE)).int()
        with residuals.on_device():
            feedback = Feedback(residuals.own, self._sent, actions)
            self._codec.decode(plan.tiles, self._messages, self._unit, self._floats, feedback)
            if self._transport.sliced:
                feedback = Feedback(residuals.share, self._reply, actions[plan.owned_among_tiles])
                self._codec.decode(plan.owned, self._reply[None], self._one, self._mean, feedback)
        return self.values if self._floats is self.values else self.values.copy_(self._floats)

    def usage(self) -> Tensor:
        return self._unit.new_zeros(self._parameters).index_add_(0, self._plan.parameter_of_tile, self._used.float())

    def deviation(self) -> Tensor:
        """After `finish`: what this island sent, less the result. Over the islands that sums to zero.

        The result is not quite the mean of what was sent, and only a tile's owner knows by how much. So the
        difference goes to its account.
        """
        plan, result = self._plan, self._floats
        sent = torch.zeros_like(result)
        self._codec.decode(plan.sent, self._sent[None], self._unit, sent)
        if self._transport.sliced:
            mean = result.clone()
            self._codec.decode(plan.owned_in_bucket, self._scattered, self._unit, mean)
            sent.sub_(mean.sub_(result), alpha=self._transport.parts)
        return self._island.sum_vector_(sent).sub_(result)
