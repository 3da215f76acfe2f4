"""From a `data` config to training, validation and test images."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import torch
from omegaconf import DictConfig
from torch import Tensor

from signsvrg.bench.data.cifar import read_cifar
from signsvrg.bench.data.download import Downloads
from signsvrg.bench.data.folder import read_image_folder
from signsvrg.bench.data.idx import read_idx_set
from signsvrg.bench.data.images import Images, Splits
from signsvrg.bench.errors import UsageError

_STATISTICS_SAMPLES = 512


@dataclass
class Corpus:
    train: Images
    val: Images
    test: Images
    classes: int
    shape: tuple[int, int, int]
    mean: Tensor
    std: Tensor
    fingerprint: str  # tells data sets apart, wherever and in whatever form they are stored


def load_corpus(config: DictConfig) -> Corpus:
    splits = _read(config)
    train, test, val = splits.train, splits.test, splits.val
    if test is None:
        train, test = train.split(config.test_fraction)
    if val is None:
        train, val = train.split(config.val_fraction)
    if len(train) == 0 or len(test) == 0:
        raise UsageError(f"data.root={config.root} has too few samples to train and test on. Add some.")
    pixels, _ = train.__getitems__(torch.arange(0, len(train), len(train) // _STATISTICS_SAMPLES + 1))
    digest = hashlib.sha256(pixels.numpy().tobytes())
    for images in (train, val, test):
        digest.update(images.labels.numpy().tobytes())
    # From whole-number counts, which come out the same for any number of threads.
    shares = torch.stack([channel.flatten().bincount(minlength=256) for channel in pixels.unbind(1)]).double()
    shares /= shares.sum(dim=1, keepdim=True)
    mean = (shares * torch.arange(256)).sum(dim=1)
    std = (shares * (torch.arange(256) - mean[:, None]) ** 2).sum(dim=1).sqrt().clamp(min=1)
    _, channels, height, width = pixels.shape
    return Corpus(train, val, test, splits.classes, (channels, height, width), mean, std, digest.hexdigest()[:16])


def _read(config: DictConfig) -> Splits:
    root, downloads = Path(str(config.root)).expanduser(), Downloads(config.download, config.mirror)
    readers = {
        "digits": _read_digits,
        "mnist": lambda: read_idx_set("MNIST", root, downloads),
        "fashion_mnist": lambda: read_idx_set("FashionMNIST", root, downloads),
        "cifar10": lambda: read_cifar(10, root, downloads),
        "cifar100": lambda: read_cifar(100, root, downloads),
        "imagefolder": lambda: read_image_folder(root, config.image_size, config.memory_limit_gb),
    }
    if config.name not in readers:
        raise UsageError(f"Unknown data.name {config.name!r}. Choose with data=, one of: {', '.join(readers)}.")
    return readers[config.name]()


def _read_digits() -> Splits:
    from sklearn.datasets import load_digits

    digits = load_digits()
    return Splits(10, Images.in_memory(digits.images[:, None], digits.target))
