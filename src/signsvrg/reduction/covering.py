"""Covers samples evenly with batches of the sizes that training has, by letting some of them overlap."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple


class Planned(NamedTuple):
    indices: Any
    share: float = 1.0  # the weight of each of its samples


def chunks(order: Sequence[Any], size: int) -> list[Planned]:
    return [Planned(order[first : first + size]) for first in range(0, len(order), size)]


def overlaps(count: int, size: int) -> int:
    """How many windows `cover` needs."""
    return (size + count % size) // math.gcd(count, size) if count % size else 0


def cover(order: Sequence[Any], size: int) -> list[Planned]:
    """Full batches only, in which each sample has a weight of 1 in all. There must be at least `size` samples.

    The last full batch and the remainder form a ring. Windows that go round it meet each sample equally often.
    """
    if not (windows := overlaps(len(order), size)):
        return chunks(order, size)
    first = len(order) - size - len(order) % size
    ring = list(order[first:])
    stride = len(ring) // windows
    turns = [Planned((ring + ring)[i * stride :][:size], stride / size) for i in range(windows)]
    return chunks(order[:first], size) + turns


def deal(batches: Sequence[Planned], rank: int, ranks: int) -> list[Planned]:
    """All ranks get as many batches, and the same size at each turn. A batch that is repeated splits its weight."""
    by_size: dict[int, list[Planned]] = {}
    for batch in batches:
        by_size.setdefault(len(batch.indices), []).append(batch)
    own = []
    for alike in by_size.values():
        slots = len(alike) + -len(alike) % ranks
        for slot in range(rank, slots, ranks):
            indices, share = alike[slot % len(alike)]
            own.append(Planned(indices, share / len(range(slot % len(alike), slots, len(alike)))))
    return own
