"""What every driver needs beside DDP: checks on gradients, a count of its traffic, and parameters that it misses."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.parallel import DistributedDataParallel

from signsvrg.exchange.comm.internals import at_end_of_backward
from signsvrg.exchange.comm.link import Link
from signsvrg.exchange.comm.replicas import equalize
from signsvrg.exchange.fsdp import local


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


def broadcast_what_matters(model: DistributedDataParallel, link: Link) -> None:
    """A norm layer in training does not read its statistics, so they can wait for an evaluation or a checkpoint."""
    unread = {
        id(buffer)
        for module in model.modules()
        if isinstance(module, _NormBase) and module.training and type(module).__module__.startswith("torch.")
        for buffer in module.buffers(recurse=False)
    }
    named = model.module.named_buffers()
    equalize([each for name, each in named if id(each) not in unread and name not in model.parameters_to_ignore], link)


class DDPWatcher:
    def __init__(self, model: DistributedDataParallel, link: Link, spare_link: bool) -> None:
        self.model, self._link, self._trained = model, link, trainable(model)
        self._hooked = False
        self._stop_waiting: Callable[[], None] | None = None
        self._sends_buffers = spare_link and model.broadcast_buffers
        if self._sends_buffers:
            model.broadcast_buffers = False

    def hook(self, state: object, hook: Callable) -> None:
        """A hook counts its own traffic."""
        self.model.register_comm_hook(state, hook)
        self._hooked = True

    def before_forward(self) -> None:
        model = self.model
        if self._sends_buffers and model.require_forward_param_sync:
            broadcast_what_matters(model, self._link)
        elif model.will_sync_module_buffers():
            self._link.count_broadcast(sum(buffer.nbytes for buffer in model.modules_buffers))

    def before_backward(self, loss: Tensor) -> None:
        """DDP waits for its own all-reduce when the backward pass is over, right after our action there."""
        if self._link.slow and not self._hooked and loss.requires_grad:
            loss.register_hook(lambda _: at_end_of_backward(self._start_waiting))

    def _start_waiting(self) -> None:
        self._stop_waiting = self._link.traffic.start_waiting(self._link.device)

    def after_backward(self) -> bool:
        """Returns whether DDP has averaged the gradients."""
        stop, self._stop_waiting = self._stop_waiting, None
        if stop:
            stop()
        if self.model.require_backward_grad_sync:
            usage_flags = 4 * len(self._trained) if self.model.find_unused_parameters else 0
            gradients = 0 if self._hooked else sum(parameter.nbytes for parameter in self._trained)
            self._link.count_all_reduce(gradients + usage_flags)
        return self.model.require_backward_grad_sync


class LateParameters:
    """DDP neither broadcasts nor averages them, and says nothing, so the ranks would train apart."""

    def __init__(self, model: nn.Module, world: Link, wrapped_over: Link | None = None) -> None:
        self._world = world
        self._known: set[Tensor] = set(model.parameters())
        self._averaged = set(trainable(model))
        self.averager: Callable[[Sequence[Tensor]], None] = partial(average_gradients, link=wrapped_over or world)
        self.handed_over = False  # to variance reduction, which has to average them before it adds μ

    def broadcast_new(self, parameters: Iterable[Tensor]) -> None:
        """Gives new parameters the first rank's values."""
        if new := [parameter for parameter in parameters if parameter not in self._known]:
            equalize(new, self._world)
            self._known.update(new)

    def average(self, parameters: Iterable[Tensor]) -> None:
        """After a backward in which DDP has averaged the others."""
        if late := [p for p in dict.fromkeys(parameters) if p.requires_grad and p not in self._averaged]:
            self.averager(late)
