"""A baseline: PyTorch's all-reduce in float16."""

from typing import Any

import torch.distributed as dist
from torch import Tensor
from torch.amp import GradScaler
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import fp16_compress_hook
from torch.futures import Future

from signsvrg.exchange.base import Exchange


def _hook(group: dist.ProcessGroup, bucket: dist.GradBucket) -> Future[Tensor]:
    """As one of ours, it is given g − g̃ and not v, and so leaves μ unrounded."""
    return fp16_compress_hook(group, bucket)


class Half(Exchange):
    def attach(self, model: Any, scaler: GradScaler | None) -> None:
        super().attach(model, scaler)
        model.register_comm_hook(model.process_group, _hook)

    def _gradient_bytes(self) -> int:
        return 2 * sum(parameter.numel() for parameter in self._trained)
