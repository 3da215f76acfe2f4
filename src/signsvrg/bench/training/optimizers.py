"""Builds the optimizer that a configuration names."""

from functools import partial
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

_FUSED = (torch.optim.Adam, torch.optim.AdamW, torch.optim.SGD)


def build_optimizer(factory: Any, model: nn.Module, may_fuse: bool) -> Optimizer:
    return _fastest(factory, model, may_fuse)(model.named_parameters())


def _fastest(factory: Any, model: nn.Module, may_fuse: bool) -> Any:
    """Our steps are fused, so a baseline's seconds are fair only in its own fastest form."""
    kind, chosen = getattr(factory, "func", None), getattr(factory, "keywords", {})
    devices = {parameter.device.type for parameter in model.parameters()}
    if kind in _FUSED and may_fuse and chosen.get("fused") is None and chosen.get("foreach") is None:
        return partial(factory, fused=True) if devices <= {"cpu", "cuda"} else factory
    return factory
