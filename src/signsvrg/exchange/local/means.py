"""The mean over the ranks of a vector that holds all parameters end to end: in floats, or in one bit each way."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from signsvrg.exchange.link import Link
from signsvrg.exchange.onebit_bucket import Journey, Route
from signsvrg.exchange.residuals import Residuals
from signsvrg.exchange.tiling import BucketPlan

# Below the gradients' 1.4, at which the moves of a transformer overshoot, and those on a sharp quadratic diverge.
_GAINS = (1.0, 1.2)


class FloatMean:
    def __init__(self, parameters: Sequence[Tensor], link: Link) -> None:
        self._link = link

    def average_(self, values: Tensor, commit: bool = True) -> None:
        """Without `commit` it leaves no trace, so the same values would give the same mean again."""
        self._link.sum_vector_(values).div_(self._link.size)

    def deviation(self, values: Tensor) -> Tensor:
        """The values less their mean. The ranks' results sum to zero."""
        mean = values.clone()
        self.average_(mean)
        return values - mean

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        pass


class OneBitMean(FloatMean):
    def __init__(self, parameters: Sequence[Tensor], link: Link) -> None:
        super().__init__(parameters, link)
        self._route = Route.of(parameters, link, _GAINS, "auto")
        self._plan = BucketPlan(self._route.tiling, range(len(parameters)), self._route.transport.own, link.device)

    def _travel(self, route: Route, values: Tensor, commit: bool) -> Journey:
        journey = Journey(route, self._plan, values, values.new_ones((), dtype=torch.float32), None)
        journey.turn()
        journey.finish(journey.arrive() & commit)
        return journey

    def average_(self, values: Tensor, commit: bool = True) -> None:
        self._travel(self._route, values, commit)

    def deviation(self, values: Tensor) -> Tensor:
        # No residuals and no gain: what a drift correction fails to take in shows in the next round's gradients.
        route = replace(self._route, residuals=Residuals(self._route.tiling, self._route.transport), gains=(1.0, 1.0))
        return self._travel(route, values.to(torch.float32, copy=True), commit=False).deviation()

    def state_dict(self) -> dict[str, Any]:
        return self._route.residuals.state_dict()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if state:
            self._route.residuals.load(state, self._link.size)


MEANS: dict[str, type[FloatMean]] = {"allreduce": FloatMean, "onebit": OneBitMean}
