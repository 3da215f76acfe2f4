"""Keeps out of the residuals what no optimizer would have applied. It takes no collective and no host-device sync."""

import gc
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import reduce
from typing import Any
from weakref import WeakSet, finalize

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.utils.hooks import RemovableHandle

from signsvrg.codecs.base import Averager
from signsvrg.comm.fsdp import local
from signsvrg.devices import upload
from signsvrg.exchange.watching import Hook, on_gradient
from signsvrg.norms import summing_dtype
from signsvrg.optim.inspection import parameters_of, with_inner

_SPIKE = 4  # times the recent peak of the gradient's norm
_PEAK_DECAY = 0.95


def _norms(tensors: Sequence[Tensor]) -> Tensor:
    wide = reduce(torch.promote_types, set(map(summing_dtype, tensors)))  # a norm overflows float16 at 65,504
    return torch.stack(torch._foreach_norm(list(tensors), 2, wide)).float()


def _remove_all(handles: Sequence[RemovableHandle]) -> None:
    for handle in handles:
        handle.remove()


class ResidualGuard:
    """Two rules, for the parameters that a torch optimizer trains.

    A gradient that is cleared before any step takes its residual with it: that goes back to what it was at the last
    step. The copy for this is made only once it has happened, so the first time the residual goes to zero.

    After a spike that clipping has cut, the residual is cut by as much. Routine clipping changes nothing.
    """

    def __init__(self, averager: Averager) -> None:
        self._residuals_of, self._device = averager.residuals_of, averager.topology.device
        self._parameters: list[Tensor] = []
        self._indices: dict[Tensor, int] = {}
        self._optimized: set[Tensor] = set()
        self._has_looked = False
        self._optimizers: Sequence[Optimizer] | None = ()
        self._hooked: WeakSet[Optimizer] = WeakSet()
        self._unapplied: dict[int, Tensor] = {}  # exchanged since its last step, and whether that was committed
        self._at_last_step: dict[int, list[Tensor]] = {}
        self._exchanged = self._peaks = torch.zeros(0, dtype=torch.float32, device=self._device)  # norms, by parameter
        self._handles: list[RemovableHandle] = []
        self.close = finalize(self, _remove_all, self._handles)

    def follow(self, optimizers: Sequence[Optimizer] | None) -> None:
        """Watches the steps of these optimizers. With None, nobody can name them, and it watches all of the process."""
        if self._optimizers is None:
            return
        self._optimizers = optimizers
        if optimizers is None:
            self._handles.append(register_optimizer_step_post_hook(Hook(self._after_step)))
        for each in (each for optimizer in optimizers or () for each in with_inner(optimizer)):
            if each not in self._hooked:
                self._hooked.add(each)
                with suppress(AttributeError):  # a wrapper that never ran Optimizer.__init__ has no hooks
                    self._handles.append(each.register_step_post_hook(Hook(self._after_step)))

    def extend(self, parameters: Sequence[Tensor]) -> None:
        for index, parameter in enumerate(parameters, len(self._parameters)):
            self._indices[parameter] = index
            self._handles.append(on_gradient(parameter, Hook(self._before_gradient, index), before=True))
        self._parameters += parameters
        grown = (torch.nn.functional.pad(each, (0, len(parameters))) for each in (self._exchanged, self._peaks))
        self._exchanged, self._peaks = grown

    def note(
        self, indices: Sequence[int], means: Sequence[Tensor], loss_scale: Tensor | None, committed: Tensor
    ) -> None:
        """These parameters have been exchanged."""
        norms = _norms(means)
        self._exchanged.index_copy_(0, self._on_device(indices), norms if loss_scale is None else norms / loss_scale)
        earlier = {id(flag): flag for index in indices if (flag := self._unapplied.get(index)) is not None}
        either = {key: flag | committed for key, flag in earlier.items()}
        for index in indices:
            self._unapplied[index] = either.get(id(self._unapplied.get(index)), committed)

    def look_for_cleared(self) -> None:
        """For parameters whose own hooks do not run before their gradient is accumulated, as under FSDP."""
        for index in list(self._unapplied):
            self._before_gradient(index, None)

    def _on_device(self, indices: Sequence[int]) -> Tensor:
        return upload(torch.tensor(indices, dtype=torch.int64, device="cpu"), self._device)

    def _has_optimizer(self, index: int) -> bool:
        """A loop that applies gradients by hand shows no step, and keeps all its residuals."""
        if not (self._optimized or self._has_looked):  # a pass may be thrown away before the very first step
            self._has_looked, optimizers = True, self._optimizers
            if optimizers is None:  # `OneBitState` and `compress_shards` are given none
                found = (each for each in gc.get_objects() if issubclass(type(each), Optimizer))
                optimizers = [each for each in found if "param_groups" in vars(each)]
            self._optimized.update(p for p in parameters_of(*optimizers) if p in self._indices)
        return self._parameters[index] in self._optimized

    @torch.no_grad()
    def _before_gradient(self, index: int, _: Tensor | None) -> None:
        if index in self._unapplied and self._has_optimizer(index):
            gradient = self._parameters[index].grad
            self._roll_back(index, None if gradient is None else ~local(gradient).any())
            if gradient is None:
                del self._unapplied[index]

    def _roll_back(self, index: int, cleared: Tensor | None) -> None:
        now, undo = self._residuals_of(index), self._unapplied[index]
        if index not in self._at_last_step:
            self._at_last_step[index] = [torch.where(undo, 0, part) for part in now]
        for part, before in zip(now, self._at_last_step[index], strict=True):
            part.copy_(torch.where(undo if cleared is None else undo & cleared, before, part))

    @torch.no_grad()
    def _after_step(self, optimizer: Optimizer, *_: Any) -> None:
        if not (mine := [parameter for parameter in parameters_of(optimizer) if parameter in self._indices]):
            return
        self._optimized.update(mine)
        fresh = [p for p in mine if self._unapplied.pop(self._indices[p], None) is not None]
        if gradients := {self._indices[p]: local(p.grad) for p in fresh if p.grad is not None}:
            self._cut_after_spike(gradients)
        if kept := [index for parameter in fresh if (index := self._indices[parameter]) in self._at_last_step]:
            copies = [part for index in kept for part in self._at_last_step[index]]
            torch._foreach_copy_(copies, [part for index in kept for part in self._residuals_of(index)])

    def _cut_after_spike(self, gradients: Mapping[int, Tensor]) -> None:
        rows = self._on_device(list(gradients))
        exchanged, peaks = self._exchanged[rows].nan_to_num_(0, 0), self._peaks[rows]
        size, peak, kept = exchanged.norm(), peaks.norm(), torch.ones_like(peaks[0])
        spike = (size > _SPIKE * peak) & (peak > 0)
        if self._device.type != "cpu" or spike:  # only a CPU can look for free
            kept = torch.where(spike, (_norms(list(gradients.values())).norm() / size).nan_to_num(1), kept)
            kept = torch.where(kept < 0.5, kept, 1)
            torch._foreach_mul_([part for index in gradients for part in self._residuals_of(index)], kept)
        self._peaks.index_copy_(
            0, rows, torch.where(size * kept > _PEAK_DECAY * peak, exchanged * kept, _PEAK_DECAY * peaks)
        )

    @contextmanager
    def as_of_last_step(self) -> Iterator[None]:
        """For a checkpoint, which holds no gradients: one that has not been applied never will be."""
        open_ones = [index for index in self._unapplied if self._has_optimizer(index)]
        now = [[part.clone() for part in self._residuals_of(index)] for index in open_ones]
        copied = set(self._at_last_step)
        try:
            for index in open_ones:
                self._roll_back(index, None)
            yield
        finally:
            for index, parts in zip(open_ones, now, strict=True):
                torch._foreach_copy_(self._residuals_of(index), parts)
            self._at_last_step = {index: parts for index, parts in self._at_last_step.items() if index in copied}

    def state_dict(self) -> dict[str, Any]:
        return {"peaks": self._peaks.to("cpu", copy=True), "watched": sorted(self._at_last_step)}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """After the residuals have been loaded."""
        self._peaks.copy_(state["peaks"])
        self._at_last_step = {i: [part.clone() for part in self._residuals_of(i)] for i in state["watched"]}
