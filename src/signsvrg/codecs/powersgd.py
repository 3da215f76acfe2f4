"""A baseline: PowerSGD (Vogels et al., 2019), with error feedback and warm start.

It gives the numbers of PyTorch's hook on one bucket that never changes. That hook would also reseed the device's
generators, wait for the device at every step, and know nothing of islands.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from signsvrg.codecs.base import Averager, Mean, copy_, views_of
from signsvrg.comm.link import LAST, MORE, Stages
from signsvrg.comm.settings import Settings
from signsvrg.comm.topology import Topology
from signsvrg.devices import to_host

_EPSILON = 1e-8  # without it, a zero gradient turns into NaN
_LEAST_SAVING = 2  # a matrix whose factors are not this much smaller travels whole


def _orthonormalize(factor: Tensor) -> None:
    """The columns of a batch of one matrix. Gram-Schmidt is the faster way for one or two."""
    if factor.shape[2] > 2:
        factor.copy_(torch.linalg.qr(factor).Q)
        return
    for index in range(factor.shape[2]):
        column, later = factor[:, :, index : index + 1], factor[:, :, index + 1 :]
        column.div_(torch.linalg.vector_norm(column, dim=1, keepdim=True) + _EPSILON)
        later.sub_((column * later).sum(dim=1, keepdim=True) * column)


class PowerSGD(Averager):
    """Each parameter is a matrix of its first dimension by the rest, and travels as the two thin factors of P·Qᵀ."""

    guards_residual = False  # as in PyTorch's hook
    island_keys = ("error_dict", "q_memory_dict")

    def __init__(self, parameters: Sequence[Tensor], topology: Topology, settings: Settings) -> None:
        super().__init__(parameters, topology, settings)
        self._rank, self._sizes = settings.powersgd_rank, [like.numel() for like in self.layouts]
        self._residual = torch.zeros(sum(self._sizes), dtype=torch.float32, device=self.home)
        self._residual_parts = self._residual.split(self._sizes)
        self._is_row_major = all(like.is_contiguous() for like in self.layouts)
        self._shapes = shapes = {
            index: (rows := len(torch.atleast_1d(like)), like.numel() // rows)
            for index, like in enumerate(self.layouts)
            if like.numel()
        }
        shrinks = [
            i for i, shape in shapes.items() if _LEAST_SAVING * sum(shape) * min(*shape, self._rank) < self._sizes[i]
        ]
        order = [shapes[index] for index in shrinks]
        self._factored = sorted(shrinks, key=lambda index: order.index(shapes[index]))  # by shape, as PyTorch's are
        self._exact = sorted(shapes.keys() - shrinks)
        self._q, qs = self._factors(side=1)
        generator = torch.Generator().manual_seed(int(np.random.RandomState(0).randint(10**9)))
        for q in qs:
            q.copy_(torch.randn(q.shape, generator=generator))
        # A warm start from zero would stay there for ever.
        self._restart = _EPSILON * torch.randn(self._q.shape, generator=generator.manual_seed(0)).to(self._q)
        factors = self._rank * sum(sum(shapes[index]) for index in self._factored)
        self.bits = 32 * (factors + sum(self._sizes[index] for index in self._exact)) / max(sum(self._sizes), 1)

    def _factors(self, side: int) -> tuple[Tensor, list[Tensor]]:
        """All P, or with `side=1` all Q: as one new vector, and as its views."""
        sizes = [self._shapes[index][side] * self._rank for index in self._factored]
        whole = torch.zeros(sum(sizes), dtype=torch.float32, device=self.topology.device)
        return whole, [part.view(1, -1, self._rank) for part in whole.split(sizes)]

    def average(self, values: Tensor) -> Stages[Mean]:
        in_place = self._is_row_major and values.dtype is torch.float32
        parts = [] if in_place else views_of(values, self.layouts)
        whole = values if in_place else torch.cat([part.reshape(-1) for part in parts]).float()
        wanted = whole.add_(self._residual.to(whole.device)).clone()
        q = yield from self._approximate(whole.split(self._sizes))
        if not in_place:
            copy_(parts, [mean.view(part.shape) for mean, part in zip(whole.split(self._sizes), parts, strict=True)])
        return Mean(values, [(self._residual, wanted.sub_(whole)), (self._q, torch.where(q == 0, self._restart, q))])

    def _approximate(self, parts: Sequence[Tensor]) -> Stages[Tensor]:
        """One step of subspace iteration on the islands' mean, which overwrites the parts. Returns the new Q."""
        link, (all_p, ps), (all_q, qs) = self.topology.between, self._factors(side=0), self._factors(side=1)
        all_q.copy_(self._q)
        matrices = [parts[index].view(1, *self._shapes[index]) for index in self._factored]
        exact = [parts[index] for index in self._exact]
        all_exact = torch.cat(exact or [all_p[:0]])
        exact_sum = link.start_sum(all_exact)
        for matrix, p, q in zip(matrices, ps, qs, strict=True):
            _orthonormalize(q)
            torch.bmm(matrix, q, out=p)
        arrival = link.start_sum(all_p)
        yield MORE
        arrival()
        for matrix, p, q in zip(matrices, ps, qs, strict=True):
            _orthonormalize(p)
            torch.bmm(matrix.mT, p, out=q)
        arrival = link.start_sum(all_q)
        yield LAST
        arrival().div_(link.size)
        for matrix, p, q in zip(matrices, ps, qs, strict=True):
            torch.bmm(p, q.mT, out=matrix)
        copy_(exact, exact_sum().div_(link.size).split(list(map(len, exact))))
        return all_q

    def residuals_of(self, index: int) -> list[Tensor]:
        return [self._residual_parts[index]]

    def state_dict(self) -> dict[str, Any]:
        return to_host({"error_dict": self._residual, "q_memory_dict": self._q, "rank": self._rank}, copy=True)

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if "error_dict" in state:
            self._residual.copy_(state["error_dict"])
            if state["rank"] == self._rank:
                self._q.copy_(state["q_memory_dict"])

    def load_merged(self, states: Sequence[Mapping[str, Any]], places: Sequence[Sequence[int]]) -> bool:
        if residuals := [state["error_dict"] for state in states if "error_dict" in state]:
            self.load_state_dict({**states[0], "error_dict": sum(residuals) / len(residuals)})
        return True
