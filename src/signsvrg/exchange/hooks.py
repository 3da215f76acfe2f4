"""What the exchanges that are DDP communication hooks share."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.amp import GradScaler
from torch.futures import Future
from torch.nn.parallel import DistributedDataParallel

from signsvrg.exchange.base import Exchange

_KEY = "signsvrg_exchange"


def promise(bucket: dist.GradBucket) -> Future[Tensor]:
    """DDP waits for no bucket before it has handed over the last, so a hook may settle them all then."""
    device = bucket.buffer().device
    return Future(devices=None if device.type == "cpu" else [device])


def loss_scale(scaler: GradScaler | None, device: torch.device) -> Tensor:
    """On the device, because `get_scale` would wait for it."""
    one = torch.ones((), dtype=torch.float32, device=device)
    return one if scaler is None else scaler.scale(one)


def require_dense_buckets(model: nn.Module, who: str) -> None:
    for name, module in model.named_modules():
        if isinstance(module, nn.Embedding | nn.EmbeddingBag) and module.weight.requires_grad and module.sparse:
            raise ValueError(f"{name} has sparse gradients, and {who} needs dense ones. Build it with sparse=False.")
        if isinstance(module, DistributedDataParallel) and module.skip_all_reduce_unused_params:
            raise ValueError(f"{who} has to see every bucket. Leave DDP's skip_all_reduce_unused_params off.")
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    if len({parameter.device for parameter in trained}) != 1 or any(p.is_complex() for p in trained):
        raise ValueError(f"{who} needs real, trainable parameters on one device a rank. Use DDP's own all-reduce.")


class FeedbackExchange(Exchange):
    """A hook that keeps a residual on each rank, and counts its own traffic."""

    name: str

    def _gradient_bytes(self) -> int:
        return 0

    def _state(self) -> dict[str, Any]:
        """This rank's, on the CPU."""
        raise NotImplementedError

    def _load(self, states: Sequence[dict[str, Any]]) -> None:
        """From the states of all ranks, which may have been more or fewer."""
        raise NotImplementedError

    def with_all_ranks(self, optimizer_state: dict[str, Any]) -> dict[str, Any]:
        return {**optimizer_state, _KEY: {"name": self.name, "ranks": self.link.gather(self._state())}}

    def load_from(self, optimizer_state: dict[str, Any]) -> None:
        super().load_from(optimizer_state)
        if (stored := optimizer_state.get(_KEY)) and stored["name"] == self.name:
            self._load(stored["ranks"])
