"""What a process computes on, and how tensors get there and back without needless waiting."""

import os
import platform
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

# What a process computes on, and whether that is less than its machine has.

_DEVICE_FILES = Path("/dev")


def describe(device: torch.device) -> str:
    return torch.cuda.get_device_name(device) if device.type == "cuda" else f"{device.type}, {platform.machine()}"


def why_gpus_are_unusable() -> str | None:
    """The cause and the cure, if this process is meant to have NVIDIA GPUs and PyTorch cannot use them."""
    if torch.cuda.is_available() or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return None
    if count := torch.cuda.device_count():  # it asks the driver's own tool, which answers where CUDA does not start
        return (
            f"This machine has {count} GPUs, and PyTorch cannot start CUDA on them. Most likely the driver is older "
            f"than this PyTorch's CUDA {torch.version.cuda}. Update it, or install a PyTorch for the CUDA version "
            "that nvidia-smi shows."
        )
    if torch.version.cuda is None and any(_DEVICE_FILES.glob("nvidia[0-9]*")):
        return "This machine has NVIDIA GPUs, and this PyTorch was built without CUDA. Install one with CUDA."
    return None


# Between the host and a device.


def upload(values: np.ndarray | Tensor, device: torch.device) -> Tensor:
    """Without waiting. A plain copy would wait for all the work that is queued there."""
    tensor = torch.from_numpy(values) if isinstance(values, np.ndarray) else values
    if device.type == "mps":
        return tensor.to(device, torch.float32 if tensor.dtype is torch.float64 else None)
    return tensor if device.type == "cpu" else tensor.pin_memory().to(device, non_blocking=True)


def read_later(values: Tensor, sum_up: Callable[[Tensor], Callable[[], Tensor]] | None = None) -> Callable[[], list]:
    """Starts a copy to the host, and returns the function that gives the numbers. By the next step they are there.

    `sum_up` starts a collective that they go through first.
    """
    arrival = sum_up(values) if sum_up else lambda: values
    if values.is_cpu:
        return lambda: arrival().tolist()
    copy, copied = arrival().to("cpu", non_blocking=True), torch.Event(values.device)
    copied.record()

    def read() -> list:
        if not copied.query():
            copied.synchronize()
        return copy.tolist()

    return read


def to_host(state: Any, copy: bool = False) -> Any:
    """Every tensor in a nest of dicts and lists."""
    return tree_map_only(Tensor, lambda tensor: tensor.detach().to("cpu", copy=copy), state)


def wait_for_stream(device: torch.device) -> None:
    """For the work on the current stream. Waiting for the whole device would wait out a message that is under way."""
    if device.type == "mps":  # it has no streams
        torch.mps.synchronize()
    elif device.type != "cpu":
        torch.accelerator.current_stream(device).synchronize()


def as_current(device: torch.device) -> AbstractContextManager[Any]:
    return nullcontext() if device.type in ("cpu", "mps") else torch.get_device_module(device).device(device)
