"""Chooses the device, and counts what is asked of it."""

import functools
import traceback
from collections import Counter
from contextlib import contextmanager

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from helpers.standin import device as stand_in
from signsvrg.check.training import SYNC_COUNTERS

_NO_KERNEL = ("empty", "new_empty", "_lazy_clone", "_unsafe_view", "alias", "is_pinned", "record_stream")


@functools.cache
def device_type(ranks=1):
    if torch.cuda.device_count() >= ranks:
        return "cuda"
    from helpers.standin import cluster, kernels

    stand_in.install()
    kernels.install()
    cluster.install()
    return stand_in.NAME


def _in_our_hook():
    return any(
        frame.f_globals.get("__name__", "").startswith("signsvrg.exchange") for frame, _ in traceback.walk_stack(None)
    )


class Meter(TorchDispatchMode):
    """While it is entered: the ops on the device outside the model's own passes, and all waits for the device."""

    def __init__(self, kind):
        super().__init__()
        self._kind, self.ops, self.in_forward = kind, Counter(), False

    def __torch_dispatch__(self, op, types, arguments=(), keywords=None):
        output = op(*arguments, **keywords or {})
        in_backward, name = torch._C._current_graph_task_id() >= 0 and not _in_our_hook(), op.__name__
        tensors = [leaf for leaf in tree_leaves((arguments, output)) if isinstance(leaf, torch.Tensor)]
        if not (self.in_forward or in_backward or op.is_view or name.startswith(_NO_KERNEL)):
            self.ops[name] += any(tensor.device.type == self._kind for tensor in tensors)
        return output

    @contextmanager
    def forward(self):
        self.in_forward = True
        try:
            yield
        finally:
            self.in_forward = False

    @contextmanager
    def counting(self):
        """Yields a function that returns the ops and the waits since it was last called."""
        with self._waits() as waits, self:
            last = [waits(), self._hidden_copies()]

            def lap():
                ops, self.ops, (waited, copied) = +self.ops, Counter(), last
                last[:] = waits(), self._hidden_copies()
                return ops + Counter(copy_on_write=last[1] - copied), last[0] - waited

            yield lap

    def _hidden_copies(self):
        return 0 if self._kind == "cuda" else stand_in.install().count_hidden_copies()

    @contextmanager
    def _waits(self):
        if self._kind != "cuda":
            yield stand_in.install().count_waits
            return
        with SYNC_COUNTERS["cuda"]() as waits:
            yield waits


def bytes_held(kind):
    return torch.cuda.memory_allocated() if kind == "cuda" else stand_in.install().count_bytes()


def take_peak_bytes(kind):
    """The most since the last call."""
    if kind != "cuda":
        return stand_in.install().take_peak_bytes()
    peak = torch.cuda.max_memory_allocated()
    torch.cuda.reset_peak_memory_stats()
    return peak
