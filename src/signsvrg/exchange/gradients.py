"""What the exchanges require of gradients, and their exact mean where no DDP wrapper takes it."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.amp import GradScaler
from torch.nn.parallel import DistributedDataParallel

from signsvrg.exchange.comm.link import Link
from signsvrg.exchange.shards import local


def loss_scale(scaler: GradScaler | None, device: torch.device) -> Tensor:
    """On the device, because `get_scale` would wait for it."""
    one = torch.ones((), dtype=torch.float32, device=device)
    return one if scaler is None else scaler.scale(one)


def trainable(model: nn.Module) -> list[Tensor]:
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def require_dense(model: nn.Module, who: str) -> None:
    for name, module in model.named_modules():
        if isinstance(module, nn.Embedding | nn.EmbeddingBag) and module.weight.requires_grad and module.sparse:
            raise ValueError(f"{name} has sparse gradients, and {who} needs dense ones. Build it with sparse=False.")
        if isinstance(module, DistributedDataParallel) and module.skip_all_reduce_unused_params:
            raise ValueError(f"{who} has to see every bucket. Leave DDP's skip_all_reduce_unused_params off.")
    trained = trainable(model)
    if len({parameter.device for parameter in trained}) != 1 or any(p.is_complex() for p in trained):
        raise ValueError(f"{who} needs real, trainable parameters on one device a rank. Use DDP's own all-reduce.")


@torch.no_grad()
def average_gradients(parameters: Sequence[Tensor], link: Link) -> None:
    """One that no rank has used keeps its None."""
    holders = link.sum_numbers([parameter.grad is not None for parameter in parameters])
    gradients = []
    for parameter, count in zip(parameters, holders, strict=True):
        if count:
            parameter.grad = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
            gradients.append(local(parameter.grad))
    if gradients:
        link.sum_(gradients)
        torch._foreach_div_(gradients, link.size)
