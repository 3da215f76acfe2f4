"""Chooses the backend of the step and of the codec, and holds it to the reference before training relies on it."""

import logging
import math
import os
import warnings
from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Literal, NamedTuple, TypeVar

import torch
from torch import Tensor

from signsvrg.kernels.codec import COMMIT, NO_RESIDUAL, Codec, Feedback, Tiles, message_bytes
from signsvrg.kernels.codec.reference import ReferenceCodec
from signsvrg.kernels.noise import stratified_key
from signsvrg.kernels.step import APPLY, ENCODE, STEP, Backend, Tally
from signsvrg.kernels.step.reference import ReferenceBackend
from signsvrg.kernels.table import Operand, Table, packed_bytes

# Holds a backend to the reference. That compiles a kernel now, and catches a toolchain that builds it wrongly.


class Job(NamedTuple):
    """A GPU runs other code for each of these."""

    kind: int
    q: float = 1.0
    commit: bool = True
    planes: int = 1

    def __str__(self) -> str:
        name = {STEP: "step", ENCODE: "encode", APPLY: f"apply {self.planes} planes"}[self.kind]
        return name if self.kind == ENCODE else f"{name}, q={self.q:g}{'' if self.commit else ', measuring'}"


@torch.no_grad()
def require_agreement(backend: Backend, job: Job, device: torch.device, dtype: torch.dtype) -> None:
    count = backend.block + 21  # a whole block and a ragged one
    tally, tensors = _outcome(backend, job, count, device, dtype)
    expected_tally, expected = _outcome(ReferenceBackend(), job, count, torch.device("cpu"), dtype)
    same_tally = tally[1:] == expected_tally[1:] and math.isclose(tally[0], expected_tally[0], rel_tol=1e-4)
    if not (same_tally and all(map(torch.equal, tensors, expected))):
        raise RuntimeError(f"its trial of the job '{job}' in {dtype} differs from the reference's")


def _outcome(
    backend: Backend, job: Job, count: int, device: torch.device, dtype: torch.dtype
) -> tuple[Tally, list[Tensor]]:
    generator, key, offset = torch.Generator().manual_seed(0), stratified_key(1, 2, 3), 8
    made = {"generator": generator, "device": "cpu"}
    names = ("weights", "gradient", "amplitude", "momentum", "peak", "snapshot")
    fields: dict = {name: torch.randn(count, dtype=dtype, **made).to(device) for name in names}  # type: ignore[call-overload]
    planes = torch.randint(256, (job.planes, packed_bytes(offset + count)), **made).to(device, torch.uint8)  # type: ignore[call-overload]
    table = Table.of([Operand(offset=offset, **fields, lr=0.25, keep=0.9, floor=0.5, beta=0.9, peak_decay=0.7)])
    if job.kind == STEP:
        pending = backend.step(table, key, job.q, job.commit)
    elif job.kind == ENCODE:
        pending = backend.encode(table, key, planes[0])
    else:
        coefficients = torch.arange(-1, job.planes, dtype=torch.float64, device=device)[None] + 0.5
        pending = backend.apply(table, planes, coefficients, job.q, job.commit)
    return pending.read(), [tensor.cpu() for tensor in (*fields.values(), planes)]


# Chooses a backend, and makes sure that it runs before training relies on it.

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
        from signsvrg.kernels.step.numba import NumbaBackend

        return NumbaBackend()
    from signsvrg.kernels.step.triton import TritonBackend

    return TritonBackend()


@cache
def _try(name: str, job: Job, device: torch.device, dtype: torch.dtype) -> None:
    require_agreement(load_backend(name), job, device, dtype)


# Chooses a codec, and makes sure that it runs before training relies on it.


@cache
def select_codec(name: str, device: torch.device, bits: int = 1) -> Codec:
    return first_that_runs(name, {device.type}, lambda chosen: _checked(chosen, device, bits))


def _checked(name: str, device: torch.device, bits: int) -> Codec:
    codec: Codec
    if name == "reference":
        return ReferenceCodec()
    if name == "numba":
        from signsvrg.kernels.codec.numba import NumbaCodec

        codec = NumbaCodec()
    else:
        from signsvrg.kernels.codec.triton import TritonCodec

        codec = TritonCodec()
    if not torch.allclose(_trial(codec, device, bits), _trial(ReferenceCodec(), device, bits), rtol=0, atol=1e-3):
        raise RuntimeError("its trial message differs from the reference's")
    return codec


def _trial(codec: Codec, device: torch.device, bits: int) -> torch.Tensor:
    """Whole numbers, whose sums are the same in any order."""
    rows, columns = 11, 21
    tiles, unit = (
        Tiles.of([[0, columns, rows, columns, 0, 0]], device, bits),
        torch.full((), 2.0, device=device).float(),
    )
    values = (torch.arange(rows * columns, device=device) ** 2 % 37 - 18).float()
    residuals = torch.ones_like(values)
    message = torch.zeros(message_bytes(rows, columns, bits), dtype=torch.uint8, device=device)
    codec.encode(tiles, values, residuals, unit, 1.4, message)
    actions = torch.full((1,), COMMIT, dtype=torch.int32, device=device)
    codec.decode(tiles, message.repeat(2, 1), unit, values, Feedback(residuals, message, actions))
    foreign, again = Tiles.of([[0, columns, rows, columns, NO_RESIDUAL, 0]], device, bits), torch.ones_like(values)
    codec.decode(foreign, message[None], unit, again, Feedback(residuals[1:], message, actions))
    return torch.cat([values, again, residuals])
