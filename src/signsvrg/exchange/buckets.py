"""The driver that averages DDP's buckets of gradients at every step, while the backward pass goes on."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.amp import GradScaler
from torch.futures import Future
from torch.nn.parallel import DistributedDataParallel

from signsvrg.codecs.base import Vector, views_of
from signsvrg.comm.fsdp import fsdp_modules
from signsvrg.comm.link import Link
from signsvrg.comm.settings import IslandSize, Settings
from signsvrg.comm.topology import Topology
from signsvrg.exchange.base import require_dense, trainable
from signsvrg.exchange.gradients import CompressedState, GradientAverage, GradientExchange, Sent, settings_for_bits
from signsvrg.exchange.watching import Hook, on_gradient
from signsvrg.kernels.selection import BackendName


class BucketSender:
    """DDP's communication hook. Every collective starts here and none in a callback, so all ranks keep one order."""

    def __init__(self, gradients: GradientAverage, wrapper: DistributedDataParallel | None) -> None:
        self._gradients, averager = gradients, gradients.averager
        self._waiting: list[tuple[Tensor, tuple[int, ...], Future[Tensor]]] = []  # this backward pass's buckets
        self._sent: list[Sent] = []
        # For an averager that needs all gradients at once.
        self._whole = None if averager.takes_buckets else Vector(list(gradients.indices), dtype=torch.float32)
        self._used: set[Tensor] | None = None
        if averager.sends_usage and (wrapper is None or wrapper.find_unused_parameters or wrapper.static_graph):
            self._used = set()
            for parameter in gradients.indices:
                on_gradient(parameter, Hook(self._note_use))

    def _note_use(self, parameter: Tensor) -> None:
        assert self._used is not None
        self._used.add(parameter)

    def send(self, bucket: dist.GradBucket) -> Future[Tensor]:
        """DDP waits for no bucket before it has handed over the last, so all get their means then."""
        if bucket.index() == 0:  # a backward pass that raised may have left some
            self._waiting, self._sent = [], []
        values, indices = bucket.buffer(), self._indices_of(bucket)
        result: Future[Tensor] = Future(devices=None if values.is_cpu else [values.device])
        self._waiting.append((values, indices, result))
        with torch.no_grad():
            if self._whole is None:
                self._start(values, indices)
            if bucket.is_last():
                self._finish()
        return result

    def _indices_of(self, bucket: dist.GradBucket) -> tuple[int, ...]:
        gradients, values = self._gradients, bucket.buffer()
        if values.is_sparse:
            raise ValueError(
                "Sparse gradients need DDP's own all-reduce. Use sparse=False, or drop exchange and islands."
            )
        if not gradients.averager.has_residual:  # then it does not matter whose values they are
            return ()
        indices, layouts = gradients.indices_of(bucket.parameters()), gradients.averager.layouts
        size = indices and sum(layouts[index].numel() for index in indices)
        if indices is None or size != len(values) or values.device != gradients.topology.device:
            raise RuntimeError(
                "The hook got gradients that are not those of the model that OneBitState or the strategy was "
                "given. Make the state from the DDP model after it has its final device and memory format."
            )
        return indices

    def _start(self, values: Tensor, indices: tuple[int, ...]) -> None:
        used = None if self._used is None else [parameter in self._used for parameter in self._gradients.indices]
        sent = self._gradients.start(values, indices, used)
        for earlier in self._sent:
            earlier.pending.advance()
        self._sent.append(sent)

    def _finish(self) -> None:
        waiting, sent, self._waiting, self._sent = self._waiting, self._sent, [], []
        if self._used:
            self._used.clear()
        if self._whole is None:
            while not all(each.pending.has_sent_all for each in sent):  # all should travel before any is waited for
                for each in sent:
                    each.pending.advance()
            self._gradients.finish(sent)
        else:
            self._average_at_once(self._whole, [(values, indices) for values, indices, _ in waiting])
        for values, _, result in waiting:
            result.set_result(values)

    def _average_at_once(self, whole: Vector, buckets: Sequence[tuple[Tensor, tuple[int, ...]]]) -> None:
        gradients, layouts = self._gradients, self._gradients.averager.layouts
        in_buckets = [view for values, indices in buckets for view in views_of(values, [layouts[i] for i in indices])]
        in_whole = [whole.parts[index] for _, indices in buckets for index in indices]
        torch._foreach_copy_(in_whole, in_buckets)
        gradients.finish([gradients.start(whole.whole, tuple(range(len(layouts))))])
        torch._foreach_copy_(in_buckets, in_whole)


class BucketExchange(GradientExchange):
    """One DDP wrapper spans all islands. In floats and without islands, DDP's own all-reduce does the work."""

    @property
    def ddp_link(self) -> Link:
        return self.topology.world

    def attach(self, model: Any, scaler: GradScaler | None) -> None:
        super().attach(model, scaler)
        if self.settings.is_plain_ddp and (self.topology.inner.size == 1 or self.topology.is_one_island):
            return
        assert self.wrapper is not None
        self.wrapper.hook(self.new_sender(model, model, scaler), BucketSender.send)
        assert self.gradients is not None
        if self.gradients.averager.takes_buckets and self.gradients.averager.has_residual:  # others send them in floats
            self.late_parameters.averager = self.gradients.average

    def new_sender(
        self, model: nn.Module, wrapper: DistributedDataParallel | None, scaler: GradScaler | None
    ) -> BucketSender:
        gradients = self._make_average(model, scaler)
        if self.topology.is_one_island:  # there is no slow link to spare
            gradients = GradientAverage(model, self.topology, Settings(), None)
        return BucketSender(gradients, wrapper)

    def _island(self) -> Link:
        return self.topology.nearby() if self.settings.is_plain_ddp else self.topology.inner


class OneBitState(CompressedState):
    """The state of `onebit_hook`, which averages gradients for any optimizer in about one or two bits each way.

        state = OneBitState(ddp_model, island_size="node")
        ddp_model.register_comm_hook(state, onebit_hook)

    What a message leaves out is kept and sent later. In one bit, Adam may want two to three times its learning rate,
    since the signs' noise enters its second moment, and clipping sees a larger norm. Two bits need neither change.

    Args:
        model: the DistributedDataParallel wrapper, or a module that holds it.
        process_group: the ranks that average. The default is the wrapper's.
        gain: a message's amplitude, relative to the best fit. Near 1 the gradient comes late, and towards 2 noisy.
            The default is 1.4 for one bit, and 1.08 for two.
        scaler: the GradScaler of a float16 run, so that residuals keep their worth when the scale changes.
        backend: the kernels that compress: "triton", "numba" or "reference". "auto" picks the fastest for the device.
        island_size: "node", or how many ranks have a fast link between them. They send one message for all.
        bits: 1 or 2 for each parameter. Two train as floats do, and one may need another learning rate.
    """

    def __init__(
        self,
        model: nn.Module,
        process_group: dist.ProcessGroup | None = None,
        *,
        gain: float | None = None,
        scaler: GradScaler | None = None,
        backend: BackendName = "auto",
        island_size: IslandSize = None,
        bits: Literal[1, 2] = 1,
    ) -> None:
        settings = settings_for_bits(bits, gain=gain, backend=backend)
        if not (isinstance(model, nn.Module) and dist.is_available() and dist.is_initialized()):
            raise ValueError("OneBitState takes a model that is wrapped in DistributedDataParallel. Wrap it first.")
        if fsdp_modules(model):
            raise ValueError("A sharded model has no DDP buckets. Call signsvrg.compress_shards(model) instead.")
        require_dense(model, "onebit_hook")
        wrapper = next((module for module in model.modules() if isinstance(module, DistributedDataParallel)), None)
        group = wrapper.process_group if wrapper is not None and process_group is None else process_group
        topology = Topology.find(trainable(model)[0].device, island_size, group)
        topology.comment("onebit_hook", island_size)
        if wrapper is not None:
            _warn_of_broadcast_buffers(wrapper, topology, bits)
        exchange = BucketExchange(settings, topology)
        self._sender = exchange.new_sender(model, wrapper, scaler)
        super().__init__(exchange)


def onebit_hook(state: OneBitState, bucket: dist.GradBucket) -> Future[Tensor]:
    """A DDP communication hook that averages gradients in one or two bits, while the backward pass goes on.

        ddp_model.register_comm_hook(OneBitState(ddp_model), onebit_hook)

    Args:
        state: a `OneBitState` of the same model.
        bucket: the gradients that DDP hands to its hook.
    """
    return state._sender.send(bucket)


def _warn_of_broadcast_buffers(wrapper: DistributedDataParallel, topology: Topology, bits: int) -> None:
    sent = sum(buffer.nbytes for buffer in wrapper.modules_buffers) * wrapper.broadcast_buffers
    message = bits * sum(parameter.numel() for parameter in trainable(wrapper)) / 8
    if sent > message and topology.outer.size > 1 and not topology.world.rank:
        warnings.warn(
            f"DDP broadcasts {sent:,} bytes of buffers before every forward pass, and the gradient takes only about "
            f"{message:,.0f}. Pass it broadcast_buffers=False, or use SVRGStrategy, which sends only what differs.",
            stacklevel=3,
        )
