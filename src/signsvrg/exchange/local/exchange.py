"""Local steps as a training loop's exchange."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from torch import nn
from torch.amp import GradScaler
from torch.optim import Optimizer

from signsvrg.exchange.base import Exchange, ExchangeOptions
from signsvrg.exchange.link import Link
from signsvrg.exchange.local import inner
from signsvrg.exchange.local.options import LocalOptions
from signsvrg.exchange.local.rounds import FORMAT_VERSION, Rounds
from signsvrg.shadowing import shadow
from signsvrg.validation import require_format

_KEY = "signsvrg_local_steps"


class LocalExchange(Exchange):
    uses_ddp = False

    def __init__(self, link: Link, options: ExchangeOptions, local: LocalOptions) -> None:
        super().__init__(link, options)
        self._local = local

    @classmethod
    def require_fit(cls, optimizer: Optimizer) -> None:
        inner.require_local_optimizer(optimizer)

    def serve(self, optimizer: Optimizer) -> None:
        super().serve(optimizer)
        self._optimizer = optimizer

    def attach(self, model: nn.Module, scaler: GradScaler | None) -> None:
        super().attach(model, scaler)
        inner.require_local_model(model)
        self.rounds = Rounds(model, self.link, self._local)

    def before_forward(self) -> None:
        pass

    def step(self, optimizer: Optimizer, take_step: Callable[[], Any]) -> Any:
        self.rounds.before_step(inner.optimized(optimizer))
        if self._local.correct_drift:
            undo = shadow(optimizer, "step", partial(inner.corrected_step, self.rounds, optimizer, optimizer.step))
            try:
                output = take_step()
            finally:
                undo()
        else:
            output = take_step()
        self.rounds.after_step()
        return output

    def agreed(self, ranks_answer: bool = True) -> AbstractContextManager[None]:
        return self.rounds.agreed(ranks_answer)

    def with_all_ranks(self, optimizer_state: dict[str, Any]) -> dict[str, Any]:
        own = self.rounds.own_state(self._optimizer)
        own |= {"scaler": self._scaler and self._scaler.state_dict(), "bits_sent": self.link.bits_sent}
        if not (ranks := self.link.gather(own)):
            return optimizer_state
        stored = {"format_version": FORMAT_VERSION, "shared": self.rounds.shared_state(), "ranks": ranks}
        return {**optimizer_state, _KEY: stored}

    def load_from(self, optimizer_state: dict[str, Any]) -> None:
        super().load_from(optimizer_state)
        if (stored := optimizer_state.get(_KEY)) is None:
            return
        require_format(stored, FORMAT_VERSION, "The state of local steps")
        own = stored["ranks"][self.link.rank] if len(stored["ranks"]) == self.link.size else None
        self.rounds.load(stored["shared"], own)
        if own:
            self._optimizer.load_state_dict(own["optimizer"])
            self.link.bits_sent = own["bits_sent"]
            if self._scaler and own["scaler"]:
                self._scaler.load_state_dict(own["scaler"])
