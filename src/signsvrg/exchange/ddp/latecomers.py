"""Parameters that are made or unfrozen after the ranks were first brought together."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

from torch import Tensor, nn

from signsvrg.exchange.comm.link import Link
from signsvrg.exchange.comm.replicas import equalize
from signsvrg.exchange.gradients import average_gradients, trainable


class Latecomers:
    """DDP neither broadcasts nor averages them, and says nothing, so the ranks would train apart."""

    def __init__(self, model: nn.Module, world: Link, wrapped_over: Link | None = None) -> None:
        self._world = world
        self._known: set[Tensor] = set(model.parameters())
        self._averaged = set(trainable(model))
        self.averager: Callable[[Sequence[Tensor]], None] = partial(average_gradients, link=wrapped_over or world)
        self.handed_over = False  # to variance reduction, which has to average them before it adds μ

    def welcome(self, parameters: Iterable[Tensor]) -> None:
        """Gives new parameters the first rank's values."""
        if new := [parameter for parameter in parameters if parameter not in self._known]:
            equalize(new, self._world)
            self._known.update(new)

    def average(self, parameters: Iterable[Tensor]) -> None:
        """After a backward in which DDP has averaged the others."""
        if late := [p for p in dict.fromkeys(parameters) if p.requires_grad and p not in self._averaged]:
            self.averager(late)
