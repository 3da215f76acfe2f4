"""SVRG's correction with a shard for a sample, which is SCAFFOLD (Karimireddy et al., 2020).

    v = g − c,    c ← c + ½·(this rank's mean v over the last round − all ranks' mean v)

The ranks' c sum to zero, so this is c ← ½·c + ½·(this rank's mean g − all ranks' mean g). But v, unlike g, vanishes
at a minimum, and so does the error of sending it in one bit.
"""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from signsvrg.exchange.link import Link
from signsvrg.exchange.local.means import FloatMean
from signsvrg.exchange.local.vector import Vector
from signsvrg.transfer import to_host

_RATE = 0.5


class Drift:
    def __init__(self, parameters: Sequence[Tensor], mean: FloatMean, link: Link) -> None:
        self._trained, self._mean, self._link = parameters, mean, link
        self._correction, self._total = Vector(parameters), Vector(parameters)
        self._steps = 0
        # Whether it has ever had a gradient: on this rank, and as of the last round on any.
        self._used, self._used_by_any = [False] * len(parameters), [False] * len(parameters)

    @torch.no_grad()
    def correct(self, count: bool) -> None:
        """Turns g into v. With `count`, v goes into this round's mean."""
        for index, parameter in enumerate(self._trained):
            if parameter.grad is not None:
                self._used[index] = True
            elif self._used_by_any[index] and parameter.requires_grad:  # the others' c would not cancel without ours
                parameter.grad = torch.zeros_like(parameter)
        present = [parameter.grad is not None for parameter in self._trained]
        if gradients := [parameter.grad for parameter in self._trained if parameter.grad is not None]:
            torch._foreach_sub_(gradients, list(compress(self._correction.parts, present)))
            if count:
                torch._foreach_add_(list(compress(self._total.parts, present)), gradients)
        self._steps += count

    def end_round(self) -> None:
        deviation = self._mean.deviation(self._total.whole.div_(max(self._steps, 1)))
        self._correction.whole.add_(deviation, alpha=_RATE)
        self._total.whole.zero_()
        self._steps = 0
        if not all(self._used_by_any):
            self._used_by_any = [holders > 0 for holders in self._link.sum_numbers(self._used)]

    def state_dict(self) -> dict[str, Any]:
        return {
            "correction": to_host(self._correction.parts, copy=True),
            "total": to_host(self._total.parts, copy=True) if self._steps else None,
            "steps": self._steps,
            "used": list(self._used),
            "used_by_any": list(self._used_by_any),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._correction.fill_(state["correction"])
        if state["total"]:
            self._total.fill_(state["total"])
        self._steps, self._used, self._used_by_any = state["steps"], list(state["used"]), list(state["used_by_any"])
