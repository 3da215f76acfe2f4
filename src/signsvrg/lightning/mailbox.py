"""Brings a few figures back from ranks that Lightning has forked or spawned."""

import json
from contextlib import suppress
from typing import Any

import torch

_SIZE = 2048


class Mailbox:
    """Lightning returns only weights and logged metrics to the main process, and has no hook to add to them."""

    def __init__(self) -> None:
        self._bytes = torch.zeros(_SIZE, dtype=torch.uint8, device="cpu")
        with suppress(RuntimeError):  # no shared memory, and then no spawned ranks either
            self._bytes.share_memory_()

    def post(self, figures: Any) -> None:
        self._bytes.numpy()[:] = list(json.dumps(figures).encode().ljust(_SIZE, b"\0"))

    def read(self) -> Any:
        return json.loads(self._bytes.numpy().tobytes().rstrip(b"\0") or "null")
