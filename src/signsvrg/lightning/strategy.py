"""Data-parallel training with a choice of exchange."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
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
from signsvrg.exchange.ddp.latecomers import Latecomers
from signsvrg.exchange.comm.link import Link
from signsvrg.exchange.local.exchange import LocalExchange
from signsvrg.exchange.local.options import LocalOptions
from signsvrg.exchange.replicas import align_buffers, start_alike
from signsvrg.lightning import internals, support
from signsvrg.lightning.checkpoint_io import write_checkpoints_atomically
from signsvrg.lightning.mailbox import Mailbox
from signsvrg.optim.partner import parameters_of, partner
from signsvrg.transfer import to_host


class SVRGStrategy(DDPStrategy):
    """DDP that can send one bit a coordinate, and counts what it sends. Registered as "svrg_ddp".

    Args:
        exchange: "allreduce" averages float gradients, as DDP does. "onebit" does so in about one bit each way, for
            any optimizer; see `OneBitState`. "fp16" and "powersgd" are its baselines. With "mean" and "vote", each
            rank sends a sign optimizer's noisy signs, and all apply their mean or their majority.
        powersgd_rank: of PowerSGD's approximation.
        sync_every: above 1, each rank takes that many steps of its own, and then the ranks exchange their moves, by
            "allreduce" or "onebit". It takes `correct_drift`, `outer_lr` and `outer_momentum`; see `LocalSteps`.
        **kwargs: those of `DDPStrategy`, such as `timeout`.
    """

    strategy_name = "svrg_ddp"

    def __init__(
        self,
        exchange: str = "allreduce",
        *,
        powersgd_rank: int = 4,
        sync_every: int = 1,
        correct_drift: bool = False,
        outer_lr: float = 1.0,
        outer_momentum: float = 0.0,
        **kwargs: Any,
    ) -> None:
        if exchange not in EXCHANGES:
            raise ValueError(f"Unknown exchange {exchange!r}. Choose one of: {', '.join(EXCHANGES)}.")
        self._comm_hook = [kwargs.get(f"ddp_comm_{name}") for name in ("state", "hook", "wrapper")]
        self._local = LocalOptions.unless_every_step(sync_every, exchange, correct_drift, outer_lr, outer_momentum)
        self._choice = f"sync_every={sync_every}" if self._local else f"exchange={exchange!r}"
        if (self._local or exchange != "allreduce") and any(part is not None for part in self._comm_hook):
            raise ValueError(f"{self._choice} leaves nothing for a ddp_comm_hook to compress. Drop one of the two.")
        super().__init__(**kwargs)
        self.exchange, self.sync_every, self._options = exchange, sync_every, ExchangeOptions(powersgd_rank)
        self._kind = LocalExchange if self._local else EXCHANGES[exchange]
        self._exchange: Exchange | None = None
        self._served: list[Optimizer] = []
        self._undo: list[Callable[[], None]] = []
        self._mailbox = Mailbox()

    @property
    def link(self) -> Link | None:
        return self._exchange.comm.link if self._exchange else None

    @property
    def bits_sent(self) -> int | None:
        """What this rank has sent in training so far. None with a `ddp_comm_hook`, whose traffic cannot be seen."""
        if self._comm_hook[1] is not None:
            return None
        return self.link.bits_sent if self.link else self._mailbox.read() or 0

    def agreed(self) -> AbstractContextManager[None]:
        """Under local steps, the model inside it is the one that validation would see. Every rank has to enter it."""
        return self._exchange.agreed(self._ranks_answer()) if self._exchange else nullcontext()

    @override
    def setup(self, trainer: Trainer) -> None:
        if trainer.state.fn != TrainerFn.FITTING:
            super().setup(trainer)
            return
        write_checkpoints_atomically(self)
        link, options = Link(self.root_device), self._options
        exchange = LocalExchange(link, options, self._local) if self._local else EXCHANGES[self.exchange](link, options)
        self._exchange = exchange
        super().setup(trainer)
        assert self.model is not None
        self._served, self._averages_latecomers = [], exchange.uses_ddp
        exchange.attach(self.model, getattr(self.precision_plugin, "scaler", None))
        self._latecomers = Latecomers(self.model, exchange.comm.link)
        self._follow_optimizers()
        if isinstance(exchange, LocalExchange):
            support.require_no_weight_averaging(trainer)
            self._release()
            self._undo.append(internals.around_validation(trainer, self.agreed))
            self._undo.append(internals.before_train_end(trainer, exchange.rounds.sync))

    def _release(self) -> None:
        while self._undo:
            self._undo.pop()()

    @override
    def teardown(self) -> None:
        self._release()
        super().teardown()

    def _follow_optimizers(self) -> None:
        """They can be replaced, or be given new parameters, at any step."""
        exchange, module = self._exchange, self.lightning_module
        assert exchange is not None and module is not None
        if not exchange.uses_ddp:
            support.require_automatic_optimization(module, self._choice)
            support.only_optimizer(module.trainer, self._choice)
        for optimizer in self.optimizers:
            if optimizer not in self._served:
                exchange.serve(optimizer)
                partner(optimizer).join({p: name for name, p in module.named_parameters()}, exchange.comm.link)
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
        if not self._kind.uses_ddp:
            start_alike(self.model, Link(self.root_device))
            return
        super().configure_ddp()
        state, hook, wrapper = self._comm_hook
        if hook is not None:
            internals.register_comm_hook(self, state, hook, wrapper)

    @override
    def on_train_start(self) -> None:
        assert self.lightning_module is not None
        support.require_equal_epochs(self.lightning_module.trainer)
        if isinstance(self._exchange, LocalExchange):  # until now, a resumed model held the agreed weights
            self._exchange.rounds.back_to_own()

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
        with self.agreed():
            state = super().lightning_module_state_dict()
            if self._local:  # the tensors are about to get this rank's own values back
                state.update(to_host(dict(state), copy=True))
        return state

    def _ranks_answer(self) -> bool:
        """Not after an exception, which may be this rank's alone, nor once they have gone."""
        assert self.lightning_module is not None
        return torch.distributed.is_initialized() and not self.lightning_module.trainer.interrupted

    def _align_buffers(self) -> None:
        module, link = self.lightning_module, self.link
        if module is None or link is None or module.trainer.state.fn != TrainerFn.FITTING or link.size == 1:
            return
        if self._local or module.trainer.sanity_checking or not self._ranks_answer():
            return
        align_buffers(dict(module.named_buffers()), link, average_statistics=not self._kind.uses_ddp)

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
