"""Saves a checkpoint with every rank's own state: gathered into one file, or on each host's own disk."""

import platform
import shutil
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch.distributed as dist

from signsvrg.comm.internals import default_store
from signsvrg.exchange.base import Exchange
from signsvrg.exchange.state import Entry
from signsvrg.lightning import internals
from signsvrg.lightning.checkpoints.files import (
    Parts,
    Stamp,
    gather_states,
    local_path,
    stamp_of,
    without_checksums,
    write_stamped,
    writer_on_disk,
)
from signsvrg.lightning.checkpoints.position import Position
from signsvrg.lightning.checkpoints.resuming import Rendezvous

# The seconds for which a save waits for the other ranks. Between steps they may be busy with the user's own work.
_PATIENCE, _PATIENCE_BETWEEN_STEPS = 10.0, 60.0


class Save:
    """One checkpoint. Lightning builds it over several strategy hooks, which call these methods in their order.

    Attributes:
        together: all ranks are in this save. Otherwise it starts no collective, and holds no rank's own state.
    """

    def __init__(self, saver: "Saver | None" = None, exchange: Exchange | None = None, together: bool = False) -> None:
        self._saver, self._exchange, self.together = saver, exchange, together
        self._entry: Entry | None = None  # this rank's own state

    def common_model(self, current: bool) -> AbstractContextManager[None]:
        """Inside it, the model has the weights to store. Under local steps, those are not this island's own."""
        return self._exchange.agreed(self.together, current) if self._exchange else nullcontext()

    def add_exchange(self, optimizer_state: dict[str, Any]) -> dict[str, Any]:
        """The first optimizer's state, with the exchange's in it. The ranks' entries are filled in by `write`."""
        if (exchange := self._exchange) is None:
            return optimizer_state
        optimizer_state = exchange.with_counts(optimizer_state)
        if (own := exchange.rank_state(optimizer_state)) is None:
            return optimizer_state
        self._entry = own.entry(exchange.topology)
        return exchange.stored(optimizer_state, [None] * exchange.topology.world.size)

    def write(self, checkpoint: dict[str, Any], path: Any, write_one_file: Callable[[], None]) -> None:
        """`write_one_file` is Lightning's own way, in which the first rank writes `checkpoint`."""
        entry, self._entry = self._entry if checkpoint.get("optimizer_states") else None, None
        saver, exchange = self._saver, self._exchange
        if saver and saver.per_host:
            if self.together:
                saver.write_on_each_host(checkpoint, local_path(path), self._own_part(checkpoint, entry))
            else:
                saver.write_alone(checkpoint, local_path(path))
            return
        if saver and self.together and "optimizer_states" in checkpoint:
            saver.position.add_all_ranks(checkpoint, saver.link)
        if saver and exchange and self.together and entry is not None:
            folder = None if "://" in str(path) else Path(path).expanduser().parent
            if entries := gather_states(saver.link, entry, folder):
                states = checkpoint["optimizer_states"]
                states[0] = exchange.stored(states[0], entries)
        write_one_file()

    def _own_part(self, checkpoint: dict[str, Any], entry: Entry | None) -> dict[str, Any] | None:
        """This rank's file. "place" is its entry's index, and "keeper" the rank that saves for its island."""
        if not (self._saver and self._exchange and "optimizer_states" in checkpoint):
            return None
        topology = self._exchange.topology
        keeper = self._saver.link.rank if topology.shards else topology.keeper
        own = self._saver.position.own_state(checkpoint)
        return {"entry": entry, "place": topology.world.rank, "keeper": keeper, **own}


class Saver:
    """Begins each `Save` of one fit, and keeps what lasts from one to the next."""

    def __init__(self, rendezvous: Rendezvous, position: Position, per_host: bool) -> None:
        self._rendezvous, self.link, self.position, self.per_host = rendezvous, rendezvous.link, position, per_host
        self._launch, self._is_first, source = rendezvous.launch, rendezvous.is_first_on_host, rendezvous.source
        resumed = source.stamp if source else None
        self._run: str = resumed.run if resumed else self._launch
        self._serial = source.last_serial if source else 0
        self._latest = {source.path.resolve(): resumed} if source and resumed else {}  # by checkpoint
        self._writers: dict[tuple[Path, ...], int] = {}  # by the hosts' folders: the rank that writes this disk's model
        self._phase = ""
        self._saves: Counter[str] = Counter()

    @contextmanager
    def during(self, phase: str) -> Iterator[None]:
        """Around a part of a step. A save that begins there is the user's own, and other ranks may not be in it."""
        outer, self._phase = self._phase, phase
        try:
            yield
        finally:
            self._phase = outer

    def begin(self, exchange: Exchange | None, step: int, ranks_answer: bool, has_failed: bool) -> Save:
        """With `has_failed` it follows an exception, which other ranks may not have had."""
        occasion = "exception" if has_failed else self._phase or internals.users_call_to_save()
        patience = _PATIENCE if has_failed or self._phase else _PATIENCE_BETWEEN_STEPS
        alone = (
            ranks_answer
            and occasion
            and dist.get_world_size() > 1
            and not self._all_come(f"{step}/{occasion}", patience)
        )
        return Save(self, exchange, together=ranks_answer and not alone)

    def _all_come(self, occasion: str, patience: float) -> bool:
        """The ranks count themselves at the store, since a collective would hang if some stayed away."""
        place = f"signsvrg/{self._launch}/{occasion}"
        self._saves[place] += 1
        store, key, ranks = default_store(), f"{place}/{self._saves[place]}", dist.get_world_size()
        deadline, count = time.monotonic() + patience, store.add(key, 1)
        while count < ranks and time.monotonic() < deadline:
            time.sleep(0.02)
            count = store.add(key, 0)
        # The first answer that is written holds for all.
        return store.compare_set(f"{key}/verdict", "", "all" if count == ranks else "some") == b"all"

    def write_on_each_host(self, checkpoint: dict[str, Any], path: Path, part: dict[str, Any] | None) -> None:
        """Hosts can die between each other's writes, so a save shows only once all have it, and the last one stays."""
        path, writes = self._path_on_this_disk(path)
        link, parts, problem = self.link, Parts(path), None
        self._serial += 1
        stamp = Stamp(self._serial, checkpoint["global_step"], link.size if part else 0, self._launch, self._run)
        model = parts.model_file(stamp, link.rank)
        try:
            if part:
                with without_checksums():
                    write_stamped(own := parts.rank_file(stamp, link.rank), part, stamp, own.name)
            if writes:
                write_stamped(model, checkpoint, stamp, "model")
        except (OSError, RuntimeError) as error:  # torch.save reports a full disk as either
            problem = f"Rank {link.rank} on {platform.node()} could not write {path}: {error.__context__ or error}"
        if link.sum_numbers([problem is not None])[0]:
            problems = list(filter(None, link.gather_objects(problem)))
            shutil.rmtree(model.parent, ignore_errors=True)
            raise OSError(f"{problems[0]}. The earlier checkpoints are whole. Make room, and resume.")
        before, self._latest[path.resolve()] = self._latest.get(path.resolve()), stamp
        if writes:
            before = before or stamp_of(path)
            parts.publish(model)
            parts.keep_only([stamp, before])

    def _path_on_this_disk(self, own: Path) -> tuple[Path, bool]:
        """The path that all ranks of a disk use, and whether this one writes the model there.

        A logged metric or a time stamp may give each rank a path of its own. The writer's holds, since it is also the
        one that removes old checkpoints.
        """
        paths = list(map(Path, self.link.gather_objects(str(own))))
        leader, folders = (
            self._rendezvous.first_on_host,
            tuple(paths[host[0]].parent for host in self._rendezvous.hosts),
        )
        if folders not in self._writers:
            found = writer_on_disk(self.link, paths[leader].parent, self._launch, self.link.rank == leader)
            self._writers[folders] = leader if found is None else found
        writer = self._writers[folders]
        return paths[leader].with_name(paths[writer].name), writer == self.link.rank

    def write_alone(self, checkpoint: dict[str, Any], path: Path) -> None:
        """The model, without the ranks' own state. If the hosts are at different steps, the later one counts."""
        if self._is_first:
            step = checkpoint["global_step"]
            stamp = Stamp(self._serial, step, 0, f"{self._launch}.{step}.{self.link.rank}", self._run)
            write_stamped(model := Parts(path).model_file(stamp, self.link.rank), checkpoint, stamp, "model")
            Parts(path).publish(model)

    def remove(self, path: Path) -> None:
        if self._is_first:
            Parts(path).remove()
