"""Picks the save to resume from, out of what each rank sees on its disk. Nothing here starts a collective."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from signsvrg.exchange.comm.hosts import grouped
from signsvrg.lightning.checkpoints.parts import Held, Parts, Stamp, stamp_of


class Sight(NamedTuple):
    path: str
    exists: bool
    published: Stamp | None
    held: dict[Stamp, Held]
    error: str | None = None

    @classmethod
    def of(cls, path: Path, names: Sequence[str]) -> "Sight":
        """`names` are those that the other ranks were given: a kill may have left this disk without one of them."""
        try:
            held = Parts(path).held()
            for other in (path.with_name(name) for name in names):
                held |= {} if other.exists() else Parts(other).held()
            return cls(str(path), path.exists(), stamp_of(path), held)
        except ValueError as error:
            return cls(str(path), True, None, {}, str(error))

    def model(self, stamp: Stamp) -> str | None:
        return self.held[stamp].model if stamp in self.held else None

    def __str__(self) -> str:
        assert self.published is not None
        return f"{self.path} is step {self.published.step} of the run {self.published.run}"


def former_ranks(sights: Sequence[Sight], stamp: Stamp) -> list[int] | None:
    """For each rank, the one whose part it takes over. None unless all parts are there, one for each."""
    seen = [sight.held[stamp].ranks if stamp in sight.held else frozenset() for sight in sights]
    if stamp.ranks != len(sights):
        return None
    if all(rank in parts for rank, parts in enumerate(seen)):
        return list(range(len(sights)))
    pairs = [pair for ranks in grouped(seen) for pair in zip(ranks, sorted(seen[ranks[0]]), strict=False)]
    former = [old for _, old in sorted(pairs)]
    return former if sorted(former) == list(range(len(sights))) else None


def choose(sights: Sequence[Sight]) -> Stamp | None:
    """The newest that all ranks have whole, or else the newest of which one has the model. None for a single file."""
    if errors := [f"On rank {rank}, {sight.error}" for rank, sight in enumerate(sights) if sight.error]:
        raise ValueError(errors[0])
    published = sorted((sight.published, rank) for rank, sight in enumerate(sights) if sight.published)
    stamps = {stamp for sight in sights for stamp in sight.held if sight.model(stamp)}
    if published:
        newest, holder = published[-1]
        for stamp, rank in published:
            renamed = Path(sights[rank].path).name != Path(sights[holder].path).name
            if stamp.run != newest.run or (renamed and newest not in sights[rank].held):
                raise ValueError(
                    f"On rank {rank}, {sights[rank]}, but on rank {holder}, {sights[holder]}. Give all hosts the same "
                    "checkpoint, or move the wrong one away: a host without one gets the model from a peer."
                )
        stamps = {stamp for stamp in stamps if stamp.run == newest.run and stamp.serial <= newest.serial}
    if not (ordered := sorted(stamps, reverse=True)):
        return None
    same_ranks = ordered if ordered[0].ranks == len(sights) else []
    return next((stamp for stamp in same_ranks if former_ranks(sights, stamp)), ordered[0])
