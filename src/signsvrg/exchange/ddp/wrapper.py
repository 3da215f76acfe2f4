"""Watches a DistributedDataParallel: counts what it sends by itself, and times its wait."""

from collections.abc import Callable

from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from signsvrg.exchange.comm.internals import at_end_of_backward
from signsvrg.exchange.comm.link import Link
from signsvrg.exchange.ddp.buffers import broadcast_what_matters
from signsvrg.exchange.gradients import trainable


class Wrapper:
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
