"""Data-parallel training with float or 1-bit exchange."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.strategies import DDPStrategy, StrategyRegistry
from lightning.pytorch.trainer.states import TrainerFn
from torch import nn
from torch.optim import Optimizer
from typing_extensions import override

from signsvrg.exchange.base import Exchange, ExchangeOptions
from signsvrg.exchange.catalog import EXCHANGES
from signsvrg.exchange.link import Link
from signsvrg.lightning import internals, support
from signsvrg.lightning.checkpoint_io import write_checkpoints_atomically
from signsvrg.optim.partner import partner


class SVRGStrategy(DDPStrategy):
    """DDP that can send one bit a coordinate, and counts what it sends. Registered as "svrg_ddp".

    Args:
        exchange: "allreduce" averages float gradients, as DDP does. "onebit" does so in about one bit each way, for
            any optimizer; see `OneBitState`. "fp16" and "powersgd" are its baselines. With "mean" and "vote", each
            rank sends a sign optimizer's noisy signs, and all apply their mean or their majority.
        powersgd_rank: of PowerSGD's approximation.
        **kwargs: those of `DDPStrategy`, such as `timeout`.
    """

    strategy_name = "svrg_ddp"

    def __init__(self, exchange: str = "allreduce", *, powersgd_rank: int = 4, **kwargs: Any) -> None:
        if exchange not in EXCHANGES:
            raise ValueError(f"Unknown exchange {exchange!r}. Choose one of: {', '.join(EXCHANGES)}.")
        self._comm_hook = [kwargs.get(f"ddp_comm_{name}") for name in ("state", "hook", "wrapper")]
        if exchange != "allreduce" and any(part is not None for part in self._comm_hook):
            raise ValueError(
                f"exchange={exchange!r} leaves nothing for a ddp_comm_hook to compress. Drop one of the two."
            )
        super().__init__(**kwargs)
        self.exchange, self._options = exchange, ExchangeOptions(powersgd_rank)
        self._exchange: Exchange | None = None

    @property
    def link(self) -> Link | None:
        return self._exchange.link if self._exchange else None

    @property
    def bits_sent(self) -> int | None:
        """What this rank has sent in training so far. None with a `ddp_comm_hook`, whose traffic cannot be seen."""
        if self._comm_hook[1] is not None:
            return None
        return self.link.bits_sent if self.link else 0

    @override
    def setup(self, trainer: Trainer) -> None:
        if trainer.state.fn != TrainerFn.FITTING:
            super().setup(trainer)
            return
        write_checkpoints_atomically(self)
        self._exchange = exchange = EXCHANGES[self.exchange](Link(self.root_device), self._options)
        super().setup(trainer)
        if not exchange.uses_ddp:
            support.require_automatic_optimization(trainer.lightning_module, f"exchange={self.exchange!r}")
            support.only_optimizer(trainer, f"exchange={self.exchange!r}")
        names: dict = {parameter: name for name, parameter in trainer.lightning_module.named_parameters()}
        for optimizer in self.optimizers:
            exchange.require_fit(optimizer)
            partner(optimizer).join(names, exchange.link)
        assert self.model is not None
        exchange.attach(self.model, self.optimizers, getattr(self.precision_plugin, "scaler", None))

    @override
    def configure_ddp(self) -> None:
        assert self.model is not None
        if not EXCHANGES[self.exchange].uses_ddp:
            # Not counted, just as DDP's own first broadcast is not.
            Link(self.root_device).broadcast_([*self.model.parameters(), *self.model.buffers()])
            return
        super().configure_ddp()
        state, hook, wrapper = self._comm_hook
        if hook is not None:
            internals.register_comm_hook(self, state, hook, wrapper)

    @override
    def on_train_start(self) -> None:
        assert self.lightning_module is not None
        support.require_equal_epochs(self.lightning_module.trainer)

    @override
    def training_step(self, *args: Any, **kwargs: Any) -> Any:
        assert self._exchange is not None
        self._exchange.before_forward()
        return super().training_step(*args, **kwargs)

    @override
    def optimizer_step(
        self,
        optimizer: Optimizer,
        closure: Callable[[], Any],
        model: LightningModule | nn.Module | None = None,
        **kwargs: Any,
    ) -> Any:
        assert self._exchange is not None
        return self._exchange.step(optimizer, partial(super().optimizer_step, optimizer, closure, model, **kwargs))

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
        module, link = self.lightning_module, self.link
        if module is None or link is None or module.trainer.state.fn != TrainerFn.FITTING or link.size == 1:
            return
        if module.trainer.sanity_checking or not torch.distributed.is_initialized():
            return
        buffers = dict(module.named_buffers())
        averaged = () if EXCHANGES[self.exchange].uses_ddp else ("running_mean", "running_var")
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
        return self._exchange.saved_with(state) if self._exchange and optimizer is self.optimizers[0] else state

    @override
    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        super().load_optimizer_state_dict(checkpoint)
        if self._exchange and checkpoint["optimizer_states"]:
            self._exchange.load_from(checkpoint["optimizer_states"][0])


StrategyRegistry.register(
    SVRGStrategy.strategy_name,
    SVRGStrategy,
    description="DDP for variance-reduced and sign methods",
    override=True,
)
