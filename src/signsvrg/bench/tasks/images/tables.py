"""Square grey images in a CSV file or in NumPy's .npz."""

import gzip
import math
import re
import warnings
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from signsvrg.bench.errors import UsageError
from signsvrg.bench.tasks.images.download import damaged
from signsvrg.bench.tasks.images.layout import split_named
from signsvrg.bench.tasks.samples import Samples

_LABEL_HEADINGS = ("label", "labels", "class", "target", "y")


def read_npz(path: Path, classes: int) -> dict[str, Samples]:
    try:
        with np.load(path) as archive:
            arrays = {name: archive[name] for name in archive.files}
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


def read_csv_files(paths: Sequence[Path], classes: int) -> dict[str, Samples]:
    splits: dict[str, Samples] = {}
    for path in paths:
        if (split := split_named(path.name) or "train") in splits:
            raise UsageError(f"{path} is a second file for the {split} split. Keep one.")
        if (samples := _read_csv(path, classes)) is not None:
            splits[split] = samples
        elif split == "train":
            raise damaged(path, "it has no column of labels")
        else:
            warnings.warn(f"{path} has no labels, so the {split} data comes out of the training data.", stacklevel=1)
    if "train" not in splits:
        raise UsageError(f"{paths[0]} has no training data beside it. Add a CSV file with 'train' in its name.")
    return splits


def _read_csv(path: Path, classes: int) -> Samples | None:
    """A row is an image and its label: under a heading, or else in the first or the last column."""
    try:
        content = path.read_bytes()
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        lines = [line for line in text.splitlines() if line.strip(",; \t")]
        delimiter = max(",;\t ", key=lines[0].count)
        first = [cell.strip("\"' ").lower() for cell in lines[0].split(delimiter)]
        counts_up = first[-5:] == [str(number) for number in range(len(first) - 5, len(first))]
        headings = first if counts_up or any(re.search("[a-df-z]", cell) for cell in first) else []
        rows = np.loadtxt(
            lines[bool(headings) :] or ["no rows"], np.float32, delimiter=delimiter, quotechar='"', ndmin=2
        )
    except (OSError, ValueError, EOFError, IndexError, zlib.error) as error:
        raise damaged(path, f"it is truncated, or not a CSV table of numbers ({error})") from error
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
    if pixels.dtype != np.uint8:
        pixels = np.rint(pixels * (255 if pixels.max() <= 1 else 1)).astype(np.uint8)
    return Samples.in_memory(pixels.reshape(-1, 1, side, side), labels)
