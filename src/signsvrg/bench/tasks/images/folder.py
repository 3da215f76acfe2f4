"""Image folders: a folder for each class, with or without train, val and test folders above them."""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from signsvrg.bench.errors import UsageError
from signsvrg.bench.tasks.images.download import damaged
from signsvrg.bench.tasks.images.layout import LAYOUT, entries, plain, split_folders
from signsvrg.bench.tasks.images.pixels import Range, is_deep, opaque
from signsvrg.bench.tasks.samples import Samples, Splits

_EXTENSIONS = {".bmp", ".gif", ".jfif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}
_LARGEST_DEFAULT_SIDE = 224


@dataclass
class _Depth:
    """Of a data set's 16-bit and float images. Nothing is read before the first of them is met."""

    paths: list[Path]

    @cached_property
    def range(self) -> Range:
        return Range.of(self._arrays())

    def _arrays(self) -> Iterator[np.ndarray]:
        for path in self.paths:
            with _opened(path) as image:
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
        pixels = np.empty((len(positions), len(self.mode), self.size[1], self.size[0]), dtype=np.uint8)
        for row, position in enumerate(positions.tolist()):
            with _opened(self.paths[position]) as image:
                if is_deep(image):
                    image = Image.fromarray(self.depth.range.to_bytes(np.asarray(image)))
                image = opaque(image, self.mode)
                if image.size != self.size:
                    image = ImageOps.fit(image, self.size, Image.Resampling.BILINEAR)
                pixels[row] = np.atleast_3d(np.asarray(image)).transpose(2, 0, 1)
        return torch.from_numpy(pixels)


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    try:
        # Given a path, Pillow maps an uncompressed TIFF into memory, and then turns it wrongly.
        with path.open("rb") as file, Image.open(file) as image:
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
    streamed = 3 * size[0] * size[1] * sum(map(len, paths.values())) > memory_limit_gb * 1e9
    splits, depth = {}, _Depth([path for own in paths.values() for path in own])
    for split, listing in listings.items():
        labels = [label for label, name in enumerate(classes) for _ in listing[name]]
        decoder, positions = _Decoder(paths[split], size, mode, depth), torch.arange(len(labels))
        if streamed:
            splits[split] = Samples(decoder, torch.tensor(labels), positions, streamed=True)
        else:
            splits[split] = Samples.in_memory(decoder(positions).numpy(), labels)
    if "test" not in splits and "val" in splits:
        splits["test"] = splits.pop("val")
    return Splits(len(classes), **splits, names=classes)


def _files_under(folder: Path) -> Iterator[Path]:
    for entry in entries(folder):
        yield from _files_under(Path(entry)) if entry.is_dir() else [Path(entry)]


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
