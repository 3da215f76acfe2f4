"""A user's own images: any data set of (image, label) that `data.train`, `data.val` and `data.test` build."""

import operator
from collections.abc import Iterator
from typing import Any

import numpy as np
from hydra.utils import instantiate
from omegaconf import DictConfig
from PIL import Image
from torch import Tensor

from signsvrg.bench.errors import UsageError
from signsvrg.bench.tasks.images.pixels import Range, is_deep, opaque
from signsvrg.bench.tasks.samples import Samples, Splits


def read_own(config: DictConfig) -> Splits:
    sources = {
        split: instantiate(config[split], _convert_="all") for split in ("train", "val", "test") if config.get(split)
    }
    arrays = {split: _stacked(f"data.{split}", source) for split, source in sources.items()}
    if len({pixels.shape[1:] for pixels, _ in arrays.values()}) > 1:
        raise UsageError("The images of data.train, data.val and data.test differ in shape. Give them one transform.")
    classes = int(arrays["train"][1].max()) + 1
    if any(labels.min() < 0 or labels.max() >= classes for _, labels in arrays.values()):
        raise UsageError(f"data.train has labels up to {classes - 1}. Number all splits' classes from 0 to that.")
    scale = Range.of(pixels for pixels, _ in arrays.values())
    splits = {split: Samples.in_memory(scale.to_bytes(pixels), labels) for split, (pixels, labels) in arrays.items()}
    names = [str(name) for name in getattr(sources["train"], "classes", ())]
    return Splits(classes, **splits, names=names if len(names) == classes else [])


def _stacked(key: str, source: Any) -> tuple[np.ndarray, np.ndarray]:
    try:
        images, labels = zip(*_pairs(source), strict=True)
        pixels = np.stack(images)
    except (TypeError, ValueError) as error:
        raise UsageError(f"{key} has to give images of one shape, each with a whole number ({error}).") from error
    if not np.isfinite(pixels).all():
        raise UsageError(f"{key} has pixels that are NaN or infinite. Mend or drop those images.")
    return pixels, np.array(labels)


def _pairs(source: Any) -> Iterator[tuple[np.ndarray, int]]:
    for image, label in map(source.__getitem__, range(len(source))) if hasattr(source, "__len__") else source:
        if isinstance(image, Image.Image) and not is_deep(image):
            image = opaque(image, "L" if image.mode in ("1", "L", "LA") else "RGB")
        array = np.asarray(image)
        if array.ndim not in (2, 3):
            raise ValueError(f"one has the shape {array.shape}")
        channels_last = (
            array.ndim == 3
            and not isinstance(image, Tensor)
            and (isinstance(image, Image.Image) or array.shape[2] <= 4 < array.shape[0])
        )
        yield (
            array[None] if array.ndim == 2 else array.transpose(2, 0, 1) if channels_last else array,
            operator.index(label),
        )
