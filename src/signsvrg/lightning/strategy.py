"""Data-parallel training with float or 1-bit exchange."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.strategies import DDPStrategy, StrategyRegistry
from lightning.pytorch.trainer.states import TrainerFn
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from typing_extensions import override

from signsvrg.exchange.link import Link
from signsvrg.exchange.signs import SignExchange
from signsvrg.lightning import internals, support
from signsvrg.lightning.checkpoint_io import write_checkpoints_atomically
from signsvrg.optim.base import SignOptimizer
from signsvrg.optim.error_feedback import EFSignSGD
from signsvrg.optim.rank_state import with_all_ranks

EXCHANGES = ("allreduce", "mean", "vote")
_BITS_KEY = "signsvrg_bits_sent"


def require_exchange_fits(exchange: str, optimizer: Optimizer) -> None:
    if exchange != "allreduce" and not isinstance(optimizer, SignOptimizer):
        raise ValueError(
            f"exchange={exchange!r} sends signs, and {type(optimizer).__name__} needs float gradients. Use "
            "exchange='allreduce', or one of SignSVRG, AdaptiveSignSVRG, SignSGD, SignSGDPlus and EFSignSGD."
        )
    if exchange == "vote" and isinstance(optimizer, EFSignSGD):
        raise ValueError("A vote discards the scales that EFSignSGD's error feedback relies on. Use exchange='mean'.")


class SVRGStrategy(DDPStrategy):
    """DDP that can send one bit a coordinate, and counts what it sends. Registered as "svrg_ddp".

    Args:
        exchange: "allreduce" averages float gradients, as DDP does. With "mean" and "vote", each rank sends its
            own noisy signs and all apply their mean or their majority; these need one of the sign optimizers.
        **kwargs: those of `DDPStrategy`, such as `timeout`.
    """

    strategy_name = "svrg_ddp"

    def __init__(self, exchange: Literal["allreduce", "mean", "vote"] = "allreduce", **kwargs: Any) -> None:
        if exchange not in EXCHANGES:
            raise ValueError(f"Unknown exchange {exchange!r}. Choose one of: {', '.join(EXCHANGES)}.")
        self._comm_hook = [kwargs.get(f"ddp_comm_{name}") for name in ("state", "hook", "wrapper")]
        if exchange != "allreduce" and any(part is not None for part in self._comm_hook):
            raise ValueError(
                f"exchange={exchange!r} has no all-reduce for a ddp_comm_hook to compress. Drop one of the two."
            )
        super().__init__(**kwargs)
        self.exchange = exchange
        self._link: Link | None = None
        self._all_reduced_bytes = 0

    @property
    def bits_sent(self) -> int | None:
        """What this rank has sent in training so far. None with a `ddp_comm_hook`, whose traffic cannot be seen."""
        if self._comm_hook[1] is not None:
            return None
        return self._link.bits_sent if self._link else 0

    @override
    def setup(self, trainer: Trainer) -> None:
        if trainer.state.fn != TrainerFn.FITTING:
            super().setup(trainer)
            return
        write_checkpoints_atomically(self)
        self._link = Link(self.root_device)
        super().setup(trainer)
        if self.exchange != "allreduce":
            self._hand_exchange_to_optimizer(trainer, self._link)
        for optimizer in self.optimizers:
            if isinstance(optimizer, SignOptimizer):
                optimizer._agree_on_seed()
                optimizer._names = {p: name for name, p in trainer.lightning_module.named_parameters()}

    def _hand_exchange_to_optimizer(self, trainer: Trainer, link: Link) -> None:
        who = f"exchange={self.exchange!r}"
        support.require_automatic_optimization(trainer.lightning_module, who)
        optimizer = support.only_optimizer(trainer, who)
        require_exchange_fits(self.exchange, optimizer)
        assert isinstance(optimizer, SignOptimizer)
        optimizer._exchange = SignExchange(self.exchange, link)

    @override
    def configure_ddp(self) -> None:
        assert self.model is not None
        if self.exchange != "allreduce":
            # Not counted, just as DDP's own first broadcast is not.
            Link(self.root_device).broadcast_([*self.model.parameters(), *self.model.buffers()])
            return
        super().configure_ddp()
        state, hook, wrapper = self._comm_hook
        if hook is not None:
            internals.register_comm_hook(self, state, hook, wrapper)
        trainable = [parameter for parameter in self.model.parameters() if parameter.requires_grad]
        usage_flags = 4 * len(trainable) if self.model.find_unused_parameters else 0
        self._all_reduced_bytes = sum(parameter.nbytes for parameter in trainable) + usage_flags

    @override
    def on_train_start(self) -> None:
        assert self.lightning_module is not None
        support.require_equal_epochs(self.lightning_module.trainer)

    @override
    def training_step(self, *args: Any, **kwargs: Any) -> Any:
        model = self.model
        if self._link and isinstance(model, DistributedDataParallel):
            if model.will_sync_module_buffers():
                self._link.count_broadcast(sum(buffer.nbytes for buffer in model.modules_buffers))
            if model.require_backward_grad_sync:
                self._link.count_all_reduce(self._all_reduced_bytes)
        return super().training_step(*args, **kwargs)

    @override
    def optimizer_step(
        self,
        optimizer: Optimizer,
        closure: Callable[[], Any],
        model: LightningModule | nn.Module | None = None,
        **kwargs: Any,
    ) -> Any:
        scaler = getattr(self.precision_plugin, "scaler", None)
        if scaler is None or not isinstance(optimizer, SignOptimizer) or optimizer._exchange is None:
            return super().optimizer_step(optimizer, closure, model, **kwargs)
        # Each rank's scaler sees only its own gradients. One that skips the step must still tell the others.
        before, rounds = scaler.state_dict(), optimizer._rounds
        optimizer._overflow = False
        output = super().optimizer_step(optimizer, closure, model, **kwargs)
        if optimizer._rounds == rounds:
            optimizer._overflow = True
            optimizer.step()
        if optimizer._overflow:
            scaler.load_state_dict(
                {**before, "scale": before["scale"] * before["backoff_factor"], "_growth_tracker": 0}
            )
            optimizer._overflow = False
        return output

    @override
    def on_validation_start(self) -> None:
        self._align_buffers()

    @override
    def on_train_end(self) -> None:
        self._align_buffers()

    @override
    def lightning_module_state_dict(self) -> dict[str, Any]:
        self._align_buffers()
        return super().lightning_module_state_dict()

    def _align_buffers(self) -> None:
        """Running statistics become the ranks' mean where no DDP keeps them together; the rest, the first rank's."""
        module, link = self.lightning_module, self._link
        if module is None or link is None or module.trainer.state.fn != TrainerFn.FITTING or link.size == 1:
            return
        if module.trainer.sanity_checking or not torch.distributed.is_initialized():
            return
        buffers = dict(module.named_buffers())
        averaged = () if self.exchange == "allreduce" else ("running_mean", "running_var")
        statistics = [buffers.pop(name) for name in list(buffers) if name.endswith(averaged)]
        # In float64, so that the mean of equal values is that value.
        sums = [statistic.to(torch.float64, copy=True) for statistic in statistics]
        link.sum_(sums)
        for statistic, total in zip(statistics, sums, strict=True):
            statistic.copy_(total / link.size)
        link.broadcast_(list(buffers.values()))

    @override
    def optimizer_state(self, optimizer: Optimizer) -> dict[str, Any]:
        state: dict[str, Any] = super().optimizer_state(optimizer)
        if self._link is None:
            return state
        if self.exchange != "allreduce" and torch.distributed.is_initialized():
            state = with_all_ranks(state, self._link)
        return {**state, _BITS_KEY: self._link.bits_sent}

    @override
    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        super().load_optimizer_state_dict(checkpoint)
        if self._link and checkpoint["optimizer_states"]:
            self._link.bits_sent = checkpoint["optimizer_states"][0].get(_BITS_KEY, 0)


StrategyRegistry.register(
    SVRGStrategy.strategy_name,
    SVRGStrategy,
    description="DDP for variance-reduced and sign methods",
    override=True,
)
