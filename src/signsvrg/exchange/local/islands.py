"""Finds the islands of a plain loop's model, and sees to it that gradients are averaged inside them and no further."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from signsvrg.exchange.comm import hosts
from signsvrg.exchange.comm.hosts import IslandSize
from signsvrg.exchange.comm.internals import enclosing_ddp
from signsvrg.exchange.comm.topology import Topology
from signsvrg.exchange.gradients import average_gradients, trainable
from signsvrg.exchange.shards import fsdp_modules, sharded_topology
from signsvrg.exchange.watching import AfterBackward, Hook


def _ranks(group: dist.ProcessGroup | None) -> tuple[int, ...]:
    return tuple(dist.get_process_group_ranks(group or dist.group.WORLD))


def _wrappers(model: nn.Module) -> list[DistributedDataParallel]:
    return [module for module in model.modules() if isinstance(module, DistributedDataParallel)]


def find_topology(model: nn.Module, island_size: IslandSize, group: dist.ProcessGroup | None) -> Topology:
    """A sharded model tells its islands by its mesh, and one that DDP wraps over some of the ranks by its group."""
    hosts.require_island_size(island_size)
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
    islands, labels = zip(*flat.world.gather_objects((own, hosts.own_host())), strict=True)
    if len(set(map(len, islands))) > 1:
        raise ValueError("The groups of DistributedDataParallel are islands, which have to be equally large.")
    return replace(flat, hosts=hosts.grouped(labels)).divided(hosts.grouped(islands))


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
        enabled, self._trigger.enabled = self._trigger.enabled, False
        try:
            with ExitStack() as stack:
                for wrapper in _wrappers(self._model):
                    stack.enter_context(wrapper.no_sync())
                yield
        finally:
            self._trigger.enabled = enabled
