"""Looks for a data set's files a few folders down."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

# data.root may hold other data sets, with millions of files.
_DEPTH, _MOST_FOLDERS, _MOST_ENTRIES = 3, 500, 200


def nearby(root: Path, may_enter: Callable[[str], bool] = lambda name: True) -> Iterator[Path]:
    """Files and folders, the nearest first."""
    queue = deque([(root, 0)])
    for _ in range(_MOST_FOLDERS):
        if not queue:
            return
        folder, depth = queue.popleft()
        paths: list[Path] = []
        with suppress(OSError), os.scandir(folder) as found:
            paths = sorted(Path(e) for e in islice(found, _MOST_ENTRIES if depth else None) if e.name[0] not in "._")
        for path in paths:
            if may_enter(path.name):
                yield path
                if depth < _DEPTH and path.is_dir():
                    queue.append((path, depth + 1))


def found_instead(root: Path) -> str:
    """For an error message: a file of each kind that is there."""
    kinds: dict[str, Path] = {}
    for path in filter(Path.is_file, nearby(root)):
        kinds.setdefault(path.suffix, path)
    names = [str(path.relative_to(root)) for path in islice(kinds.values(), 5)]
    return f" {root} holds {', '.join(names)}, and none is a form of this data that can be read." if names else ""
