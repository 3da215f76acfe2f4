"""The start of a run, at which the ranks learn their hosts and load what they resume from."""

import os
import random
import secrets
import warnings
import zipfile
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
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
        self._generators: dict[str, Any] | None = None
        self._in_epoch = False

    def own_state(self) -> dict[str, Any]:
        """What this rank saves beside the exchange's state, and `load` finds again."""
        return {"generators": generator_states(self.link.device), "in_epoch": not self._trainer.is_last_batch}

    def load(self, path: Any, read: Callable[[Any], dict[str, Any]], weights_only: bool | None) -> dict[str, Any]:
        """`read` loads a file as Lightning would."""
        source = self.source
        if source is None or Path(path).expanduser() != source.path:
            return read(path)
        checkpoint = read(source.model)
        if self._trainer.state.fn != TrainerFn.FITTING:
            return checkpoint
        if source.stamp is None:
            self._require_one_step(checkpoint, source)
            return checkpoint
        folders.adopt_folders(checkpoint, self._trainer, source.path)
        if source.former and source.parts:
            part = torch.load(source.parts.rank_file(source.stamp, self.link.rank), "cpu", weights_only=weights_only)
            self._generators, self._in_epoch = part["generators"], part["in_epoch"]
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
        return checkpoint

    def _require_one_step(self, checkpoint: dict[str, Any], source: Source) -> None:
        found = self.link.gather_objects((checkpoint.get("global_step"), str(source.path)))
        for rank, (step, path) in enumerate(found):
            if step != found[0][0]:
                raise ValueError(
                    f"On rank {rank}, {path} is step {step}, but on rank 0, {found[0][1]} is step {found[0][0]}. Give "
                    "all hosts the same file, or move the wrong one away: a host without one gets it from a peer."
                )

    def restore_generators(self, at_batch: bool) -> None:
        """Before the loaders start. Within an epoch once more after that, since the unbroken run had started them."""
        if self._generators and (self._in_epoch or not at_batch):
            restore_generators(self._generators, self.link.device)
        if at_batch:
            self._generators = None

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


def generator_states(device: torch.device) -> dict[str, Any]:
    """A rank's random generators, in a form that loads with `weights_only`."""
    kind, keys, *rest = np.random.get_state()
    states = {"python": random.getstate(), "numpy": [kind, np.asarray(keys).tolist(), *rest]}
    on_device = None if device.type == "cpu" else torch.get_device_module(device).get_rng_state(device)
    return states | {"cpu": torch.get_rng_state(), "device": on_device}


def restore_generators(states: dict[str, Any], device: torch.device) -> None:
    random.setstate(states["python"])
    np.random.set_state(tuple(states["numpy"]))
    torch.set_rng_state(states["cpu"])
    if states["device"] is not None and device.type != "cpu":
        torch.get_device_module(device).set_rng_state(states["device"], device)
