"""PyTorch's Muon as a baseline at its best: on convolutions too, and quick on any CPU."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.overrides import TorchFunctionMode

from signsvrg.bench.errors import UsageError
from signsvrg.exchange.base import optimized


class _WideProducts(TorchFunctionMode):
    """bfloat16 products add up in float32 anyway, but a CPU without instructions for them takes many times as long."""

    def __torch_function__(self, function: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        if function in (torch.addmm, Tensor.matmul) and args[0].is_cpu and args[0].dtype is torch.bfloat16:
            return function(*(each.float() for each in args), **kwargs or {}).bfloat16()
        return function(*args, **kwargs or {})


@contextmanager
def _as_matrices(tensors: Sequence[Tensor | None]) -> Iterator[None]:
    """A convolution is its first dimension by the rest."""
    shaped = [(tensor, tensor.data) for tensor in tensors if tensor is not None and tensor.dim() > 2]
    for tensor, data in shaped:
        tensor.data = data.flatten(1)
    try:
        yield
    finally:
        for tensor, data in shaped:  # in channels_last, the matrix was a copy
            tensor.data = data.copy_(tensor.data.view(data.shape))


class Muon(torch.optim.Muon):
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss, parameters = closure() if closure else None, optimized([self])
        with _as_matrices([*parameters, *(parameter.grad for parameter in parameters)]), _WideProducts():
            super().step()
        return loss


def muon(
    named: list[Any], lr: float, momentum: float, betas: Sequence[float], weight_decay: float, hidden: Collection[Any]
) -> list[Optimizer]:
    """Muon for the `hidden` matrices, with steps of AdamW's size, and AdamW for the rest."""
    groups = named if isinstance(named[0], dict) else [{"params": named}]

    def picked(for_muon: bool) -> list[dict[str, Any]]:
        kept = ([pair for pair in group["params"] if (pair[1] in hidden) == for_muon] for group in groups)
        return [group | {"params": pairs} for group, pairs in zip(groups, kept, strict=True) if pairs]

    if not picked(True):
        raise UsageError("optimizer=muon found no hidden matrix in this model. Use optimizer=adamw.")
    with _as_matrices(list(hidden)):
        matrices = Muon(picked(True), lr, weight_decay, momentum, adjust_lr_fn="match_rms_adamw")
    return [matrices, torch.optim.AdamW(picked(False), lr, (betas[0], betas[1]), weight_decay=weight_decay)]
