"""The ranks agree on a checkpoint, and each disk that lacks its model gets it from a peer."""

import zipfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from signsvrg.exchange.comm.link import Link
from signsvrg.exchange.comm.relay import relay
from signsvrg.files import atomic_write
from signsvrg.lightning.checkpoints.choosing import Sight, choose, former_ranks
from signsvrg.lightning.checkpoints.disks import first_on_disk
from signsvrg.lightning.checkpoints.parts import Parts, Stamp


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
    sights: list[Sight] = link.gather_objects(Sight.of(path, names))
    own, stamp = sights[link.rank], choose(sights)
    if stamp is None or (not any(sight.published for sight in sights) and _is_single_file(link, path, sights)):
        files = [sight.path if sight.exists else None for sight in sights]
        copy = path.with_name(f".{path.name}.borrowed")
        if not any(files) or all(files):  # with none, loading raises Lightning's own error
            return Source(path, path)
        received = _fetch(link, files, copy, token, is_first_on_host)
        return Source(path, path if own.exists else copy, borrowed=received)

    candidates = [Parts(path.with_name(name)) for name in (path.name, *names)]
    parts = next((each for each in candidates if (each.folder / stamp.folder_name).is_dir()), candidates[0])
    files, model = [sight.model(stamp) for sight in sights], parts.model_file(stamp, 0)
    if not all(files) and _fetch(link, files, model, token, is_first_on_host):
        parts.publish(model)
    last_serial = max(each.serial for sight in sights for each in sight.held)
    return Source(path, Path(files[link.rank] or model), stamp, former_ranks(sights, stamp), parts, last_serial)


def _is_single_file(link: Link, path: Path, sights: Sequence[Sight]) -> bool:
    """One that was saved over a per-host checkpoint, whose parts are still there."""
    whole = sights[link.rank].exists and zipfile.is_zipfile(path) and path.stat().st_nlink == 1
    return bool(link.sum_numbers([whole])[0])


def _fetch(link: Link, files: Sequence[str | None], target: Path, token: str, is_first_on_host: bool) -> bool:
    """Once for each disk without the file. Returns whether this rank has written `target`."""
    source = next(rank for rank, file in enumerate(files) if file)
    receives = first_on_disk(link, target.parent, token, is_first_on_host and not files[link.rank])
    with ExitStack() as stack:
        file = stack.enter_context(atomic_write(target)) if receives else None
        if link.rank == source:
            file = stack.enter_context(Path(str(files[source])).open("rb"))
        found = link.gather_objects((receives, file.seek(0, 2) if file else 0))
        relay(link, [(source, rank) for rank, (wants, _) in enumerate(found) if wants], file, found[source][1])
    link.sum_numbers([0])  # a host's other ranks read it too
    return receives
