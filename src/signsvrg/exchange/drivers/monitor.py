"""Watches a run for two silent failures: replicas that drift apart, and islands whose data pulls them apart.

Every few dozen steps each rank sends a row of 8 or 516 bytes, which is not counted. It is read only when the next one
is due, so nobody waits for it.
"""

import math
import warnings
from collections import deque
from collections.abc import Sequence
from statistics import fmean

import torch
from torch import Tensor

from signsvrg.exchange.comm.link import Arrival
from signsvrg.exchange.comm.replicas import equalize, fingerprints, unequal
from signsvrg.exchange.comm.topology import Topology
from signsvrg.transfer import upload

_PERIOD, _LONGEST_PERIOD = 32, 1024  # steps
_SAMPLED = 256  # coordinates of each tensor. What makes replicas drift moves nearly all
_SKETCH = 127  # numbers. A prime, so that a column does not keep to one column of a weight matrix
_LEAST_AGREEMENT, _MOST_CONFLICT, _SMOOTHED_OVER = 0.5, 0.5, 4  # it warns of a mean over so many rows
# As a run converges, or its learning rate fades, the noise dies down, and any difference in the data is all that is
# left. So pseudo-gradients below this share of their largest length so far are not judged.
_FADED = 0.5


class Monitor:
    """Every rank makes the same calls.

    Attributes:
        agreement: R·‖mean Δ‖² / mean ‖Δ‖² for the pseudo-gradients Δ of R islands, as last measured. It is R if they
            are equal, 1 if they are unrelated, and 0 if they cancel.
        conflict: how much more an island's Δ resembles its own at the reading before than the other islands' then,
            as a difference of two cosines. It is 0 on IID data, and 1 if each keeps to a direction of its own. A drift
            that all share hides such islands from the agreement, as when Adam lowers the logits of all absent labels.
        largest: the largest root mean square of the islands' ‖Δ‖ so far.
    """

    def __init__(self, topology: Topology, corrects_drift: bool = False) -> None:
        self._topology, self._corrects_drift = topology.uncounted(), corrects_drift
        self._repair_link = topology.world  # whose traffic is training's own, and so is counted
        self._period, self._sent_at = _PERIOD, 0
        self._arrival: Arrival | None = None
        self._recent: deque[tuple[float, float]] = deque(maxlen=_SMOOTHED_OVER)
        self._earlier: Tensor | None = None  # the sketches of the reading before
        self._warned: set[str] = set()
        self.agreement: float | None = None
        self.conflict: float | None = None
        self.largest = 0.0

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
        earlier, self._earlier = self._earlier, sketches
        if earlier is None:
            earlier = torch.zeros_like(sketches)
        with_any, with_own = sketches.sum(dim=0) @ earlier.sum(dim=0), (sketches * earlier).sum()
        squares = (each.square().sum() for each in (sketches.sum(dim=0), sketches, earlier))
        totals = list(map(float, [(rows[:, :2] != rows[0, :2]).any(), with_any, with_own, *squares]))
        if (island := self._topology.shards or self._topology.inner).size > 1:
            totals = island.sum_numbers(totals)
        differ, *products = totals
        self._note(*products)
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

    def _note(self, with_any: float, with_own: float, of_sum: float, of_each: float, of_earlier: float) -> None:
        """From the sketches' inner products with the earlier ones, and their squared lengths, summed over the ranks."""
        if not 0 < of_each < math.inf:
            return
        topology, islands = self._topology, self._topology.outer.size
        self.agreement = of_sum / of_each
        length = math.sqrt(of_each / islands / (1 if topology.shards else topology.inner.size))
        self.largest = max(self.largest, length)
        if not of_earlier:
            return
        self.conflict = (with_own - (with_any - with_own) / (islands - 1)) / math.sqrt(of_each * of_earlier)
        if length >= _FADED * self.largest:
            self._recent.append((self.agreement, self.conflict))
        if len(self._recent) < _SMOOTHED_OVER:
            return
        agreement, conflict = map(fmean, zip(*self._recent, strict=True))
        if agreement < _LEAST_AGREEMENT or conflict > _MOST_CONFLICT:
            milder = "" if self._corrects_drift else " If neither is possible, correct_drift=True may help."
            self._warn_once(
                "cancel",
                f"The hosts' data pulls the islands apart, so that their pseudo-gradients largely cancel. Their "
                f"conflict is {conflict:.2f} and their agreement {agreement:.2f}, where IID data has about 0 and at "
                "least 1. Unless training has converged, local steps will end far behind. Shuffle the data across the "
                f"hosts, or average at every step with svrg_slow_link.{milder}",
            )

    def _warn_once(self, kind: str, message: str) -> None:
        if self._topology.is_first_rank and kind not in self._warned:
            warnings.warn(message, stacklevel=2)
        self._warned.add(kind)


def _sketch(values: Tensor) -> Tensor:
    """A linear map that keeps inner products in expectation. Unlike the message, it shows no trace of the codec.

    A random sign for each value would take a model's memory. So long rows are added up under one sign each, and only
    their sum gets a sign for each value. Short rows would not do, since neighbouring values often move alike.
    """
    width, generator = _SKETCH**2, torch.Generator().manual_seed(0)
    rows = len(values) // width
    signs = upload(2.0 * torch.randint(2, (rows + width,), generator=generator, device="cpu") - 1, values.device)
    head, tail = values.split([rows * width, len(values) % width])
    with torch.autocast(values.device.type, enabled=False):
        row = signs[:rows].to(values.dtype) @ head.view(rows, width)
    row += torch.nn.functional.pad(tail, (0, width - len(tail)))
    return (row * signs[rows:]).view(-1, _SKETCH).sum(dim=0).float()
