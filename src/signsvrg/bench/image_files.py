"""Finds image data on disk, and reads image folders: a folder for each class, with or without splits above them."""

import hashlib
import http.client
import math
import os
import re
import socket
import unicodedata
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import torch
from filelock import FileLock
from PIL import Image, ImageOps
from torch import Tensor

from signsvrg.bench import UsageError
from signsvrg.bench.task import Samples, Splits

# Looks for a data set's files a few folders down.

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


# Fetches a data file, or says where to put it.

TIMEOUT_SECONDS = 10


@dataclass
class Downloads:
    allowed: bool
    mirror: str | None
    root: Path

    def obtain(self, name: str, folder: Path, data_set: str) -> Path:
        """Gets the missing file `name` of torchvision's `data_set` into `folder`, and checks its checksum."""
        from torchvision import datasets  # slow to import

        source = getattr(datasets, data_set)
        home = source.mirrors[0] if hasattr(source, "mirrors") else source.url.rpartition("/")[0]
        url, checksum = f"{(self.mirror or home).rstrip('/')}/{name}", dict(getattr(source, "resources", ())).get(name)
        cure = f"put {name} in {folder.resolve()}, or set data.root to the folder that has it"
        if not self.allowed:
            raise UsageError(
                f"{name} is missing.{found_instead(self.root)} Pass data.download=true to fetch {url}, {cure}."
            )
        target, usual_timeout = folder / name, socket.getdefaulttimeout()
        try:
            socket.setdefaulttimeout(TIMEOUT_SECONDS)
            folder.mkdir(parents=True, exist_ok=True)
            # Ranks and the jobs of a sweep start together.
            with FileLock(folder / ".download.lock"), TemporaryDirectory(prefix=".", dir=folder) as scratch:
                if not target.exists():
                    datasets.utils.download_url(url, scratch, name, checksum or source.tgz_md5)
                    Path(scratch, name).replace(target)
        except (OSError, ValueError, RuntimeError, http.client.HTTPException) as error:
            raise UsageError(f"Could not download {url} ({error}). Fetch it another way and {cure}.") from error
        finally:
            socket.setdefaulttimeout(usual_timeout)
        return target


def damaged(path: Path, problem: object) -> UsageError:
    """The error for a data file that cannot be read."""
    try:
        with path.open("rb") as file:
            if file.read(512).removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"<"):
                problem = "it is a web page, probably an error saved by a failed download"
    except OSError as error:
        problem = error.strerror
    return UsageError(f"Cannot read {path}: {problem}. Replace the file with a good copy, or remove it.")


# From an image of any mode and depth to numbers on one scale.

_GREY = (128, 128, 128, 255)  # behind what is transparent, since the ink may be black or white


class Range(NamedTuple):
    """The values that become 0 and 255. It is one for a whole data set, so that a dark image stays darker."""

    low: float
    high: float

    @classmethod
    def of(cls, arrays: Iterable[np.ndarray]) -> "Range":
        ends = [(array.min(), array.max(), array.dtype.kind == "f") for array in arrays if array.size]
        lows, highs, floats = zip(*ends, strict=True)
        low, high = float(min(lows)), float(max(highs))
        if low < 0:
            return cls(low, max(high, 0))
        if any(floats) and high <= 1:
            return cls(0, 1)
        return cls(0, max(2 ** math.ceil(math.log2(high + 1)) - 1, 255))  # such as 12 bits that are stored in 16

    def scaled(self, array: np.ndarray) -> np.ndarray:
        """To the range of a byte, and not rounded."""
        return ((array.astype(np.float64) - self.low) * 255 / (self.high - self.low)).astype(np.float32)


def is_deep(image: Image.Image) -> bool:
    """Whether `convert` would clip its values."""
    return image.mode.startswith(("I", "F"))


def opaque(image: Image.Image, mode: str) -> Image.Image:
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, _GREY), image.convert("RGBA"))
    return image.convert(mode)


# Tells the split folders of an image folder from its classes.

LAYOUT = "ROOT/train/CLASS/image.jpg with val or test beside train, or ROOT/CLASS/image.jpg"
_CLUTTER = {"__macosx", "thumbs.db", "desktop.ini", "@eadir"}
_WORDS = {
    "train": ("train", "training", "trainset", "trn"),
    "val": ("val", "valid", "validation", "valset", "dev", "eval", "evaluation"),
    "test": ("test", "testing", "testset", "holdout"),
}


def entries(folder: Path) -> list[os.DirEntry]:
    with os.scandir(folder) as found:
        visible = [entry for entry in found if entry.name[0] != "." and entry.name.lower() not in _CLUTTER]
    return sorted(visible, key=lambda entry: plain(entry.name))


def plain(name: str) -> str:
    """macOS stores accents as separate characters."""
    return unicodedata.normalize("NFC", name)


def _subfolders(folder: Path) -> dict[str, Path]:
    return {plain(entry.name): Path(entry) for entry in entries(folder) if entry.is_dir()}


def split_named(name: str) -> str | None:
    """By a word in it, as in seg_train, test_set or TrainData."""
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)}
    splits = [split for split, known in _WORDS.items() if words.intersection(known)]
    return splits[0] if len(splits) == 1 else None


def _unwrapped(folder: Path) -> Path:
    """An archive often unpacks into a folder of its own name."""
    inner = list(_subfolders(folder).values())
    return _unwrapped(inner[0]) if len(inner) == 1 and _subfolders(inner[0]) else folder


def split_folders(root: Path) -> dict[str, Path]:
    if not root.is_dir():
        raise UsageError(f"There is no folder {root.resolve()}. Set data.root to an image folder: {LAYOUT}.")
    present = _subfolders(root)
    named = {name: split for name in present if (split := split_named(name))}
    # "train" may also be a class, beside "car" and "plane": then it holds images and no folders.
    if any(split == "train" and _subfolders(present[name]) for name, split in named.items()):
        return _chosen(present, named)
    if named and len(named) == len(present):
        raise UsageError(f"{root} has split folders, but no train folder with classes in it. The layout is {LAYOUT}.")
    if (inner := _unwrapped(root)) != root:
        return split_folders(inner)
    inside = [_subfolders(folder).keys() for folder in present.values()]
    if len(inside) > 1 and len(inside[0]) > 1 and all(names == inside[0] for names in inside):
        raise UsageError(
            f"{', '.join(present)} in {root} hold the same folders, so they look like splits and not classes. If they "
            "are splits, name them train, val and test. If they are classes, move them into a folder named train."
        )
    return {"train": root}


def _chosen(present: dict[str, Path], named: dict[str, str]) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for split in _WORDS:
        names = [name for name in named if named[name] == split]
        names = [name for name in names if name.lower() in _WORDS[split][:3]] or names
        if len(names) > 1:
            raise UsageError(
                f"{' and '.join(str(present[n]) for n in names)} could each be the {split} split. Keep one."
            )
        if names:
            found[split] = _unwrapped(present.pop(names[0]))
    classes = _subfolders(found["train"]).keys()
    for folder in present.values():
        if len(found) == 1 and _subfolders(_unwrapped(folder)).keys() == classes:
            raise UsageError(f"{folder} looks like a split, but its name tells not which. Rename it to val or test.")
        warnings.warn(f"{folder} is not used: it is none of the splits {', '.join(found)}.", stacklevel=1)
    return found


# Image folders: a folder for each class, with or without train, val and test folders above them.

_NO_PICTURES = ("BUFR", "EPS", "GRIB", "HDF5", "MPEG", "WMF")  # Pillow knows them, and cannot decode them by itself
_EXTENSIONS = {
    end for end, kind in Image.registered_extensions().items() if kind in Image.OPEN and kind not in _NO_PICTURES
}
_LARGEST_DEFAULT_SIDE = 224


@dataclass
class _Depth:
    """Of a data set's 16-bit and float images."""

    paths: list[Path]

    @cached_property
    def range(self) -> Range | None:
        """None if it has none."""
        arrays = self._arrays()
        return None if (first := next(arrays, None)) is None else Range.of(chain([first], arrays))

    def _arrays(self) -> Iterator[np.ndarray]:
        for path in (path for path in self.paths if Image.EXTENSION[path.suffix.lower()] != "JPEG"):
            with _opened(path, upright=False) as image:
                if is_deep(image):
                    if not np.isfinite(array := np.asarray(image)).all():
                        raise ValueError("it has pixels that are NaN or infinite")
                    yield array


@dataclass
class _Decoder:
    paths: list[Path]
    size: tuple[int, int]  # width, height
    mode: str
    depth: _Depth

    def __call__(self, positions: Tensor) -> Tensor:
        scale = self.depth.range
        pixels = np.empty((len(positions), len(self.mode), *self.size[::-1]), np.float32 if scale else np.uint8)
        for row, position in enumerate(positions.tolist()):
            with _opened(self.paths[position]) as image:
                is_float = scale and is_deep(image)
                image = (
                    Image.fromarray(scale.scaled(np.asarray(image))) if scale and is_float else opaque(image, self.mode)
                )
                if image.size != self.size:
                    image = ImageOps.fit(image, self.size, Image.Resampling.BILINEAR)
                pixels[row] = np.atleast_3d(np.asarray(image)).transpose(2, 0, 1)
        return torch.from_numpy(pixels)


@contextmanager
def _opened(path: Path, upright: bool = True) -> Iterator[Image.Image]:
    try:
        # Given a path, Pillow maps an uncompressed TIFF into memory, and then turns it wrongly.
        with path.open("rb") as file, Image.open(file) as image:
            if upright:  # which decodes it
                ImageOps.exif_transpose(image, in_place=True)
            yield image
    except UsageError:
        raise
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise damaged(path, f"it is truncated, or not an image ({error})") from error


def read_image_folder(
    root: Path, image_size: int | Sequence[int] | None, memory_limit_gb: float, mode: str = "RGB"
) -> Splits:
    """A lone `val` folder serves as the test data, and validation data then comes out of `train`."""
    folders = split_folders(root)
    listings = {split: _list_classes(folder) for split, folder in folders.items()}
    classes = sorted(listings["train"])
    if len(classes) < 2:
        raise UsageError(f"{folders['train']} needs at least two class folders. The layout is {LAYOUT}.")
    for split, listing in listings.items():
        for name in sorted(listing.keys() ^ set(classes)):
            has, lacks = (split, "train") if name in listing else ("train", split)
            raise UsageError(
                f"The splits' classes differ: {folders[has] / name} has no counterpart in {folders[lacks]}. "
                "Give every split the same class folders."
            )

    paths = {split: [path for name in classes for path in listing[name]] for split, listing in listings.items()}
    size = _choose_size(image_size, paths["train"])
    splits, depth = {}, _Depth([path for own in paths.values() for path in own])
    streamed = (12 if depth.range else 3) * size[0] * size[1] * len(depth.paths) > memory_limit_gb * 1e9
    for split, listing in listings.items():
        labels = [label for label, name in enumerate(classes) for _ in listing[name]]
        decoder, positions = _Decoder(paths[split], size, mode, depth), torch.arange(len(labels))
        if streamed:
            splits[split] = Samples(decoder, torch.tensor(labels), positions, streamed=True)
        else:
            splits[split] = Samples.in_memory(decoder(positions).numpy(), labels)
        splits[split].identify = partial(_file_digests, paths[split], {})
    if "test" not in splits and "val" in splits:
        splits["test"] = splits.pop("val")
    return Splits(len(classes), **splits, names=classes)


def _file_digests(paths: list[Path], known: dict[int, bytes], positions: Tensor) -> list[bytes]:
    """Of the files as they are, which spares decoding a streamed folder."""
    for position in set(positions.tolist()) - known.keys():
        known[position] = hashlib.sha1(paths[position].read_bytes(), usedforsecurity=False).digest()
    return [known[position] for position in positions.tolist()]


def _files_under(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """In the order of their names, and never round a loop of links."""
    for entry in entries(folder) if (real := folder.resolve()) not in above else ():
        yield from _files_under(Path(entry), (*above, real)) if entry.is_dir() else [Path(entry)]


def _list_classes(folder: Path) -> dict[str, list[Path]]:
    listing, skipped = {}, []
    for entry in entries(folder):
        if entry.is_dir():
            files = list(_files_under(Path(entry)))
            listing[plain(entry.name)] = images = [file for file in files if file.suffix.lower() in _EXTENSIONS]
            skipped += [file for file in files if file.suffix.lower() not in _EXTENSIONS]
            if not images:
                raise UsageError(f"The class {entry.path} has no images. Add some, or remove it from every split.")
    loose = [entry.path for entry in entries(folder) if entry.is_file() and Path(entry).suffix.lower() in _EXTENSIONS]
    if loose and listing:
        warnings.warn(f"Skipped {len(loose)} images that are in no class folder, such as {loose[0]}.", stacklevel=1)
    if skipped:
        warnings.warn(
            f"Skipped {len(skipped)} files that are no known kind of image, such as {skipped[0]}.", stacklevel=1
        )
    return listing


def _choose_size(image_size: int | Sequence[int] | None, paths: list[Path]) -> tuple[int, int]:
    if image_size is not None:
        sides = list(image_size) if isinstance(image_size, Sequence) else [image_size] * 2
        if len(sides) != 2 or not all(isinstance(side, int) and side > 0 for side in sides):
            raise UsageError(f"Invalid data.image_size: {image_size!r}. Use a number of pixels, or [height,width].")
        return sides[1], sides[0]
    sizes: Counter[tuple[int, int]] = Counter()
    for path in paths[:: len(paths) // 200 + 1]:
        with _opened(path) as image:
            sizes[image.size] += 1
    width, height = sizes.most_common(1)[0][0]
    shrink = min(1, _LARGEST_DEFAULT_SIDE / max(width, height))
    return max(round(width * shrink), 1), max(round(height * shrink), 1)
