"""The mean over the islands of a vector that holds all parameters end to end.

`start` returns the mean as a `Pending`, and overwrites the vector with it when that has been waited for.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from signsvrg.exchange.comm.pending import LAST, MORE, Pending, Stages
from signsvrg.exchange.comm.speed import warn_if_too_slow
from signsvrg.exchange.comm.topology import Topology
from signsvrg.exchange.local import topk
from signsvrg.exchange.onebit.bucket import PendingBucket, Route
from signsvrg.exchange.onebit.compressor import GAINS
from signsvrg.exchange.onebit.residuals import Residuals
from signsvrg.exchange.shards import local

if TYPE_CHECKING:
    from signsvrg.exchange.local.options import LocalOptions

_HOST = torch.device("cpu")


class Averager:
    """As it stands, in floats."""

    def __init__(self, parameters: Sequence[Tensor], topology: Topology, options: "LocalOptions") -> None:
        self._topology, self._options = topology, options
        self._prepare(parameters)

    def _prepare(self, parameters: Sequence[Tensor]) -> None:
        warn_if_too_slow("A round in floats", torch.inf, list(map(local, parameters)), self._topology)

    def start(self, values: Tensor, commit: bool) -> Pending[Tensor]:
        """Without `commit` it leaves no trace, so the same values would give the same mean again."""
        return Pending(self._mean(values, commit))

    def start_deviation(self, values: Tensor) -> Pending[Tensor]:
        """The values less their mean. The islands' results sum to zero."""
        return Pending(self._deviation(values))

    def _mean(self, values: Tensor, commit: bool) -> Stages[Tensor]:
        link = self._topology.between
        return (yield from link.sum_in_stages(values)).div_(link.size)

    def _deviation(self, values: Tensor) -> Stages[Tensor]:
        return values - (yield from self._mean(values.clone(), commit=False))

    def forget(self, parameter: int) -> None:
        """Drops the residual of a parameter that has been given new values."""

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        pass


class OneBitAverager(Averager):
    bits = 1

    def _gains(self) -> tuple[float, float]:
        # At the gradients' 1.4, a transformer's pseudo-gradients overshoot, and a sharp quadratic's diverge.
        return (1.2, 1.2) if self._options.orthogonalize else (1.0, 1.2)

    def _prepare(self, parameters: Sequence[Tensor]) -> None:
        self._route = Route.of(parameters, self._topology, self.bits, self._gains(), "auto")
        self._plan = self._route.plan(range(len(parameters)))
        self._park()

    def _park(self) -> None:
        if self._options.offload:
            self._route.residuals.move(_HOST)

    @contextmanager
    def _fetched(self) -> Iterator[None]:
        self._route.residuals.move(self._topology.device)
        yield
        self._park()

    def _travel(self, route: Route, values: Tensor, commit: bool) -> Stages[PendingBucket]:
        unit = values.new_ones((), dtype=torch.float32)
        with self._fetched():
            bucket = PendingBucket(route, self._plan, values, unit, None, averaged=True)
        if route.transport.sliced:
            yield MORE
            with self._fetched():
                bucket.advance()
        yield LAST
        with self._fetched():
            bucket.finish(bucket.wait() & commit)
        return bucket

    def _mean(self, values: Tensor, commit: bool) -> Stages[Tensor]:
        yield from self._travel(self._route, values, commit)
        return values

    def _deviation(self, values: Tensor) -> Stages[Tensor]:
        # No residuals and no gain: what a drift correction fails to take in shows in the next round's gradients.
        route = self._route
        route = replace(route, residuals=Residuals(route.tiling, route.transport, route.inner.rank), gains=(1.0, 1.0))
        return (yield from self._travel(route, values.to(torch.float32, copy=True), commit=False)).deviation()

    def forget(self, parameter: int) -> None:
        for part in self._route.residuals.of(parameter):
            part.zero_()

    def state_dict(self) -> dict[str, Any]:
        return self._route.residuals.state_dict()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if "share" in state:
            self._route.residuals.load(state, self._topology.outer.size)


class TwoBitAverager(OneBitAverager):
    bits = 2

    def _gains(self) -> tuple[float, float]:
        return GAINS[2], GAINS[2]


class TopKAverager(Averager):
    """A baseline: SparseLoCo's method (Sarfi et al., arXiv:2508.15706). Every island gets every other's message."""

    _DECAY = 0.95  # of the residual, which stands in for the outer momentum

    def _prepare(self, parameters: Sequence[Tensor]) -> None:
        if self._options.correct_drift:
            raise ValueError("exchange='topk' has no drift correction. Use exchange='twobit', or drop correct_drift.")
        inner, sizes = self._topology.inner, [local(parameter).numel() for parameter in parameters]
        self._edges = list(accumulate(sizes, initial=0))
        chunks = max(-(-sum(sizes) // (topk.CHUNK * inner.size)), 1)
        self._first, self._kept = inner.rank * chunks * topk.CHUNK, round(self._options.topk_density * topk.CHUNK)
        home = _HOST if self._options.offload else self._topology.device
        self._residual = torch.zeros(chunks, topk.CHUNK, dtype=torch.float32, device=home)

    def _mean(self, values: Tensor, commit: bool) -> Stages[Tensor]:
        wanted = self._residual.to(values.device) * self._DECAY
        own = values[self._first :][: wanted.numel()]
        wanted.view(-1)[: len(own)].add_(own)
        message = topk.encode(wanted, self._kept)
        arrival = self._topology.outer.all_gather(message)
        yield LAST
        if commit:
            self._residual.copy_(wanted.sub_(topk.decode(message[None], self._kept)))
        messages = self._topology.inner.all_gather(arrival())().transpose(0, 1).flatten(1, 2)
        return values.copy_(topk.decode(messages, self._kept).view(-1)[: len(values)]).div_(len(messages))

    def forget(self, parameter: int) -> None:
        first, last = (max(edge - self._first, 0) for edge in self._edges[parameter : parameter + 2])
        self._residual.view(-1)[first:last].zero_()

    def state_dict(self) -> dict[str, Any]:
        return {"topk": self._residual.to("cpu", copy=True)}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if "topk" in state:
            self._residual.copy_(state["topk"])


AVERAGERS = {"allreduce": Averager, "onebit": OneBitAverager, "twobit": TwoBitAverager, "topk": TopKAverager}
