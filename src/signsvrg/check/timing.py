"""Times the link and the step, and works out which exchange suits them."""

import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import nn

from signsvrg.exchange.comm.link import Link
from signsvrg.exchange.local.means import OneBitMean
from signsvrg.optim.sign_svrg import SignSVRG
from signsvrg.reduction.reducer import VarianceReducer

_ENOUGH_SECONDS, _SIDES = 0.2, (128, 512, 2048, 4096)
_BEARABLE = 0.25  # of a step's own time


class Cost(NamedTuple):
    """Of averaging a vector over the ranks, in seconds."""

    fixed: float
    each: float  # coordinate

    def of(self, coordinates: float) -> float:
        return self.fixed + self.each * coordinates


def _seconds(action: Callable[[], object], device: torch.device) -> float:
    wait = (lambda _: None) if device.type == "cpu" else torch.accelerator.synchronize
    wait(device)
    start = time.perf_counter()
    action()
    wait(device)
    return time.perf_counter() - start


def _cost(link: Link, average: Callable[[torch.Tensor], Callable[[], object]]) -> Cost:
    """On ever larger vectors, until one takes long enough to tell. The ranks' mean time decides, so all stop alike."""
    times = []
    for side in (8, *_SIDES):
        action = average(torch.randn(side, side, device=link.device))
        own = min(_seconds(action, link.device) for _ in range(3))
        times.append(link.sum_numbers([own])[0] / link.size)
        if side > 8 and times[-1] > _ENOUGH_SECONDS:
            break
    return Cost(times[0], max(times[-1] - times[0], times[-1] / 2) / side**2)


def link_costs(link: Link) -> dict[str, Cost]:
    def in_one_bit(values: torch.Tensor) -> Callable[[], object]:
        mean = OneBitMean([values], link)
        return lambda: mean.average_(values.view(-1))

    return {
        "allreduce": _cost(link, lambda values: lambda: link.sum_vector_(values)),
        "onebit": _cost(link, in_one_bit),
    }


def advice(costs: dict[str, Cost], parameters: float, step_seconds: float) -> str:
    """The least compression whose traffic is bearable, since each has a price in tuning or in accuracy."""
    floats, one_bit = costs["allreduce"].of(parameters), costs["onebit"].of(parameters)
    if floats <= max(_BEARABLE * step_seconds, one_bit):
        return "exchange=allreduce"
    if one_bit <= step_seconds:  # it overlaps with the backward pass, and local steps cost accuracy
        return "exchange=onebit"
    return f"exchange=onebit sync_every={8 if one_bit <= 8 * step_seconds else 32}"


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
