"""Hooks on the user's model that neither keep us alive nor get in the way of copying it."""

from collections.abc import Callable, Iterable
from typing import Any
from weakref import WeakMethod

from torch import Tensor
from torch.utils.hooks import RemovableHandle

from signsvrg.exchange.comm.internals import at_end_of_backward, backward_number


class Hook:
    """Calls a method for as long as its object lives. A copy or a pickle of it does nothing."""

    __torch_unserializable__ = True  # so that PyTorch does not warn of it

    def __init__(self, method: Callable[..., None] | None = None, *first: Any) -> None:
        self._method, self._first = method and WeakMethod(method), first

    def __call__(self, *arguments: Any) -> None:
        if self._method and (method := self._method()):
            method(*self._first, *arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return Hook, ()


def on_gradient(parameter: Tensor, hook: Hook, before: bool = False) -> RemovableHandle:
    """After its gradient is accumulated, or `before`. It may be frozen now, and be trained later."""
    trained = parameter.requires_grad
    parameter.requires_grad_(True)
    handle = parameter.register_hook(hook) if before else parameter.register_post_accumulate_grad_hook(hook)
    parameter.requires_grad_(trained)
    return handle


class AfterBackward:
    """Acts once at the end of each backward pass that has reached one of the parameters, and before any clipping."""

    def __init__(self, parameters: Iterable[Tensor], action: Callable[[], None]) -> None:
        self.enabled, self._action, self._latest = True, action, -1
        self._handles = [on_gradient(p, Hook(self._notice)) for p in parameters if p.is_floating_point()]

    def _notice(self, _: Tensor) -> None:
        if self.enabled and self._latest != (number := backward_number()):
            self._latest = number
            at_end_of_backward(self._action)

    def remove(self) -> None:
        for handle in self._handles:
            handle.remove()
