"""Brings the ranks' buffers together at the end of a round."""

from collections.abc import Mapping
from itertools import compress

import torch
from torch import Tensor, nn

from signsvrg.exchange.link import Link
from signsvrg.exchange.replicas import STATISTICS, align_buffers


class Buffers:
    """Of those that a checkpoint holds, only the ones that have changed travel: a mask can outweigh the weights."""

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        stored = model.state_dict(keep_vars=True) if any(True for _ in model.buffers()) else {}
        self._names = [name for name, _ in model.named_buffers() if name in stored]
        self.changing = {name for name in self._names if name.endswith((*STATISTICS, "num_batches_tracked"))}
        self._constant = {name: buffer.clone() for name, buffer in self.now().items() if name not in self.changing}

    def now(self) -> dict[str, Tensor]:
        """Looked up afresh, since a module may assign a new tensor to a buffer."""
        return {name: self._model.get_buffer(name) for name in self._names}

    def find_changes(self, link: Link) -> set[str]:
        now, watched = self.now(), [name for name in self._constant if name not in self.changing]
        if not watched:
            return self.changing
        differs = torch.stack([_differs(now[name], self._constant[name]) for name in watched]).float()
        return self.changing | set(compress(watched, link.sum_vector_(differs).tolist()))

    def align(self, link: Link, names: set[str]) -> None:
        buffers: Mapping[str, Tensor] = {name: buffer for name, buffer in self.now().items() if name in names}
        align_buffers(buffers, link, average_statistics=True)


def _differs(buffer: Tensor, first: Tensor) -> Tensor:
    return (buffer != first).any() if buffer.shape == first.shape else first.new_ones((), dtype=torch.bool)
