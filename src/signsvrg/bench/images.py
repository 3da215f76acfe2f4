"""Image classification: from a `data` config to split images, and how they are augmented and fed to a network."""

import hashlib
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from hydra.utils import instantiate
from omegaconf import DictConfig
from PIL import Image
from torch import Tensor, nn
from typing_extensions import override

from signsvrg.bench import UsageError
from signsvrg.bench.augmentation import Augmentation, weighted_views
from signsvrg.bench.image_files import Downloads, is_deep, opaque, read_image_folder
from signsvrg.bench.image_sets import read_cifar, read_mnist
from signsvrg.bench.losses import Supervised, criterion_for
from signsvrg.bench.task import Batch, Samples, Splits, construct_classifier, is_bytes, package_of

# A user's own images: any data set of (image, label) that `data.train`, `data.val` and `data.test` build.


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
    if not all(is_bytes(pixels) for pixels, _ in arrays.values()):  # all splits get one type
        arrays = {split: (x.astype(np.promote_types(x.dtype, np.float32)), y) for split, (x, y) in arrays.items()}
    splits = {split: Samples.in_memory(*pair) for split, pair in arrays.items()}
    trained = set(splits["train"].digests())
    for split in splits.keys() - {"train"}:
        if sum(digest in trained for digest in splits[split].digests()) == len(splits[split]):
            raise UsageError(
                f"Every sample of data.{split} is also in data.train. Give it other data, or leave it out."
            )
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


# From a `data` config to split images, and how they are fed to a classifier.

_STATISTICS_SAMPLES, _NAMES_SHOWN = 512, 20
_INITIALIZING_PIXELS = 5000 * 32 * 32


@dataclass
class ImageClassification(Supervised):
    classes: int
    shape: tuple[int, int, int]
    mean: Tensor
    std: Tensor
    augmentation: Augmentation
    names: list[str]  # of the classes, if they have any

    def __post_init__(self) -> None:
        self._scale = self._shift = torch.empty(0, device="meta")
        self._channels_last = self._wants_colour = False

    @override
    def describe(self) -> str:
        names = ", ".join(self.names[:_NAMES_SHOWN] + ["..."] * (len(self.names) > _NAMES_SHOWN))
        size = " x ".join(map(str, self.shape))
        return (
            f"Images of {size} in {self.classes} classes: {names or f'0 to {self.classes - 1}'}\n{super().describe()}"
        )

    @override
    def build_network(self, constructor: Any) -> nn.Module:
        network = construct_classifier(constructor, self.shape, self.criterion.outputs)
        first = next((module for module in network.modules() if isinstance(module, nn.Conv2d)), None)
        # It is the faster layout, but a network that calls .view cannot take it.
        self._channels_last = first is not None and package_of(constructor) in ("signsvrg", "torchvision", "timm")
        self._wants_colour = package_of(constructor) == "torchvision" and self.shape[0] == 1
        if initialize := getattr(network, "initialize_from", None):
            samples = self.train.spaced(max(_INITIALIZING_PIXELS // (self.shape[1] * self.shape[2]), 1))
            initialize(self.prepare(samples.__getitems__(torch.arange(len(samples))), torch.float32)[0])
        return network

    @override
    def augment(self, batch: Batch, turns: Tensor | None) -> Batch:
        return self.augmentation(batch[0], turns), batch[1]

    @override
    def views(self, inputs: Tensor) -> Iterable[tuple[float, Tensor]]:
        return weighted_views(inputs, mirror=self.augmentation.flip != "none")

    @override
    def prepare(self, batch: Batch, dtype: torch.dtype) -> Batch:
        pixels, labels = batch
        if self._scale.dtype != dtype or self._scale.device != pixels.device:
            exact = (1 / self.std, -self.mean / self.std)
            self._scale, self._shift = (values[:, None, None].to(pixels.device, dtype) for values in exact)
        inputs = pixels.to(dtype, copy=True).mul_(self._scale).add_(self._shift)
        inputs = inputs.expand(-1, 3, -1, -1) if self._wants_colour else inputs
        # `to`, because `contiguous` leaves a single channel as it is, and the slower layout with it.
        return inputs.to(memory_format=torch.channels_last) if self._channels_last else inputs, labels

    @property
    @override
    def values_a_sample(self) -> int:
        return math.prod(self.shape)


def load_images(config: DictConfig, loss: Any) -> ImageClassification:
    root = Path(str(config.root)).expanduser()
    downloads = Downloads(config.download, config.mirror, root)
    splits = read_own(config) if config.get("train") else READERS[config.name](root, downloads, config)
    train, test, val = splits.train, splits.test, splits.val
    if test is None:
        train, test = train.split(config.test_fraction)
    if val is None:
        train, val = train.split(config.val_fraction)
    if config.name == "imagefolder" and not config.get("train") and len(train):
        _spaced_pixels(train, root)  # blank images would all pass for copies
        train = _without_copies(train, [val, test])
    _require_one_shape({"train": train, "val": val, "test": test})
    if len(train) == 0 or (len(test) == 0 and (config.test_fraction or config.get("test_time_augmentation"))):
        raise UsageError(
            f"data.root={config.root} has too few samples to train and test on. Add some, or hold more out."
        )
    pixels = _spaced_pixels(train, root)
    digest = hashlib.sha256(pixels.numpy().tobytes())
    for images in (train, val, test):
        digest.update(images.labels.numpy().tobytes())
    (mean, std), criterion = _statistics(pixels), criterion_for(loss or "cross_entropy", splits.classes)
    _, channels, height, width = pixels.shape
    fingerprint, shape = digest.hexdigest()[:16], (channels, height, width)
    augmentation = Augmentation.of(config, min(height, width))
    return ImageClassification(
        train, val, test, fingerprint, criterion, splits.classes, shape, mean, std, augmentation, splits.names
    )


def _spaced_pixels(train: Samples, root: Path) -> Tensor:
    pixels, _ = train.__getitems__(torch.arange(0, len(train), len(train) // _STATISTICS_SAMPLES + 1))
    if pixels.min() == pixels.max():
        raise UsageError(
            f"Every pixel of the images under {root} reads as {pixels.min()}. If they are 16-bit colour images of "
            "low values, save them with 8 bits."
        )
    return pixels


def _statistics(pixels: Tensor) -> tuple[Tensor, Tensor]:
    """Each channel's mean and standard deviation. They come out the same for any number of threads."""
    if pixels.is_floating_point():
        values = pixels.double().numpy()
        mean, std = (torch.from_numpy(of(values, axis=(0, 2, 3))) for of in (np.mean, np.std))
        return mean, std.where(std > 0, 1)
    shares = torch.stack([channel.flatten().bincount(minlength=256) for channel in pixels.unbind(1)]).double()
    shares /= shares.sum(dim=1, keepdim=True)
    mean = (shares * torch.arange(256)).sum(dim=1)
    return mean, (shares * (torch.arange(256) - mean[:, None]) ** 2).sum(dim=1).sqrt().clamp(min=1)


def _without_copies(train: Samples, held_out: list[Samples]) -> Samples:
    held = {digest for samples in held_out for digest in samples.digests()}
    kept = torch.tensor([digest not in held for digest in train.digests()], dtype=torch.bool)
    if not kept.any():
        raise UsageError("Every training image is also a validation or test image. Give the splits different files.")
    if not kept.all():
        print(f"{int((~kept).sum()):,} training images are also validation or test images, and are not trained on.")
    return train.subset(kept.nonzero()[:, 0])


def _require_one_shape(splits: dict[str, Samples]) -> None:
    shapes = {name: tuple(each.read(each.positions[:1]).shape[1:]) for name, each in splits.items() if len(each)}
    if len(set(shapes.values())) > 1:
        raise UsageError(f"The splits' images differ in shape: {shapes}. Take them from one copy of the data.")


def _read_digits() -> Splits:
    from sklearn.datasets import load_digits

    digits = load_digits()
    return Splits(10, Samples.in_memory(digits.images[:, None].astype(np.uint8), digits.target))


READERS: dict[str, Callable[[Path, Downloads, DictConfig], Splits]] = {
    "digits": lambda *_: _read_digits(),
    "mnist": lambda root, downloads, config: read_mnist("MNIST", root, downloads, config.get("csv")),
    "fashion_mnist": lambda root, downloads, config: read_mnist("FashionMNIST", root, downloads, config.get("csv")),
    "cifar10": lambda root, downloads, _: read_cifar(10, root, downloads),
    "cifar100": lambda root, downloads, _: read_cifar(100, root, downloads),
    "imagefolder": lambda root, _, config: read_image_folder(root, config.image_size, config.memory_limit_gb),
}
