"""Lends the model to an extra pass, and takes it back as it was."""

import copy
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from signsvrg.optim.snapshot import Snapshot
from signsvrg.reduction.randomness import GENERATOR_TYPES, replayed
from signsvrg.reduction.signals import deferred_signals

_active = False


def in_extra_pass() -> bool:
    """True while the loss is evaluated at a snapshot, and False in the real training step.

    Buffers, torchmetrics, logs and random generators are taken care of. Use this to skip any other side effect.
    """
    return _active


class _CloneTensors(TorchFunctionMode):
    """`deepcopy` of a slice copies the whole data set that it is a view of, and fails on a non-leaf."""

    def __torch_function__(self, func: Callable, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__:
            return args[0].detach().clone().requires_grad_(args[0].requires_grad)
        return func(*args, **(kwargs or {}))


def copy_batch(batch: Any) -> Any:
    with _CloneTensors():
        return copy.deepcopy(batch)


class ModelState:
    """An inventory of what a forward pass can read or change in a model."""

    def __init__(self, model: nn.Module, outside_parameters: Sequence[Tensor]) -> None:
        self.modules = list(model.modules())
        self.parameters = list(dict.fromkeys([*model.parameters(), *outside_parameters]))
        self.devices = {p.device for p in self.parameters if p.device.type != "cpu"}
        self.generators = [v for m in self.modules for v in vars(m).values() if isinstance(v, GENERATOR_TYPES)]
        torchmetrics = sys.modules.get("torchmetrics")
        metric_types = (torchmetrics.Metric, torchmetrics.MetricCollection) if torchmetrics else ()
        self._metrics = [module for module in self.modules if isinstance(module, metric_types)]
        # nn.Module's own setter costs more than the copy of a small buffer.
        self._buffer_slots = [(module._buffers, name) for module in self.modules for name in module._buffers]

    def copy_buffers(self) -> list[Tensor | None]:
        buffers = (holder.get(name) for holder, name in self._buffer_slots)
        return [None if buffer is None else buffer.detach().clone() for buffer in buffers]

    @contextmanager
    def lent(self, snapshot: Snapshot, gradients: dict[Tensor, Tensor]) -> Iterator[None]:
        """Inside, the model is the snapshot, and `backward` adds to `gradients`. Random generators run on."""
        global _active
        with deferred_signals(), self._buffers_from(snapshot.buffers), self._scratch_metrics():
            live = [(parameter, parameter.data, parameter.grad) for parameter in self.parameters]
            try:
                _active = True
                torch.clear_autocast_cache()  # it knows a weight by its identity, which stays the same
                for parameter in self.parameters:
                    parameter.data = snapshot.weights[parameter]
                    parameter.grad = gradients.get(parameter)
                with torch.enable_grad():
                    yield
                gradients.update((p, p.grad) for p in self.parameters if p.grad is not None)
            finally:
                for parameter, data, gradient in live:
                    parameter.data, parameter.grad = data, gradient
                torch.clear_autocast_cache()
                _active = False

    def replayed(self) -> Any:
        return replayed(self.devices, self.generators)

    @contextmanager
    def _buffers_from(self, stored: Sequence[Tensor | None]) -> Iterator[None]:
        live = [holder.get(name) for holder, name in self._buffer_slots]
        stored = stored if len(stored) == len(live) else live
        try:
            stand_ins: dict[int, Tensor] = {}  # modules that share a buffer go on sharing it
            for (holder, name), buffer, value in zip(self._buffer_slots, live, stored, strict=True):
                if buffer is not None:
                    source = value if value is not None and value.shape == buffer.shape else buffer
                    holder[name] = stand_ins.setdefault(id(buffer), source.detach().to(buffer, copy=True))
            yield
        finally:
            for (holder, name), buffer in zip(self._buffer_slots, live, strict=True):
                # A buffer that the pass resized is a cache, and the module may remember its new size.
                if buffer is not None and getattr(holder.get(name), "shape", buffer.shape) == buffer.shape:
                    holder[name] = buffer

    @contextmanager
    def _scratch_metrics(self) -> Iterator[None]:
        """A metric keeps its state in plain attributes, which `update` changes in place."""
        saved = [(vars(metric), dict(vars(metric))) for metric in self._metrics]
        try:
            for attributes, before in saved:
                attributes.update({k: _scratch(v) for k, v in before.items() if k not in _MODULE_ATTRIBUTES})
            yield
        finally:
            for attributes, before in saved:
                attributes.clear()
                attributes.update(before)


_MODULE_ATTRIBUTES = frozenset(vars(nn.Module()))


def _scratch(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach().clone()
    if type(value) is dict:
        return {key: list(item) if isinstance(item, list) else item for key, item in value.items()}
    return list(value) if type(value) is list else value
