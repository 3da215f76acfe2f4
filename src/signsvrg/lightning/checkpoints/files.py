"""Checkpoint files on one disk. Each is written so that a kill leaves the old content or the new.

A per-host checkpoint looks like this:

    last.ckpt                               a second name of the newest model file that all hosts have confirmed
    last.ckpt.parts/000007-3fa9c2/model-2   a Lightning checkpoint, written by rank 2 for its host
    last.ckpt.parts/000007-3fa9c2/rank-3    what only rank 3 has

Each is written by `torch.save`, and ends in a stamp, as the zip file's comment. A file that is cut off has none.
"""

import io
import json
import os
import shutil
import struct
import tempfile
import zipfile
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.strategies import Strategy
from torch.utils._pytree import tree_map_only
from typing_extensions import override

from signsvrg.comm.link import Link
from signsvrg.exchange.watching import shadow
from signsvrg.files import atomic_write
from signsvrg.migrate import stamped, upgrade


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
    comment = json.dumps(stamped("stamp", {"name": name, **stamp._asdict()})).encode()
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
    fields = upgrade("stamp", fields, path)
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


# Lets a ModelCheckpoint keep to its own host's folder, where Lightning would give all ranks the first one's.


def _savers(trainer: Trainer) -> Iterator[ModelCheckpoint]:
    return (callback for callback in trainer.checkpoint_callbacks if isinstance(callback, ModelCheckpoint))


def _moved(path: str, old: str, new: str) -> str:
    return new + path[len(old) :] if f"{path}{os.sep}".startswith(old.rstrip(os.sep) + os.sep) else path


def usual_folder(trainer: Trainer) -> Path:
    return Path(next((each.dirpath for each in _savers(trainer) if each.dirpath), trainer.default_root_dir))


def keep_own_folders(trainer: Trainer, first_root: str, of_host: Callable[[Any], Any]) -> None:
    """Before the callbacks are set up. `first_root` is the first rank's `default_root_dir`.

    `of_host` gives all ranks of a host the value of its first, since a time stamp may give each a folder of its own.
    """

    def setup(saver: ModelCheckpoint, undo: list[Callable[[], None]], *args: Any, **kwargs: Any) -> None:
        undo.pop()()
        own = saver.dirpath
        saver.setup(*args, **kwargs)
        saver.dirpath = own or _moved(str(saver.dirpath), first_root, os.path.abspath(trainer.default_root_dir))  # noqa: PTH100
        saver.dirpath = of_host(saver.dirpath)
        local_path(saver.dirpath)

    for saver in _savers(trainer):
        saver.save_last = saver.save_last and True  # Lightning would make a link on the first host only
        undo: list[Callable[[], None]] = []
        undo.append(shadow(saver, "setup", partial(setup, saver, undo)))


def adopt_folders(checkpoint: dict[str, Any], trainer: Trainer, path: Path) -> None:
    """The file may come from a host that keeps the same checkpoints in another folder."""
    for saver in _savers(trainer):
        state = checkpoint.get("callbacks", {}).get(saver.state_key)
        if state and state["dirpath"] and path.resolve().parent == Path(str(saver.dirpath)).resolve():
            move = partial(_moved, old=str(state["dirpath"]), new=str(saver.dirpath))
            state.update(tree_map_only(str, move, state))
            state["best_k_models"] = {move(name): score for name, score in state["best_k_models"].items()}


# Moves files between ranks a piece at a time, so that no rank's memory grows with them.

AT_ONCE = 2**22  # bytes


def relay(link: Link, routes: Sequence[tuple[int, int]], file: BinaryIO | None, length: int) -> None:
    """Every rank calls it. Along each (source, target), the first `length` bytes of one's file go into the other's."""
    for source, target in routes:
        for start in range(0, length, AT_ONCE):
            size, piece = min(AT_ONCE, length - start), torch.empty(0, dtype=torch.uint8)
            if link.rank == source:
                assert file is not None
                file.seek(start)
                piece = torch.frombuffer(bytearray(file.read(size)), dtype=torch.uint8)
            sent = [len(piece) * (rank == target) for rank in range(link.size)]
            received = [size * ((rank, link.rank) == (source, target)) for rank in range(link.size)]
            arrived = link.all_to_all(piece.to(link.device), sent, received)()
            link.wait_on_host()
            if link.rank == target:
                assert file is not None
                file.write(arrived.cpu().numpy().data)


def gather_states(link: Link, state: Any, folder: Path | None) -> list[Any]:
    """On the first rank, every rank's state, mapped from nameless files in `folder`. Elsewhere nothing."""
    link, states = link.uncounted(), [state]
    own = io.BytesIO()
    if folder and not link.rank:
        folder.mkdir(parents=True, exist_ok=True)
    if link.rank:
        torch.save(state, own)
    for source, length in list(enumerate(link.gather_objects(own.tell())))[1:]:
        if link.rank:
            relay(link, [(source, 0)], own, length)
            continue
        with tempfile.NamedTemporaryFile(dir=folder, prefix=".gathered-") as file:
            relay(link, [(source, 0)], file.file, length)  # type: ignore[arg-type]
            file.flush()
            states.append(torch.load(file.name, "cpu", mmap=True, weights_only=False))  # this job's own ranks wrote it
    return [] if link.rank else states
