"""SVRG's correction with an island's data for a sample, which is SCAFFOLD (Karimireddy et al., 2020).

    v = g − c,    c ← c + ½·(this island's mean v over the last round − all islands' mean v)

The islands' c sum to zero, so this is c ← ½·c + ½·(this island's mean g − all islands' mean g). But v, unlike g,
vanishes at a minimum, and so does the error of sending it in one bit.

Training is unbiased only while the c sum to zero. So an island uses what it sent in place of its mean v, and one that
compresses a part of the mean again takes on what that has changed.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import count
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from signsvrg.codecs.base import Vector
from signsvrg.comm.fsdp import local
from signsvrg.comm.link import Link
from signsvrg.devices import to_host
from signsvrg.optim.inspection import parameters_of

_RATE = 0.5


class Drift:
    def __init__(self, parameters: Sequence[Tensor], link: Link, home: torch.device) -> None:
        self._trained, self._link = parameters, link
        self._correction, self._total = Vector(parameters, home), Vector(parameters, home)
        self._steps = [0] * len(parameters)
        # Whether it has ever had a gradient: on this rank, and as of the last round on any.
        self._used, self._used_by_any = [False] * len(parameters), [False] * len(parameters)

    @torch.no_grad()
    def correct(self, stepping: Collection[Tensor], count: bool) -> None:
        """Turns g into v. With `count`, v goes into this round's mean."""
        gradients = {}
        for index, parameter in enumerate(self._trained):
            if parameter not in stepping:
                continue
            self._steps[index] += count
            if parameter.grad is not None:
                self._used[index] = True
            elif self._used_by_any[index] and parameter.requires_grad:  # the others' c would not cancel without ours
                parameter.grad = torch.zeros_like(parameter)
            if parameter.grad is not None:
                gradients[index] = local(parameter.grad)
        offloaded = self._total.whole.device != self._link.device  # then one at a time, to spare the device's memory
        for indices in [[index] for index in gradients] if offloaded else filter(None, [list(gradients)]):
            own = [gradients[index] for index in indices]
            torch._foreach_sub_(own, [self._correction.parts[index].to(self._link.device) for index in indices])
            if count:
                totals = [self._total.parts[index] for index in indices]
                torch._foreach_add_(totals, [gradient.to(totals[0].device) for gradient in own])

    def end_round(self) -> Vector:
        """Returns the round's mean v."""
        mean = self._total.clone()
        torch._foreach_div_(mean.parts, [max(steps, 1) for steps in self._steps])
        self._total.whole.zero_()
        self._steps = [0] * len(self._steps)
        return mean

    def update(self, deviation: Tensor, stepped: Collection[Tensor]) -> None:
        self._correction.whole.add_(deviation.to(self._correction.whole.device), alpha=_RATE)
        if any(not used and p in stepped for used, p in zip(self._used_by_any, self._trained, strict=True)):
            self._used_by_any = [holders > 0 for holders in self._link.sum_numbers(self._used)]

    def state_dict(self) -> dict[str, Any]:
        return {
            "correction": to_host(self._correction.parts, copy=True),
            "total": to_host(self._total.parts, copy=True) if any(self._steps) else None,
            "steps": list(self._steps),
            "used": list(self._used),
            "used_by_any": list(self._used_by_any),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._correction.fill_(state["correction"])
        if state["total"]:
            self._total.fill_(state["total"])
        self._steps = list(state["steps"])
        self._used, self._used_by_any = list(state["used"]), list(state["used_by_any"])


def corrected_step(
    drift: Drift | None, optimizer: Optimizer, step: Callable[..., Any], *args: Any, **kwargs: Any
) -> Any:
    """Takes `step` on v in place of g, unless a loss scaler has found an overflow."""
    if not _unscale(optimizer):
        return None
    closure = args[0] if args and callable(args[0]) else kwargs.get("closure")
    if drift is None:
        return step(*args, **kwargs)
    stepping = set(parameters_of(optimizer))
    if closure is None:
        drift.correct(stepping, count=True)
        return step(*args, **kwargs)
    calls = count()

    def corrected() -> Any:  # the gradient does not exist before this, and L-BFGS asks for many
        loss = closure()
        drift.correct(stepping, count=next(calls) == 0)
        return loss

    return step(corrected, *args[1:], **kwargs) if args else step(**kwargs | {"closure": corrected})


@torch.no_grad()
def _unscale(optimizer: Any) -> bool:
    """A GradScaler leaves its work to a fused optimizer, in two attributes. Returns whether the step may be taken."""
    found_inf, scale = getattr(optimizer, "found_inf", None), getattr(optimizer, "grad_scale", None)
    if found_inf is None:
        return True
    optimizer.found_inf = optimizer.grad_scale = None
    if found_inf:
        return False
    if scale is not None and (gradients := [local(p.grad) for p in parameters_of(optimizer) if p.grad is not None]):
        torch._foreach_mul_(gradients, scale.double().reciprocal().float().view(()))
    return True
