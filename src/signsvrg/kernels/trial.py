"""Holds a backend to the reference. That compiles a kernel now, and catches a toolchain that builds it wrongly."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from signsvrg.kernels.interface import Backend, Tally
from signsvrg.kernels.launch import APPLY, ENCODE, STEP
from signsvrg.kernels.noise import stratified_key
from signsvrg.kernels.reference import ReferenceBackend
from signsvrg.kernels.table import Operand, Table, packed_bytes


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
