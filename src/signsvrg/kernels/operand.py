"""One row of a table, by name."""

from dataclasses import dataclass

from torch import Tensor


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
