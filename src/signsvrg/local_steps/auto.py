"""`sync_every="auto"`: chooses the outer step for the optimizer, and the round's length for the link.

Both are fixed before the first message leaves. So a run with the chosen values as arguments is the very same run.
The round is chosen after the third step. If it is to have two steps, its first message leaves a step late, with the
weights that were kept from the second.
"""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch.optim import Optimizer

from signsvrg.comm.settings import OUTER_STEP, TIMED_STEPS, Settings
from signsvrg.comm.topology import Topology
from signsvrg.devices import upload, wait_for_stream
from signsvrg.optim.inspection import with_inner

CHOSEN = ("sync_every", "overlap_steps", *OUTER_STEP)
# Optimizers whose steps have even singular values already, by a part of their class's name.
_EVEN_STEPS = ("muon", "eigensign", "soap", "splus", "shampoo")
_SHORT_ROUND = 4  # steps. Up to this, an outer momentum gains such optimizers nothing, and slows their start
_MARGIN = 1.1  # on a message's time
_LONG_TRIAL = 2.0  # seconds. A shorter trial is repeated, since the first one includes TCP's slow start


def _has_even_steps(optimizers: Sequence[Optimizer]) -> bool:
    names = (type(each).__name__.lower() for optimizer in optimizers for each in with_inner(optimizer))
    return any(part in name for name in names for part in _EVEN_STEPS)


def warn_of_needless_orthogonalizing(settings: Settings, optimizers: Sequence[Optimizer]) -> None:
    if settings.orthogonalize not in (False, "auto") and _has_even_steps(optimizers):
        warnings.warn(
            "orthogonalize suits AdamW. It spoils optimizers such as Muon and EigenSign, whose steps are even already. "
            "Pass orthogonalize='auto', and leave outer_lr and outer_momentum unset.",
            stacklevel=2,
        )


def with_outer_step(settings: Settings, optimizers: Sequence[Optimizer]) -> Settings:
    """Called before the first step, and again once the round is chosen. studies/README.md has the evidence.

    An outer step that is set in any part stays as it is, unless `orthogonalize="auto"` asks for the other parts.
    """
    given = {name: value for name in OUTER_STEP if (value := getattr(settings, name)) != getattr(Settings, name)}
    if given and given.pop("orthogonalize", None) != "auto":
        return settings
    suited: dict[str, Any] = {"orthogonalize": False}
    if _has_even_steps(optimizers):
        suited["outer_momentum"] = 0.4 if not settings.auto and settings.sync_every > _SHORT_ROUND else 0.0
    elif all("betas" in group for optimizer in optimizers for group in optimizer.param_groups):  # Adam and its kin
        suited = {"orthogonalize": True, "outer_lr": 1.5, "outer_momentum": 0.5}
    return replace(settings, **suited | given)


def round_for(step_seconds: float, message_seconds: float) -> tuple[int, int]:
    """The `sync_every` and `overlap_steps` of the shortest round that hides a message behind computing."""
    overlap = max(math.ceil(_MARGIN * message_seconds / step_seconds), 1)
    return overlap + 1, overlap


class RoundTimer:
    """Times the first steps, and a trial message that leaves no trace. Every rank calls it, and gets the same answers.

    The first step, which compiles and allocates, is not timed. Nor is EigenSign's renewal of its bases, which is in
    each of the first steps, and in few of the later ones.
    """

    def __init__(self, topology: Topology) -> None:
        self._topology, self._steps, self._began = topology.uncounted(), 0, 0.0
        self._step_seconds = self._message_seconds = math.inf

    def note_step(self, settings: Settings, optimizers: Sequence[Optimizer], send_trial: Callable[[], object]) -> None:
        """`send_trial` returns when a message has arrived."""
        self._steps += 1
        if self._steps > 1:
            self._step_seconds = min(self._step_seconds, self._slowest(self._clock(optimizers) - self._began))
        if self._steps == 2:
            seconds = self._time(send_trial)
            if seconds < _LONG_TRIAL:
                seconds = min(seconds, self._time(send_trial))
            self._message_seconds = seconds * (1 + settings.correct_drift)  # which sends a second message
        if not self.has_seen_enough:
            self._began = self._clock(optimizers)

    @property
    def has_seen_enough(self) -> bool:
        return self._steps >= TIMED_STEPS

    @property
    def may_choose_two_steps(self) -> bool:
        """A further step can only be quicker, and so make the round longer."""
        return self._steps == 2 and round_for(self._step_seconds, self._message_seconds)[0] == 2

    def with_round(self, settings: Settings) -> Settings:
        sync_every, overlap_steps = round_for(self._step_seconds, self._message_seconds)
        if settings.correct_drift:  # a late message would need the second step's sum of gradients too
            sync_every = max(sync_every, TIMED_STEPS)
        return replace(settings, sync_every=sync_every, overlap_steps=overlap_steps, auto=False)

    def announce(self, chosen: Settings) -> None:
        if self._topology.is_first_rank:
            print(
                f"A step takes {1e3 * self._step_seconds:,.0f} ms and a message {1e3 * self._message_seconds:,.0f} ms. "
                f"To repeat this run, pass {', '.join(f'{name}={getattr(chosen, name)!r}' for name in CHOSEN)}.",
                flush=True,
            )

    def _clock(self, optimizers: Sequence[Optimizer]) -> float:
        wait_for_stream(self._topology.device)
        renewing = sum(vars(each).get("renewal_seconds", 0) for outer in optimizers for each in with_inner(outer))
        return float(time.perf_counter() - renewing)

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
