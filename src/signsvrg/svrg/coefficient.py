"""Measures the α at which v = g − α·(g̃ − μ) has the least variance, and how much variance is left.

That α is Cov(g, g̃) / Var(g̃). Both come from the differences between one batch's gradients and the next one's, in
which the means cancel. A sample of the coordinates is enough. The sums stay on the device, and the host reads them
a step after it has asked for them, so it never waits for the latest work.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from signsvrg.comm.link import Link
from signsvrg.devices import read_later, to_host, upload
from signsvrg.svrg.checks import RealGradients, sampled_view
from signsvrg.svrg.extra_pass import Terms

_TENSORS = 8  # that are sampled, at most
_DECAY = 0.9  # of the running sums, for each batch
_SEND_EVERY = 4  # steps
_LEAST_GAIN = 0.05  # the share of g's variance that is worth an extra pass
_FRESH, _PROBE_EVERY = 8, 16  # steps. While it skips, it still looks at a new snapshot, and now and then at two steps.


class VarianceMeter:
    """The first rank measures, and all ranks use its α. So one rank's state is enough for an exact resume.

    Attributes:
        is_measured: whether α follows the measurements. Otherwise only the variance's estimate does.
        alpha: the latest, or until there is one the optimizer's guess.
    """

    def __init__(self, link: Link | None, is_measured: bool, alpha: float) -> None:
        self._link, self.is_measured, self.alpha = link, is_measured, alpha
        self._real = RealGradients(sampled_view)  # a copy would be an op for each tensor
        self._totals = [0.0] * 4  # the running sums of Δg², Δg·Δg̃, Δg̃² and Δv²
        self._unsent: Tensor | None = None
        self._pairs = 0  # of batches in `_unsent`
        self._arrival: Callable[[], list[float]] | None = None
        self._before: Tensor | None = None  # the last batch's samples of g and g̃
        self._chosen: dict[Tensor, None] = {}
        self._factors = torch.zeros(0)
        self._old: Tensor | None = None

    def follow(self, parameters: Sequence[Tensor]) -> None:
        """Chooses evenly spaced tensors, each with the factor by which its sample stands for its neighbours too."""
        if not parameters:
            return
        count = min(len(parameters), _TENSORS)
        groups = (parameters[i * len(parameters) // count : (i + 1) * len(parameters) // count] for i in range(count))
        largest = {max(group, key=Tensor.numel): sum(map(Tensor.numel, group)) for group in groups}
        self._chosen, counts = dict.fromkeys(largest), [len(sampled_view(p)) for p in largest]
        factors = np.sqrt(np.array(list(largest.values())) / np.maximum(counts, 1), dtype=np.float32)
        self._factors = upload(factors.repeat(counts), parameters[0].device)

    def part_pairs(self) -> None:
        """The next batch is not to be compared with the last one."""
        self._before = None

    def skips(self, age: int) -> bool:
        """Whether the extra pass buys nothing at this many steps after the snapshot."""
        of_g, shared, of_old, _ = self._totals
        is_useless = of_g > 0 and max(shared, 0) ** 2 < _LEAST_GAIN * of_g * of_old
        return self.is_measured and is_useless and age >= _FRESH and age % _PROBE_EVERY > 1

    def figures(self) -> dict[str, float]:
        return {"estimated_variance_ratio": self._totals[3] / self._totals[0]} if self._totals[0] > 0 else {}

    def begin_step(self, step: int, device: torch.device) -> None:
        if self._arrival is not None:
            (*sums, pairs), self._arrival = self._arrival(), None
            self._totals = [old * _DECAY**pairs + new for old, new in zip(self._totals, sums, strict=True)]
            if self.is_measured and self._totals[2] > 0:
                self.alpha = min(max(self._totals[1] / self._totals[2], 0.0), 1.0)
        if step and step % _SEND_EVERY == 0:
            own = torch.zeros(4, device=device) if self._unsent is None else self._unsent.to(device)
            own = torch.nn.functional.pad(own, (0, 1), value=self._pairs)
            link = self._link and self._link.size > 1 and self.is_measured and self._link.uncounted()
            self._arrival = read_later(own, link.start_sum if link else None)
            self._unsent, self._pairs = None, 0

    def expect(self, terms: Terms) -> None:
        """`terms` is this batch's g̃."""
        self._old = None
        if (self._link and self._link.rank) or not (found := {p: each for p, each in terms if p in self._chosen}):
            return
        self._old = self._joined({p: sampled_view(each) for p, each in found.items()})
        self._real.expect(list(found))

    def watch(self) -> None:
        self._real.watch()

    def drop(self) -> None:
        self._old = None
        self._real.take()

    def note(self, alpha: float, scale: float) -> None:
        """After the real backward pass, whose loss had the factor `scale`."""
        old, real, self._old = self._old, self._real.take(), None
        if old is None or not real or not scale:
            self._before = None
            return
        before, self._before = self._before, torch.stack([self._joined(real), old]).div_(scale)
        if before is not None:
            g, tilde = self._before - before.to(old.device)
            v = g.sub(tilde, alpha=alpha)
            sums = (torch.stack([g, g, tilde, v]) * torch.stack([g, tilde, tilde, v])).sum(dim=1)
            sums = sums.where(sums.sum().isfinite(), 0)  # a step that overflows says nothing
            self._unsent, self._pairs = sums if self._unsent is None else self._unsent.to(sums) + sums, self._pairs + 1

    def _joined(self, samples: dict[Tensor, Tensor]) -> Tensor:
        """A tensor that has no gradient in this batch counts as zeros."""
        parts = [samples[p] if p in samples else torch.zeros_like(sampled_view(p)) for p in self._chosen]
        return torch.cat([each.to(self._factors.device) for each in parts]).float().mul_(self._factors)

    def state_dict(self) -> dict[str, Any]:
        return {
            "is_measured": self.is_measured,
            "alpha": self.alpha,
            "totals": list(self._totals),
            "pairs": self._pairs,
            "arrival": self._arrival and self._arrival(),
            **to_host({"unsent": self._unsent, "before": self._before}),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.alpha, self._totals, self._pairs = state["alpha"], list(state["totals"]), state["pairs"]
        self._arrival = state["arrival"] and partial(list, state["arrival"])
        is_first = not (self._link and self._link.rank)
        self._unsent, self._before = (state[name] if is_first else None for name in ("unsent", "before"))
        self._pairs *= is_first
