"""What local steps follow beside the trained weights: names, loaded weights, buffers and frozen parameters.

No optimizer moves the last two, and they can drift apart all the same.

The names do not come from `state_dict()`, whose keys may differ and whose values need not be tensors. What
`torch.compile` and activation checkpointing put into a name is left out, so a run can resume with or without them.
"""

import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from itertools import compress
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils._pytree import tree_leaves

from signsvrg.comm.fsdp import local
from signsvrg.comm.internals import persistent_buffers
from signsvrg.comm.link import Link
from signsvrg.comm.replicas import STATISTICS, align_buffers, differing, equalize, fingerprints
from signsvrg.comm.topology import Topology
from signsvrg.exchange.watching import Hook
from signsvrg.norms import summing_dtype
from signsvrg.optim.inspection import parameters_of, with_inner

_WRAPPERS = re.compile(r"(?<![^.])(_orig_mod|_checkpoint_wrapped_module)\.")
_BATCH_NORMS = (*STATISTICS, "num_batches_tracked")
_NEGLIGIBLE = 2**16  # bytes a round


def plain_name(name: str) -> str:
    return _WRAPPERS.sub("", name)


def parameters_by_name(model: nn.Module) -> dict[str, Tensor]:
    return {plain_name(name): parameter for name, parameter in model.named_parameters()}


def buffers_by_name(model: nn.Module) -> dict[str, Tensor]:
    """Those that a checkpoint holds. One that several modules share goes by its first name."""

    def every_buffer() -> Iterator[tuple[str, Tensor]]:
        for prefix, module in model.named_modules():
            yield from ((f"{prefix}.{name}".lstrip("."), buffer) for name, buffer in persistent_buffers(module))

    first_names: dict[Tensor, str] = {}
    for name, buffer in every_buffer():
        first_names.setdefault(buffer, name)
    return {plain_name(name): buffer for buffer, name in first_names.items()}


class LoadWatcher:
    """It keeps what was overwritten until it is asked: one rank alone may swap weights in and out to evaluate them."""

    def __init__(self, model: nn.Module) -> None:
        self.watched: set[Tensor] = set()
        self._before: dict[Tensor, Tensor] = {}
        owners = (module for module in model.modules() if any(True for _ in module.parameters(recurse=False)))
        self._handles = [module.register_load_state_dict_pre_hook(Hook(self._note)) for module in owners]

    def _note(self, module: nn.Module, state: Mapping[str, Any], prefix: str, *_: Any) -> None:
        for name, parameter in module.named_parameters(recurse=False):
            if prefix + name in state and parameter in self.watched and parameter not in self._before:
                self._before[parameter] = local(parameter).detach().to("cpu", copy=True)

    @property
    def are_waiting(self) -> bool:
        return bool(self._before)

    def take(self) -> set[Tensor] | None:
        """All that were loaded since the last call, or None if that has changed nothing."""
        before, self._before = self._before, {}
        return set(before) if any(not local(p).cpu().equal(old) for p, old in before.items()) else None

    def close(self) -> None:
        for handle in self._handles:
            handle.remove()


class Buffers:
    """Of those that a checkpoint holds, only the ones that have changed travel: a mask can outweigh the weights."""

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        buffers = self.now()
        self.changing = {name for name in buffers if name.endswith(_BATCH_NORMS)}
        self._constant = {name: buffer.clone() for name, buffer in buffers.items() if name not in self.changing}

    def now(self) -> dict[str, Tensor]:
        """Looked up afresh, since a module may assign a new tensor to a buffer, or gain one."""
        return buffers_by_name(self._model)

    def align(self, topology: Topology) -> set[str]:
        """Returns the names of those that have ever changed."""
        now, changing = self.now(), self.changing
        links = [link for link in (topology.shards, topology.world) if link]
        if watched := [name for name in now if name not in changing]:
            differs = torch.stack([_differs(now[name], self._constant.get(name)) for name in watched]).float()
            for link in links:
                link.sum_vector_(differs)
            changing = changing | set(compress(watched, differs.tolist()))
        for link in links:
            align_buffers({name: now[name] for name in now if name in changing}, link, average_statistics=True)
        return changing

    def travelling(self) -> dict[str, int]:
        """The bytes of each one that goes out whole at the end of every round, but for BatchNorm's."""
        buffers = self.now().items() if any(not name.endswith(_BATCH_NORMS) for name in self.changing) else ()
        return {
            name: each.nbytes for name, each in buffers if name in self.changing and not name.endswith(_BATCH_NORMS)
        }


def _differs(buffer: Tensor, first: Tensor | None) -> Tensor:
    if first is None or buffer.shape != first.shape:
        return buffer.new_ones((), dtype=torch.bool)
    return (buffer != first).any()


class Frozen:
    """Watched by their fingerprints, since they may be most of the model."""

    def __init__(self, model: nn.Module, covered: Collection[Tensor], device: torch.device) -> None:
        self.named: dict[str, Tensor] = {
            name: p for name, p in parameters_by_name(model).items() if p not in covered and p.is_floating_point()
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
        link.sum_(totals := [each.to(summing_dtype(each), copy=True) for each in own])
        torch._foreach_copy_(own, torch._foreach_div(totals, link.size))


def start_from_first_ranks_state(optimizer: Optimizer, link: Link) -> None:
    """An island may lack a parameter's state, as for an expert that it has never used. Then all drop theirs."""
    for inner in with_inner(optimizer):
        parameters = parameters_of(inner)
        for parameter, holders in zip(
            parameters, link.sum_numbers([bool(inner.state.get(p)) for p in parameters]), strict=True
        ):
            if holders < link.size:
                inner.state.pop(parameter, None)
        values = tree_leaves([inner.state.get(parameter) for parameter in parameters])
        equalize([local(value) for value in values if isinstance(value, Tensor)], link)


def warn_of_shared_statistics(model: nn.Module, topology: Topology) -> None:
    if topology.outer.size == 1 or topology.world.rank:
        return
    island = (topology.shards or topology.inner).size
    for name, module in model.named_modules():
        if isinstance(module, nn.SyncBatchNorm) and dist.get_world_size(module.process_group) > island:
            warnings.warn(
                f"{name} is a SyncBatchNorm across islands, so every step still waits for the link. Give it the "
                "island's process_group, or use BatchNorm, whose statistics local steps average at a round's end.",
                stacklevel=3,
            )
            return


def warn_of_changing_buffers(sizes: Mapping[str, int], message_bytes: float, topology: Topology) -> bool:
    """Under local steps, where `sizes` has the bytes of each buffer that changes. Returns whether they are large."""
    if (total := sum(sizes.values())) <= max(message_bytes, _NEGLIGIBLE):
        return False
    if topology.outer.size > 1 and not topology.world.rank:
        warnings.warn(
            f"Buffers that change, such as {max(sizes, key=sizes.__getitem__)}, cross the link uncompressed in every "
            f"round. They take {total:,} bytes, and the round's own message about {message_bytes:,.0f}. Keep an "
            "average of the weights in a callback, such as Lightning's WeightAveraging. Register what each island "
            "can keep for itself with persistent=False.",
            stacklevel=2,
        )
    return True
