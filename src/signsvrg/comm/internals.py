"""Everything that the exchanges need from PyTorch and that no public name gives."""

from collections.abc import Callable
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel


def timeout_of(device: torch.device) -> timedelta:
    """The default group's, which a new group does not inherit."""
    assert dist.group.WORLD is not None
    return dist.group.WORLD._get_backend(device).options._timeout


def default_store() -> dist.Store:
    return dist.distributed_c10d._get_default_store()


def at_end_of_backward(action: Callable[[], None]) -> None:
    """From a hook inside the backward pass. Actions run in the order in which they were given."""
    torch.autograd.Variable._execution_engine.queue_callback(action)


def backward_number() -> int:
    return torch._C._current_graph_task_id()


def persistent_buffers(module: nn.Module) -> list[tuple[str, torch.Tensor]]:
    """The module's own that a checkpoint holds. `state_dict` would run the user's hooks, which may rename them."""
    own = module._buffers.items()
    return [(name, each) for name, each in own if each is not None and name not in module._non_persistent_buffers_set]


def enclosing_ddp() -> DistributedDataParallel | None:
    """The wrapper whose forward pass is running."""
    return DistributedDataParallel._get_active_ddp_module()


def collectives_started() -> int:
    """By this rank, in all its process groups."""
    groups: Any = dist.distributed_c10d._world.pg_map if dist.is_available() and dist.is_initialized() else ()
    return sum(group._get_sequence_number_for_group() for group in groups)


def gradient_hooks(parameter: torch.Tensor) -> list[Callable]:
    return [*(parameter._backward_hooks or {}).values(), *(parameter._post_accumulate_grad_hooks or {}).values()]
