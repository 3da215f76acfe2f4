"""A result that is on its way."""

from collections.abc import Generator
from typing import Generic, TypeVar

Result = TypeVar("Result")
Stages = Generator[bool, None, Result]
"""Starts a collective and yields, as often as it has to. After `LAST`, nothing more has to cross the slow link."""
MORE, LAST = False, True


class Pending(Generic[Result]):
    """The first stage starts at once. All ranks make the same calls, and so start their collectives in one order."""

    def __init__(self, stages: Stages[Result]) -> None:
        self._stages: Stages[Result] | None = stages
        self._sent_all = False
        self.advance()

    def advance(self) -> None:
        """Starts the next stage, unless that would only mean waiting early."""
        if not self._sent_all:
            self._step()

    def wait(self) -> Result:
        while self._stages is not None:
            self._step()
        return self._result

    def _step(self) -> None:
        assert self._stages is not None
        try:
            self._sent_all = next(self._stages)
        except StopIteration as end:
            self._result: Result = end.value
            self._stages, self._sent_all = None, True
