"""A vector with one number for each coordinate of some parameters, as averagers take it."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from signsvrg.exchange.fsdp import local


def in_memory_order(parameter: Tensor) -> Tensor:
    """Uninitialized, and laid out as DDP lays the parameter's gradient out in a bucket."""
    parameter = local(parameter)
    like = torch.empty_like(parameter, dtype=torch.float32, device="meta")
    return like if like.stride() == parameter.stride() else like.contiguous()


def views_of(whole: Tensor, layouts: Sequence[Tensor]) -> list[Tensor]:
    """The parts of a vector that holds tensors end to end, each with the shape and the strides of its layout."""
    pieces = zip(whole.split([like.numel() for like in layouts]), layouts, strict=True)
    return [piece.as_strided(like.shape, like.stride()) for piece, like in pieces]


class Vector:
    """`whole` is laid out as averagers expect it, and `parts` are its views that are shaped like the parameters."""

    def __init__(
        self, parameters: Sequence[Tensor], device: torch.device | None = None, dtype: torch.dtype | None = None
    ) -> None:
        dtype = dtype or (torch.float64 if any(p.dtype is torch.float64 for p in parameters) else torch.float32)
        self._layouts = list(map(in_memory_order, parameters))
        size = sum(like.numel() for like in self._layouts)
        self._view(torch.zeros(size, dtype=dtype, device=device or local(parameters[0]).device))

    def _view(self, whole: Tensor) -> "Vector":
        self.whole, self.parts = whole, views_of(whole, self._layouts)
        return self

    def to(self, device: torch.device, copy: bool = False) -> "Vector":
        if device == self.whole.device and not copy:
            return self
        other = object.__new__(Vector)
        other._layouts = self._layouts
        return other._view(self.whole.to(device, copy=True))

    def clone(self) -> "Vector":
        return self.to(self.whole.device, copy=True)

    def fill_(self, tensors: Sequence[Tensor]) -> "Vector":
        copy_(self.parts, tensors)
        return self


@torch.no_grad()
def copy_(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """In one op on one device. Between devices it goes tensor by tensor, and holds no further copy.

    Autograd is not told, since a save within a step swaps the weights out and back before the backward pass.
    """
    targets, sources = [local(target).data for target in targets], list(map(local, sources))
    if targets and all(a.device == b.device for a, b in zip(targets, sources, strict=True)):
        torch._foreach_copy_(targets, sources)
        return
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


def overwrite(tensors: Mapping[str, Tensor], values: Mapping[str, Tensor]) -> None:
    copy_([tensors[name] for name in values], list(values.values()))
