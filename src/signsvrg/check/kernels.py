"""Holds every kernel job to the reference, on the real device."""

import math
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import nn

from signsvrg.exchange.averagers.tiles import BucketPlan, Tiling
from signsvrg.exchange.comm.link import Link
from signsvrg.kernels.launch import APPLY, ENCODE, STEP
from signsvrg.kernels.onebit.interface import COMMIT, Feedback
from signsvrg.kernels.onebit.selection import select_codec
from signsvrg.kernels.selection import FASTEST, load_backend
from signsvrg.kernels.trial import Job, require_agreement
from signsvrg.optim.sign_svrg import SignSVRG
from signsvrg.reduction.reducer import VarianceReducer

Trial = tuple[str, Callable[[], object]]
"""A name, and a function that raises if the trial fails."""


def _round_trip(name: str, device: torch.device, bits: int) -> torch.Tensor:
    """On a whole tile and on ragged ones. The values are whole numbers, whose sums are the same in any order."""
    shapes, codec = [(256, 256), (3, 700), (5,)], select_codec(name, device, bits)
    plan = BucketPlan(Tiling([torch.empty(shape) for shape in shapes], 1, bits=bits), range(len(shapes)), 0, device)
    values = (
        torch.randint(-9, 10, (sum(map(math.prod, shapes)),), generator=torch.Generator().manual_seed(0))
        .float()
        .to(device)
    )
    residuals, unit = torch.ones_like(values), values.new_ones(())
    message = values.new_zeros(plan.sizes[0], dtype=torch.uint8)
    codec.encode(plan.tiles, values, residuals, unit, 1.4, message)
    actions = values.new_full((len(plan.tiles.rows),), COMMIT, dtype=torch.int32)
    codec.decode(plan.tiles, message.repeat(3, 1), unit, values, Feedback(residuals, message, actions))
    return torch.cat([values, residuals])


def kernel_trials(link: Link) -> Iterator[Trial]:
    if (name := FASTEST.get(link.device.type)) is None:
        return
    jobs = [Job(STEP, q, commit) for q in (1.0, 2.0, float("inf")) for commit in (True, False)] + [Job(ENCODE)]
    planes = sorted({1, link.size, link.size.bit_length()})
    jobs += [Job(APPLY, 1.0, commit, count) for count in planes for commit in (True, False)]

    def try_all(dtype: torch.dtype, jobs: list[Job]) -> None:
        for job in jobs:
            require_agreement(load_backend(name), job, link.device, dtype)

    def try_codec(bits: int) -> None:
        ours, reference = (_round_trip(each, link.device, bits) for each in (name, "reference"))
        if not torch.allclose(ours, reference, rtol=0, atol=1e-3):
            raise RuntimeError("its messages differ from the reference's")

    yield f"{name}: {len(jobs)} sign jobs in float32", partial(try_all, torch.float32, jobs)
    yield f"{name}: 3 sign jobs in float64", partial(try_all, torch.float64, [Job(STEP), Job(ENCODE), Job(APPLY)])
    yield f"{name}: the one-bit codec", partial(try_codec, 1)
    yield f"{name}: the two-bit codec", partial(try_codec, 2)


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
