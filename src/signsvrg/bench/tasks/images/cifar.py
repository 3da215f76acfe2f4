"""CIFAR-10 and CIFAR-100, in their "python version"."""

import gzip
import io
import pickle
import tarfile
import zlib
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from signsvrg.bench.errors import UsageError
from signsvrg.bench.tasks.images.download import Downloads, damaged
from signsvrg.bench.tasks.samples import Samples, Splits


@dataclass(frozen=True)
class _Edition:
    folder: str
    train: tuple[str, ...]
    test: tuple[str, ...]
    label_key: str


_EDITIONS = {
    10: _Edition("cifar-10-batches-py", tuple(f"data_batch_{i}" for i in range(1, 6)), ("test_batch",), "labels"),
    100: _Edition("cifar-100-python", ("train",), ("test",), "fine_labels"),
}


class _ArrayUnpickler(pickle.Unpickler):
    """A pickle can run any code. These need only NumPy's arrays."""

    def find_class(self, module: str, name: str) -> Any:
        from_numpy = module.split(".")[0] == "numpy" and name in ("_reconstruct", "_frombuffer", "ndarray", "dtype")
        if not (from_numpy or (module, name) == ("_codecs", "encode")):
            raise pickle.UnpicklingError(f"it refers to {module}.{name}")
        return super().find_class(module.replace("numpy.core", "numpy._core"), name)


def read_cifar(classes: int, root: Path, downloads: Downloads) -> Splits:
    edition = _EDITIONS[classes]
    files = _read_files(classes, root, downloads)

    def read_split(names: tuple[str, ...]) -> Samples:
        parts = [_parse(*files[name], edition.label_key, classes) for name in names]
        return Samples.in_memory(*map(np.concatenate, zip(*parts, strict=True)))

    return Splits(classes, read_split(edition.train), read_split(edition.test))


def _read_files(classes: int, root: Path, downloads: Downloads) -> dict[str, tuple[Path, bytes]]:
    """For each batch, the file to blame and its content."""
    edition, archive_name = _EDITIONS[classes], f"cifar-{classes}-python.tar.gz"
    names = edition.train + edition.test
    for folder in (root / edition.folder, root):
        missing = [name for name in names if not (folder / name).is_file()]
        if not missing:
            return {name: (folder / name, (folder / name).read_bytes()) for name in names}
        if len(missing) < len(names) and not (root / archive_name).is_file():
            raise UsageError(f"{folder / missing[0]} is missing. Unpack {archive_name} again, or put it in {root}.")

    def official() -> str:
        import torchvision

        return getattr(torchvision.datasets, f"CIFAR{classes}").url.rpartition("/")[0]

    candidates = (root, root / archive_name, root / archive_name.removesuffix(".gz"))
    path = next(filter(Path.is_file, candidates), None) or downloads.obtain(archive_name, root, official)
    files = {}
    try:
        content = path.read_bytes()
        # Unpacked whole, because tarfile stops before the checksum at the end.
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        with tarfile.open(fileobj=io.BytesIO(content)) as archive:
            for member in archive:
                name = PurePosixPath(member.name).name
                if name in names and (file := archive.extractfile(member)):
                    files[name] = (path, file.read())
    except (tarfile.TarError, OSError, EOFError, zlib.error) as error:
        raise damaged(path, "it is truncated, or not a tar archive") from error
    if missing := [name for name in names if name not in files]:
        raise damaged(path, f"it has no {missing[0]}, so it is not the python version of CIFAR-{classes}")
    return files


def _parse(path: Path, content: bytes, label_key: str, classes: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        batch = _ArrayUnpickler(io.BytesIO(content), encoding="latin1").load()
        batch = {key.decode() if isinstance(key, bytes) else key: value for key, value in batch.items()}
        labels = np.asarray(batch[label_key])
        pixels = batch["data"].reshape(len(labels), 3, 32, 32)
    except Exception as error:  # a broken pickle can raise nearly anything
        raise damaged(path, f"it is truncated, or not a CIFAR-{classes} batch ({error})") from error
    if pixels.dtype != np.uint8 or not np.isin(labels, range(classes)).all():
        raise damaged(path, f"its pixels are not bytes, or its labels are not among CIFAR-{classes}'s")
    return pixels, labels
