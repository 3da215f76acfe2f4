"""Data-parallel training with a choice of exchange."""

from typing import Any, Self

from lightning.pytorch import Trainer
from lightning.pytorch.strategies import DDPStrategy, StrategyRegistry
from lightning.pytorch.trainer.states import TrainerFn
from typing_extensions import override

from signsvrg.catalog import build_exchange, checked_settings
from signsvrg.comm.fsdp import fsdp_modules
from signsvrg.comm.link import Link
from signsvrg.comm.replicas import start_equal
from signsvrg.comm.settings import PRESETS, ExchangeName, IslandSize, Orthogonalize, PresetName, Settings, SyncEvery
from signsvrg.comm.topology import Topology
from signsvrg.devices import to_host
from signsvrg.lightning import internals
from signsvrg.lightning.base import ExchangeStrategy, as_timedelta
from signsvrg.validation import require_flag

# With their defaults. Each changes which collectives DDP starts.
_SHARED_DDP_ARGUMENTS = {
    "bucket_cap_mb": None,
    "broadcast_buffers": True,
    "find_unused_parameters": False,
    "static_graph": False,
    "init_sync": True,
}


class SVRGStrategy(ExchangeStrategy, DDPStrategy):
    """Lightning's DDP for slow links: it can send one or two bits a parameter, and only every few steps.

        Trainer(strategy=SVRGStrategy("twobit", island_size="node"), num_nodes=2, devices=8)

    Its defaults are registered as "svrg_ddp", and its presets as "svrg_auto", "svrg_slow_link" and
    "svrg_very_slow_link". `from_preset` changes a preset's arguments.

    Args:
        exchange: how ranks average. "allreduce" sends floats, as DDP does. "onebit" and "twobit" compress them, for
            any optimizer. "fp16", "powersgd" and "topk" are their baselines. With "mean" and "vote", each island sends
            a sign optimizer's noisy signs, and all apply their mean or their majority.
        powersgd_rank: the rank of PowerSGD's approximation.
        island_size: how many ranks have a fast link between them, or "node" for those of a host. Such an island
            averages its gradients exactly, and sends one message for all. By default each rank is alone.
        local_checkpoints: each host saves its own state to its own disk, so no disk has to be shared.
        sync_every: above 1, each island takes that many steps of its own, and then sends its pseudo-gradient: how far
            it has moved. The arguments that follow belong to such local steps. "auto" times the first steps and a
            message, and takes the shortest round that hides a message. It chooses the overlap too, and the outer step
            unless you set any part of it. A save in mid-epoch then stores the last outer step's model.
        correct_drift: corrects each island's gradients for non-IID data that pulls it away. It doubles the traffic.
        outer_lr: the factor on the islands' mean pseudo-gradient. Use 1.5 with `orthogonalize`, and otherwise 1.
        outer_momentum: the Nesterov momentum of that outer step. Use 0.5 with `orthogonalize`.
        orthogonalize: makes the singular values of the hidden matrices' mean pseudo-gradients nearly equal, as Muon
            does. It helps AdamW, and harms Muon. A function of a parameter's name and tensor picks other matrices.
            "auto" chooses it for the optimizer, along with the parts of the outer step that you leave unset.
        overlap_steps: goes on training for this many steps while a round's message travels.
        offload: keeps the state of local steps in host memory, and not on the device.
        keep_rounds: goes on with rounds even where the islands' data pulls them apart, as a study of that needs.
            Otherwise they then average their gradients at every step.
        topk_density: the share of the values that "topk" sends.
        **kwargs: those of `DDPStrategy`, such as `timeout`, which may also be a number of seconds.
    """

    strategy_name = "svrg_ddp"

    def __init__(
        self,
        exchange: ExchangeName = "allreduce",
        *,
        powersgd_rank: int = Settings.powersgd_rank,
        island_size: IslandSize = Settings.island_size,
        local_checkpoints: bool = False,
        sync_every: SyncEvery = 1,
        correct_drift: bool = Settings.correct_drift,
        outer_lr: float = Settings.outer_lr,
        outer_momentum: float = Settings.outer_momentum,
        orthogonalize: Orthogonalize = Settings.orthogonalize,
        overlap_steps: int = Settings.overlap_steps,
        offload: bool = Settings.offload,
        keep_rounds: bool = Settings.keep_rounds,
        topk_density: float = Settings.topk_density,
        **kwargs: Any,
    ) -> None:
        settings = checked_settings(locals())
        self._comm_hook = [kwargs.get(f"ddp_comm_{name}") for name in ("state", "hook", "wrapper")]
        if any(part is not None for part in self._comm_hook) and (island_size or not settings.is_plain_ddp):
            culprit = "island_size" if settings.is_plain_ddp else settings
            raise ValueError(f"{culprit} leaves nothing for a ddp_comm_hook to compress. Drop one of the two.")
        require_flag("local_checkpoints", local_checkpoints)
        if "timeout" in kwargs:
            kwargs["timeout"] = as_timedelta(kwargs["timeout"])
        super().__init__(**kwargs)
        self._configure(settings, local_checkpoints)
        self._sees_traffic = self._comm_hook[1] is None
        self._syncs_at_start = kwargs.get("init_sync", True)
        self._starts_with_buffers = kwargs.get("broadcast_buffers") is not False
        self._group = kwargs.get("process_group")
        self._has_one_model = self._sees_traffic and self._group is None
        self._ddp_arguments = {name: kwargs.get(name, default) for name, default in _SHARED_DDP_ARGUMENTS.items()}

    @classmethod
    def from_preset(cls, name: PresetName, **changes: Any) -> Self:
        """A preset with some of its arguments changed.

            Trainer(strategy=SVRGStrategy.from_preset("svrg_auto", timeout=120))

        Args:
            name: "svrg_auto", "svrg_slow_link" or "svrg_very_slow_link".
            **changes: any arguments of `SVRGStrategy`.
        """
        if name not in PRESETS:
            raise ValueError(f"Unknown preset {name!r}. Choose one of: {', '.join(PRESETS)}.")
        return cls(**PRESETS[name] | changes)

    @override
    def _shared_arguments(self) -> dict[str, Any]:
        return super()._shared_arguments() | self._ddp_arguments

    @property
    def link(self) -> Link | None:
        return self.topology.world if self.topology else None

    @override
    def _connect_ranks(self) -> None:
        DDPStrategy.setup_environment(self)

    @override
    def setup(self, trainer: Trainer) -> None:
        assert self.model is not None and self.accelerator is not None
        if fsdp_modules(self.model):
            raise ValueError("SVRGStrategy needs the whole model on every rank. Use SVRGShardedStrategy.")
        if trainer.state.fn != TrainerFn.FITTING:  # as DDPStrategy's, but for its broadcast of the whole model
            self.accelerator.setup(trainer)
            self.precision_plugin.convert_module(self.model)
            self.model_to_device()
            self._start_equal(Topology.find(self.root_device, None, known=self._hosts), buffers=True)
            self.setup_precision_plugin()
            return
        settings, known = self._settings, None if self._group else self._hosts
        topology = Topology.find(self.root_device, settings.island_size, self._group, known)
        if not settings.is_plain_ddp:
            topology.comment(str(settings), settings.island_size)
        self._exchange = exchange = build_exchange(settings, topology)
        super().setup(trainer)
        self._start(exchange)

    def _start_equal(self, topology: Topology, buffers: bool) -> None:
        assert self.lightning_module is not None
        module, ignored = self.lightning_module, internals.ignored_by_ddp(self.lightning_module)
        named = [*module.named_parameters(), *(module.named_buffers() if buffers else ())]
        start_equal([tensor for name, tensor in named if name not in ignored], topology)

    @override
    def configure_ddp(self) -> None:
        assert self._exchange is not None
        link = self._exchange.ddp_link
        if link is not None:  # first, since DDP has the clearer words for a model that it cannot take
            with internals.ddp_arguments(self, init_sync=False, process_group=link.group):
                super().configure_ddp()
        if self._syncs_at_start or link is None:
            self._start_equal(self._exchange.topology, self._starts_with_buffers or link is None)
        state, hook, wrapper = self._comm_hook
        if hook is not None:
            internals.register_comm_hook(self, state, hook, wrapper)

    @override
    def _model_state(self) -> dict[str, Any]:
        state = DDPStrategy.lightning_module_state_dict(self)
        if self._settings.local:  # the tensors are about to get this rank's own values back
            state.update(to_host(dict(state), copy=True))
        return state


def register_names() -> None:
    """Those that `Trainer(strategy=...)` takes."""
    for name, settings in {SVRGStrategy.strategy_name: {}, **PRESETS}.items():
        description = f"SVRGStrategy({', '.join(f'{key}={value!r}' for key, value in settings.items())})"
        StrategyRegistry.register(name, SVRGStrategy, description=description, override=True, **settings)
