"""Keeps DistributedDataParallel out of the extra passes."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from signsvrg.exchange.comm.link import Link
from signsvrg.exchange.drivers.ddp import LateParameters


class Replica:
    """A DDP model, as far as variance reduction has to know it."""

    def __init__(
        self, model: DistributedDataParallel, link: Link, late_parameters: LateParameters | None = None
    ) -> None:
        if model.static_graph:
            raise ValueError(
                "static_graph=True fixes the number of backward passes in a step, and variance reduction adds "
                "to it. Leave static_graph off; for activation checkpointing, pass use_reentrant=False."
            )
        self._model, self.late_parameters = model, late_parameters or LateParameters(model, link)

    @contextmanager
    def unsynchronized(self) -> Iterator[None]:
        # no_sync alone would spend the buffer broadcast that the real forward is due.
        broadcast_due, self._model.require_forward_param_sync = self._model.require_forward_param_sync, False
        try:
            with self._model.no_sync():
                yield
        finally:
            self._model.require_forward_param_sync = broadcast_due

    def average_late_parameters(self, parameters: Iterable[Tensor]) -> None:
        if self._model.require_backward_grad_sync:
            self.late_parameters.average(parameters)

    @property
    def notes_use(self) -> bool:
        """With find_unused_parameters, DDP records what any backward pass reaches, also under `no_sync`."""
        return self._model.find_unused_parameters

    @property
    def has_foreign_hook(self) -> bool:
        """Only a private list tells whether a communication hook has been registered."""
        return any(not getattr(hook, "__module__", "").startswith("signsvrg.") for hook, _ in self._model._comm_hooks)
