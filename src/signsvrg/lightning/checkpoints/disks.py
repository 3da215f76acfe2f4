"""Finds out which ranks see the same folder."""

from contextlib import suppress
from pathlib import Path

from signsvrg.exchange.comm.link import Link


def first_on_disk(link: Link, folder: Path, token: str, candidate: bool) -> bool:
    """Every rank calls it. It is True for just one of the candidates that see the same folder."""
    marks = [folder / f".signsvrg-{token}-{rank}" for rank in range(link.size)]
    if candidate:
        with suppress(OSError):  # the write that follows will tell
            folder.mkdir(parents=True, exist_ok=True)
            marks[link.rank].touch()
    link.sum_numbers([0])
    first = candidate and not any(mark.exists() for mark in marks[: link.rank])
    link.sum_numbers([0])
    if candidate:
        with suppress(OSError):
            marks[link.rank].unlink()
    return first
