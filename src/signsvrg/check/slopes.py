"""A model whose gradients every rank can work out for all, with the shapes and the ways of a real one."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from signsvrg.exchange.shards import is_sharded

# Whole and ragged tiles, a convolution, a vector that is cut into tiles, a short one, and a scalar.
SHAPES = ((512, 256), (300, 40), (24, 8, 3, 3), (1100,), (7,), (1,))
BUCKET_MB = 0.04  # so that there are several


def gradients(rank: int) -> list[Tensor]:
    """What the ranks share has a low rank, so that PowerSGD can follow it too."""
    shared, own = (torch.Generator().manual_seed(seed) for seed in (0, rank + 1))
    sides = ((shape[0], torch.Size(shape[1:]).numel()) for shape in SHAPES)
    directions = [torch.outer(*(torch.randn(side, generator=shared) for side in pair)) for pair in sides]
    pairs = zip(directions, SHAPES, strict=True)
    return [direction.view(shape) + 0.1 * torch.randn(shape, generator=own) for direction, shape in pairs]


def joined(tensors: Sequence[Any]) -> Tensor:
    return torch.cat([(each.full_tensor() if is_sharded(each) else each).detach().flatten() for each in tensors])


class Slopes(nn.Module):
    def __init__(self, rank: int, device: torch.device, channels_last: bool = True) -> None:
        super().__init__()
        self._gradients = [gradient.to(device) for gradient in gradients(rank)]
        self.weights = nn.ParameterList(torch.zeros_like(gradient) for gradient in self._gradients)
        self.unused = nn.Parameter(torch.zeros(9, 9, device=device))
        if channels_last:
            self.weights[2].data = self.weights[2].data.contiguous(memory_format=torch.channels_last)

    def forward(self, scale: float) -> Tensor:
        terms = [(weight * gradient).sum() for weight, gradient in zip(self.weights, self._gradients, strict=True)]
        return torch.stack(terms).sum() * scale
