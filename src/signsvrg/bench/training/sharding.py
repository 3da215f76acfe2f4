"""A benchmark's network under FSDP2."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from lightning.pytorch import Trainer
from torch import Tensor, nn
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import fully_shard

from signsvrg.exchange.fsdp import fsdp_modules, reshard
from signsvrg.norms import summing_dtype


def shard_network(network: nn.Module, mesh: DeviceMesh) -> None:
    """Each block of a stack is gathered by itself, and the rest at once."""
    if fsdp_modules(network):
        return
    stacks = [module for module in network.modules() if isinstance(module, nn.Sequential | nn.ModuleList)]
    for block in (block for stack in reversed(stacks) for block in stack):
        is_container = isinstance(block, nn.ModuleList | nn.ModuleDict)
        if not is_container and any(block.children()) and any(p.dim() > 1 for p in block.parameters()):
            fully_shard(block, mesh=mesh)
    fully_shard(network, mesh=mesh)


@contextmanager
def island_gradient(trainer: Trainer, totals: list[Tensor]) -> Iterator[Callable[[], None]]:
    """Yields the function to call after each backward pass. Afterwards `totals` has the sum of the island's means.

    FSDP has no `autograd.grad`, and `.grad` may have too few digits for a long sum.
    """
    model = trainer.lightning_module
    reshard(model)
    parameters: list[Any] = [parameter for parameter in model.parameters() if parameter.requires_grad]
    sums: dict[Tensor, Any] = {}

    def collect() -> None:
        for parameter in parameters:
            if parameter.grad is not None:
                term = parameter.grad.to(summing_dtype(parameter))
                sums[parameter], parameter.grad = sums[parameter] + term if parameter in sums else term, None

    model.zero_grad()
    with trainer.strategy.block_backward_sync():  # type: ignore[attr-defined]
        yield collect
    totals[:] = [total.full_tensor() for total in sums.values()]
