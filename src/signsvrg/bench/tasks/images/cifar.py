"""CIFAR-10 and CIFAR-100, in their "python version" or their "binary version"."""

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
from signsvrg.bench.tasks.images.search import nearby
from signsvrg.bench.tasks.samples import Samples, Splits


@dataclass(frozen=True)
class _Edition:
    folder: str
    train: tuple[str, ...]
    test: tuple[str, ...]
    label_key: str | None  # None: the binary version
    archive: str


_PIXELS = 3 * 32 * 32
_BATCHES = tuple(f"data_batch_{i}" for i in range(1, 6))
_EDITIONS = {
    10: (
        _Edition("cifar-10-batches-py", _BATCHES, ("test_batch",), "labels", "cifar-10-python.tar.gz"),
        _Edition(
            "cifar-10-batches-bin",
            tuple(f"{name}.bin" for name in _BATCHES),
            ("test_batch.bin",),
            None,
            "cifar-10-binary.tar.gz",
        ),
    ),
    100: (
        _Edition("cifar-100-python", ("train",), ("test",), "fine_labels", "cifar-100-python.tar.gz"),
        _Edition("cifar-100-binary", ("train.bin",), ("test.bin",), None, "cifar-100-binary.tar.gz"),
    ),
}


class _ArrayUnpickler(pickle.Unpickler):
    """A pickle can run any code. These need only NumPy's arrays."""

    def find_class(self, module: str, name: str) -> Any:
        from_numpy = module.split(".")[0] == "numpy" and name in ("_reconstruct", "_frombuffer", "ndarray", "dtype")
        if not (from_numpy or (module, name) == ("_codecs", "encode")):
            raise pickle.UnpicklingError(f"it refers to {module}.{name}")
        return super().find_class(module.replace("numpy.core", "numpy._core"), name)


def read_cifar(classes: int, root: Path, downloads: Downloads) -> Splits:
    edition, files = _read_files(classes, root, downloads)

    def read_split(names: tuple[str, ...]) -> Samples:
        parts = [_parse(*files[name], edition.label_key, classes) for name in names]
        return Samples.in_memory(*map(np.concatenate, zip(*parts, strict=True)))

    return Splits(classes, read_split(edition.train), read_split(edition.test))


def _read_files(classes: int, root: Path, downloads: Downloads) -> tuple[_Edition, dict[str, tuple[Path, bytes]]]:
    """For each batch, the file to blame and its content."""
    editions, below = _EDITIONS[classes], list(nearby(root))
    packed = {name for edition in editions for name in (edition.archive, edition.archive.removesuffix(".gz"))}
    archives = [path for path in (root, *below) if path.is_file() and (path is root or path.name in packed)]
    incomplete = None
    for edition in editions:
        names = edition.train + edition.test
        for folder in (root / edition.folder, root, *(path for path in below if path.name == edition.folder)):
            missing = [name for name in names if not (folder / name).is_file()]
            if not missing:
                return edition, {name: (folder / name, (folder / name).read_bytes()) for name in names}
            if len(missing) < len(names):
                incomplete = incomplete or f"{folder / missing[0]} is missing. Unpack {edition.archive} again"
    if incomplete and not archives:
        raise UsageError(f"{incomplete}, or put it in {root}.")

    def official() -> str:
        import torchvision

        return getattr(torchvision.datasets, f"CIFAR{classes}").url.rpartition("/")[0]

    path = archives[0] if archives else downloads.obtain(editions[0].archive, root, official)
    names = tuple(name for edition in editions for name in edition.train + edition.test)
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
    for edition in editions:
        if files.keys() >= {*edition.train, *edition.test}:
            return edition, files
    raise damaged(path, f"it lacks some of the batches of CIFAR-{classes}, such as {editions[0].test[0]}")


def _parse(path: Path, content: bytes, label_key: str | None, classes: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        if label_key is None:  # a record is the label, for CIFAR-100 after a coarse one, and then the pixels
            records = np.frombuffer(content or b"?", np.uint8).reshape(-1, _PIXELS + (1 if classes == 10 else 2))
            labels, data = records[:, -_PIXELS - 1], records[:, -_PIXELS:]
        else:
            batch = _ArrayUnpickler(io.BytesIO(content), encoding="latin1").load()
            batch = {key.decode() if isinstance(key, bytes) else key: value for key, value in batch.items()}
            labels, data = np.asarray(batch[label_key]), batch["data"]
        pixels = data.reshape(len(labels), 3, 32, 32)
    except Exception as error:  # a broken pickle can raise nearly anything
        raise damaged(path, f"it is truncated, or not a CIFAR-{classes} batch ({error})") from error
    if pixels.dtype != np.uint8 or not np.isin(labels, range(classes)).all():
        raise damaged(path, f"its pixels are not bytes, or its labels are not among CIFAR-{classes}'s")
    return pixels, labels
