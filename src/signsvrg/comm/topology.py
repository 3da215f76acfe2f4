"""Who talks to whom. An island is a group of ranks with a fast link between them, usually those of one host.

`Topology` has this rank's links inside its island and to the other islands. The rest of the file builds one.
"""

import math
import os
import platform
import time
import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast
from weakref import WeakKeyDictionary

import torch
import torch.distributed as dist
from torch import Tensor

from signsvrg.comm.internals import timeout_of
from signsvrg.comm.link import LAST, MORE, Alone, Arrival, Link, Pending, Stages, Traffic
from signsvrg.comm.settings import IslandSize, require_island_size

Groups = tuple[tuple[int, ...], ...]
# By the default group, so that a second fit makes no more groups, and none outlives the first.
_made: WeakKeyDictionary[dist.ProcessGroup, dict[Groups, dist.ProcessGroup]] = WeakKeyDictionary()


def own_host() -> Hashable:
    """Containers may share a name, so the launcher's word comes first."""
    numbers = (os.environ.get(name) for name in ("GROUP_RANK", "NODE_RANK", "SLURM_NODEID"))
    return next(filter(None, numbers), None) or platform.node()


def ranks_on_this_host() -> int | None:
    """As far as the launcher tells, without asking the other ranks."""
    count = os.environ.get("LOCAL_WORLD_SIZE") or os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")
    digits = count.replace(",", "(").partition("(")[0]
    return int(digits) if digits.isdigit() else None


def grouped(labels: Sequence[Hashable]) -> Groups:
    """The ranks that have the same label, in the order of their first."""
    return tuple(tuple(rank for rank, own in enumerate(labels) if own == label) for label in dict.fromkeys(labels))


def islands_on(hosts: Groups, size: int | str) -> Groups:
    """Islands are equally large, so that their mean is the ranks' mean. Each is part of one host, or whole hosts."""
    counts = [len(host) for host in hosts]
    length = counts[0] if isinstance(size, str) else size
    ranks = [rank for host in hosts for rank in host]
    islands = tuple(tuple(sorted(ranks[first : first + length])) for first in range(0, len(ranks), length))
    nested = all(i <= h or h <= i or not i & h for i in map(set, islands) for h in map(set, hosts))
    if len(ranks) % length or not nested or (size == "node" and len(set(counts)) > 1):
        raise ValueError(
            f"island_size={size!r} does not fit hosts of {counts} ranks: islands have to be equally large, and must "
            f"not cut across hosts. Use island_size={math.gcd(*counts)}, or start as many ranks on every host."
        )
    return islands


class Striped(Link):
    """Its ranks are whole islands. All members of one hand it the same tensors, and each carries a stripe of them."""

    def __init__(self, inner: Link, outer: Link) -> None:
        self.inner, self.outer = inner, outer
        self.device, self.traffic, self.slow = outer.device, outer.traffic, True
        self.rank, self.size = outer.rank, outer.size

    def _stripe(self, rows: Tensor) -> Tensor:
        """This member's columns, as a copy."""
        width = -(-rows.shape[1] // self.inner.size)
        own = rows[:, self.inner.rank * width :][:, :width]
        stripe = rows.new_zeros((len(rows), width))
        stripe[:, : own.shape[1]] = own
        return stripe

    def _rejoin(self, stripe: Tensor, columns: int) -> Tensor:
        return self.inner.all_gather(stripe)().transpose(0, 1).flatten(1)[:, :columns].contiguous()

    def all_gather(self, row: Tensor) -> Arrival:
        arrival = self.outer.all_gather(self._stripe(row.reshape(1, -1))[0])
        return lambda: self._rejoin(arrival(), row.numel()).view(self.size, *row.shape)

    def all_to_all(self, message: Tensor, sent: Sequence[int], received: Sequence[int]) -> Arrival:
        (size,) = {*sent, *received}  # the parts have to be equal
        stripe = self._stripe(message.view(self.size, size))
        sizes = [stripe.shape[1]] * self.size
        arrival = self.outer.all_to_all(stripe.view(-1), sizes, sizes)
        return lambda: self._rejoin(arrival().view(stripe.shape), size).view(-1)

    def start_sum(self, vector: Tensor) -> Arrival:
        arrival = self.outer.start_sum(self._stripe(vector[None]))
        return lambda: vector.copy_(self._rejoin(arrival(), len(vector))[0])

    def broadcast_bytes_(self, message: Tensor, source: int) -> None:
        stripe = self._stripe(message[None])
        self.outer.broadcast_bytes_(stripe, source)
        message.copy_(self._rejoin(stripe, len(message))[0])

    def gather_objects(self, own: Any) -> list[Any]:
        return self.outer.gather_objects(own)


class TwoLevel(Link):
    """All ranks. A sum is taken inside each island first, so that it crosses the slow link once."""

    def __init__(self, everyone: Link, between: Striped) -> None:
        super().__init__(everyone.device, everyone.group, everyone.traffic)
        self.between = between

    def start_sum(self, vector: Tensor) -> Arrival:
        return Pending(self.sum_in_stages(vector)).wait

    def sum_in_stages(self, vector: Tensor) -> Stages[Tensor]:
        arrival = self.between.inner.start_sum(vector)
        yield MORE
        arrival = self.between.start_sum(arrival())
        yield LAST
        return arrival()

    def sum_(self, tensors: Sequence[Tensor], rounded: bool = False) -> None:
        self.between.inner.sum_(tensors)
        self.between.sum_(tensors, rounded)

    def broadcast_bytes_(self, message: Tensor, source: int) -> None:
        assert source == 0
        self.between.inner.broadcast_bytes_(message, 0)
        self.between.broadcast_bytes_(message, 0)


def side_by_side(link: Link, rows: Tensor, widths: Sequence[int]) -> Tensor:
    """Every rank's bytes, where each has as many rows and a width of its own."""
    if link.size == 1:
        return rows
    sizes = [len(rows) * width for width in widths]
    parts = link.all_to_all(rows.reshape(-1).repeat(link.size), [rows.numel()] * link.size, sizes)().split(sizes)
    return torch.cat([part.view(len(rows), width) for part, width in zip(parts, widths, strict=True)], dim=1)


@dataclass(frozen=True)
class Topology:
    """Without islands every rank is one: `inner` is that rank alone, and `outer` is everyone."""

    world: Link
    inner: Link
    outer: Link  # the ranks that have this one's place in their islands
    between: Link  # the islands, for what all members of each hold alike
    islands: Groups
    hosts: Groups | None = None  # where they are known
    shards: Link | None = None  # the ranks that hold the rest of a sharded model. They are not part of `world`.

    @classmethod
    def flat(cls, device: torch.device, group: dist.ProcessGroup | None = None) -> "Topology":
        """It starts no collective."""
        world = Link(device, group)
        return cls(world, Alone(device, world.traffic), world, world, tuple((rank,) for rank in range(world.size)))

    @classmethod
    def find(
        cls, device: torch.device, size: IslandSize, group: dist.ProcessGroup | None = None, known: Groups | None = None
    ) -> "Topology":
        """Every rank calls it. `known` has the hosts, if the caller knows them."""
        require_island_size(size)
        flat = replace(cls.flat(device, group), hosts=known)
        if size is None:
            return flat
        if flat.world.size != dist.get_world_size():
            raise ValueError("island_size divides all the ranks of the job. Leave process_group unset, or island_size.")
        known = known or grouped(flat.world.gather_objects(own_host()))
        return replace(flat, hosts=known).divided(islands_on(known, size))

    def divided(self, islands: Groups) -> "Topology":
        device, traffic = self.world.device, self.traffic
        everyone, alone = Link(device, self.world.group, traffic, slow=len(islands) > 1), Alone(device, traffic)
        if len(islands) == 1:
            return Topology(everyone, everyone, alone, alone, islands, self.hosts)
        if len(islands[0]) == 1:
            return Topology(everyone, alone, everyone, everyone, tuple(sorted(islands)), self.hosts)
        inner = Link(device, own_group(islands, device), traffic, slow=False)
        outer = Link(device, own_group(tuple(zip(*islands, strict=True)), device), traffic)
        between = Striped(inner, outer)
        return Topology(TwoLevel(everyone, between), inner, outer, between, islands, self.hosts)

    def by_host(self) -> "Topology":
        """For what should cross the link once a host, even in a run without islands."""
        if self.inner.size > 1 or not self.hosts or len(self.hosts) == 1 or len(set(map(len, self.hosts))) > 1:
            return self
        return self.divided(self.hosts)

    def nearby(self) -> Link:
        """The island, or without islands the ranks of this host. Every rank calls it."""
        one_host = self.inner.size == 1 and len(self.hosts or ()) <= 1
        return self.world if one_host else self.by_host().inner

    def uncounted(self) -> "Topology":
        traffic = Traffic()
        links = {name: link.counted_in(traffic) for name, link in vars(self).items() if isinstance(link, Link)}
        return replace(self, **links)  # type: ignore[arg-type]

    @property
    def traffic(self) -> Traffic:
        return self.world.traffic

    @property
    def device(self) -> torch.device:
        return self.world.device

    @property
    def is_first_rank(self) -> bool:
        """Of the whole job, where a sharded model has several with the first place in `world`."""
        return self.world.rank == 0 and not (self.shards and self.shards.rank)

    @property
    def is_one_island(self) -> bool:
        """As asked for by `island_size`. A lone rank without islands still compresses, as it always has."""
        return isinstance(self.outer, Alone)

    @property
    def has_slow_link(self) -> bool:
        return self.outer.size > 1 and (self.inner.size > 1 or len(self.hosts or ()) > 1)

    @property
    def keeper(self) -> int:
        """The rank that saves what this one's island has in common: its first member on this host."""
        rank = self.world.rank
        near = (
            next(set(group) for group in groups if rank in group) for groups in (self.islands, self.hosts) if groups
        )
        return min(set.intersection(*near))

    def comment(self, choice: str, island_size: IslandSize) -> None:
        """Warns, on the first rank, where `choice` compresses less than its user will expect."""
        on_host = len(self.hosts[0]) if self.hosts else ranks_on_this_host()
        if self.world.rank != 0:
            return
        if self.is_one_island:
            message = f"All ranks form one island, so {choice} has no slow link to spare. This is plain DDP."
            warnings.warn(message, stacklevel=3)
        elif island_size is None and on_host and 1 < on_host < self.world.size == dist.get_world_size():
            warnings.warn(
                f"Under {choice}, each of a host's {on_host} ranks sends its own message to the other hosts. Pass "
                "island_size='node' to average exactly inside each host, and send one.",
                stacklevel=3,
            )


def nearby_ranks(device: torch.device, group: dist.ProcessGroup) -> Link:
    """The members of `group` on this host. All call it. A group of only some of the job's ranks counts as an island."""
    flat = Topology.flat(device, group)
    if flat.world.size < dist.get_world_size():
        return flat.world
    return replace(flat, hosts=grouped(flat.world.gather_objects(own_host()))).nearby()


def own_group(groups: Groups, device: torch.device) -> dist.ProcessGroup:
    """Every rank calls it with the same division of all ranks, and gets the group that it is in."""
    assert dist.group.WORLD is not None
    made = _made.setdefault(dist.group.WORLD, {})
    if groups not in made:
        own, _ = dist.new_subgroups_by_enumeration(list(map(list, groups)), timeout_of(device))
        made[groups] = cast(dist.ProcessGroup, own)
    return made[groups]


# Measures a link's latency and its bandwidth apart, and warns of a message that would outlast the time-out.

_SLOWEST = 1e6  # bit/s. A message that even this link carries in time is not worth a measurement.
_FIRST_PROBE, _GROWTH = 2**14, 4


class Speed(NamedTuple):
    latency: float  # seconds for the least message
    rate: float  # bit/s that a rank sends

    def seconds(self, bits: float, messages: int = 1) -> float:
        return messages * self.latency + bits / self.rate


def gather_seconds(link: Link, nbytes: int, repeats: int) -> float:
    """The best of some tries, as the ranks' mean, so that all decide alike."""
    message, times = torch.zeros(nbytes, dtype=torch.uint8, device=link.device), []
    for _ in range(repeats):
        link.sum_numbers([0])
        start = time.perf_counter()
        link.all_gather(message)()[:, -1].tolist()
        times.append(time.perf_counter() - start)
    return link.sum_numbers([min(times)])[0] / link.size


def speed_from(seconds: Callable[[int], float], copies: int, most_bytes: int, enough_seconds: float) -> Speed:
    """From the slope between two sizes, in which latency cancels. They grow until the slope stands out."""
    latency = before = seconds(8)
    smaller, size = 8, _FIRST_PROBE
    while (took := seconds(size)) - before < max(enough_seconds, 4 * latency) and size * _GROWTH <= most_bytes:
        smaller, before, size = size, took, size * _GROWTH
    return Speed(latency, 8 * copies * (size - smaller) / max(took - before, 1e-6))


def measure(link: Link, most_bytes: int = 2**26, enough_seconds: float = 0.2, repeats: int = 3) -> Speed:
    link = link.uncounted()
    return speed_from(lambda size: gather_seconds(link, size, repeats), link.size - 1, most_bytes, enough_seconds)


def warn_if_too_slow(what: str, at_once: float, tensors: Sequence[Tensor], topology: Topology) -> None:
    """Every rank calls it, before the tensors cross the link in collectives of at most `at_once` bytes."""
    nbytes = min(at_once, sum(tensor.nbytes for tensor in tensors))
    if topology.outer.size == 1:
        return
    allowed = timeout_of(topology.device).total_seconds()
    if 8 * nbytes / _SLOWEST < allowed:
        return
    speed = measure(topology.between, min(int(nbytes) // 256, 2**22), 0.1, repeats=1)
    if (needed := speed.seconds(8 * nbytes * math.log2(topology.outer.size))) > allowed / 2:
        warnings.warn(
            f"{what} sends {nbytes / 1e6:,.1f} MB at once, which takes about {needed:,.0f} s at this link's "
            f"{speed.rate / 1e6:,.1f} Mbit/s, and the process group's time-out is {allowed:,.0f} s. Raise the timeout "
            f"to {3 * needed:,.0f} s or more, seed all ranks alike, or use a compressed exchange.",
            stacklevel=2,
        )
