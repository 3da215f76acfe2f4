"""Holds every kernel job to the reference, on the real device."""

import math
from collections.abc import Iterator
from functools import partial

import torch

from signsvrg.check.trials import Trial
from signsvrg.codecs.tiles import BucketPlan, Tiling
from signsvrg.kernels.codec import COMMIT, Feedback
from signsvrg.kernels.selection import FASTEST, Job, load_backend, require_agreement, select_codec
from signsvrg.kernels.step import APPLY, ENCODE, STEP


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


def kernel_trials(device: torch.device, ranks: int) -> Iterator[Trial]:
    if (name := FASTEST.get(device.type)) is None:
        return
    jobs = [Job(STEP, q, commit) for q in (1.0, 2.0, float("inf")) for commit in (True, False)] + [Job(ENCODE)]
    planes = sorted({1, ranks, ranks.bit_length()})
    jobs += [Job(APPLY, 1.0, commit, count) for count in planes for commit in (True, False)]

    def try_all(dtype: torch.dtype, jobs: list[Job]) -> None:
        for job in jobs:
            require_agreement(load_backend(name), job, device, dtype)

    def try_codec(bits: int) -> None:
        ours, reference = (_round_trip(each, device, bits) for each in (name, "reference"))
        if not torch.allclose(ours, reference, rtol=0, atol=1e-3):
            raise RuntimeError("its messages differ from the reference's")

    yield f"{name}: {len(jobs)} sign jobs in float32", partial(try_all, torch.float32, jobs)
    yield f"{name}: 3 sign jobs in float64", partial(try_all, torch.float64, [Job(STEP), Job(ENCODE), Job(APPLY)])
    yield f"{name}: the one-bit codec", partial(try_codec, 1)
    yield f"{name}: the two-bit codec", partial(try_codec, 2)
