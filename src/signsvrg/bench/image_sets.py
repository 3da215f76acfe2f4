"""Reads MNIST, Fashion-MNIST and CIFAR in the forms that people have them in."""

import io
import math
import pickle
import re
import struct
import tarfile
import warnings
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import torch

from signsvrg.bench import UsageError
from signsvrg.bench.image_files import Downloads, damaged, nearby, read_image_folder, split_named
from signsvrg.bench.task import Samples, Splits, require_small, unpacked

# MNIST and Fashion-MNIST, in the IDX format.

_KINDS = {"images": 3, "labels": 1}  # and their dimensions


def read_idx_set(name: str, folder: Path, downloads: Downloads, classes: int) -> tuple[Samples, Samples]:
    """`name` is torchvision's: MNIST or FashionMNIST."""

    def read_split(split: str) -> Samples:
        pixels_path, labels_path = (
            _find(folder, split, kind) or downloads.obtain(f"{split}-{kind}-idx{rank}-ubyte.gz", folder, name)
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
        content = unpacked(path)
    except (OSError, EOFError, zlib.error) as error:
        raise damaged(path, f"it is truncated or corrupt ({error})") from error
    start = 4 + 4 * rank
    if len(content) < start or content[:4] != bytes([0, 0, 8, rank]):
        raise damaged(path, f"it is not an IDX file of bytes in {rank} dimensions")
    shape = struct.unpack(f">{rank}I", content[4:start])
    if len(content) - start != math.prod(shape):
        raise damaged(path, f"it is truncated or corrupt: {len(content) - start} bytes of data, not {math.prod(shape)}")
    return np.frombuffer(content, np.uint8, offset=start).reshape(shape)


# Square grey images in a CSV file or in NumPy's .npz.

_LABEL_HEADINGS = ("label", "labels", "class", "target", "y")
_WIDEST_ROW = 2**20  # bytes


def read_npz(path: Path, classes: int) -> dict[str, Samples]:
    try:
        with np.load(path) as archive:
            require_small(sum(member.file_size for member in archive.zip.infolist()), path)
            arrays = {name: archive[name] for name in archive.files}
    except UsageError:
        raise
    except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile, zlib.error) as error:
        raise damaged(path, "it is truncated, or not an .npz of plain arrays") from error
    pairs: dict[str, list[np.ndarray]] = {}
    for name, array in arrays.items():
        pairs.setdefault(split_named(name) or "train", []).append(array)
    if "train" not in pairs or any(len(pair) != 2 for pair in pairs.values()):
        raise damaged(
            path, f"it has {', '.join(arrays)}, and not x_train and y_train, with x_test and y_test or without"
        )
    ordered = {split: sorted(pair, key=lambda array: -array.size) for split, pair in pairs.items()}
    return {split: _samples(path, pixels, labels, classes) for split, (pixels, labels) in ordered.items()}


def read_csv_files(paths: Sequence[Path], classes: int, options: Mapping[str, Any]) -> dict[str, Samples]:
    splits: dict[str, Samples] = {}
    for path in paths:
        if (split := split_named(path.name) or "train") in splits:
            raise UsageError(f"{path} is a second file for the {split} split. Keep one.")
        if (samples := _read_csv(path, classes, options)) is not None:
            splits[split] = samples
        elif split == "train":
            raise damaged(path, "it has no column of labels")
        else:
            warnings.warn(f"{path} has no labels, so the {split} data comes out of the training data.", stacklevel=1)
    if "train" not in splits:
        raise UsageError(f"{paths[0]} has no training data beside it. Add a CSV file with 'train' in its name.")
    return splits


def _read_csv(path: Path, classes: int, options: Mapping[str, Any]) -> Samples | None:
    """A row is an image and its label: under a heading, or else in the first or the last column."""
    import pandas as pd  # slow to import

    def read(**more: Any) -> pd.DataFrame:
        return pd.read_csv(io.BytesIO(content), header=None, skipinitialspace=True, **{**more, **options})

    try:
        if b"\n" not in (content := unpacked(path))[:_WIDEST_ROW] and len(content) > _WIDEST_ROW:
            raise ValueError(f"its first row is longer than {_WIDEST_ROW:,} bytes")
        first = [str(cell).strip().lower() for cell in read(nrows=1, dtype=str, keep_default_na=False).iloc[0]]
        last = [int(cell) for cell in first[-5:] if cell.isdigit()]  # pandas numbers columns that have no names
        counts_up = len(last) == 5 and last == list(range(last[0], last[0] + 5)) and len(first) - last[-1] in range(4)
        headings = first if counts_up or any(re.search("[a-df-z]", cell) for cell in first) else []
        table = read(skiprows=int(bool(headings)), dtype=np.float32).dropna(how="all").dropna(axis=1, how="all")
        if table.isna().any(axis=None):
            raise ValueError(
                f"row {table.isna().any(axis=1).idxmax() + 1 + bool(headings)} has a cell without a number"
            )
    except UsageError:
        raise
    except (OSError, ValueError, EOFError, zlib.error) as error:
        problem = f"it is truncated, or not a table of numbers with commas in UTF-8 ({error})"
        raise damaged(path, f"{problem}. Give any other sep or encoding as data.csv") from error
    rows = table.to_numpy()
    if headings and headings[0] in ("", "id", "index", "unnamed: 0"):
        rows, headings = rows[:, 1:], headings[1:]
    if math.isqrt(rows.shape[1]) ** 2 == rows.shape[1]:
        return None
    columns = [index for index, heading in enumerate(headings) if heading in _LABEL_HEADINGS]
    columns = columns or [i for i in (0, -1) if np.isin(rows[:, i], range(classes)).all() and np.ptp(rows[:, i]) >= 2]
    if len(columns) != 1:
        raise damaged(path, "its column of labels cannot be told. Give it the heading 'label'")
    return _samples(path, np.delete(rows, columns[0], axis=1), rows[:, columns[0]], classes)


def _samples(path: Path, pixels: np.ndarray, labels: np.ndarray, classes: int) -> Samples:
    labels = labels.argmax(axis=1) if labels.shape[1:] == (classes,) else labels.reshape(-1)
    side = math.isqrt(pixels[0].size) if pixels.size else 0
    if not side or pixels.size != len(labels) * side**2:
        raise damaged(path, f"its {len(labels)} labels and pixels of shape {pixels.shape} are not square grey images")
    if not np.isin(labels, range(classes)).all():
        raise damaged(path, f"its labels are not the numbers from 0 to {classes - 1}")
    if not 0 <= pixels.min() <= pixels.max() <= 255:
        raise damaged(path, "its pixels are neither from 0 to 255 nor from 0 to 1")
    scaled = pixels * 255 if pixels.dtype.kind == "f" and pixels.max() <= 1 else pixels
    # Bytes that were saved as floats become bytes again. Any other floats stay as they are.
    pixels = np.rint(scaled).astype(np.uint8) if np.allclose(scaled, np.rint(scaled), rtol=0, atol=0.02) else scaled
    return Samples.in_memory(pixels.reshape(-1, 1, side, side), labels)


# Finds MNIST or Fashion-MNIST in the forms that people have them in, and tells one from the other.

_CLASSES = 10
_BRIGHTNESS = {"MNIST": 0.1307, "FashionMNIST": 0.2860}  # the mean pixel of the training images, in any order
_CHOICES = {"MNIST": "mnist", "FashionMNIST": "fashion_mnist"}


def read_mnist(name: str, root: Path, downloads: Downloads, csv: Mapping[str, Any] | None) -> Splits:
    """`name` is torchvision's: MNIST or FashionMNIST."""
    splits = _read(name, root, downloads, csv or {})
    _require_identity(name, root, splits.train)
    return splits


def _read(name: str, root: Path, downloads: Downloads, csv: Mapping[str, Any]) -> Splits:
    def may_enter(part: str) -> bool:
        part = part.lower()
        if re.search(r"(^|[^a-z])[keq]mnist", part):
            return False
        if re.search(r"fashion|(^|[^a-z])fmnist", part):
            return name == "FashionMNIST"
        return name == "MNIST" or "mnist" not in part

    paths = list(nearby(root, may_enter))
    # Lower down, only what bears the name: a root may hold any other data set's train.csv.
    own = [path for path in paths if path.parent == root or "mnist" in str(path.relative_to(root)).lower()]
    folders = [root / name / "raw", root / name, root / "raw", root, *(p for p in paths if p.is_dir())]
    folder = max(folders, key=files_in)  # all four come from one, since both data sets use the same file names
    if not files_in(folder):
        if archives := [path for path in own if path.suffix.lower() == ".npz"]:
            return Splits(_CLASSES, **read_npz(archives[0], _CLASSES), names=[])
        tables = [path for path in own if re.search(r"\.csv(\.gz)?$", path.name.lower())]
        if tables := [path for path in tables if split_named(path.name) or "mnist" in path.name.lower()]:
            beside = [path for path in tables if path.parent == tables[0].parent]
            return Splits(_CLASSES, **read_csv_files(beside, _CLASSES, csv), names=[])
        for path in own:
            if split_named(path.name) == "train" and (path / "9").is_dir() and not (path / "10").is_dir():
                return read_image_folder(path.parent, None, float("inf"), mode="L")
    return Splits(_CLASSES, *read_idx_set(name, folder, downloads, _CLASSES))


def _require_identity(name: str, root: Path, train: Samples) -> None:
    pixels, _ = train.__getitems__(torch.arange(0, len(train), len(train) // 3000 + 1))
    if len(train) < 1000 or pixels.shape[1:] != (1, 28, 28):
        return
    brightness = float(pixels.sum()) / pixels.numel() / 255
    likeness = next((each for each, known in _BRIGHTNESS.items() if abs(brightness - known) < 0.015), None)
    if likeness not in (name, None):
        raise UsageError(
            f"The images under {root} look like {likeness}, and not {name}: their mean pixel is {brightness:.3f}. "
            f"Pass data={_CHOICES[likeness]}, or set data.root to a copy of {name}."
        )
    if likeness is None:
        warnings.warn(
            f"The images under {root} do not look like {name}: their mean pixel is {brightness:.3f}, and not "
            f"{_BRIGHTNESS[name]}. If they are other data, give it a config and a name of its own.",
            stacklevel=1,
        )


# CIFAR-10 and CIFAR-100, in their "python version" or their "binary version".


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

    path = archives[0] if archives else downloads.obtain(editions[0].archive, root, f"CIFAR{classes}")
    names = tuple(name for edition in editions for name in edition.train + edition.test)
    files = {}
    try:
        # Unpacked whole, because tarfile stops before the checksum at the end.
        with tarfile.open(fileobj=io.BytesIO(unpacked(path))) as archive:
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
