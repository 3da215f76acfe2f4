"""Data-parallel training with a choice of exchange."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.strategies import DDPStrategy, StrategyRegistry
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor, nn
from torch.optim import Optimizer
from typing_extensions import override

from signsvrg.exchange.base import Exchange, ExchangeOptions
from signsvrg.exchange.catalog import EXCHANGES
from signsvrg.exchange.latecomers import Latecomers
from signsvrg.exchange.link import Link
from signsvrg.lightning import internals, support
from signsvrg.lightning.checkpoint_io import write_checkpoints_atomically
from signsvrg.lightning.mailbox import Mailbox
from signsvrg.optim.partner import parameters_of, partner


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
        self._served: list[Optimizer] = []
        self._mailbox = Mailbox()

    @property
    def link(self) -> Link | None:
        return self._exchange.link if self._exchange else None

    @property
    def bits_sent(self) -> int | None:
        """What this rank has sent in training so far. None with a `ddp_comm_hook`, whose traffic cannot be seen."""
        if self._comm_hook[1] is not None:
            return None
        return self.link.bits_sent if self.link else self._mailbox.read() or 0

    @override
    def setup(self, trainer: Trainer) -> None:
        if trainer.state.fn != TrainerFn.FITTING:
            super().setup(trainer)
            return
        write_checkpoints_atomically(self)
        self._exchange = exchange = EXCHANGES[self.exchange](Link(self.root_device), self._options)
        super().setup(trainer)
        assert self.model is not None
        self._served, self._averages_latecomers = [], exchange.uses_ddp
        exchange.attach(self.model, getattr(self.precision_plugin, "scaler", None))
        self._latecomers = Latecomers(self.model, exchange.link)
        self._follow_optimizers()

    def _follow_optimizers(self) -> None:
        """They can be replaced, or be given new parameters, at any step."""
        exchange, module = self._exchange, self.lightning_module
        assert exchange is not None and module is not None
        if not exchange.uses_ddp:
            support.require_automatic_optimization(module, f"exchange={self.exchange!r}")
            support.only_optimizer(module.trainer, f"exchange={self.exchange!r}")
        for optimizer in self.optimizers:
            if optimizer not in self._served:
                exchange.serve(optimizer)
                partner(optimizer).join({p: name for name, p in module.named_parameters()}, exchange.link)
        self._served = list(self.optimizers)
        self._latecomers.welcome(self._optimized())

    def _optimized(self) -> list[Tensor]:
        return [parameter for optimizer in self.optimizers for parameter in parameters_of(optimizer)]

    def hand_over_latecomers(self) -> Latecomers:
        """To the callback, which has to average them before it adds μ."""
        self._averages_latecomers = False
        return self._latecomers

    @override
    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self._follow_optimizers()

    @override
    def post_backward(self, closure_loss: Tensor) -> None:
        if self._averages_latecomers and getattr(self.model, "require_backward_grad_sync", False):
            self._latecomers.average(self._optimized())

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
        if self.local_rank == 0:
            self._mailbox.post(self.bits_sent)

    @override
    def lightning_module_state_dict(self) -> dict[str, Any]:
        self._align_buffers()
        return super().lightning_module_state_dict()

    def _ranks_answer(self) -> bool:
        """Not after an exception, which may be this rank's alone, nor once they have gone."""
        assert self.lightning_module is not None
        return torch.distributed.is_initialized() and not self.lightning_module.trainer.interrupted

    def _align_buffers(self) -> None:
        """Running statistics become the ranks' mean where no DDP keeps them together; the rest, the first rank's."""
        module, link = self.lightning_module, self.link
        if module is None or link is None or module.trainer.state.fn != TrainerFn.FITTING or link.size == 1:
            return
        if module.trainer.sanity_checking or not self._ranks_answer():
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
        if self._exchange is None or optimizer is not self.optimizers[0]:
            return state
        return self._exchange.saved_with(self._exchange.with_all_ranks(state) if self._ranks_answer() else state)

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
