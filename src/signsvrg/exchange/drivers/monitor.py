"""Watches a run for two silent failures: replicas that drift apart, and pseudo-gradients that cancel.

Every few dozen steps each rank sends a row of 8 or 516 bytes, which is not counted. It is read only when the next one
is due, so nobody waits for it.
"""

import warnings
from collections import deque
from collections.abc import Sequence

import torch
from torch import Tensor

from signsvrg.exchange.comm.link import Arrival
from signsvrg.exchange.comm.replicas import equalize, fingerprints, unequal
from signsvrg.exchange.comm.topology import Topology
from signsvrg.transfer import upload

_PERIOD, _LONGEST_PERIOD = 32, 1024  # steps
_SAMPLED = 256  # coordinates of each tensor. What makes replicas drift moves nearly all
_SKETCH = 127  # numbers. A prime, so that a column does not keep to one column of a weight matrix
_CANCELLING, _SMOOTHED_OVER = 0.5, 4  # the agreement below which it warns, as a mean over so many rows


class Monitor:
    """Every rank makes the same calls.

    Attributes:
        agreement: R·‖mean Δ‖² / mean ‖Δ‖² for the pseudo-gradients Δ of R islands, as last measured. It is R if they
            are equal, 1 if they are unrelated, and 0 if they cancel.
    """

    def __init__(self, topology: Topology, corrects_drift: bool = False) -> None:
        self._topology, self._corrects_drift = topology.uncounted(), corrects_drift
        self._repair_link = topology.world  # whose traffic is training's own, and so is counted
        self._period, self._sent_at = _PERIOD, 0
        self._arrival: Arrival | None = None
        self._recent: deque[float] = deque(maxlen=_SMOOTHED_OVER)
        self._warned: set[str] = set()
        self.agreement: float | None = None

    def is_due(self, step: int) -> bool:
        return self._topology.outer.size > 1 and step - self._sent_at >= self._period

    def send(self, step: int, weights: Sequence[Tensor], pseudo_gradient: Tensor | None = None) -> None:
        """`weights` are those that all islands should hold alike."""
        device = self._topology.device
        samples = [each.detach().reshape(-1)[:: each.numel() // _SAMPLED | 1] for each in weights]
        row = fingerprints([torch.cat([each.to(device, torch.float32) for each in samples])], device).view(torch.int32)
        if pseudo_gradient is not None:
            row = torch.cat([row, _sketch(pseudo_gradient).view(torch.int32)])
        self._arrival, self._sent_at = self._topology.outer.all_gather(row), step

    def read(self) -> bool:
        """Returns whether the islands' weights differed when the last row was sent."""
        arrival, self._arrival = self._arrival, None
        if arrival is None:
            return False
        rows = arrival().cpu()
        sketches = rows[:, 2:].contiguous().view(torch.float32).double()
        figures = [(rows[:, :2] != rows[0, :2]).any(), sketches.sum(dim=0).square().sum(), sketches.square().sum()]
        totals = list(map(float, figures))
        if (island := self._topology.shards or self._topology.inner).size > 1:
            totals = island.sum_numbers(totals)
        differ, of_sum, of_each = totals
        if of_each > 0:
            self._note_agreement(of_sum / of_each)
        if differ:  # it will happen again, and each repair sends the weights whole
            self._period = min(2 * self._period, _LONGEST_PERIOD)
        return bool(differ)

    def repair(self, weights: Sequence[Tensor]) -> bool:
        """Gives all ranks the first one's values, and returns whether any had others. It waits for the link."""
        if not (apart := unequal(weights, self._repair_link)):
            return False
        equalize(apart, self._repair_link)
        self._warn_once(
            "drift",
            "The ranks' weights had drifted apart, and all now have the first rank's. That is repeated when needed, "
            "and sends the weights whole. Muon, EigenSign and orthogonalize drift on unlike devices or library "
            "versions, which does little harm. Otherwise look for code that changes the weights on some ranks only.",
        )
        return True

    def _note_agreement(self, agreement: float) -> None:
        self.agreement = agreement
        self._recent.append(agreement)
        if len(self._recent) == _SMOOTHED_OVER and (mean := sum(self._recent) / _SMOOTHED_OVER) < _CANCELLING:
            milder = "" if self._corrects_drift else " If neither is possible, correct_drift=True may help."
            self._warn_once(
                "cancel",
                f"The islands' pseudo-gradients cancel: their agreement is {mean:.2f}, where unrelated ones have 1. "
                "Unless training has converged, the hosts' data pulls them apart, and local steps will end far behind. "
                f"Shuffle the data across the hosts, or average at every step with svrg_slow_link.{milder}",
            )

    def _warn_once(self, kind: str, message: str) -> None:
        if self._topology.is_first_rank and kind not in self._warned:
            warnings.warn(message, stacklevel=2)
        self._warned.add(kind)


def _sketch(values: Tensor) -> Tensor:
    """A linear map that keeps the norm in expectation. Unlike the message, it shows no trace of the codec."""
    rows, generator = len(values) // _SKETCH, torch.Generator().manual_seed(0)
    signs = upload(2.0 * torch.randint(2, (rows,), generator=generator, device="cpu") - 1, values.device)
    head, tail = values.split([rows * _SKETCH, len(values) % _SKETCH])
    with torch.autocast(values.device.type, enabled=False):
        sketch = signs.to(values.dtype) @ head.view(rows, _SKETCH)
    return (sketch + torch.nn.functional.pad(tail, (0, _SKETCH - len(tail)))).float()
