"""Describes many tensors to a compiled kernel as tables of addresses, so that one launch serves them all."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from signsvrg.kernels.interface import Operand, PendingTally
from signsvrg.kernels.noise import NoiseKey

# Columns of `Launch.addresses` (a missing tensor is address 0) and of `Launch.scalars`.
WEIGHTS, GRADIENT, AMPLITUDE, MOMENTUM, PEAK, SNAPSHOT, COUNT, OFFSET = range(8)
LR, KEEP, FLOOR, BETA, PEAK_DECAY, ALPHA, COEFFICIENTS = range(7)
STEP, ENCODE, APPLY = range(3)


@dataclass(slots=True)
class Launch:
    """One kernel call, over the operands of one dtype on one device."""

    job: int
    device: torch.device
    dtype: torch.dtype
    addresses: np.ndarray
    scalars: np.ndarray
    key: NoiseKey
    q: float
    commit: bool
    planes: Tensor | None  # packed bits: written by ENCODE, read by APPLY


def split_into_blocks(counts: Sequence[int], size: int) -> np.ndarray:
    """One row (operand, first element) for each block of `size` elements."""
    blocks = -(-np.asarray(counts, dtype=np.int64) // size)
    operand = np.repeat(np.arange(len(counts), dtype=np.int64), blocks)
    position = np.arange(len(operand), dtype=np.int64) - (np.cumsum(blocks) - blocks)[operand]
    return np.stack([operand, position * size], axis=1)


def _addresses(operand: Operand) -> tuple[int, ...]:
    return (
        operand.weights.data_ptr(),
        0 if operand.gradient is None else operand.gradient.data_ptr(),
        0 if operand.amplitude is None else operand.amplitude.data_ptr(),
        0 if operand.momentum is None else operand.momentum.data_ptr(),
        0 if operand.peak is None else operand.peak.data_ptr(),
        0 if operand.snapshot is None else operand.snapshot.data_ptr(),
        operand.weights.numel(),
        operand.offset,
    )


class TableBackend(ABC):
    name: str

    @abstractmethod
    def _launch(self, launch: Launch) -> Tensor:
        """Runs the kernel, and returns rows of `Tally` fields."""

    def step(self, operands: Sequence[Operand], key: NoiseKey, q: float, commit: bool) -> PendingTally:
        return self._run(STEP, operands, key, q, commit)

    def encode(self, operands: Sequence[Operand], key: NoiseKey, bits: Tensor) -> PendingTally:
        return self._run(ENCODE, operands, key, 1.0, True, bits[None])

    def apply(
        self, operands: Sequence[Operand], planes: Tensor, coefficients: Tensor, q: float, commit: bool
    ) -> PendingTally:
        return self._run(APPLY, operands, NoiseKey(0, 0), q, commit, planes, coefficients)

    def _run(
        self,
        job: int,
        operands: Sequence[Operand],
        key: NoiseKey,
        q: float,
        commit: bool,
        planes: Tensor | None = None,
        coefficients: Tensor | None = None,
    ) -> PendingTally:
        kinds: dict[tuple[torch.device, torch.dtype], list[int]] = {}
        for index, operand in enumerate(operands):
            kinds.setdefault((operand.weights.device, operand.weights.dtype), []).append(index)
        rows = []
        for (device, dtype), indices in kinds.items():
            members = [operands[index] for index in indices]
            addresses = np.array([_addresses(member) for member in members], dtype=np.int64)
            if (addresses[:, COUNT][addresses[:, WEIGHTS] == 0]).any():
                raise ValueError(
                    "A parameter has no memory behind it. Sharded and offloaded weights are not supported."
                )
            scalars = np.array(
                [(m.lr, m.keep, m.floor, m.beta, m.peak_decay, m.alpha) for m in members], dtype=np.float64
            )
            if coefficients is not None:
                scalars = np.concatenate([scalars, coefficients.numpy()[indices]], axis=1)
            rows.append(self._launch(Launch(job, device, dtype, addresses, scalars, key, q, commit, planes)))
        if commit and job != ENCODE:
            # Autograd and weight caches cannot see writes through raw addresses.
            torch.autograd.graph.increment_version([operand.weights for operand in operands])
        return PendingTally(rows, q)
