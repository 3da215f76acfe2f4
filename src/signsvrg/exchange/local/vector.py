"""One number for each coordinate of some parameters."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from signsvrg.exchange.tiling import in_memory_order


class Vector:
    """`whole` is laid out as the codec expects it, and `parts` are its views that are shaped like the parameters."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        dtype = torch.float64 if any(p.dtype is torch.float64 for p in parameters) else torch.float32
        sizes = [parameter.numel() for parameter in parameters]
        self.whole = torch.zeros(sum(sizes), dtype=dtype, device=parameters[0].device)
        pieces = zip(self.whole.split(sizes), parameters, strict=True)
        self.parts = [piece.as_strided(p.shape, in_memory_order(p).stride()) for piece, p in pieces]

    def fill_(self, tensors: Sequence[Tensor]) -> "Vector":
        torch._foreach_copy_(self.parts, [tensor.to(self.whole.device) for tensor in tensors])
        return self


def overwrite(tensors: Mapping[str, Tensor], values: Mapping[str, Tensor]) -> None:
    if values:
        torch._foreach_copy_(
            [tensors[name] for name in values], [value.to(tensors[name].device) for name, value in values.items()]
        )
