"""Attaches our code to a user's objects: by hooks that do not get in the way of copying, or in a method's place."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakMethod

from torch import Tensor
from torch.utils.hooks import RemovableHandle

from signsvrg.comm.internals import at_end_of_backward, backward_number

# Hooks on the user's model that neither keep us alive nor get in the way of copying it.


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
        self._enabled, self._action, self._latest = True, action, -1
        for parameter in parameters:
            if parameter.is_floating_point():
                on_gradient(parameter, Hook(self._notice))

    def _notice(self, _: Tensor) -> None:
        if self._enabled and self._latest != (number := backward_number()):
            self._latest = number
            at_end_of_backward(self._action)

    @contextmanager
    def paused(self) -> Iterator[None]:
        enabled, self._enabled = self._enabled, False
        try:
            yield
        finally:
            self._enabled = enabled


# Stands in for one object's method, where no hook exists.


def shadow(owner: object, name: str, replacement: object) -> Callable[[], None]:
    """Puts `replacement` in front of the method, and returns the function that undoes it."""
    attributes = vars(owner)
    previous = attributes.get(name)
    attributes[name] = replacement

    def undo() -> None:
        attributes.pop(name, None)
        if previous is not None:
            attributes[name] = previous

    return undo
