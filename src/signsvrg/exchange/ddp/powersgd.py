"""A baseline: PowerSGD (Vogels et al., 2019), with error feedback and warm start.

It gives the numbers of PyTorch's hook on one bucket that never changes. That hook would also reseed the device's
generators, wait for the device at every step, and know nothing of islands.
"""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.amp import GradScaler
from torch.futures import Future

from signsvrg.exchange.comm.topology import Topology
from signsvrg.exchange.ddp.buckets import promise
from signsvrg.exchange.ddp.floats import OverAllRanks
from signsvrg.exchange.feedback import WithFeedback
from signsvrg.exchange.gradients import loss_scale, require_dense, trainable
from signsvrg.exchange.state import RankState
from signsvrg.exchange.vector import in_memory_order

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


class PowerSGD(WithFeedback, OverAllRanks):
    name = "powersgd"

    def __init__(self, topology: Topology, rank: int) -> None:
        super().__init__(topology)
        self._rank = rank

    def attach(self, model: Any, scaler: GradScaler | None) -> None:
        super().attach(model, scaler)
        require_dense(model, "exchange='powersgd'")
        trained = trainable(model)
        sizes = [parameter.numel() for parameter in trained]
        self._whole = torch.zeros(sum(sizes), dtype=torch.float32, device=self.topology.device)
        self._views = {p: part.view(p.shape) for p, part in zip(trained, self._whole.split(sizes), strict=True)}
        self._strides = {parameter: in_memory_order(parameter).stride() for parameter in trained}
        self._error = torch.zeros_like(self._whole)
        self._make_factors(
            [view.view(1, len(torch.atleast_1d(view)), -1) for view in self._views.values() if view.numel()]
        )
        self._waiting: list[tuple[Tensor, list[Tensor], list[Tensor], Future[Tensor]]] = []
        assert self.wrapper is not None
        self.wrapper.hook(self, PowerSGD._hook)

    def _make_factors(self, matrices: list[Tensor]) -> None:
        shrinks = [_LEAST_SAVING * sum(m.shape[1:]) * min(*m.shape[1:], self._rank) < m.numel() for m in matrices]
        self._exact = [matrix for matrix, small in zip(matrices, shrinks, strict=True) if not small]
        shapes = [matrix.shape for matrix in compress(matrices, shrinks)]
        self._matrices = sorted(compress(matrices, shrinks), key=lambda matrix: shapes.index(matrix.shape))

        def factors(side: int) -> tuple[Tensor, list[Tensor]]:
            sizes = [matrix.shape[side] * self._rank for matrix in self._matrices]
            whole = self._whole.new_zeros(sum(sizes))
            return whole, [part.view(1, -1, self._rank) for part in whole.split(sizes)]

        (self._p, self._ps), (self._q, self._qs) = factors(1), factors(2)
        generator = torch.Generator().manual_seed(int(np.random.RandomState(0).randint(10**9)))
        for q in self._qs:
            q.copy_(torch.randn(q.shape, generator=generator))
        # A warm start from zero would stay there for ever.
        self._restart = _EPSILON * torch.randn(self._q.shape, generator=generator.manual_seed(0)).to(self._q)

    @torch.no_grad()
    def _hook(self, bucket: dist.GradBucket) -> Future[Tensor]:
        parameters, result = bucket.parameters(), promise(bucket)
        parts = zip(parameters, bucket.buffer().split([parameter.numel() for parameter in parameters]), strict=True)
        pairs = [(part.as_strided(p.shape, self._strides[p]), self._views[p]) for p, part in parts]
        gradients, views = map(list, zip(*pairs, strict=True))
        torch._foreach_copy_(views, gradients)
        self._waiting[bucket.index() :] = [(bucket.buffer(), gradients, views, result)]
        if bucket.is_last():
            self._average()
            for buffer, gradients, views, waiting in self._waiting:
                torch._foreach_copy_(gradients, views)
                waiting.set_result(buffer)
        return result

    def _average(self) -> None:
        inner, whole, scale = self.topology.inner, self._whole, loss_scale(self._scaler, self.topology.device)
        if self._scaler is not None or inner.size > 1:
            inner.sum_vector_(whole.div_(scale * inner.size))
        wanted, last_q = whole.add_(self._error).clone(), self._q.clone()
        with self.topology.between.counted_as_one_sum(sum(each.nbytes for each in (self._p, self._q, *self._exact))):
            self._approximate()
        counts = whole.sum().isfinite()  # otherwise the step is void, and must leave no trace
        torch.where(counts, wanted.sub_(whole), self._error, out=self._error)
        torch.where(counts, torch.where(self._q == 0, self._restart, self._q), last_q, out=self._q)
        if self._scaler is not None:
            whole.mul_(scale)

    def _approximate(self) -> None:
        """One step of subspace iteration on the islands' mean."""
        link, factored = self.topology.between, list(zip(self._matrices, self._ps, self._qs, strict=True))
        exact = torch.cat([matrix.view(-1) for matrix in self._exact] or [self._whole[:0]])
        arrival = link.start_sum(exact)
        for matrix, p, q in factored:
            _orthonormalize(q)
            torch.bmm(matrix, q, out=p)
        link.sum_vector_(self._p)
        for matrix, p, q in factored:
            _orthonormalize(p)
            torch.bmm(matrix.mT, p, out=q)
        link.sum_vector_(self._q).div_(link.size)
        for matrix, p, q in factored:
            torch.bmm(p, q.mT, out=matrix)
        means = arrival().div_(link.size).split([matrix.numel() for matrix in self._exact])
        if self._exact:
            torch._foreach_copy_([matrix.view(-1) for matrix in self._exact], means)

    def rank_state(self, optimizer_state: dict[str, Any]) -> RankState:
        memories = {"error_dict": self._error.to("cpu", copy=True), "q_memory_dict": self._q.to("cpu", copy=True)}
        return RankState(memories, {"rank": self._rank})

    def _load_own(self, entry: Mapping[str, Any]) -> None:
        if "error_dict" in entry:
            self._error.copy_(entry["error_dict"])
            if entry["rank"] == self._rank:
                self._q.copy_(entry["q_memory_dict"])

    def _load_all(self, entries: Sequence[Mapping[str, Any]]) -> None:
        if errors := [entry["error_dict"] for entry in entries if "error_dict" in entry]:
            self._load_own({**entries[0], "error_dict": sum(errors) / len(errors)})
