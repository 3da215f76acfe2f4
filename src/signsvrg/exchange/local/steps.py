"""Local steps for a plain PyTorch loop."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from copy import deepcopy
from functools import wraps
from types import MethodType
from typing import Any

import torch.distributed as dist
from torch import nn
from torch.optim import Optimizer

from signsvrg.exchange.link import Link
from signsvrg.exchange.local import inner
from signsvrg.exchange.local.options import LocalOptions
from signsvrg.exchange.local.rounds import FORMAT_VERSION, Rounds
from signsvrg.exchange.replicas import start_alike
from signsvrg.validation import require_format

_MARK = "signsvrg_local_steps"


class LocalSteps:
    """Lets each rank take `sync_every` steps of its own, and then moves all by the mean of their moves.

        local = LocalSteps(model, optimizer, sync_every=8)
        for batch in loader:
            ...
            optimizer.step()  # or scaler.step(optimizer)
        local.sync()

    Every rank must take as many steps. Evaluate under `with local.agreed():`.

    Args:
        model: on its device, and not wrapped in DistributedDataParallel. It is given the first rank's weights.
        exchange: the moves travel as "onebit", or with "allreduce" as floats.
        correct_drift: for shards that pull against each other. It doubles the traffic.
        outer_lr, outer_momentum: of the Nesterov step that takes the mean move. As they are, it is simply made.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        sync_every: int = 8,
        exchange: str = "onebit",
        correct_drift: bool = False,
        *,
        outer_lr: float = 1.0,
        outer_momentum: float = 0.0,
        process_group: dist.ProcessGroup | None = None,
    ) -> None:
        options = LocalOptions(sync_every, exchange, correct_drift, outer_lr, outer_momentum)
        if not (dist.is_available() and dist.is_initialized()):
            raise ValueError("LocalSteps needs a process group. Call torch.distributed.init_process_group first.")
        if hasattr(optimizer.step, _MARK):
            raise ValueError("This optimizer takes local steps already. Make one LocalSteps for it.")
        inner.require_local_model(model)
        inner.require_local_optimizer(optimizer)
        trained = {parameter for parameter in model.parameters() if parameter.requires_grad}
        if trained != {parameter for parameter in inner.optimized(optimizer) if parameter.requires_grad}:
            raise ValueError(
                "LocalSteps follows one optimizer, which has to train just the model's trainable parameters. Freeze "
                "those that it does not train, or make its others part of the model."
            )
        self._link, self._optimizer = Link(next(iter(trained)).device, process_group), optimizer
        start_alike(model, self._link)
        self._rounds = Rounds(model, self._link, options)
        self._follow(optimizer)

    def _follow(self, optimizer: Any) -> None:
        """Not by step hooks: they run twice where a step calls its parent's, and cannot skip a step."""
        rounds, step = self._rounds, optimizer.step

        @wraps(getattr(step, "__func__", step))
        def local_step(_: Optimizer, *args: Any, **kwargs: Any) -> Any:
            rounds.before_step(inner.optimized(optimizer))
            output = inner.corrected_step(rounds, optimizer, step, *args, **kwargs)
            rounds.after_step()
            return output

        setattr(local_step, _MARK, True)
        optimizer.step = MethodType(local_step, optimizer)
        # So that a GradScaler calls it after an overflow too. Otherwise this rank's round would end late.
        optimizer._step_supports_amp_scaling = True

    @property
    def bits_sent(self) -> int:
        """What this rank has sent for training, both ways together."""
        return self._link.bits_sent

    def sync(self) -> None:
        """Ends the round now, so that all ranks hold one model. Every rank calls it when training is over."""
        self._rounds.sync()

    def agreed(self) -> AbstractContextManager[None]:
        """Inside it, the model is what `sync` would make it. The run is not changed. Every rank has to enter it."""
        return self._rounds.agreed()

    def state_dict(self) -> dict[str, Any]:
        """This rank's own, with its weights and its optimizer's state. It starts no collective: save every rank's."""
        return {
            "format_version": FORMAT_VERSION,
            "rank": self._link.rank,
            "ranks": self._link.size,
            "bits_sent": self.bits_sent,
            "shared": self._rounds.shared_state(),
            "own": self._rounds.own_state(self._optimizer),
        }

    def load_state_dict(self, state_dict: Mapping[str, Any] | Sequence[Mapping[str, Any]]) -> None:
        """Takes this rank's own state, or a list of every rank's. Sets the model and the optimizer too."""
        states = [state_dict] if isinstance(state_dict, Mapping) else state_dict
        for state in states:
            require_format(state, FORMAT_VERSION, "The state of local steps")
        places, own = [(state["rank"], state["ranks"]) for state in states], (self._link.rank, self._link.size)
        if own not in places:
            raise ValueError(
                f"This is rank {own[0]} of {own[1]}, and it was given the state of (rank, ranks) = {places}. Load each "
                "rank's own. To go on with more or fewer ranks, load only a model that was saved under agreed()."
            )
        state = states[places.index(own)]
        self._rounds.load(state["shared"], state["own"])
        self._rounds.back_to_own()
        self._optimizer.load_state_dict(deepcopy(state["own"]["optimizer"]))
        self._link.bits_sent = state["bits_sent"]
