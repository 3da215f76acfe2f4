"""The finite sums on which the solver is measured. Each function builds one, given the folder with the data.

The solver's rule was chosen on `TUNED` and on the probe of Fashion-MNIST. `HELD_OUT` was fixed before that, and first
run afterwards.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import timm
import torch
from sklearn import datasets
from sklearn.preprocessing import PolynomialFeatures
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader
from torchvision import transforms
from torchvision.datasets import ImageFolder

from signsvrg.bench.image_files import Downloads
from signsvrg.bench.image_sets import read_idx_set


@dataclass
class Problem:
    model: nn.Module
    loss: Callable[..., Tensor]  # of the model and a batch's columns: their mean loss, with the penalty
    columns: tuple[Tensor, ...]
    batch_size: int


def ridge(model: nn.Module, strength: float) -> Tensor:
    return strength / 2 * sum(parameter.square().sum() for parameter in model.parameters())


def linear(inputs: int, outputs: int, bias: bool = True) -> nn.Linear:
    layer = nn.Linear(inputs, outputs, bias)
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def images(root: Path, name: str) -> tuple[Tensor, Tensor]:
    """The training images of "MNIST" or "FashionMNIST", from 0 to 1, and their labels."""
    train, _ = read_idx_set(name, root / name / "raw", Downloads(False, None, root), 10)
    return train.read(train.positions) / 255, train.labels


def libsvm(name: str, root: Path) -> Problem:
    """As in PROMISE (arXiv:2309.02014): rows of unit length, no intercept, and a ridge of 0.01 / n."""
    rows, labels = datasets.load_svmlight_file(str(root / "libsvm" / f"{name}.bz2"))
    x, y = functional.normalize(torch.tensor(rows.toarray()).float()), torch.tensor(labels == labels.max()) * 2.0 - 1

    def loss(model: nn.Module, inputs: Tensor, signs: Tensor) -> Tensor:
        return functional.softplus(-signs * model(inputs)[:, 0]).mean() + ridge(model, 0.01 / len(x))

    return Problem(linear(x.shape[1], 1, bias=False), loss, (x, y), 512)


def softmax(root: Path) -> Problem:
    """20,000 images of Fashion-MNIST at half their side."""
    x, y = (each[:20_000] for each in images(root, "FashionMNIST"))

    def loss(model: nn.Module, inputs: Tensor, labels: Tensor) -> Tensor:
        return functional.cross_entropy(model(inputs), labels) + ridge(model, 1e-4)

    return Problem(nn.Linear(196, 10), loss, (functional.avg_pool2d(x, 2).flatten(1), y), 256)


def poisson(root: Path) -> Problem:
    """Counts from 100 correlated features, whose scales differ a hundredfold."""
    draw = torch.Generator().manual_seed(1)
    mix = torch.linalg.qr(torch.randn(100, 100, generator=draw))[0] * torch.logspace(0, -2, 100)[:, None]
    x = torch.randn(20_000, 100, generator=draw) @ mix
    y = torch.poisson((x @ torch.randn(100, 1, generator=draw) * 0.2).exp(), draw)

    def loss(model: nn.Module, inputs: Tensor, counts: Tensor) -> Tensor:
        return functional.poisson_nll_loss(model(inputs), counts) + ridge(model, 1e-6)

    return Problem(linear(100, 1), loss, (x, y), 256)


def unscaled(root: Path) -> Problem:
    """The Wisconsin breast-cancer table as it comes, with columns from 0.001 to 4,000. It is in float64."""
    x, y = (torch.tensor(each).double() for each in datasets.load_breast_cancer(return_X_y=True))

    def loss(model: nn.Module, inputs: Tensor, labels: Tensor) -> Tensor:
        return functional.binary_cross_entropy_with_logits(model(inputs)[:, 0], labels) + ridge(model, 1 / len(x))

    return Problem(linear(30, 1).double(), loss, (x, y), 16)


def tomography(root: Path) -> Problem:
    """An image of 48 × 48 from photon counts in 96 views of 68 rays, with a smoothed total variation as its prior."""
    photo = torch.tensor(datasets.load_sample_image("flower.jpg")).float().mean(dim=2)[None, :, 100:527] / 255
    truth, side = functional.adaptive_avg_pool2d(photo, 48).flatten(), torch.linspace(-1, 1, 48)
    angles, rays = torch.arange(96).double() * math.pi / 96, torch.linspace(-1.42, 1.42, 68)
    across = torch.stack([angles.cos(), angles.sin()], dim=1).float() @ torch.cartesian_prod(side, side).T
    views = (1 - (rays[:, None] - across[:, None]).abs() / (rays[1] - rays[0])).clamp(min=0) / 12
    counts = torch.poisson(2000 * (-views @ truth).exp(), torch.Generator().manual_seed(0))

    def loss(model: nn.Module, paths: Tensor, seen: Tensor) -> Tensor:
        (image,) = model.parameters()
        depth = paths @ image.flatten()
        variation = sum((image.diff(dim=dim).square() + 1e-3).sqrt().sum() for dim in (0, 1))
        return ((-depth).exp() + seen / 2000 * depth).mean() + 2e-6 * variation

    return Problem(nn.ParameterList([torch.zeros(48, 48)]), loss, (views, counts), 4)


def huber(root: Path) -> Problem:
    """A robust regression of the diabetes table on all 285 products of up to three of its standardized columns."""
    x, y = datasets.load_diabetes(return_X_y=True)
    products = PolynomialFeatures(3, include_bias=False).fit_transform(x / x.std(axis=0))

    def loss(model: nn.Module, inputs: Tensor, targets: Tensor) -> Tensor:
        return functional.huber_loss(model(inputs)[:, 0], targets) + ridge(model, 1e-3)

    return Problem(linear(285, 1), loss, (torch.tensor(products).float(), torch.tensor(y / y.std()).float()), 16)


def svm(root: Path) -> Problem:
    """Odd against even digits on all of MNIST, with the squared hinge loss."""
    x, y = images(root, "MNIST")

    def loss(model: nn.Module, inputs: Tensor, signs: Tensor) -> Tensor:
        return (1 - signs * model(inputs)[:, 0]).relu().square().mean() + ridge(model, 1e-4)

    return Problem(linear(784, 1), loss, (x.flatten(1), y % 2 * 2.0 - 1), 256)


def completion(root: Path) -> Problem:
    """Factors of rank 8 for a noisy matrix of 500 × 300 and rank 5, of which 20,000 entries are seen. Not convex."""
    draw = torch.Generator().manual_seed(2)
    matrix = torch.randn(500, 5, generator=draw) @ torch.randn(5, 300, generator=draw) / math.sqrt(5)
    seen = torch.randperm(matrix.numel(), generator=draw)[:20_000]
    values = matrix.flatten()[seen] + 0.3 * torch.randn(len(seen), generator=draw)

    def loss(model: nn.Module, rows: Tensor, columns: Tensor, targets: Tensor) -> Tensor:
        left, right = model.parameters()
        return functional.mse_loss((left[rows] * right[columns]).sum(dim=1), targets) + ridge(model, 2e-4)

    factors = nn.ParameterList([0.1 * torch.randn(500, 8), 0.1 * torch.randn(300, 8)])
    return Problem(factors, loss, (seen // 300, seen % 300, values), 256)


def pinn(root: Path) -> Problem:
    """A physics-informed network for Poisson's equation on the unit square, at 4,096 points. Not convex."""
    points = torch.quasirandom.SobolEngine(2, scramble=True, seed=3).draw(4096)

    def loss(model: nn.Module, at: Tensor) -> Tensor:
        at = at.detach().requires_grad_()
        u = model(at)[:, 0] * (at * (1 - at)).prod(dim=1)  # which is zero on the boundary
        (slope,) = torch.autograd.grad(u.sum(), at, create_graph=True)
        bend = sum(torch.autograd.grad(slope[:, i].sum(), at, create_graph=True)[0][:, i] for i in range(2))
        return (bend + 5 * math.pi**2 * (math.pi * at[:, 0]).sin() * (2 * math.pi * at[:, 1]).sin()).square().mean()

    network = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1))
    return Problem(network, loss, (points,), 128)


TUNED = {name: partial(libsvm, name) for name in ("a9a", "w8a", "mushrooms")}
TUNED |= {each.__name__: each for each in (softmax, poisson, unscaled, tomography)}
HELD_OUT = {each.__name__: each for each in (huber, svm, completion, pinn)}


def probe(x: Tensor, y: Tensor) -> Problem:
    """Softmax regression with scikit-learn's default penalty, which leaves the intercept out."""

    def loss(model: nn.Linear, inputs: Tensor, labels: Tensor) -> Tensor:
        return functional.cross_entropy(model(inputs), labels) + model.weight.square().sum() / (2 * len(x))

    return Problem(linear(x.shape[1], 10), loss, (x, y), 256)


def fashion(root: Path) -> Problem:
    x, y = images(root, "FashionMNIST")
    return probe(x.flatten(1), y)


def features(root: Path) -> Problem:
    """The 512 features that an ImageNet ResNet-18 gives CIFAR-10's training images at 64 × 64. They are cached."""
    if not (cache := root / "cifar10-features.pt").exists():
        network = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0).eval()
        normalize = transforms.Normalize(network.pretrained_cfg["mean"], network.pretrained_cfg["std"])
        prepare = transforms.Compose([transforms.Resize(64), transforms.ToTensor(), normalize])
        folder = ImageFolder(root / "cifar10-jpeg" / "train", prepare)
        with torch.no_grad():
            x = torch.cat([network(batch) for batch, _ in DataLoader(folder, 250)])
        torch.save((x, torch.tensor(folder.targets)), cache)
    return probe(*torch.load(cache))


PROBES = {each.__name__: each for each in (fashion, features)}
