"""Chooses a backend, and makes sure that it runs before training relies on it."""

import logging
import os
import warnings
from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Literal, TypeVar

import torch

from signsvrg.kernels.interface import Backend
from signsvrg.kernels.reference import ReferenceBackend
from signsvrg.kernels.trial import Job, require_agreement

BACKENDS = ("auto", "reference", "numba", "triton")
FASTEST = {"cpu": "numba", "cuda": "triton"}
_log = logging.getLogger("signsvrg")

Placement = frozenset[tuple[torch.device, torch.dtype]]


Kernels = TypeVar("Kernels")

BackendName = Literal["auto", "reference", "numba", "triton"]


@cache
def select_backend(name: str, placement: Placement, jobs: frozenset[Job]) -> Backend:
    """The backend called `name`, for parameters with these devices and dtypes, once it has passed the jobs."""

    def checked(chosen: str) -> Backend:
        for (device, dtype), job in product(placement, jobs) if chosen != "reference" else ():
            _try(chosen, job, device, dtype)
        return load_backend(chosen)

    backend = first_that_runs(name, {device.type for device, _ in placement}, checked)
    _log.info("Sign steps run on the %s backend.", backend.name)
    return backend


def first_that_runs(name: str, device_types: set[str], load: Callable[[str], Kernels]) -> Kernels:
    """Loads the backend called `name`. Only "auto" may fall back to the reference."""
    if name not in BACKENDS:
        raise ValueError(f"Unknown backend {name!r}. Choose one of: {', '.join(BACKENDS)}.")
    chosen = name
    if name == "auto":
        chosen = FASTEST.get(min(device_types), "reference") if len(device_types) == 1 else "reference"
    served = [kind for kind, fastest in FASTEST.items() if fastest == chosen]
    served += ["cpu"] if os.environ.get("TRITON_INTERPRET") == "1" else []
    try:
        if chosen != "reference" and device_types - set(served):
            raise RuntimeError(
                f"it needs parameters on {served[0]}, and these are on {', '.join(sorted(device_types))}"
            )
        return load(chosen)
    except Exception as error:
        if name != "auto":
            raise RuntimeError(
                f"backend={name!r} cannot run here: {error}. Use backend='auto' to get one that can."
            ) from error
        warnings.warn(
            f"signsvrg falls back to its slow reference backend, because {chosen} cannot run: {error}. "
            "Pass backend='reference' to silence this.",
            stacklevel=3,
        )
        return load("reference")


def load_backend(name: str) -> Backend:
    if name == "reference":
        return ReferenceBackend()
    if name == "numba":
        from signsvrg.kernels.numba_backend import NumbaBackend

        return NumbaBackend()
    from signsvrg.kernels.triton_backend import TritonBackend

    return TritonBackend()


@cache
def _try(name: str, job: Job, device: torch.device, dtype: torch.dtype) -> None:
    require_agreement(load_backend(name), job, device, dtype)
