"""Atomic checkpoints."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.strategies import Strategy
from typing_extensions import override

from signsvrg.files import atomic_write


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning writes to the temp folder and moves the file, which across file systems overwrites in place."""

    @override
    def save_checkpoint(self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None) -> None:
        if "://" in str(path) or storage_options is not None:
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        with atomic_write(Path(path).expanduser()) as file:
            torch.save(checkpoint, file)


def write_checkpoints_atomically(strategy: Strategy) -> None:
    """Leaves a plugin that the user chose in place."""
    if type(strategy.checkpoint_io) is TorchCheckpointIO:
        strategy.checkpoint_io = AtomicCheckpointIO()
