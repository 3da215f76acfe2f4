"""Times the step."""

import statistics
import time
from collections.abc import Callable

import torch
from torch import nn

from signsvrg.optim.sign_svrg import SignSVRG
from signsvrg.reduction.reducer import VarianceReducer


def _seconds(action: Callable[[], object], device: torch.device) -> float:
    wait = (lambda _: None) if device.type == "cpu" else torch.accelerator.synchronize
    wait(device)
    start = time.perf_counter()
    action()
    wait(device)
    return time.perf_counter() - start


def step_seconds(device: torch.device) -> tuple[float, float]:
    """Of SignSVRG and of fused AdamW, on 4M parameters in 64 tensors. Call it before the ranks have met."""
    model = nn.ParameterList(torch.randn(256, 256, device=device) for _ in range(64))
    ours, adamw = SignSVRG(model.parameters(), 1e-4, seed=0), torch.optim.AdamW(model.parameters(), fused=True)
    batch = torch.zeros(1)
    reducer = VarianceReducer(model, ours, lambda _: sum(p.square().sum() for p in model), [batch], progress_bar=False)  # type: ignore[arg-type,return-value]
    times: tuple[list[float], list[float]] = ([], [])
    for _ in range(12):
        for optimizer, own in zip((ours, adamw), times, strict=True):
            reducer.backward(batch)
            own.append(_seconds(optimizer.step, device))
    return statistics.median(times[0]), statistics.median(times[1])
