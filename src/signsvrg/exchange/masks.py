"""Keeps a codec, a vote or an outer step from moving weights whose gradient is masked.

A compressed message turns an exact zero into a small value. So for such a layer the ranks also tell each other, in one
bit a weight, where they have anything at all.
"""

from collections.abc import Iterable, Sequence
from functools import partial, reduce
from itertools import compress

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from signsvrg.comm.fsdp import local, reshard
from signsvrg.comm.internals import at_end_of_backward, gradient_hooks
from signsvrg.comm.topology import Topology
from signsvrg.exchange.watching import Hook, on_gradient
from signsvrg.kernels.step.reference import pack, unpack

_LEAST_PRUNED = 0.01  # the share of a matrix's weights that are exactly zero
_LOOK_EVERY = 64  # messages
_WATCHED = 2  # steps
_NO_MASKERS = ("signsvrg.", "wandb.", "torch.nn.parallel.")  # their hooks only watch or average


class Masks:
    """A layer counts as masked if it has a user's gradient hook, or is a matrix with some weights of exactly zero.

    All ranks hold the same model, and so find those layers without asking each other. Where they step on gradients of
    their own, `model` is given, and a layer also counts if a weight has a gradient after some rank's backward pass,
    and yet none in any watched step. One step would not tell, since among millions of sums some are zero by chance.
    """

    def __init__(self, topology: Topology, model: nn.Module | None = None, steps: int = _WATCHED) -> None:
        self._topology, self._model, self._messages = topology, model if topology.outer.size > 1 else None, 0
        self._late: set[Tensor] = set()  # found to be masked after the backward pass
        self._suspects: set[Tensor] = set()  # those that look so in the steps watched so far, and may yet be cleared
        self._handles: list[RemovableHandle] = []
        self._latest: dict[Tensor, Tensor] = {}  # each gradient's support, as the backward pass left it
        self._seen: dict[Tensor, tuple[Tensor, Tensor]] = {}  # the weights given a gradient, and those stepped by one
        self._zeroed: dict[Tensor, Tensor] = {}  # whether one was given and never stepped, until the ranks are told
        self.look_again(steps)

    def look_again(self, steps: int = _WATCHED) -> None:
        """The gradients of so many steps are watched. One that overflows shows nothing."""
        self._pruned = dict[Tensor, bool]()
        if self._model is not None and not self._handles:
            reshard(self._model)
            self._watched: list[Tensor] = [p for p in self._model.parameters() if p.is_floating_point()]
            self._handles, self._steps_left = [on_gradient(p, Hook(self._notice)) for p in self._watched], steps

    def next_message(self) -> None:
        """Pruning may begin at any time."""
        self._messages += 1
        if self._messages % _LOOK_EVERY == 0:
            self.look_again()

    def _notice(self, parameter: Tensor) -> None:
        """Gradients may cancel in an island's mean. DDP queues that mean last, so ours is queued from the queue."""
        at_end_of_backward(partial(at_end_of_backward, partial(self._note_gradient, parameter)))

    def _note_gradient(self, parameter: Tensor) -> None:
        if parameter.grad is not None:
            self._latest[parameter] = _support(parameter.grad)

    def note_step(self, parameters: Iterable[Tensor]) -> None:
        """Their gradients are as the step takes them."""
        if not self._handles:
            return
        none = torch.zeros((), dtype=torch.bool, device=self._topology.device)
        self._zeroed = dict.fromkeys(self._watched, none) | self._zeroed
        for parameter in parameters:
            if (before := self._latest.pop(parameter, None)) is not None and parameter.grad is not None:
                now = _support(parameter.grad)
                is_telling = now.bool().any()  # clipping an overflow leaves no gradient at all
                given, stepped = self._seen.get(parameter, (0, 0))
                given, stepped = (before * is_telling) | given, now | stepped
                self._seen[parameter] = given, stepped
                self._zeroed[parameter] = (given & ~stepped).bool().any().to(none.device)
        self._steps_left -= 1
        if not self._steps_left:
            self._latest, self._seen = {}, {}
            while self._handles:
                self._handles.pop().remove()

    def among(self, parameters: Sequence[Tensor], weights: Sequence[Tensor]) -> list[int]:
        """The positions of the masked ones. `weights` are their values as all islands have them.

        Every rank calls it. After a watched step it waits for the link.
        """
        if self._topology.outer.size == 1:
            return []
        if zeroed := self._zeroed:
            own, self._zeroed = torch.stack(list(zeroed.values())).float(), {}
            self._suspects = set(compress(zeroed, self._topology.world.uncounted().sum_vector_(own).tolist()))
            if not self._handles:
                self._late |= self._suspects
        if new := {p: own for p, own in zip(parameters, weights, strict=True) if p not in self._pruned}:
            counts = torch.stack([own.count_nonzero() for own in new.values()]).tolist()
            for (parameter, own), count in zip(new.items(), counts, strict=True):
                self._pruned[parameter] = parameter.dim() > 1 and 0 < count < (1 - _LEAST_PRUNED) * own.numel()
        masked = (self._pruned[p] or p in self._late or p in self._suspects or _has_hook(p) for p in parameters)
        return [at for at in compress(range(len(parameters)), masked) if local(parameters[at]).numel()]

    def on_any_rank(self, flags: Sequence[Tensor]) -> list[Tensor]:
        """Every rank calls it. Each member of an island carries its share of the bits over the slow link."""
        inner, joined = self._topology.inner, torch.cat([each.reshape(-1) for each in flags]).to(self._topology.device)
        bits = pack(joined)
        bits = _either(inner.all_gather(torch.nn.functional.pad(bits, (0, -len(bits) % inner.size)))())
        share = _either(self._topology.outer.all_gather(bits.view(inner.size, -1)[inner.rank])())
        parts = unpack(inner.all_gather(share)().flatten(), len(joined)).bool().split([each.numel() for each in flags])
        return [part.view(each.shape).to(each.device) for part, each in zip(parts, flags, strict=True)]


def _support(gradient: Tensor) -> Tensor:
    """Marks the nonzero entries, in one bit each. A NaN counts as zero, as a mask times an overflow is NaN."""
    return pack(local(gradient).abs().gt(0).reshape(-1))


def _either(rows: Tensor) -> Tensor:
    return reduce(torch.bitwise_or, rows)


def _has_hook(parameter: Tensor) -> bool:
    hooks = (getattr(each, "func", each) for each in gradient_hooks(parameter) if not isinstance(each, Hook))
    return any(not (getattr(each, "__module__", None) or "").startswith(_NO_MASKERS) for each in hooks)
