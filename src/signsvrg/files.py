"""Writes files so that a kill at any moment leaves the old content or the new."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    path.parent.mkdir(parents=True, exist_ok=True)
    # Beside the target, since a move between file systems is a copy. One name, so that kills leave no pile.
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


def files_under(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """In linked folders too, but never round a loop of links."""
    if (real := folder.resolve()) not in above:
        for path in folder.iterdir():
            yield from files_under(path, (*above, real)) if path.is_dir() else [path]
