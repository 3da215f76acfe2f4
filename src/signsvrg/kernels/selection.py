"""Chooses a backend, and makes sure that it runs before training relies on it."""

import logging
import os
import warnings
from collections.abc import Callable
from functools import cache
from typing import TypeVar

import torch

from signsvrg.kernels.interface import Backend, Operand
from signsvrg.kernels.noise import noise_key
from signsvrg.kernels.reference import ReferenceBackend

BACKENDS = ("auto", "reference", "numba", "triton")
_FASTEST = {"cpu": "numba", "cuda": "triton"}
_log = logging.getLogger("signsvrg")

Placement = frozenset[tuple[torch.device, torch.dtype]]


Kernels = TypeVar("Kernels")


@cache
def select_backend(name: str, placement: Placement) -> Backend:
    """The backend called `name`, for parameters with these devices and dtypes."""

    def checked(chosen: str) -> Backend:
        backend = _load(chosen)
        for device, dtype in placement if chosen != "reference" else ():
            _check_against_reference(backend, device, dtype)
        return backend

    backend = first_that_runs(name, {device.type for device, _ in placement}, checked)
    _log.info("Sign steps run on the %s backend.", backend.name)
    return backend


def first_that_runs(name: str, device_types: set[str], load: Callable[[str], Kernels]) -> Kernels:
    """Loads the backend called `name`. Only "auto" may fall back to the reference."""
    if name not in BACKENDS:
        raise ValueError(f"Unknown backend {name!r}. Choose one of: {', '.join(BACKENDS)}.")
    chosen = name
    if name == "auto":
        chosen = _FASTEST.get(min(device_types), "reference") if len(device_types) == 1 else "reference"
    needed = "cpu" if chosen == "numba" or os.environ.get("TRITON_INTERPRET") == "1" else "cuda"
    try:
        if chosen != "reference" and device_types - {needed}:
            raise RuntimeError(f"it needs parameters on {needed}, and these are on {', '.join(sorted(device_types))}")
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


def _load(name: str) -> Backend:
    if name == "reference":
        return ReferenceBackend()
    if name == "numba":
        from signsvrg.kernels.numba_backend import NumbaBackend

        return NumbaBackend()
    from signsvrg.kernels.triton_backend import TritonBackend

    return TritonBackend()


@torch.no_grad()
def _check_against_reference(backend: Backend, device: torch.device, dtype: torch.dtype) -> None:
    """Compiles the kernel now, and catches a toolchain that builds it wrongly."""
    gradient = torch.linspace(-1, 1, 40_001, device=device, dtype=dtype)
    results = []
    for candidate in (backend, ReferenceBackend()):
        operand = Operand(torch.ones_like(gradient), 0, gradient, lr=0.5, floor=0.75)
        candidate.step([operand], noise_key(0, 0, 0), q=1.0, commit=True)
        results.append(operand.weights)
    if not torch.equal(*results):
        raise RuntimeError("its trial step differs from the reference's")
