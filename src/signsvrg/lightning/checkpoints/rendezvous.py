"""The start of a run, at which the ranks learn their hosts and load what they resume from."""

import os
import secrets
import warnings
import zipfile
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.trainer.states import TrainerFn

from signsvrg.exchange.comm.link import Link
from signsvrg.exchange.comm.topology import grouped, own_host
from signsvrg.exchange.state import holder_of_entries
from signsvrg.lightning import internals
from signsvrg.lightning.checkpoints import folders
from signsvrg.lightning.checkpoints.resuming import Source, agree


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
                self.link, path or folders.usual_folder(trainer) / names[0], names, self.launch, self.is_first_on_host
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
        folders.adopt_folders(checkpoint, self._trainer, source.path)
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
