"""A baseline: PyTorch's all-reduce in float16."""

from typing import Any

from torch.amp import GradScaler
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import fp16_compress_hook

from signsvrg.exchange.base import Exchange


class Half(Exchange):
    def attach(self, model: Any, scaler: GradScaler | None) -> None:
        super().attach(model, scaler)
        model.register_comm_hook(model.process_group, fp16_compress_hook)

    def _gradient_bytes(self) -> int:
        return 2 * sum(parameter.numel() for parameter in self._trained)
