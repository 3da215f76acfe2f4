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

# With more, as gradients have, the moves of a transformer overshoot, and those on a sharp quadratic diverge.
_GAINS = (1.0, 1.0)


class FloatMean:
    def __init__(self, parameters: Sequence[Tensor], link: Link) -> None:
        self._link = link

    def average_(self, values: Tensor, commit: bool = True) -> Tensor | None:
        """Returns the part of this rank's values that did not travel, if any. Without `commit` it leaves no trace."""
        self._link.sum_vector_(values).div_(self._link.size)
        return None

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
    """Of the two residuals it keeps the owner's. The rank's own is the caller's to keep."""

    def __init__(self, parameters: Sequence[Tensor], link: Link) -> None:
        super().__init__(parameters, link)
        self._route = Route.of(parameters, link, _GAINS, "auto")
        self._route.residuals.own = torch.empty(0)  # each journey brings a blank one
        self._plan = BucketPlan(self._route.tiling, range(len(parameters)), self._route.transport.own, link.device)

    def _travel(self, values: Tensor, share: Tensor | None, commit: bool) -> Journey:
        route = replace(self._route, residuals=Residuals(self._route.tiling, self._route.transport))
        if share is not None:
            route.residuals.share = share
        journey = Journey(route, self._plan, values, values.new_ones((), dtype=torch.float32), None)
        journey.turn()
        journey.finish(journey.arrive() & commit)
        return journey

    def average_(self, values: Tensor, commit: bool = True) -> Tensor:
        return values.clone().sub_(self._travel(values, self._route.residuals.share, commit).sent())

    def deviation(self, values: Tensor) -> Tensor:
        # No residuals: what a drift correction fails to take in shows in the next round's gradients.
        return self._travel(values.to(torch.float32, copy=True), None, commit=False).deviation()

    def _layout(self) -> list[list[int]]:
        return [list(like.stride()) for like in self._route.tiling.layouts]

    def state_dict(self) -> dict[str, Any]:
        return {"share": self._route.residuals.share.to("cpu", copy=True), "layout": self._layout()}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if state.get("layout") == self._layout():  # in another memory format the tiles hold other coordinates
            self._route.residuals.share.copy_(state["share"])


MEANS: dict[str, type[FloatMean]] = {"allreduce": FloatMean, "onebit": OneBitMean}
