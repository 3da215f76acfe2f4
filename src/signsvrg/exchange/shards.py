"""The driver that averages a sharded model's gradients between islands. Inside each island, FSDP2 has done it."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Literal

import torch.distributed as dist
from torch import Tensor, nn
from torch.amp import GradScaler
from torch.utils._pytree import tree_leaves

from signsvrg.comm.fsdp import fsdp_modules, own_tensors, sharded_topology
from signsvrg.comm.replicas import align_buffers, start_equal
from signsvrg.comm.topology import Topology
from signsvrg.exchange.base import average_gradients, require_dense
from signsvrg.exchange.gradients import CompressedState, GradientAverage, GradientExchange, settings_for_bits
from signsvrg.exchange.watching import AfterBackward, Hook


class ShardSender:
    """Averages after each backward pass in which FSDP has reduced gradients, and so before any clipping.

    Without `gradients` it takes the exact mean.
    """

    def __init__(self, model: nn.Module, topology: Topology, gradients: GradientAverage | None) -> None:
        self._parameters, self._topology, self._gradients = list(model.parameters()), topology, gradients
        self.trigger = AfterBackward(self._parameters, self._average)
        for module in fsdp_modules(model) if gradients and gradients.guard else ():
            module.register_forward_hook(Hook(self._watch_output))

    def _average(self) -> None:
        trained: list[Tensor] = [parameter for parameter in self._parameters if parameter.requires_grad]
        if self._gradients:
            self._gradients.average(trained)
        else:
            average_gradients(trained, self._topology.outer)

    def _watch_output(self, module: nn.Module, inputs: object, output: object) -> None:
        """Whether a gradient was cleared shows only when the next backward pass begins."""
        for leaf in tree_leaves(output):
            if isinstance(leaf, Tensor) and leaf.requires_grad:
                leaf.register_hook(Hook(self._look_for_cleared))

    def _look_for_cleared(self, _: Tensor) -> None:
        assert self._gradients and self._gradients.guard
        self._gradients.guard.look_for_cleared()


class ShardExchange(GradientExchange):
    _sender: ShardSender | None = None  # one island needs none

    def attach(self, model: nn.Module, scaler: GradScaler | None) -> None:
        super().attach(model, scaler)
        if not self.topology.is_one_island:
            self.start_sending(model, scaler)

    def start_sending(self, model: nn.Module, scaler: GradScaler | None) -> None:
        gradients = None if self.settings.is_plain_ddp else self._make_average(model, scaler)
        if not self.topology.is_one_island:
            self._sender = ShardSender(model, self.topology, gradients)

    def align_buffers(self) -> None:
        assert self.topology.shards is not None
        for link in (self.topology.shards, self.topology.world):
            align_buffers(dict(self.module.named_buffers()), link, average_statistics=True)

    @contextmanager
    def accumulating(self) -> Iterator[None]:
        """FSDP still reduces inside the island, since whole gradients would take the memory that sharding saves."""
        with self._sender.trigger.paused() if self._sender else nullcontext():
            yield


class CompressedShards(CompressedState):
    """What `compress_shards` returns. It has `state_dict`, `load_state_dict`, `bits_sent` and `link_bits_sent`."""


def compress_shards(
    model: nn.Module,
    process_group: dist.ProcessGroup | None = None,
    *,
    bits: Literal[1, 2] = 2,
    scaler: GradScaler | None = None,
) -> CompressedShards:
    """Averages gradients between islands in one or two bits, for a model under `fully_shard` on each island's mesh.

    Every rank calls it. The islands get the first one's weights.

        fully_shard(model, mesh=mesh["shard"])
        state = compress_shards(model)

    Args:
        model: the sharded model.
        process_group: the ranks that hold the same shard in the other islands. By default they are found.
        bits: 1 or 2 for each parameter.
        scaler: the GradScaler of a float16 run.

    Returns:
        The state, with `bits_sent`, `link_bits_sent`, `state_dict` and `load_state_dict` as in `OneBitState`.
    """
    settings = settings_for_bits(bits, sharded=True)
    if not fsdp_modules(model):
        raise ValueError("compress_shards takes a model under fully_shard. For DDP, use OneBitState and onebit_hook.")
    if "signsvrg_shards" in vars(model):
        raise ValueError("This model's shards are compressed already. Call compress_shards once.")
    topology = sharded_topology(model, process_group)
    require_dense(model, "compress_shards")
    topology.comment("compress_shards", "node")
    start_equal(own_tensors(model), topology)
    exchange = ShardExchange(settings, topology)
    exchange.start_sending(model, scaler)
    state = CompressedShards(exchange)
    vars(model)["signsvrg_shards"] = state  # its hooks last as long as it does, and the caller may drop it
    return state
