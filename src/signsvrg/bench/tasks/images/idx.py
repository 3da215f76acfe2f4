"""MNIST and Fashion-MNIST, in the IDX format."""

import gzip
import math
import struct
import zlib
from pathlib import Path

import numpy as np

from signsvrg.bench.tasks.images.download import Downloads, damaged
from signsvrg.bench.tasks.samples import Samples

_KINDS = {"images": 3, "labels": 1}  # and their dimensions


def read_idx_set(name: str, folder: Path, downloads: Downloads, classes: int) -> tuple[Samples, Samples]:
    """`name` is torchvision's: MNIST or FashionMNIST."""

    def official() -> str:
        import torchvision

        return getattr(torchvision.datasets, name).mirrors[0]

    def read_split(split: str) -> Samples:
        pixels_path, labels_path = (
            _find(folder, split, kind) or downloads.obtain(f"{split}-{kind}-idx{rank}-ubyte.gz", folder, official)
            for kind, rank in _KINDS.items()
        )
        pixels, labels = _read_array(pixels_path, 3), _read_array(labels_path, 1)
        if len(pixels) != len(labels):
            raise damaged(
                labels_path, f"it has {len(labels)} labels for the {len(pixels)} images of {pixels_path.name}"
            )
        if labels.max(initial=0) >= classes:
            raise damaged(labels_path, f"it has the label {labels.max()}, and {name} has {classes} classes")
        return Samples.in_memory(pixels[:, None], labels)

    return read_split("train"), read_split("t10k")


def files_in(folder: Path) -> int:
    return sum(bool(_find(folder, split, kind)) for split in ("train", "t10k") for kind in _KINDS)


def _find(folder: Path, split: str, kind: str) -> Path | None:
    names = (f"{split}-{kind}{joint}idx{_KINDS[kind]}-ubyte{end}" for end in ("", ".gz") for joint in "-.")
    paths = [folder / name for name in names]
    # Some unpackers put each file into a folder of its name.
    paths += [path / inner.name for path in paths if path.is_dir() for inner in paths]
    return next(filter(Path.is_file, paths), None)


def _read_array(path: Path, rank: int) -> np.ndarray:
    try:
        content = path.read_bytes()
        if content.startswith(b"\x1f\x8b"):  # by content, because browsers unpack a file and keep its name
            content = gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise damaged(path, f"it is truncated or corrupt ({error})") from error
    start = 4 + 4 * rank
    if len(content) < start or content[:4] != bytes([0, 0, 8, rank]):
        raise damaged(path, f"it is not an IDX file of bytes in {rank} dimensions")
    shape = struct.unpack(f">{rank}I", content[4:start])
    if len(content) - start != math.prod(shape):
        raise damaged(path, f"it is truncated or corrupt: {len(content) - start} bytes of data, not {math.prod(shape)}")
    return np.frombuffer(content, np.uint8, offset=start).reshape(shape)
