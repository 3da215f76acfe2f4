"""Which ranks share a host, and which islands fit on them."""

import math
import os
import platform
from collections.abc import Hashable, Sequence
from typing import Any

IslandSize = int | str | None
Groups = tuple[tuple[int, ...], ...]


def require_island_size(size: Any) -> None:
    if not (size is None or size == "node" or (type(size) is int and size > 0)):
        raise ValueError(f"Invalid island_size: {size!r}. Use 'node', a whole number of ranks, or None.")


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
