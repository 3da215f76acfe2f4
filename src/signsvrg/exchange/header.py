"""The few bytes in front of a rank's signs, which spare the ranks a second collective to agree on a step."""

import struct
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

_FIXED = struct.Struct("<qii")


@dataclass
class Header:
    used: np.ndarray  # for each tensor, whether it has a gradient
    violations: float = 0
    culprit: int = -1  # index of a tensor whose gradient is not finite
    overflow: bool = False  # the loss scaler skipped this step
    scales: np.ndarray | None = None  # for each tensor, with error feedback

    def pack(self, device: torch.device) -> Tensor:
        packed = _FIXED.pack(int(self.violations), self.culprit, self.overflow)
        if self.scales is not None:
            packed += self.scales.astype("<f4").tobytes()
        packed += np.packbits(self.used).tobytes()
        return torch.frombuffer(bytearray(packed + bytes(-len(packed) % 8)), dtype=torch.uint8).to(device)

    def merge(self, packed: Tensor) -> "Header":
        """Joins all ranks' headers, which are shaped like this one. `scales` gets a row for each rank."""
        rows = packed.cpu().numpy()
        violations, culprits, overflows = zip(*_FIXED.iter_unpack(rows[:, : _FIXED.size].tobytes()), strict=True)
        end = _FIXED.size + (0 if self.scales is None else 4 * len(self.used))
        return Header(
            used=np.unpackbits(np.bitwise_or.reduce(rows[:, end:]), count=len(self.used)).astype(bool),
            violations=sum(violations) / len(rows),
            culprit=max(culprits),
            overflow=any(overflows),
            scales=None if self.scales is None else rows[:, _FIXED.size : end].copy().view("<f4"),
        )
