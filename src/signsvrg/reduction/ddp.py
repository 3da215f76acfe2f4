"""Keeps DistributedDataParallel out of the extra passes."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from signsvrg.exchange.link import Link


class Replica:
    """A DDP model, as far as variance reduction has to know it."""

    def __init__(self, model: DistributedDataParallel, link: Link) -> None:
        if model.static_graph:
            raise ValueError(
                "static_graph=True fixes the number of backward passes in a step, and variance reduction adds "
                "to it. Leave static_graph off; for activation checkpointing, pass use_reentrant=False."
            )
        self._model, self._link = model, link
        self._frozen_at_start: list[Tensor] = [
            parameter for parameter in model.parameters() if not parameter.requires_grad
        ]

    @contextmanager
    def unsynchronized(self) -> Iterator[None]:
        # no_sync alone would spend the buffer broadcast that the real forward is due.
        broadcast_due, self._model.require_forward_param_sync = self._model.require_forward_param_sync, False
        try:
            with self._model.no_sync():
                yield
        finally:
            self._model.require_forward_param_sync = broadcast_due

    def average_unfrozen(self) -> None:
        """After a backward. DDP never averages a parameter that was frozen when it wrapped the model."""
        late = [parameter for parameter in self._frozen_at_start if parameter.requires_grad]
        if late and self._model.require_backward_grad_sync:
            own = {parameter: parameter.grad for parameter in late if parameter.grad is not None}
            for parameter, total in self._link.sum_gradients(late, own).items():
                parameter.grad = total.div_(self._link.size)
