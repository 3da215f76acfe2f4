"""Finds MNIST or Fashion-MNIST in the forms that people have them in, and tells one from the other."""

import re
import warnings
from pathlib import Path

import torch

from signsvrg.bench.errors import UsageError
from signsvrg.bench.tasks.images import idx
from signsvrg.bench.tasks.images.download import Downloads
from signsvrg.bench.tasks.images.folder import read_image_folder
from signsvrg.bench.tasks.images.layout import split_named
from signsvrg.bench.tasks.images.search import nearby
from signsvrg.bench.tasks.images.tables import read_csv_files, read_npz
from signsvrg.bench.tasks.samples import Samples, Splits

_CLASSES = 10
_BRIGHTNESS = {"MNIST": 0.1307, "FashionMNIST": 0.2860}  # the mean pixel of the training images, in any order
_CHOICES = {"MNIST": "mnist", "FashionMNIST": "fashion_mnist"}


def read_mnist(name: str, root: Path, downloads: Downloads) -> Splits:
    """`name` is torchvision's: MNIST or FashionMNIST."""
    splits = _read(name, root, downloads)
    _require_identity(name, root, splits.train)
    return splits


def _read(name: str, root: Path, downloads: Downloads) -> Splits:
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
    folder = max(folders, key=idx.files_in)  # all four come from one, since both data sets use the same file names
    if not idx.files_in(folder):
        if archives := [path for path in own if path.suffix.lower() == ".npz"]:
            return Splits(_CLASSES, **read_npz(archives[0], _CLASSES), names=[])
        tables = [path for path in own if re.search(r"\.csv(\.gz)?$", path.name.lower())]
        if tables := [path for path in tables if split_named(path.name) or "mnist" in path.name.lower()]:
            beside = [path for path in tables if path.parent == tables[0].parent]
            return Splits(_CLASSES, **read_csv_files(beside, _CLASSES), names=[])
        for path in own:
            if split_named(path.name) == "train" and (path / "9").is_dir() and not (path / "10").is_dir():
                return read_image_folder(path.parent, None, float("inf"), mode="L")
    return Splits(_CLASSES, *idx.read_idx_set(name, folder, downloads, _CLASSES))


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
