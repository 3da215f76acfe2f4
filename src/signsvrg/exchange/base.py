"""What an exchange is to a training loop."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

from torch import nn
from torch.amp import GradScaler
from torch.optim import Optimizer

from signsvrg.exchange.link import Link
from signsvrg.validation import require_count


@dataclass(frozen=True)
class ExchangeOptions:
    powersgd_rank: int

    def __post_init__(self) -> None:
        require_count("powersgd_rank", self.powersgd_rank)


class Exchange:
    """How the ranks of one fit agree on their steps. As it stands, it is DDP's all-reduce with its traffic counted."""

    uses_ddp = True  # otherwise it brings the ranks together in the step of a single optimizer

    def __init__(self, link: Link, options: ExchangeOptions) -> None:
        self.link, self.options = link, options

    @classmethod
    def require_fit(cls, optimizer: Optimizer) -> None:
        """Refuses an optimizer that it cannot serve."""

    def serve(self, optimizer: Optimizer) -> None:
        """For each optimizer, also one that replaces another in mid-run."""
        self.require_fit(optimizer)

    def attach(self, model: nn.Module, scaler: GradScaler | None) -> None:
        """`model` is the DDP wrapper, if the exchange uses one."""
        self._model: Any = model
        self._scaler = scaler
        self._trained = [parameter for parameter in model.parameters() if parameter.requires_grad]

    def _gradient_bytes(self) -> int:
        """How many of them go through an all-reduce in a step."""
        return sum(parameter.nbytes for parameter in self._trained)

    def before_forward(self) -> None:
        """Counts what DDP is about to send."""
        if self._model.will_sync_module_buffers():
            self.link.count_broadcast(sum(buffer.nbytes for buffer in self._model.modules_buffers))
        if self._model.require_backward_grad_sync:
            usage_flags = 4 * len(self._trained) if self._model.find_unused_parameters else 0
            self.link.count_all_reduce(self._gradient_bytes() + usage_flags)

    def step(self, optimizer: Optimizer, take_step: Callable[[], Any]) -> Any:
        return take_step()

    def agreed(self, ranks_answer: bool = True) -> AbstractContextManager[None]:
        """Inside it, all ranks hold the same weights."""
        return nullcontext()

    def with_all_ranks(self, optimizer_state: dict[str, Any]) -> dict[str, Any]:
        """Every rank calls it. On the first, adds what the ranks hold of their own."""
        return optimizer_state

    def saved_with(self, optimizer_state: dict[str, Any]) -> dict[str, Any]:
        return {**optimizer_state, "signsvrg_bits_sent": self.link.bits_sent}

    def load_from(self, optimizer_state: dict[str, Any]) -> None:
        self.link.bits_sent = optimizer_state.get("signsvrg_bits_sent", 0)
