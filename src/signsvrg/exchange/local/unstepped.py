"""Buffers and frozen parameters, which no optimizer moves and which can drift apart all the same."""

from collections.abc import Collection
from itertools import compress

import torch
from torch import Tensor, nn

from signsvrg.exchange.comm.fingerprints import differing, fingerprints
from signsvrg.exchange.comm.link import Link
from signsvrg.exchange.comm.replicas import STATISTICS, align_buffers
from signsvrg.exchange.comm.topology import Topology
from signsvrg.exchange.shards import local


class Buffers:
    """Of those that a checkpoint holds, only the ones that have changed travel: a mask can outweigh the weights."""

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        stored = model.state_dict(keep_vars=True) if any(True for _ in model.buffers()) else {}
        self._names = [name for name, _ in model.named_buffers() if name in stored]
        self.changing = {name for name in self._names if name.endswith((*STATISTICS, "num_batches_tracked"))}
        self._constant = {name: buffer.clone() for name, buffer in self.now().items() if name not in self.changing}

    def now(self) -> dict[str, Tensor]:
        """Looked up afresh, since a module may assign a new tensor to a buffer."""
        return {name: self._model.get_buffer(name) for name in self._names}

    def align(self, topology: Topology) -> set[str]:
        """Returns the names of those that have ever changed."""
        now, changing = self.now(), self.changing
        links = [link for link in (topology.shards, topology.world) if link]
        if watched := [name for name in self._constant if name not in changing]:
            differs = torch.stack([_differs(now[name], self._constant[name]) for name in watched]).float()
            for link in links:
                link.sum_vector_(differs)
            changing = changing | set(compress(watched, differs.tolist()))
        for link in links:
            align_buffers({name: now[name] for name in now if name in changing}, link, average_statistics=True)
        return changing


def _differs(buffer: Tensor, first: Tensor) -> Tensor:
    return (buffer != first).any() if buffer.shape == first.shape else first.new_ones((), dtype=torch.bool)


class Frozen:
    """Watched by their fingerprints, since they may be most of the model."""

    def __init__(self, model: nn.Module, covered: Collection[Tensor], device: torch.device) -> None:
        self.named: dict[str, Tensor] = {
            name: p for name, p in model.named_parameters() if p not in covered and p.is_floating_point()
        }
        self._device = device
        self._at_start = self._fingerprints() if self.named else None

    def _fingerprints(self) -> Tensor:
        return fingerprints(list(map(local, self.named.values())), self._device)

    def changed_here(self) -> dict[str, Tensor]:
        if self._at_start is None:
            return {}
        return dict(compress(self.named.items(), (self._fingerprints() != self._at_start).tolist()))

    def apart(self, topology: Topology) -> dict[str, Tensor]:
        """Those that differ between ranks. All get the same answer."""
        if not self.named:
            return {}
        flags: list[float] = list(differing(self._fingerprints(), topology.world.uncounted()))
        if topology.shards:
            flags = topology.shards.uncounted().sum_numbers(flags)
        return dict(compress(self.named.items(), flags))


def average_(parameters: Collection[Tensor], link: Link) -> None:
    if own := [local(parameter).detach() for parameter in parameters]:
        link.sum_(totals := [each.to(torch.promote_types(each.dtype, torch.float32), copy=True) for each in own])
        torch._foreach_copy_(own, torch._foreach_div(totals, link.size))
