"""Keeps a codec, or an outer step, from moving the weights of a pruned layer whose gradient is masked.

A compressed message turns an exact zero into a small value. So for such a layer the ranks also tell each other, in one
bit a weight, where they have anything at all.
"""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from signsvrg.comm.fsdp import local
from signsvrg.comm.internals import gradient_hooks
from signsvrg.comm.topology import Topology
from signsvrg.exchange.watching import Hook
from signsvrg.kernels.step.reference import pack, unpack

_LEAST_PRUNED = 0.01  # the share of a matrix's weights that are exactly zero
_LOOK_EVERY = 64  # messages


class Masks:
    """A layer counts as masked if it has a user's gradient hook, or is a matrix with some weights of exactly zero.

    All ranks hold the same model, and so find the same layers without asking each other.
    """

    def __init__(self, topology: Topology) -> None:
        self._topology, self._pruned, self._messages = topology, dict[Tensor, bool](), 0

    def next_message(self) -> None:
        """Pruning may begin at any time."""
        self._messages += 1
        if self._messages % _LOOK_EVERY == 0:
            self._pruned = {}

    def among(self, parameters: Sequence[Tensor], weights: Sequence[Tensor]) -> list[int]:
        """The positions of the masked ones. `weights` are their values as all islands have them."""
        if self._topology.outer.size == 1:
            return []
        if new := {p: own for p, own in zip(parameters, weights, strict=True) if p not in self._pruned}:
            counts = torch.stack([own.count_nonzero() for own in new.values()]).tolist()
            for (parameter, own), count in zip(new.items(), counts, strict=True):
                self._pruned[parameter] = parameter.dim() > 1 and 0 < count < (1 - _LEAST_PRUNED) * own.numel()
        return [at for at, p in enumerate(parameters) if local(p).numel() and (self._pruned[p] or _has_hook(p))]

    def on_any_rank(self, flags: Sequence[Tensor]) -> list[Tensor]:
        """Every rank calls it. Each member of an island carries its share of the bits over the slow link."""
        inner, joined = self._topology.inner, torch.cat([each.reshape(-1) for each in flags]).to(self._topology.device)
        bits = pack(joined)
        bits = _either(inner.all_gather(torch.nn.functional.pad(bits, (0, -len(bits) % inner.size)))())
        share = _either(self._topology.outer.all_gather(bits.view(inner.size, -1)[inner.rank])())
        parts = unpack(inner.all_gather(share)().flatten(), len(joined)).bool().split([each.numel() for each in flags])
        return [part.view(each.shape).to(each.device) for part, each in zip(parts, flags, strict=True)]


def _either(rows: Tensor) -> Tensor:
    return reduce(torch.bitwise_or, rows)


def _has_hook(parameter: Tensor) -> bool:
    """Ours and W&B's only watch."""
    hooks = (getattr(each, "func", each) for each in gradient_hooks(parameter) if not isinstance(each, Hook))
    return any(not (getattr(each, "__module__", None) or "").startswith(("signsvrg.", "wandb.")) for each in hooks)
