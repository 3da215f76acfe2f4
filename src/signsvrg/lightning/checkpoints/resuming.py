"""The start of a run, at which the ranks learn their hosts, agree on the save to resume from, and load it."""

import os
import secrets
import warnings
import zipfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.trainer.states import TrainerFn

from signsvrg.comm.link import Link
from signsvrg.comm.topology import grouped, own_host
from signsvrg.exchange.state import holder_of_entries
from signsvrg.files import atomic_write
from signsvrg.lightning import internals
from signsvrg.lightning.checkpoints.files import (
    Parts,
    SavedFiles,
    Stamp,
    adopt_folders,
    relay,
    stamp_of,
    usual_folder,
    writer_on_disk,
)

# The ranks agree on the save to resume from, out of what each sees. A disk without it gets it from a peer.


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


# The start of a run, at which the ranks learn their hosts and load what they resume from.


class Rendezvous:
    """Every rank makes one as a run starts. The ranks learn their hosts, and agree on what to resume from.

    If the hosts have come back in another order, each rank becomes the one whose state its disk holds.

    Attributes:
        launch: a random name of this start, which all ranks share.
        source: what to resume from, if anything.
    """

    def __init__(self, trainer: Trainer, given: Any, reorder: bool) -> None:
        self._trainer, device = trainer, trainer.strategy.root_device
        self.link, self.is_first_on_host = Link(device), trainer.local_rank == 0
        path = Path(given).expanduser() if given and "://" not in str(given) else None
        root = os.path.abspath(trainer.default_root_dir)  # noqa: PTH100
        found = self.link.gather_objects((own_host(), path and path.name, secrets.token_hex(4), root))
        labels, given_names, (self.launch, *_), roots = map(list, zip(*found, strict=True))
        self.source: Source | None = None
        if names := list(dict.fromkeys(filter(None, given_names))):
            self.source = agree(
                self.link, path or usual_folder(trainer) / names[0], names, self.launch, self.is_first_on_host
            )
        former = self.source.former if self.source and reorder else None
        if former and former != sorted(former):
            internals.take_rank(trainer, former[self.link.rank], self.launch)
            labels, roots = ([each[former.index(rank)] for rank in range(len(former))] for each in (labels, roots))
            self.link = Link(device)
        self.hosts, self.first_root = grouped(labels), roots[0]

    def load(
        self, path: Any, read: Callable[[Any], dict[str, Any]], weights_only: bool | None
    ) -> tuple[dict[str, Any], dict[str, Any] | None]:
        """The checkpoint, and this rank's own file if it has one. `read` loads a file as Lightning would."""
        source, part = self.source, None
        if source is None or Path(path).expanduser() != source.path:
            return read(path), None
        checkpoint = read(source.model)
        if self._trainer.state.fn != TrainerFn.FITTING:
            return checkpoint, None
        if source.stamp is None:
            self._require_one_step(checkpoint, source)
            return checkpoint, None
        adopt_folders(checkpoint, self._trainer, source.path)
        if source.former and source.parts:
            part = torch.load(source.parts.rank_file(source.stamp, self.link.rank), "cpu", weights_only=weights_only)
            if holder := holder_of_entries(next(iter(checkpoint["optimizer_states"]), {})):
                kept = source.parts.rank_file(source.stamp, part["keeper"])
                island = {} if part["keeper"] == self.link.rank else read(kept)["entry"]
                holder["ranks"][part["place"]] = island | part["entry"]
        elif source.stamp.ranks and self.link.rank == 0:
            warnings.warn(
                f"{source.path} was saved by {source.stamp.ranks} ranks, whose files these {self.link.size} do not "
                f"all have. Training goes on from step {source.stamp.step}, and each rank's own state starts anew.",
                stacklevel=2,
            )
        return checkpoint, part

    @property
    def ranks_changed(self) -> bool:
        """Whether a per-host checkpoint is resumed by another number of ranks than saved it."""
        return bool(self.source and self.source.stamp and self.source.stamp.ranks not in (0, self.link.size))

    @property
    def first_on_host(self) -> int:
        return next(host[0] for host in self.hosts if self.link.rank in host)

    def of_host(self, own: Any) -> Any:
        """Every rank calls it, and gets the value of its host's first rank."""
        return self.link.gather_objects(own)[self.first_on_host]

    def _require_one_step(self, checkpoint: dict[str, Any], source: Source) -> None:
        found = self.link.gather_objects((checkpoint.get("global_step"), str(source.path)))
        for rank, (step, path) in enumerate(found):
            if step != found[0][0]:
                raise ValueError(
                    f"On rank {rank}, {path} is step {step}, but on rank 0, {found[0][1]} is step {found[0][0]}. Give "
                    "all hosts the same file, or move the wrong one away: a host without one gets it from a peer."
                )

    def close(self) -> None:
        if self.source and self.source.borrowed:
            self.source.model.unlink(missing_ok=True)


def read_lazily(path: Any, weights_only: bool | None) -> dict[str, Any] | None:
    """The ranks' entries stay on the disk until they are used. None if the file cannot be read in this way."""
    if "://" in str(path) or not zipfile.is_zipfile(path := Path(path).expanduser()):
        return None
    checkpoint = torch.load(path, "cpu", mmap=True, weights_only=weights_only)
    holder = holder_of_entries(next(iter(checkpoint.get("optimizer_states", ())), {}))
    return deepcopy(checkpoint, {id(holder["ranks"]): holder["ranks"]} if holder else {})
