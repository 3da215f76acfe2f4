"""Each host writes its own state to its own disk."""

import platform
import shutil
from pathlib import Path
from typing import Any

from signsvrg.exchange.comm.link import Link
from signsvrg.lightning.checkpoints import parts as files
from signsvrg.lightning.checkpoints.disks import first_on_disk
from signsvrg.lightning.checkpoints.parts import Parts, Stamp
from signsvrg.lightning.checkpoints.resuming import Source


def local_path(path: Any) -> Path:
    if "://" in str(path):
        raise ValueError(f"local_checkpoints writes to each host's disk, and {path} is a URL. Use a folder.")
    return Path(path).expanduser()


class PerHost:
    """Hosts can die between each other's writes, so a save shows only once all have it, and the one before it stays."""

    def __init__(self, link: Link, launch: str, is_first_on_host: bool, source: Source | None) -> None:
        self._link, self._launch, self._is_first = link, launch, is_first_on_host
        resumed = source and source.stamp
        self._run, self._serial = (resumed.run, source.last_serial) if source and resumed else (launch, 0)
        self._latest = {source.path.resolve(): resumed} if source and resumed else {}
        self._writes: dict[Path, bool] = {}

    def save(self, checkpoint: dict[str, Any], path: Path, part: dict[str, Any] | None) -> None:
        """Every rank calls it."""
        link, parts = self._link, Parts(path)
        if path.parent not in self._writes:
            self._writes[path.parent] = first_on_disk(link, path.parent, self._launch, self._is_first)
        writes, problem = self._writes[path.parent], None
        self._serial += 1
        stamp = Stamp(self._serial, checkpoint["global_step"], link.size if part else 0, self._launch, self._run)
        model = parts.model_file(stamp, link.rank)
        try:
            if part:
                files.write(own := parts.rank_file(stamp, link.rank), part, stamp, own.name)
            if writes:
                files.write(model, checkpoint, stamp, "model")
        except (OSError, RuntimeError) as error:  # torch.save reports a full disk as either
            problem = f"Rank {link.rank} on {platform.node()} could not write {path}: {error.__context__ or error}"
        if link.sum_numbers([problem is not None])[0]:
            problems = list(filter(None, link.gather_objects(problem)))
            shutil.rmtree(model.parent, ignore_errors=True)
            raise OSError(f"{problems[0]}. The earlier checkpoints are whole. Make room, and resume.")
        before, self._latest[path.resolve()] = self._latest.get(path.resolve()), stamp
        if writes:
            before = before or files.stamp_of(path)
            parts.publish(model)
            parts.keep_only([stamp, before])

    def save_alone(self, checkpoint: dict[str, Any], path: Path) -> None:
        """The model, without the ranks' own state. If the hosts are at different steps, the later one counts."""
        if self._is_first:
            step = checkpoint["global_step"]
            stamp = Stamp(self._serial, step, 0, f"{self._launch}.{step}.{self._link.rank}", self._run)
            files.write(model := Parts(path).model_file(stamp, self._link.rank), checkpoint, stamp, "model")
            Parts(path).publish(model)

    def remove(self, path: Path) -> None:
        if self._is_first:
            Parts(path).remove()
