"""Holds every kernel job to the reference, on the real device."""

from collections.abc import Callable, Iterator
from functools import partial

import torch

from signsvrg.exchange.comm.link import Link
from signsvrg.kernels.launch import APPLY, ENCODE, STEP
from signsvrg.kernels.onebit.selection import select_codec
from signsvrg.kernels.selection import FASTEST, load_backend
from signsvrg.kernels.trial import Job, require_agreement

Trial = tuple[str, Callable[[], object]]
"""A name, and a function that raises if the trial fails."""


def kernel_trials(link: Link) -> Iterator[Trial]:
    if (name := FASTEST.get(link.device.type)) is None:
        return
    jobs = [Job(STEP, q, commit) for q in (1.0, 2.0, float("inf")) for commit in (True, False)] + [Job(ENCODE)]
    planes = sorted({1, link.size, link.size.bit_length()})
    jobs += [Job(APPLY, 1.0, commit, count) for count in planes for commit in (True, False)]

    def try_all(dtype: torch.dtype, jobs: list[Job]) -> None:
        for job in jobs:
            require_agreement(load_backend(name), job, link.device, dtype)

    yield f"{name}: {len(jobs)} sign jobs in float32", partial(try_all, torch.float32, jobs)
    yield f"{name}: 3 sign jobs in float64", partial(try_all, torch.float64, [Job(STEP), Job(ENCODE), Job(APPLY)])
    yield f"{name}: the one-bit codec", partial(select_codec, name, link.device)
