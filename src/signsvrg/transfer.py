"""Between the host and a device."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only


def upload(values: np.ndarray | Tensor, device: torch.device) -> Tensor:
    """Without waiting. A plain copy would wait for all the work that is queued there."""
    tensor = torch.from_numpy(values) if isinstance(values, np.ndarray) else values
    if device.type == "mps":
        return tensor.to(device, torch.float32 if tensor.dtype is torch.float64 else None)
    return tensor if device.type == "cpu" else tensor.pin_memory().to(device, non_blocking=True)


def to_host(state: Any, copy: bool = False) -> Any:
    """Every tensor in a nest of dicts and lists."""
    return tree_map_only(Tensor, lambda tensor: tensor.detach().to("cpu", copy=copy), state)
