"""A round's message, from the moment that it leaves until its result is applied."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from signsvrg.exchange.comm.pending import Pending
from signsvrg.exchange.local.averagers import Averager
from signsvrg.exchange.local.outer import Outer
from signsvrg.exchange.vector import Vector
from signsvrg.transfer import to_host

_VECTORS = ("origin", "mean", "gradient", "deviation")


class Message:
    """Until it has arrived it changes no residual, so a run that resumes can send the very same one again.

    Attributes:
        origin: this rank's weights when it left. None if no step is taken meanwhile.
        gradient: the round's mean v, under the drift correction.
        mean, deviation: what arrives for the two.
    """

    def __init__(self, origin: Vector | None, gradient: Vector | None) -> None:
        self.origin, self.gradient, self.age = origin, gradient, 0
        self.mean: Vector | None = None
        self.deviation: Vector | None = None
        self._pending: list[Pending[Tensor]] = []

    @property
    def is_unsent(self) -> bool:
        return self.mean is None and not self._pending

    def send(self, outer: Outer, averager: Averager) -> None:
        self._values = outer.pseudo_gradient(self.origin.clone() if self.origin else outer.current())
        self._pending = [averager.start(self._values.whole, commit=True)]
        if self.gradient:
            self._pending.append(averager.start_deviation(self.gradient.whole.to(self._values.whole.device)))

    def advance(self) -> None:
        for pending in self._pending:
            pending.advance()

    def arrive(self) -> Vector:
        if self.mean is None:
            self.advance()
            results = [pending.wait() for pending in self._pending]
            self.mean, self._pending = self._values, []
            if self.gradient:
                self.gradient.whole.copy_(results[1])
                self.deviation, self.gradient = self.gradient, None
        return self.mean

    def state_dict(self) -> dict[str, Any]:
        vectors = {name: getattr(self, name) for name in _VECTORS}
        return {"age": self.age} | {name: each and to_host(each.parts, copy=True) for name, each in vectors.items()}

    @classmethod
    def loaded(cls, state: Mapping[str, Any], parameters: Sequence[Tensor], outer: Outer) -> "Message":
        message = cls(None, None)
        message.age = state["age"]
        for name in _VECTORS:
            if state[name]:
                setattr(message, name, Vector(parameters, None if name == "mean" else outer.home).fill_(state[name]))
        return message
