"""Keeps the ranks' copies of a model equal. Fingerprints of eight bytes a tensor tell what has to be sent."""

import math
import warnings
import zlib
from collections import deque
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import compress
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from signsvrg.comm.link import Arrival, Link
from signsvrg.comm.topology import Topology, warn_if_too_slow
from signsvrg.devices import upload

_CHUNK = 2**18
STATISTICS = ("running_mean", "running_var")
_SMALL = 4096  # bytes that are cheaper to send than to ask about
_AT_ONCE = 2**26  # bytes


@cache
def _multipliers() -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.randint(-(2**63), 2**63 - 1, (_CHUNK,), generator=generator, device="cpu") | 1


def _words(tensor: Tensor) -> Tensor:
    dense = tensor.detach().to_dense() if tensor.layout != torch.strided else tensor.detach()
    octets = dense.contiguous().view(-1).view(torch.uint8)
    return octets.view(torch.int32) if dense.itemsize % 4 == 0 and dense.numel() else octets


def fingerprints(tensors: Sequence[Tensor], device: torch.device) -> Tensor:
    """Each is a sum of 32-bit words times random odd numbers, modulo 2⁶⁴: two collide once in 2³² at most."""
    multipliers = upload(_multipliers()[: max(tensor.numel() * tensor.itemsize for tensor in tensors)], device)
    prints = []
    for tensor in tensors:
        total = torch.full((), tensor.numel(), dtype=torch.int64, device=device)
        for chunk in _words(tensor).split(_CHUNK):
            total = total * 0x2545F4914F6CDD1D + (chunk.to(device) * multipliers[: len(chunk)]).sum()
        prints.append(total)
    return torch.stack(prints)


def differing(prints: Tensor, link: Link) -> list[bool]:
    """For each fingerprint, whether some rank has another. Every rank gets the same answer."""
    rows = link.all_gather(prints)()
    return (rows != rows[0]).any(dim=0).tolist()


def unequal(tensors: Sequence[Tensor], link: Link) -> list[Tensor]:
    """Those that are not the same on all ranks."""
    if link.size == 1 or not tensors:
        return []
    return list(compress(tensors, differing(fingerprints(tensors, link.device), link.uncounted())))


def equalize(tensors: Sequence[Tensor], link: Link) -> None:
    """Overwrites the tensors with the first rank's."""
    if sum(tensor.nbytes for tensor in tensors) > _SMALL:
        tensors = unequal(tensors, link)
    batch, size = [], 0
    for index, tensor in enumerate(tensors, 1):
        batch.append(tensor)
        if (size := size + tensor.nbytes) >= _AT_ONCE or index == len(tensors):
            link.broadcast_(batch)
            if index < len(tensors):
                link.wait_on_host()
            batch, size = [], 0


def start_equal(tensors: Sequence[Tensor], topology: Topology) -> None:
    """In place of DDP's first broadcast, and like it not counted. What differs crosses the link once a host."""
    topology = topology.uncounted()
    shapes = torch.tensor([len(tensors), *(size for tensor in tensors for size in (*tensor.shape, -tensor.itemsize))])
    if any(differing(fingerprints([shapes], topology.device), topology.world)):
        raise ValueError("The ranks' models differ in their shapes or dtypes. Build the same model on every rank.")
    if tensors := unequal(tensors, topology.world):
        topology = topology.by_host()
        equalize(tensors, topology.inner)
        largest = max(tensor.nbytes for tensor in tensors)
        warn_if_too_slow("The first broadcast of the weights", max(largest, _AT_ONCE), tensors, topology)
        equalize(tensors, topology.between)


def align_buffers(buffers: Mapping[str, Tensor], link: Link, average_statistics: bool) -> None:
    """Running statistics may become the ranks' mean. All other buffers become the first rank's."""
    averaged = STATISTICS if average_statistics else ()
    if statistics := [buffer for name, buffer in buffers.items() if name.endswith(averaged)]:
        # In float64, so that the mean of equal values is that value.
        joined = torch.cat([each.reshape(-1) for each in statistics])
        means = link.sum_vector_(joined.to(link.device, torch.float64)).div_(link.size).to(joined.device)
        parts = zip(means.split([each.numel() for each in statistics]), statistics, strict=True)
        torch._foreach_copy_(statistics, [part.view(each.shape) for part, each in parts])
    equalize([buffer for name, buffer in buffers.items() if not name.endswith(averaged)], link)


def require_same_on_all_ranks(settings: Mapping[str, Any], link: Link) -> None:
    """Every rank calls it, and all raise if two differ. Only a hash travels unless they do."""
    texts = {name: repr(value) for name, value in settings.items()}
    if len(set(link.gather_objects(zlib.crc32(repr(texts).encode())))) == 1:
        return
    first, *others = link.gather_objects(texts)
    for rank, other in enumerate(others, 1):
        if names := [name for name in first | other if first.get(name) != other.get(name)]:
            pairs = (
                f"{name} is {first.get(name)} on rank 0 and {other.get(name)} on rank {rank}" for name in names[:5]
            )
            raise ValueError(
                f"The ranks' settings differ: {'; '.join(pairs)}. They would wait for each other, or train different "
                "models. Start every host with the same settings."
            )


# Watches a run for two silent failures: replicas that drift apart, and islands whose data pulls them apart.
#
# Every few dozen steps each rank sends a row of 8 or 516 bytes, which is not counted. It is read only when the next one
# is due, so nobody waits for it.

_PERIOD, _LONGEST_PERIOD = 32, 1024  # steps
_SAMPLED = 256  # coordinates of each tensor. What makes replicas drift moves nearly all
_SKETCH = 127  # numbers. A prime, so that a column does not keep to one column of a weight matrix
_LEAST_AGREEMENT, _MOST_CONFLICT, _SMOOTHED_OVER = 0.5, 0.5, 4  # it judges a mean over so many rows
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

    def __init__(self, topology: Topology) -> None:
        self._topology = topology.uncounted()
        self._repair_link = topology.world  # whose traffic is training's own, and so is counted
        self._period, self._sent_at = _PERIOD, 0
        self._arrival: Arrival | None = None
        self._recent: deque[tuple[float, float]] = deque(maxlen=_SMOOTHED_OVER)
        self._earlier: Tensor | None = None  # the sketches of the reading before
        self._has_repaired = self._has_told = False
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
        if self._topology.is_first_rank and not self._has_repaired:
            warnings.warn(
                "The ranks' weights had drifted apart, and all now have the first rank's. That is repeated when "
                "needed, and sends the weights whole. Muon, EigenSign and orthogonalize drift on unlike devices or "
                "library versions, which does little harm. Otherwise look for code that changes the weights on some "
                "ranks only.",
                stacklevel=2,
            )
        self._has_repaired = True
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

    def pulling_apart(self) -> str | None:
        """Says why, the first time that the last few readings show that local steps will end far behind."""
        if len(self._recent) < _SMOOTHED_OVER or self._has_told:
            return None
        agreement, conflict = map(fmean, zip(*self._recent, strict=True))
        if agreement >= _LEAST_AGREEMENT and conflict <= _MOST_CONFLICT:
            return None
        self._has_told = True
        return (
            f"The hosts' data pulls the islands apart, so that their pseudo-gradients largely cancel. Their conflict "
            f"is {conflict:.2f} and their agreement {agreement:.2f}, where IID data has about 0 and at least 1."
        )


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
