"""Gets between the gradient and the inner optimizer, however its step is called."""

from collections.abc import Callable
from itertools import count
from typing import Any

import torch
from torch.optim import Optimizer

from signsvrg.exchange.base import optimized
from signsvrg.exchange.local.rounds import Rounds
from signsvrg.exchange.shards import local


def unwrapped(optimizer: Any) -> Optimizer:
    """What accelerate, Fabric or Lightning has wrapped. Only its steps are real ones."""
    while type(optimizer).__module__.partition(".")[0] in ("accelerate", "lightning", "lightning_fabric", "abc"):
        if not isinstance(inner := getattr(optimizer, "optimizer", None), Optimizer):
            break
        optimizer = inner
    return optimizer


def tell_wrapper(wrapper: Any, optimizer: Optimizer) -> None:
    """Under a loss scaler, accelerate keeps the step that it first found, and puts it back at every step."""
    if hasattr(wrapper, "_optimizer_original_step_method"):
        from accelerate.optimizer import patch_optimizer_step

        wrapper._optimizer_original_step_method = optimizer.step
        wrapper._optimizer_patched_step_method = patch_optimizer_step(wrapper, optimizer.step)


def require_local_optimizer(optimizer: Optimizer) -> None:
    if hasattr(optimizer, "consolidate_state_dict"):
        raise ValueError(
            f"{type(optimizer).__name__} shares its steps among the ranks, and local steps are each rank's own. "
            "Use the optimizer unwrapped."
        )
    if callable(getattr(optimizer, "eval", None)):
        raise ValueError(
            f"{type(optimizer).__name__} keeps the weights to evaluate in its own state, on which the ranks would "
            "never agree. Use another optimizer, or sync_every=1."
        )
    if getattr(optimizer, "needs_snapshots", bool)():
        raise ValueError(
            f"{type(optimizer).__name__} needs snapshots, which local steps do not take. Use another optimizer, "
            "such as AdamW with correct_drift=True, or sync_every=1."
        )


def corrected_step(rounds: Rounds, optimizer: Optimizer, step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Takes `step` on v in place of g, unless a loss scaler has found an overflow."""
    if not _unscale(optimizer):
        return None
    closure = args[0] if args and callable(args[0]) else kwargs.get("closure")
    if closure is None:
        rounds.correct(optimizer, count=True)
        return step(*args, **kwargs)
    calls = count()

    def corrected() -> Any:  # the gradient does not exist before this, and L-BFGS asks for many
        loss = closure()
        rounds.correct(optimizer, count=next(calls) == 0)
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
    if scale is not None and (gradients := [local(p.grad) for p in optimized([optimizer]) if p.grad is not None]):
        torch._foreach_mul_(gradients, scale.double().reciprocal().float().view(()))
    return True
