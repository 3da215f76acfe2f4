"""`sync_every="auto"`: chooses the outer step for the optimizer, and the round's length for the link.

Both are fixed before the first message leaves. So a run with the chosen values as arguments is the very same run.
"""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import torch
from torch.optim import Optimizer

from signsvrg.exchange.comm.topology import Topology
from signsvrg.exchange.settings import SHORTEST_AUTO_ROUND, Settings
from signsvrg.optim.inspection import with_inner
from signsvrg.transfer import upload, wait_for_stream

_OUTER_STEP = ("orthogonalize", "outer_lr", "outer_momentum")
CHOSEN = ("sync_every", "overlap_steps", *_OUTER_STEP)
# Optimizers whose steps have even singular values already, by a part of their class's name.
_EVEN_STEPS = ("muon", "eigensign", "soap", "splus", "shampoo")
_MARGIN = 1.1  # on a message's time
_LONG_TRIAL = 2.0  # seconds. A shorter trial is repeated, since the first one includes TCP's slow start


def _has_even_steps(optimizers: Sequence[Optimizer]) -> bool:
    names = (type(each).__name__.lower() for optimizer in optimizers for each in with_inner(optimizer))
    return any(part in name for name in names for part in _EVEN_STEPS)


def warn_of_needless_orthogonalizing(settings: Settings, optimizers: Sequence[Optimizer]) -> None:
    if settings.orthogonalize and _has_even_steps(optimizers):
        warnings.warn(
            "orthogonalize, which svrg_very_slow_link has, suits AdamW. It spoils optimizers such as Muon and "
            "EigenSign, whose steps are even already. Use strategy='svrg_auto', or sync_every='auto' without "
            "orthogonalize, outer_lr and outer_momentum.",
            stacklevel=2,
        )


def with_outer_step(settings: Settings, optimizers: Sequence[Optimizer]) -> Settings:
    """An outer step that the user has set in any part stays as it is. docs/benchmarks.md has the evidence."""
    if any(getattr(settings, name) != getattr(Settings, name) for name in _OUTER_STEP):
        return settings
    if _has_even_steps(optimizers):
        return replace(settings, outer_momentum=0.4)
    if all("betas" in group for optimizer in optimizers for group in optimizer.param_groups):  # Adam and its kin
        return replace(settings, orthogonalize=True, outer_lr=1.5, outer_momentum=0.5)
    return settings


def round_for(step_seconds: float, message_seconds: float) -> tuple[int, int]:
    """The `sync_every` and `overlap_steps` of the shortest round that hides a message behind computing."""
    overlap = max(math.ceil(_MARGIN * message_seconds / step_seconds), 1)
    return max(overlap + 1, SHORTEST_AUTO_ROUND), overlap


class RoundTimer:
    """Times the first steps, and a trial message that leaves no trace."""

    def __init__(self, topology: Topology) -> None:
        self._topology, self._ends = topology.uncounted(), list[float]()

    def note_step(self, optimizers: Sequence[Optimizer]) -> bool:
        """Returns whether it has seen enough. The first step, which compiles and allocates, is not timed.

        Nor is EigenSign's renewal of its bases, which is in each of the first steps, and in few of the later ones.
        """
        wait_for_stream(self._topology.device)
        renewing = sum(vars(each).get("renewal_seconds", 0) for outer in optimizers for each in with_inner(outer))
        self._ends.append(time.perf_counter() - renewing)
        return len(self._ends) >= SHORTEST_AUTO_ROUND

    def with_round(self, settings: Settings, send_trial: Callable[[], object]) -> Settings:
        """Every rank calls it, and gets the same answer. `send_trial` returns when a message has arrived."""
        step_seconds = self._slowest(min(later - earlier for earlier, later in pairwise(self._ends)))
        message_seconds = self._time(send_trial)
        if message_seconds < _LONG_TRIAL:
            message_seconds = min(message_seconds, self._time(send_trial))
        # The drift correction sends a second message of the same size.
        sync_every, overlap_steps = round_for(step_seconds, message_seconds * (1 + settings.correct_drift))
        chosen = replace(settings, sync_every=sync_every, overlap_steps=overlap_steps, auto=False)
        if self._topology.is_first_rank:
            print(
                f"A step takes {1e3 * step_seconds:,.0f} ms and a message {1e3 * message_seconds:,.0f} ms. To repeat "
                f"this run, pass {', '.join(f'{name}={getattr(chosen, name)!r}' for name in CHOSEN)}.",
                flush=True,
            )
        return chosen

    def _time(self, send_trial: Callable[[], object]) -> float:
        """The ranks start together, since each has just waited for the others' figure."""
        start = time.perf_counter()
        send_trial()
        wait_for_stream(self._topology.device)
        return self._slowest(time.perf_counter() - start)

    def _slowest(self, seconds: float) -> float:
        for link in filter(None, (self._topology.shards, self._topology.world)):
            own = upload(torch.tensor([seconds], device="cpu"), link.device)
            seconds = float(link.all_gather(own)().max())
        return seconds
