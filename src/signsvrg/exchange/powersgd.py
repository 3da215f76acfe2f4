"""A baseline: PyTorch's PowerSGD hook (Vogels et al., 2019), with error feedback and warm start.

The hook keeps its state by bucket, and DDP rebuilds its buckets after the first step. So it is shown one bucket
that never changes. Then it needs no uncompressed first steps, resumes exactly, and has one collective under way
at a time.
"""

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.amp import GradScaler
from torch.distributed.algorithms.ddp_comm_hooks.powerSGD_hook import PowerSGDState, powerSGD_hook
from torch.futures import Future

from signsvrg.exchange.hooks import FeedbackExchange, loss_scale, promise, require_dense_buckets
from signsvrg.exchange.tiling import in_memory_order

_EPSILON = 1e-8  # without it, a zero gradient turns into NaN
_MEMORIES = ("error_dict", "p_memory_dict", "q_memory_dict")


class _WholeModel:
    """Answers as a GradBucket does."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        sizes = [parameter.numel() for parameter in parameters]
        self._buffer = torch.zeros(sum(sizes), dtype=torch.float32, device=parameters[0].device)
        self.views = {p: part.view(p.shape) for p, part in zip(parameters, self._buffer.split(sizes), strict=True)}

    def buffer(self) -> Tensor:
        return self._buffer

    def gradients(self) -> list[Tensor]:
        return [torch.atleast_1d(view) for view in self.views.values() if view.numel()]

    def index(self) -> int:
        return 0

    def is_last(self) -> bool:
        return True


class PowerSGD(FeedbackExchange):
    name = "powersgd"

    def attach(self, model: Any, scaler: GradScaler | None) -> None:
        super().attach(model, scaler)
        require_dense_buckets(model, "exchange='powersgd'")
        self._whole: Any = _WholeModel(self._trained)
        self._strides: dict[Tensor, tuple[int, ...]] = {
            parameter: in_memory_order(parameter).stride() for parameter in self._trained
        }
        self._stock = PowerSGDState(self.link.group, self.options.powersgd_rank, orthogonalization_epsilon=_EPSILON)
        self._stock.start_powerSGD_iter = 0
        self._waiting: list[tuple[Tensor, list[Tensor], list[Tensor], Future[Tensor]]] = []
        model.register_comm_hook(self, PowerSGD._hook)

    @torch.no_grad()
    def _hook(self, bucket: dist.GradBucket) -> Future[Tensor]:
        parameters, result = bucket.parameters(), promise(bucket)
        parts = zip(parameters, bucket.buffer().split([parameter.numel() for parameter in parameters]), strict=True)
        pairs = [(part.as_strided(p.shape, self._strides[p]), self._whole.views[p]) for p, part in parts]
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
        stock, buffer = self._stock, self._whole.buffer()
        before, sent = {name: dict(getattr(stock, name)) for name in _MEMORIES}, stock.compression_stats()[2]
        before["q_memory_dict"] = {index: q.clone() for index, q in stock.q_memory_dict.items()}
        if self._scaler is not None:
            buffer.div_(loss_scale(self._scaler, buffer.device))
        powerSGD_hook(stock, self._whole).wait()
        self.link.count_all_reduce(4 * (stock.compression_stats()[2] - sent))
        q = stock.q_memory_dict[0]
        sum_is_finite, is_warm = torch.stack([buffer.sum().isfinite(), q.all()]).tolist()
        if not (sum_is_finite or buffer.isfinite().all()):  # the step is void, and must leave no trace
            for name, memory in before.items():
                setattr(stock, name, memory)
        elif not is_warm:  # a warm start from zero would stay there for ever
            noise = torch.randn(q.shape, generator=torch.Generator().manual_seed(0)).to(q)
            q.copy_(torch.where(q == 0, _EPSILON * noise, q))
        if self._scaler is not None:
            buffer.mul_(loss_scale(self._scaler, buffer.device))

    def _state(self) -> dict[str, Any]:
        memories = {name: tensor.cpu() for name in _MEMORIES for tensor in getattr(self._stock, name).values()}
        return {"rank": self.options.powersgd_rank, **memories}

    def _load(self, states: Sequence[dict[str, Any]]) -> None:
        own = dict(states[self.link.rank if len(states) == self.link.size else 0])
        if len(states) != self.link.size and "error_dict" in own:
            own["error_dict"] = sum(state["error_dict"] for state in states) / len(states)
        for name in own.keys() & (_MEMORIES if own["rank"] == self.options.powersgd_rank else {"error_dict"}):
            getattr(self._stock, name)[0] = own[name].to(self.link.device, copy=True)
