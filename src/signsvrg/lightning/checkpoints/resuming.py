"""The ranks agree on the save to resume from, out of what each sees. A disk without it gets it from a peer."""

import zipfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from signsvrg.exchange.comm.link import Link
from signsvrg.exchange.comm.relay import relay
from signsvrg.exchange.comm.topology import grouped
from signsvrg.files import atomic_write
from signsvrg.lightning.checkpoints.files import Parts, SavedFiles, Stamp, stamp_of, writer_on_disk


class DiskView(NamedTuple):
    path: str
    exists: bool
    published: Stamp | None
    held: dict[Stamp, SavedFiles]
    error: str | None = None

    @classmethod
    def of(cls, path: Path, names: Sequence[str]) -> "DiskView":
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


def former_ranks(views: Sequence[DiskView], stamp: Stamp) -> list[int] | None:
    """For each rank, the one whose part it takes over. None unless all parts are there, one for each."""
    seen = [view.held[stamp].ranks if stamp in view.held else frozenset() for view in views]
    if stamp.ranks != len(views):
        return None
    if all(rank in parts for rank, parts in enumerate(seen)):
        return list(range(len(views)))
    pairs = [pair for ranks in grouped(seen) for pair in zip(ranks, sorted(seen[ranks[0]]), strict=False)]
    former = [old for _, old in sorted(pairs)]
    return former if sorted(former) == list(range(len(views))) else None


def choose(views: Sequence[DiskView]) -> Stamp | None:
    """The newest that all ranks have whole, or else the newest of which one has the model. None for a single file."""
    if errors := [f"On rank {rank}, {view.error}" for rank, view in enumerate(views) if view.error]:
        raise ValueError(errors[0])
    published = sorted((view.published, rank) for rank, view in enumerate(views) if view.published)
    stamps = {stamp for view in views for stamp in view.held if view.model(stamp)}
    if published:
        newest, holder = published[-1]
        for stamp, rank in published:
            renamed = Path(views[rank].path).name != Path(views[holder].path).name
            if stamp.run != newest.run or (renamed and newest not in views[rank].held):
                raise ValueError(
                    f"On rank {rank}, {views[rank]}, but on rank {holder}, {views[holder]}. Give all hosts the same "
                    "checkpoint, or move the wrong one away: a host without one gets the model from a peer."
                )
        stamps = {stamp for stamp in stamps if stamp.run == newest.run and stamp.serial <= newest.serial}
    if not (ordered := sorted(stamps, reverse=True)):
        return None
    same_ranks = ordered if ordered[0].ranks == len(views) else []
    return next((stamp for stamp in same_ranks if former_ranks(views, stamp)), ordered[0])


@dataclass
class Source:
    path: Path  # as the user knows it
    model: Path  # the file to load
    stamp: Stamp | None = None
    former: list[int] | None = None  # see `former_ranks`
    parts: Parts | None = None  # where this rank's part is
    last_serial: int = 0
    borrowed: bool = False  # `model` is this rank's copy of a peer's single file, and goes once it is loaded


def agree(link: Link, path: Path, names: Sequence[str], token: str, is_first_on_host: bool) -> Source:
    """Every rank calls it, with the path that it would resume from."""
    views: list[DiskView] = link.gather_objects(DiskView.of(path, names))
    own, stamp = views[link.rank], choose(views)
    if stamp is None or (not any(view.published for view in views) and _is_single_file(link, path, views)):
        files = [view.path if view.exists else None for view in views]
        copy = path.with_name(f".{path.name}.borrowed")
        if not any(files) or all(files):  # with none, loading raises Lightning's own error
            return Source(path, path)
        received = _fetch(link, files, copy, token, is_first_on_host)
        return Source(path, path if own.exists else copy, borrowed=received)

    candidates = [Parts(path.with_name(name)) for name in (path.name, *names)]
    parts = next((each for each in candidates if (each.folder / stamp.folder_name).is_dir()), candidates[0])
    files, model = [view.model(stamp) for view in views], parts.model_file(stamp, 0)
    if not all(files) and _fetch(link, files, model, token, is_first_on_host):
        parts.publish(model)
    last_serial = max(each.serial for view in views for each in view.held)
    return Source(path, Path(files[link.rank] or model), stamp, former_ranks(views, stamp), parts, last_serial)


def _is_single_file(link: Link, path: Path, views: Sequence[DiskView]) -> bool:
    """One that was saved over a per-host checkpoint, whose parts are still there."""
    whole = views[link.rank].exists and zipfile.is_zipfile(path) and path.stat().st_nlink == 1
    return bool(link.sum_numbers([whole])[0])


def _fetch(link: Link, files: Sequence[str | None], target: Path, token: str, is_first_on_host: bool) -> bool:
    """Once for each disk without the file. Returns whether this rank has written `target`."""
    source = next(rank for rank, file in enumerate(files) if file)
    receives = writer_on_disk(link, target.parent, token, is_first_on_host and not files[link.rank]) == link.rank
    with ExitStack() as stack:
        file = stack.enter_context(atomic_write(target)) if receives else None
        if link.rank == source:
            file = stack.enter_context(Path(str(files[source])).open("rb"))
        found = link.gather_objects((receives, file.seek(0, 2) if file else 0))
        relay(link, [(source, rank) for rank, (wants, _) in enumerate(found) if wants], file, found[source][1])
    link.sum_numbers([0])  # a host's other ranks read it too
    return receives
