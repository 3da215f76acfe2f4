"""Local steps for a plain PyTorch loop."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import wraps
from types import MethodType
from typing import Any

import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from signsvrg.codecs import averager_type
from signsvrg.comm.fsdp import fsdp_modules, own_tensors, require_no_other_parallelism, reshard, sharded_topology
from signsvrg.comm.internals import enclosing_ddp
from signsvrg.comm.replicas import require_same_on_all_ranks, start_equal
from signsvrg.comm.settings import AveragerName, IslandSize, Orthogonalize, Settings, SyncEvery, require_island_size
from signsvrg.comm.topology import Topology, grouped, own_host
from signsvrg.exchange.base import PlainExchange, average_gradients, offer_island, require_dense, trainable
from signsvrg.exchange.watching import AfterBackward, Hook
from signsvrg.local_steps.drift import corrected_step
from signsvrg.local_steps.driver import RoundExchange
from signsvrg.local_steps.rounds import require_local_optimizer
from signsvrg.optim.inspection import parameters_of, unwrapped

_MARK = "signsvrg_local_steps"


class LocalSteps(PlainExchange):
    """Local steps for a plain PyTorch loop: islands of ranks train apart, and then average how far they have moved.

        local = LocalSteps(model, optimizer, sync_every=8, island_size="node")
        for batch in loader:
            ...
            optimizer.step()  # or scaler.step(optimizer)
        local.sync()

    That distance is an island's pseudo-gradient, and the steps between two averages are a round. Every rank must take
    as many steps. Evaluate under `with local.agreed():`. Its `state_dict` includes this rank's weights and its
    optimizer's state, and `load_state_dict` sets both.

    Args:
        model: on its device. It may be bare, or under DDP or `fully_shard` inside each island. It is given the first
            rank's weights.
        optimizer: one, or a list whose members each step once in a step.
        sync_every: the optimizer steps in a round. "auto" times the first steps and a message, and takes the shortest
            round that hides a message. It chooses the overlap too, and the outer step unless you set any part of it.
        exchange: pseudo-gradients travel as "onebit" or "twobit", or in floats with "allreduce". "fp16", "powersgd"
            and "topk" are baselines.
        correct_drift: corrects each island's gradients for non-IID data that pulls it away. It doubles the traffic.
        outer_lr: the factor on the islands' mean pseudo-gradient. Use 1.5 with `orthogonalize`, and otherwise 1.
        outer_momentum: the Nesterov momentum of that outer step. Use 0.5 with `orthogonalize`.
        process_group: the ranks that train together. The default is all.
        island_size: how many ranks have a fast link between them, or "node" for those of a host. Such an island
            averages its gradients exactly, and sends one message for all. By default each rank is alone.
        orthogonalize: makes the singular values of the hidden matrices' mean pseudo-gradients nearly equal, as Muon
            does. It helps AdamW, and harms Muon. A function of a parameter's name and tensor picks other matrices.
            "auto" chooses it for the optimizer, along with the parts of the outer step that you leave unset.
        overlap_steps: goes on training for this many steps while a round's message travels.
        offload: keeps the state of local steps in host memory, and not on the device.
        keep_rounds: goes on even where the islands' data pulls them apart. Otherwise a step then raises RuntimeError.
        topk_density: the share of the values that "topk" sends.
        bypass_ddp: switches off the averaging of a DDP wrapper over all ranks, such as `transformers.Trainer` makes.
        powersgd_rank: the rank of the approximation that "powersgd" sends.
    """

    _exchange: RoundExchange

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer | Sequence[Optimizer],
        sync_every: SyncEvery = 8,
        exchange: AveragerName = "onebit",
        correct_drift: bool = Settings.correct_drift,
        *,
        outer_lr: float = Settings.outer_lr,
        outer_momentum: float = Settings.outer_momentum,
        process_group: dist.ProcessGroup | None = None,
        island_size: IslandSize = Settings.island_size,
        orthogonalize: Orthogonalize = Settings.orthogonalize,
        overlap_steps: int = Settings.overlap_steps,
        offload: bool = Settings.offload,
        keep_rounds: bool = Settings.keep_rounds,
        topk_density: float = Settings.topk_density,
        bypass_ddp: bool = False,
        powersgd_rank: int = Settings.powersgd_rank,
    ) -> None:
        settings = Settings.of(locals(), local=True)
        averager_type(settings)
        if not (dist.is_available() and dist.is_initialized()):
            raise ValueError("LocalSteps needs a process group. Call torch.distributed.init_process_group first.")
        given = list(optimizer) if isinstance(optimizer, Sequence) else [optimizer]
        optimizers = list(map(unwrapped, given))
        require_no_other_parallelism(model)
        reshard(model)
        _check_compatible(model, optimizers)
        self._topology = topology = _find_topology(model, island_size, process_group)
        self._average = IslandAverage(model, topology, bypass_ddp)
        topology.comment("LocalSteps", island_size or ("node" if topology.shards or topology.inner.size > 1 else None))
        require_same_on_all_ranks(settings.shared_by_ranks(), topology.world)
        start_equal(own_tensors(model), topology)
        if topology.is_one_island:  # no round will end, so it needs no state
            settings = Settings(local=True)
        self._exchange = driver = RoundExchange(settings, topology)
        driver.optimizers = optimizers
        driver.start_rounds(model)
        self._rounds = driver.rounds
        for wrapper, each in zip(given, optimizers, strict=True):
            self._follow(each)
            offer_island(each, lambda: topology.inner)
            _tell_wrapper(wrapper, each)

    def _follow(self, optimizer: Any) -> None:
        """Not by step hooks: they run twice where a step calls its parent's, and cannot skip a step."""
        step = optimizer.step

        @wraps(getattr(step, "__func__", step))
        def local_step(_: Optimizer, *args: Any, **kwargs: Any) -> Any:
            if self._topology.is_one_island:
                return corrected_step(None, optimizer, step, *args, **kwargs)
            if not self._rounds.steps_in_round:
                self._average.look_for_wrappers()
            with self._exchange.stepping(optimizer) as corrected:
                return corrected(step, *args, **kwargs)

        setattr(local_step, _MARK, True)
        optimizer.step = MethodType(local_step, optimizer)
        # So that a GradScaler calls it after an overflow too. Otherwise this rank's round would end late.
        optimizer._step_supports_amp_scaling = True

    @property
    def agreement(self) -> float | None:
        """How far the islands' pseudo-gradients agree, as last measured, or None in the first few dozen steps.

        It is the number of islands if they are equal, 1 if they are unrelated, and 0 if they cancel.
        """
        return self._rounds.monitor.agreement

    @property
    def conflict(self) -> float | None:
        """How far each island keeps to a direction of its own, or None until `agreement` has been measured twice.

        It is 0 on IID data, and 1 if their directions are steady and unrelated.
        """
        return self._rounds.monitor.conflict

    def sync(self) -> None:
        """Ends the round now, so that all ranks hold one model. Every rank calls it when training is over."""
        self._rounds.sync()

    def agreed(self) -> AbstractContextManager[None]:
        """Inside it, the model is what `sync` would make it. The run is not changed. Every rank has to enter it."""
        return self._rounds.agreed()

    def editing(self) -> AbstractContextManager[None]:
        """Ends the round, and takes the first rank's changes inside it for a new start. Every rank has to enter it."""
        return nullcontext() if self._topology.is_one_island else self._rounds.editing()

    def no_sync(self) -> AbstractContextManager[None]:
        """As DDP's, it spares the average inside the island while gradients accumulate."""
        return self._average.no_sync()


def _check_compatible(model: nn.Module, optimizers: Sequence[Optimizer]) -> None:
    for optimizer in optimizers:
        if hasattr(optimizer.step, _MARK):
            raise ValueError("This optimizer takes local steps already. Make one LocalSteps for it.")
        require_local_optimizer(optimizer)
    require_dense(model, "sync_every")
    if set(trainable(model)) != {parameter for parameter in parameters_of(*optimizers) if parameter.requires_grad}:
        raise ValueError(
            "LocalSteps needs optimizers that train just the model's trainable parameters. Freeze those that none "
            "trains, pass all your optimizers as a list, or make their other parameters part of the model."
        )


def _ranks(group: dist.ProcessGroup | None) -> tuple[int, ...]:
    return tuple(dist.get_process_group_ranks(group or dist.group.WORLD))


def _wrappers(model: nn.Module) -> list[DistributedDataParallel]:
    return [module for module in model.modules() if isinstance(module, DistributedDataParallel)]


def _find_topology(model: nn.Module, island_size: IslandSize, group: dist.ProcessGroup | None) -> Topology:
    """A sharded model tells its islands by its mesh, and one that DDP wraps over some of the ranks by its group."""
    require_island_size(island_size)
    if fsdp_modules(model):
        topology = sharded_topology(model, group)
        assert topology.shards is not None
        if island_size not in (None, "node", topology.shards.size):
            raise ValueError(f"The model's mesh makes islands of {topology.shards.size}. Leave island_size unset.")
        return topology
    device, wrappers = trainable(model)[0].device, _wrappers(model)
    own = _ranks(wrappers[0].process_group) if wrappers else None
    if island_size is not None or group is not None or own is None or len(own) == dist.get_world_size():
        return Topology.find(device, island_size, group)
    flat = Topology.flat(device)
    islands, labels = zip(*flat.world.gather_objects((own, own_host())), strict=True)
    if len(set(map(len, islands))) > 1:
        raise ValueError("The groups of DistributedDataParallel are islands, which have to be equally large.")
    return replace(flat, hosts=grouped(labels)).divided(grouped(islands))


class IslandAverage:
    """DDP on the island's own group may do the averaging. A wider one is refused, or with `bypass` muted."""

    def __init__(self, model: nn.Module, topology: Topology, bypass: bool) -> None:
        self._model, self._link, self._bypass = model, topology.inner, bypass
        self._island = _ranks(topology.inner.group) if topology.inner.size > 1 else (dist.get_rank(),)
        self._is_islands: dict[dist.ProcessGroup, bool] = {}
        self._trigger = AfterBackward(model.parameters() if topology.inner.size > 1 else (), self._average)
        self._by_ddp: set[Any] = set()
        self.look_for_wrappers()
        # A later wrapper around the model shows only in the forward pass.
        for module in {model, *model.children(), *(wrapper.module for wrapper in _wrappers(model))}:
            module.register_forward_pre_hook(Hook(self._before_forward))

    def look_for_wrappers(self) -> None:
        """Those inside the model."""
        for wrapper in _wrappers(self._model):
            self._meet(wrapper)

    def _before_forward(self, *_: Any) -> None:
        if (wrapper := enclosing_ddp()) is not None:
            self._meet(wrapper)

    def _meet(self, wrapper: DistributedDataParallel) -> None:
        if (group := wrapper.process_group) not in self._is_islands:
            self._is_islands[group] = _ranks(group) == self._island
        if self._is_islands[group]:
            self._by_ddp = self._by_ddp or set(trainable(wrapper))
        elif self._bypass:
            wrapper.require_backward_grad_sync = wrapper.require_forward_param_sync = False
        else:
            raise ValueError(
                "DistributedDataParallel would average every gradient between the islands. Give local steps the bare "
                "model or one that DDP wraps on the island's own group, or pass bypass_ddp=True to switch it off."
            )

    def _average(self) -> None:
        if rest := [parameter for parameter in trainable(self._model) if parameter not in self._by_ddp]:
            average_gradients(rest, self._link)

    @contextmanager
    def no_sync(self) -> Iterator[None]:
        with self._trigger.paused(), ExitStack() as stack:
            for wrapper in _wrappers(self._model):
                stack.enter_context(wrapper.no_sync())
            yield


def _tell_wrapper(wrapper: Any, optimizer: Optimizer) -> None:
    """Under a loss scaler, accelerate keeps the step that it first found, and puts it back at every step."""
    if hasattr(wrapper, "_optimizer_original_step_method"):
        from accelerate.optimizer import patch_optimizer_step

        wrapper._optimizer_original_step_method = optimizer.step
        wrapper._optimizer_patched_step_method = patch_optimizer_step(wrapper, optimizer.step)
