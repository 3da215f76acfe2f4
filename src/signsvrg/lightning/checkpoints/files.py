"""Checkpoint files on one disk. Each is written so that a kill leaves the old content or the new.

A per-host checkpoint looks like this:

    last.ckpt                               a second name of the newest model file that all hosts have confirmed
    last.ckpt.parts/000007-3fa9c2/model-2   a Lightning checkpoint, written by rank 2 for its host
    last.ckpt.parts/000007-3fa9c2/rank-3    what only rank 3 has

Each is written by `torch.save`, and ends in a stamp, as the zip file's comment. A file that is cut off has none.
"""

import json
import os
import shutil
import struct
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.strategies import Strategy
from typing_extensions import override

from signsvrg.exchange.comm.link import Link
from signsvrg.files import atomic_write
from signsvrg.validation import require_format

FORMAT_VERSION = 1


class Stamp(NamedTuple):
    """The same on all files of one save. Later ones compare as greater."""

    serial: int
    step: int
    ranks: int  # that have written a part: all, or none
    launch: str
    run: str

    @property
    def folder_name(self) -> str:
        return f"{self.serial:06d}-{self.launch}"


def write_stamped(path: Path, content: Any, stamp: Stamp, name: str) -> None:
    comment = json.dumps({"format_version": FORMAT_VERSION, "name": name, **stamp._asdict()}).encode()
    with atomic_write(path) as file:
        torch.save(content, file)
        file.seek(-2, os.SEEK_END)  # a zip file ends in its comment's length, and the comment
        file.write(struct.pack("<H", len(comment)) + comment)


@contextmanager
def without_checksums() -> Iterator[None]:
    """Inside it, `torch.save` is quicker, since it leaves out the zip checksums that `torch.load` never checks."""
    before = torch.serialization.get_crc32_options()
    torch.serialization.set_crc32_options(False)
    try:
        yield
    finally:
        torch.serialization.set_crc32_options(before)


def _label(path: Path) -> tuple[Stamp, str] | None:
    """Its stamp, and the name that it was written under."""
    try:
        with zipfile.ZipFile(path) as archive:
            fields = json.loads(archive.comment)
    except (OSError, ValueError, zipfile.BadZipFile):
        return None
    require_format(fields, FORMAT_VERSION, str(path))
    return Stamp(*(fields[key] for key in Stamp._fields)), fields["name"]


def stamp_of(path: Path) -> Stamp | None:
    return label[0] if (label := _label(path)) else None


class SavedFiles(NamedTuple):
    """The whole files that a disk has of one save."""

    model: str | None
    ranks: frozenset[int]


class Parts:
    def __init__(self, path: Path) -> None:
        self.path, self.folder = path, path.with_name(f"{path.name}.parts")

    def model_file(self, stamp: Stamp, rank: int) -> Path:
        return self.folder / stamp.folder_name / f"model-{rank}"

    def rank_file(self, stamp: Stamp, rank: int) -> Path:
        return self.folder / stamp.folder_name / f"rank-{rank}"

    def held(self) -> dict[Stamp, SavedFiles]:
        found: dict[Stamp, SavedFiles] = {}
        for file in sorted(self.folder.glob("*/[mr]*-*")):
            if (label := _label(file)) is None:
                continue
            (stamp, name), (kind, rank, *_) = label, file.name.split("-")
            if stamp.folder_name != file.parent.name or name != (file.name if kind == "rank" else kind):
                raise ValueError(
                    f"{file} does not belong there: it is the file {name} of step {stamp.step} of the run "
                    f"{stamp.run}. Put the right file back, or remove this one."
                )
            model, ranks = found.get(stamp, SavedFiles(None, frozenset()))
            found[stamp] = (
                SavedFiles(model, ranks | {int(rank)}) if kind == "rank" else SavedFiles(model or str(file), ranks)
            )
        if published := stamp_of(self.path):  # it may have been copied here alone
            model, ranks = found.get(published, SavedFiles(None, frozenset()))
            found[published] = SavedFiles(model or str(self.path), ranks)
        return found

    def publish(self, file: Path) -> None:
        partial = self.path.with_name(f".{self.path.name}.{file.name}.partial")
        partial.unlink(missing_ok=True)
        try:
            os.link(file, partial)
        except OSError:  # a file system without hard links
            shutil.copyfile(file, partial)
        partial.replace(self.path)
        partial.unlink(missing_ok=True)  # it stays if both were names of one file

    def keep_only(self, stamps: Collection[Stamp | None]) -> None:
        kept = {stamp.folder_name for stamp in stamps if stamp}
        for folder in self.folder.glob("*"):
            if folder.name not in kept:
                shutil.rmtree(folder, ignore_errors=True)

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)
        shutil.rmtree(self.folder, ignore_errors=True)


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning writes to the temp folder and moves the file, which across file systems overwrites in place."""

    @override
    def save_checkpoint(self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None) -> None:
        if "://" in str(path) or storage_options is not None:
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        with atomic_write(Path(path).expanduser()) as file:
            torch.save(checkpoint, file)


def write_checkpoints_atomically(strategy: Strategy) -> None:
    """Leaves a plugin that the user chose in place."""
    if type(strategy.checkpoint_io) is TorchCheckpointIO:
        strategy.checkpoint_io = AtomicCheckpointIO()


def writer_on_disk(link: Link, folder: Path, token: str, candidate: bool) -> int | None:
    """Every rank calls it, and gets the first of the candidates that see the same folder as it does."""
    marks = [folder / f".signsvrg-{token}-{rank}" for rank in range(link.size)]
    if candidate:
        with suppress(OSError):  # the write that follows will tell
            folder.mkdir(parents=True, exist_ok=True)
            marks[link.rank].touch()
    link.sum_numbers([0])
    first = next((rank for rank, mark in enumerate(marks) if mark.exists() or (candidate and rank == link.rank)), None)
    link.sum_numbers([0])
    if candidate:
        with suppress(OSError):
            marks[link.rank].unlink()
    return first


def local_path(path: Any) -> Path:
    if "://" in str(path):
        raise ValueError(f"local_checkpoints writes to each host's disk, and {path} is a URL. Use a folder.")
    return Path(path).expanduser()
