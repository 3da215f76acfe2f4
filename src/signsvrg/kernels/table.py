"""Describes many tensors by columns of addresses and scalars, so that one launch serves them all."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from itertools import accumulate
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

# Memory order: lets kernels treat any dense tensor, channels_last included, as a vector.

_BYTES = attrgetter("nbytes")  # it changes with the shape or the precision


def _by_stride(tensor: Tensor) -> Tensor:
    return tensor.permute(sorted(range(tensor.dim()), key=tensor.stride, reverse=True))


def is_plain(tensor: Tensor) -> bool:
    """Whether its address holds its values. A DTensor's, a sparse tensor's or a negated view's does not."""
    if torch.nn.parameter.is_lazy(tensor):
        return True
    ordinary = type(tensor).__torch_dispatch__ is Tensor.__torch_dispatch__
    return ordinary and tensor.layout is torch.strided and not tensor.is_neg()


def forms(tensors: Sequence[Tensor]) -> list[list[Any]]:
    """Tensors of equal forms are walked alike. It runs in every step, and so by columns and without a Python loop."""
    return [list(map(read, tensors)) for read in (type, _BYTES, Tensor.stride, Tensor.get_device)]


def flat(tensor: Tensor) -> Tensor:
    """A dense tensor as a vector that shares its memory."""
    return _by_stride(tensor).view(-1)


def laid_out_like(tensor: Tensor, weights: Tensor) -> Tensor:
    """`tensor` itself if a kernel can walk it beside the dense `weights`, otherwise a copy."""
    alike = (tensor.is_contiguous() and weights.is_contiguous()) or tensor.stride() == weights.stride()
    alike = alike and tensor.numel() == weights.numel()
    if alike and tensor.dtype is weights.dtype and tensor.device == weights.device and is_plain(tensor):
        return tensor
    return torch.empty_like(weights).copy_(tensor)


def is_dense(tensor: Tensor) -> bool:
    """Whether it has no gaps in memory."""
    return tensor.is_contiguous() or _by_stride(tensor).is_contiguous()


# Describes many tensors by columns of addresses and scalars, so that one launch serves them all.

# Columns of `Table.addresses` (a missing tensor is address 0) and of `Table.scalars`.
WEIGHTS, GRADIENT, AMPLITUDE, MOMENTUM, PEAK, SNAPSHOT, COUNT, OFFSET = range(8)
LR, KEEP, FLOOR, BETA, PEAK_DECAY, ALPHA, COEFFICIENTS = range(7)
_TENSORS = ("weights", "gradient", "amplitude", "momentum", "peak", "snapshot")
_SCALARS = ("lr", "keep", "floor", "beta", "peak_decay", "alpha")
_STILL = (0.0, 1.0, 0.0, 0.0, 0.0, 1.0)

Column = Sequence[Tensor | None]


@dataclass(slots=True)
class Operand:
    """One parameter and what a kernel needs to move it. A missing tensor counts as zeros.

    All tensors are dense and share the weights' dtype and strides; kernels walk them in memory order.
    """

    weights: Tensor
    offset: int  # coordinate of the first element, a multiple of 8: places it in the noise and on the wire
    gradient: Tensor | None = None
    lr: float = 0.0
    keep: float = 1.0
    floor: float = 0.0
    amplitude: Tensor | None = None
    momentum: Tensor | None = None
    beta: float = 0.0
    peak: Tensor | None = None
    peak_decay: float = 0.0
    alpha: float = 1.0
    snapshot: Tensor | None = None  # without one, the tensor is left out of the distance

    @property
    def moves(self) -> bool:
        return self.lr != 0 or self.keep != 1


def packed_bytes(coordinates: int) -> int:
    return (coordinates + 7) // 8


class Kind(NamedTuple):
    """The rows of one dtype on one device."""

    device: torch.device
    dtype: torch.dtype
    rows: slice | np.ndarray
    counts: tuple[int, ...]


class Table:
    """A row for each `Operand`. It serves for as long as the weights keep their shapes, strides, dtypes and devices.

    Addresses are read again for each step, since memory can move unseen. Layouts are checked when they change.
    """

    def __init__(self, weights: Sequence[Tensor], offsets: Sequence[int] | None = None) -> None:
        counts = [tensor.numel() for tensor in weights]
        self.addresses = np.zeros((len(weights), OFFSET + 1), dtype=np.int64)
        self.addresses[:, COUNT] = counts
        packed = [0, *accumulate(8 * packed_bytes(count) for count in counts)]
        self.addresses[:, OFFSET] = packed[:-1] if offsets is None else offsets
        rows: dict[tuple[torch.device, torch.dtype], list[int]] = {}
        for row, tensor in enumerate(weights):
            rows.setdefault((tensor.device, tensor.dtype), []).append(row)
        self.kinds = [
            Kind(*kind, slice(None) if len(rows) == 1 else np.array(own), tuple(counts[row] for row in own))
            for kind, own in rows.items()
        ]
        self._fitting: dict[int, list[Any]] = {}  # for each column, what it last looked like and needed no copies
        self.begin(weights)

    @classmethod
    def of(cls, operands: Sequence[Operand]) -> "Table":
        table = cls([operand.weights for operand in operands], [operand.offset for operand in operands])
        for column in range(GRADIENT, COUNT):
            table.put(column, [getattr(operand, _TENSORS[column]) for operand in operands])
        for row, operand in zip(table.scalars, operands, strict=True):
            row[:] = [getattr(operand, name) for name in _SCALARS]
        return table

    def __len__(self) -> int:
        return len(self.addresses)

    @property
    def counts(self) -> np.ndarray:
        return self.addresses[:, COUNT]

    @property
    def moves(self) -> np.ndarray:
        return (self.scalars[:, LR] != 0) | (self.scalars[:, KEEP] != 1)

    def begin(self, weights: Sequence[Tensor]) -> "Table":
        """Starts a step in which nothing moves yet."""
        self.weights, self.columns = weights, dict[int, Column]()
        self.scalars = np.empty((len(self), COEFFICIENTS))
        self.scalars[:] = _STILL
        self.addresses[:, GRADIENT:COUNT] = 0
        self.addresses[:, WEIGHTS] = addresses = list(map(Tensor.data_ptr, weights))
        if 0 in addresses and self.counts[self.addresses[:, WEIGHTS] == 0].any():
            raise ValueError("A parameter has no memory behind it. Sharded and offloaded weights are not supported.")
        return self

    def end(self) -> None:
        """Lets go of gradients and snapshots."""
        self.columns = {}

    def over(self, tensors: Sequence[Tensor]) -> "Table":
        """Another table, for tensors that are laid out as these weights are."""
        other = copy(self)
        other.addresses = self.addresses.copy()
        return other.begin(tensors)

    def put(self, column: int, tensors: Column) -> Column:
        """Returns the very same list, unless it has put copies in the place of tensors that are laid out otherwise."""
        # A new gradient may come to the address of an old one. The other tensors last.
        look = _forms(tensors) if column == GRADIENT else _addresses(tensors)
        if look != self._fitting.get(column):
            pairs = zip(tensors, self.weights, strict=True)
            fitted = [tensor if tensor is None else laid_out_like(tensor, weights) for tensor, weights in pairs]
            if all(old is new for old, new in zip(tensors, fitted, strict=True)):
                self._fitting[column] = look
            else:
                tensors, look = fitted, _addresses(fitted)
        self.addresses[:, column] = _addresses(tensors) if column == GRADIENT else look
        self.columns[column] = tensors
        return tensors

    def remove(self, column: int) -> None:
        self.addresses[:, column] = 0
        del self.columns[column]

    def operands(self) -> list[Operand]:
        return [
            Operand(
                weights,
                int(self.addresses[row, OFFSET]),
                **{_TENSORS[column]: tensors[row] for column, tensors in self.columns.items()},  # type: ignore[arg-type]
                **dict(zip(_SCALARS, self.scalars[row].tolist(), strict=True)),
            )
            for row, weights in enumerate(self.weights)
        ]


def _addresses(tensors: Column) -> list[Any]:
    try:
        return list(map(Tensor.data_ptr, tensors))  # type: ignore[arg-type]
    except TypeError:
        return [0 if tensor is None else tensor.data_ptr() for tensor in tensors]


def _forms(tensors: Column) -> list[Any]:
    present = [tensor for tensor in tensors if tensor is not None]
    missing = [tensor is None for tensor in tensors] if len(present) < len(tensors) else []
    return [missing, any(map(Tensor.is_neg, present)), *forms(present)]
