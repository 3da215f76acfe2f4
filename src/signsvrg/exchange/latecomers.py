"""Parameters that are made or unfrozen after the ranks were first brought together."""

from collections.abc import Iterable

from torch import Tensor, nn

from signsvrg.exchange.link import Link


class Latecomers:
    """DDP neither broadcasts nor averages them, and says nothing, so the ranks would train apart."""

    def __init__(self, model: nn.Module, link: Link) -> None:
        self._link = link
        self._known: set[Tensor] = set(model.parameters())
        self._averaged = {parameter for parameter in self._known if parameter.requires_grad}

    def welcome(self, parameters: Iterable[Tensor]) -> None:
        """Gives new parameters the first rank's values."""
        if new := [parameter for parameter in parameters if parameter not in self._known]:
            self._link.broadcast_(new)
            self._known.update(new)

    def average(self, parameters: Iterable[Tensor]) -> None:
        """After a backward in which DDP has averaged the others."""
        if late := [
            parameter for parameter in parameters if parameter.requires_grad and parameter not in self._averaged
        ]:
            own = {parameter: parameter.grad for parameter in late if parameter.grad is not None}
            for parameter, total in self._link.sum_gradients(late, own).items():
                parameter.grad = total.div_(self._link.size)
