"""The interface of all averagers, and the two that send floats.

    pending = averager.start(values)    # the first collective leaves
    mean = pending.wait()               # training may go on before this
    mean.finish()                       # `values` now holds the mean, and the residual is updated

The residual is what a codec's messages have left out so far, and will send later. Nothing changes it before `finish`,
and `finish(keep=False)` drops the change. So a step that overflows leaves no trace, and a message can be sent again.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from signsvrg.comm.fsdp import local
from signsvrg.comm.link import MORE, Pending, Stages
from signsvrg.comm.settings import Settings
from signsvrg.comm.topology import Topology, warn_if_too_slow

# A vector with one number for each coordinate of some parameters, as averagers take it.


def in_memory_order(parameter: Tensor) -> Tensor:
    """Uninitialized, and laid out as DDP lays the parameter's gradient out in a bucket."""
    parameter = local(parameter)
    like = torch.empty_like(parameter, dtype=torch.float32, device="meta")
    return like if like.stride() == parameter.stride() else like.contiguous()


def views_of(whole: Tensor, layouts: Sequence[Tensor]) -> list[Tensor]:
    """The parts of a vector that holds tensors end to end, each with the shape and the strides of its layout."""
    pieces = zip(whole.split([like.numel() for like in layouts]), layouts, strict=True)
    return [piece.as_strided(like.shape, like.stride()) for piece, like in pieces]


class Vector:
    """`whole` is laid out as averagers expect it, and `parts` are its views that are shaped like the parameters."""

    def __init__(
        self, parameters: Sequence[Tensor], device: torch.device | None = None, dtype: torch.dtype | None = None
    ) -> None:
        dtype = dtype or (torch.float64 if any(p.dtype is torch.float64 for p in parameters) else torch.float32)
        self._layouts = list(map(in_memory_order, parameters))
        size = sum(like.numel() for like in self._layouts)
        self._view(torch.zeros(size, dtype=dtype, device=device or local(parameters[0]).device))

    def _view(self, whole: Tensor) -> "Vector":
        self.whole, self.parts = whole, views_of(whole, self._layouts)
        return self

    def to(self, device: torch.device, copy: bool = False) -> "Vector":
        if device == self.whole.device and not copy:
            return self
        other = object.__new__(Vector)
        other._layouts = self._layouts
        return other._view(self.whole.to(device, copy=True))

    def clone(self) -> "Vector":
        return self.to(self.whole.device, copy=True)

    def fill_(self, tensors: Sequence[Tensor]) -> "Vector":
        copy_(self.parts, tensors)
        return self


@torch.no_grad()
def copy_(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """In one op on one device. Between devices it goes tensor by tensor, and holds no further copy.

    Autograd is not told, since a save within a step swaps the weights out and back before the backward pass.
    """
    targets, sources = [local(target).data for target in targets], list(map(local, sources))
    if targets and all(a.device == b.device for a, b in zip(targets, sources, strict=True)):
        torch._foreach_copy_(targets, sources)
        return
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


def overwrite(tensors: Mapping[str, Tensor], values: Mapping[str, Tensor]) -> None:
    copy_([tensors[name] for name in values], list(values.values()))


# The interface of all averagers, and the two that send floats.


class Mean:
    """A mean that has arrived. `updates` pairs each tensor of the averager's state with its next value."""

    def __init__(self, values: Tensor, updates: Sequence[tuple[Tensor, Tensor]] = ()) -> None:
        self.values, self._updates = values, updates
        # A tensor on the device, so that nobody waits for it. All ranks have the same.
        self.finite: Any = values.sum().isfinite() if updates else True

    def finish(self, keep: Tensor | bool = True) -> Tensor:
        """Returns the values, which now hold the mean. The state changes only with `keep`, and if they are finite."""
        for state, new in self._updates:
            state.copy_(torch.where(self.finite & keep, new, state.to(new.device), out=new))
        return self.values

    def usage(self) -> Tensor:
        """With `sends_usage`: for each parameter, above zero if some rank has a gradient for it."""
        raise NotImplementedError


class Averager:
    """Base class. A codec implements `average`, and if it keeps a residual also the methods that follow it.

    Args:
        parameters: those whose gradients or pseudo-gradients it will be given, end to end in one vector.
    """

    bits: float  # about how many a value takes on the link
    has_residual = True
    takes_buckets = False  # a vector may hold only some of the parameters, and `extend` takes on further ones
    guards_residual = True  # against gradients that no optimizer has applied; see exchange/residuals.py
    lends_values = False  # from `start` until `wait`, it does not look at the vector, which may hold something else
    sends_usage = False  # its messages carry `used` along
    corrects_drift = False  # it implements `start_deviation`
    island_keys: tuple[str, ...] = ()  # those of `state_dict` that are the same on all ranks of an island

    def __init__(self, parameters: Sequence[Tensor], topology: Topology, settings: Settings) -> None:
        self.topology, self.settings = topology, settings
        self.layouts = list(map(in_memory_order, parameters))
        self.home = torch.device("cpu") if settings.offload else topology.device  # where its state is kept

    def extend(self, parameters: Sequence[Tensor]) -> None:
        self.layouts += map(in_memory_order, parameters)

    def start(
        self,
        values: Tensor,
        *,
        indices: tuple[int, ...] | None = None,
        within_island: bool = False,
        loss_scale: Tensor | None = None,
        used: Tensor | None = None,
    ) -> Pending[Mean]:
        """Every rank calls it. Unless `lends_values`, the vector must be left alone until the mean is finished.

        Args:
            values: a vector with each parameter's values in memory order. It is overwritten.
            indices: the parameters that it holds, if not all.
            within_island: first average exactly inside each island. Otherwise its ranks hold the same values already.
            loss_scale: what the values have been multiplied by. A residual is kept without it.
            used: for each parameter, 1 if this rank has a gradient for it.
        """
        return Pending(self._stages(values, within_island, loss_scale if self.has_residual else None))

    def _stages(self, values: Tensor, within_island: bool, loss_scale: Tensor | None) -> Stages[Mean]:
        if within_island and (island := self.topology.inner).size > 1:
            arrival = island.start_sum(values.div_(island.size))
            yield MORE
            arrival()
        if loss_scale is not None:
            values.div_(loss_scale)
        mean = yield from self.average(values)
        if loss_scale is not None:
            values.mul_(loss_scale)
        return mean

    def average(self, values: Tensor) -> Stages[Mean]:
        """Overwrites an island's values with the mean over the islands. It yields after it starts each collective."""
        raise NotImplementedError

    def residuals_of(self, index: int) -> list[Tensor]:
        """Views of all that this rank's residual holds for one parameter."""
        return []

    def state_dict(self) -> dict[str, Any]:
        """This rank's own, as copies on the CPU. It starts no collective."""
        return {}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """It ignores the state of another kind of averager."""

    def load_merged(self, states: Sequence[Mapping[str, Any]], places: Sequence[Sequence[int]]) -> bool:
        """Takes over the residuals of another number of ranks, and returns whether it could.

        `places` has, for each state, our index of each of its parameters.
        """
        return False

    def start_deviation(self, values: Tensor) -> Pending[Tensor]:
        """For the drift correction: the values less their mean, such that the islands' results sum to zero."""
        raise NotImplementedError


class Floats(Averager):
    """The exact mean, in the values' own precision."""

    bits, has_residual, takes_buckets, corrects_drift = 32, False, True, True

    def __init__(self, parameters: Sequence[Tensor], topology: Topology, settings: Settings) -> None:
        super().__init__(parameters, topology, settings)
        if settings.local:  # the whole model travels in one collective
            warn_if_too_slow("A round in floats", torch.inf, self.layouts, topology)

    def average(self, values: Tensor) -> Stages[Mean]:
        link = self.topology.between
        if self.settings.local:
            return Mean((yield from link.sum_in_stages(values)).div_(link.size))
        # Gradients are divided first, as DDP does it, since their sum could overflow.
        return Mean((yield from link.sum_in_stages(values.div_(link.size))))

    def start_deviation(self, values: Tensor) -> Pending[Tensor]:
        def stages() -> Stages[Tensor]:
            return values - (yield from self.average(values.clone())).values

        return Pending(stages())


class HalfFloats(Floats):
    """A baseline: float16 between islands. A loss scale stays on, since it keeps small values from underflowing."""

    bits, corrects_drift = 16, False

    def average(self, values: Tensor) -> Stages[Mean]:
        link = self.topology.between
        return Mean(values.copy_((yield from link.sum_in_stages(values.half().div_(link.size)))))
