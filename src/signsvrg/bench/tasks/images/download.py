"""Fetches a data file, or says where to put it."""

import http.client
import shutil
import urllib.request
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

from signsvrg.bench.errors import UsageError
from signsvrg.bench.tasks.images.search import found_instead
from signsvrg.files import atomic_write

TIMEOUT_SECONDS = 10
_GZIP_MAGIC = b"\x1f\x8b"


@dataclass
class Downloads:
    allowed: bool
    mirror: str | None
    root: Path

    def obtain(self, name: str, folder: Path, official: Callable[[], str]) -> Path:
        """Gets the missing gzip file `name` into `folder`. `official` gives the base URL of its home."""
        url = f"{(self.mirror or official()).rstrip('/')}/{name}"
        cure = f"put {name} in {folder.resolve()}, or set data.root to the folder that has it"
        if not self.allowed:
            raise UsageError(
                f"{name} is missing.{found_instead(self.root)} Pass data.download=true to fetch {url}, {cure}."
            )
        target = folder / name
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with FileLock(folder / ".download.lock"):  # ranks and the jobs of a sweep start together
                if not target.exists():
                    _fetch(url, target)
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise UsageError(f"Could not download {url} ({error}). Fetch it another way and {cure}.") from error
        return target


def _fetch(url: str, target: Path) -> None:
    with urllib.request.urlopen(url, timeout=TIMEOUT_SECONDS) as response, atomic_write(target) as file:
        start = response.read(len(_GZIP_MAGIC))
        if start != _GZIP_MAGIC:
            raise ValueError("the server sent something other than a gzip file, such as an error page")
        file.write(start)
        shutil.copyfileobj(response, file)
        if file.tell() != int(response.headers.get("Content-Length", file.tell())):
            raise ValueError("the connection closed before the file was complete")


def damaged(path: Path, problem: object) -> UsageError:
    """The error for a data file that cannot be read."""
    try:
        with path.open("rb") as file:
            if file.read(512).removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"<"):
                problem = "it is a web page, probably an error saved by a failed download"
    except OSError as error:
        problem = error.strerror
    return UsageError(f"Cannot read {path}: {problem}. Replace the file with a good copy, or remove it.")
