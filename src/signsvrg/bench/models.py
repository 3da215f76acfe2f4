"""The networks that `model=` names. Each fits itself to the data."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from signsvrg.bench import UsageError
from signsvrg.validation import require_count

# Networks that fit themselves to an image shape (channels, height, width) and a number of classes.

Shape = tuple[int, int, int]


class _AverageToGrid(nn.Module):
    """`nn.AdaptiveAvgPool2d`, whose backward pass on CUDA is refused under `trainer.deterministic=true`."""

    def __init__(self, *sides: int) -> None:
        super().__init__()
        self.sides = sides

    def forward(self, images: Tensor) -> Tensor:
        for dim, cells in zip((2, 3), self.sides, strict=True):
            length = images.shape[dim]
            bounds = [(cell * length // cells, -(-(cell + 1) * length // cells)) for cell in range(cells)]
            images = torch.stack([images.narrow(dim, start, stop - start).mean(dim) for start, stop in bounds], dim)
        return images


def mlp(shape: Sequence[int], classes: int, hidden: Sequence[int]) -> nn.Module:
    layers: list[nn.Module] = [nn.Flatten()]
    width = math.prod(shape)
    for size in hidden:
        layers += [nn.Linear(width, size), nn.GELU()]
        width = size
    return nn.Sequential(*layers, nn.Linear(width, classes))


def linear(shape: Sequence[int], classes: int, bias: bool = True) -> nn.Module:
    """It starts from zero, as is the custom for convex problems."""
    layer = nn.Linear(math.prod(shape), classes, bias)
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return nn.Sequential(nn.Flatten(), layer)


def cnn(shape: Shape, classes: int, widths: Sequence[int], groups: int | None = None) -> nn.Module:
    """For each width a convolution, BatchNorm and pooling; then a linear layer on at most 4 × 4 positions.

    With `groups` it has GroupNorm instead, for shards so unlike that a batch's statistics give its labels away.
    """
    layers: list[nn.Module] = []
    channels, *sides = shape
    for width in widths:
        convolution = nn.Conv2d(channels, width, 3, padding=1, bias=False)
        norm = nn.BatchNorm2d(width) if groups is None else nn.GroupNorm(groups, width)
        layers += [convolution, norm, nn.MaxPool2d(2, ceil_mode=True), nn.ReLU()]
        channels, sides = width, [math.ceil(side / 2) for side in sides]
    if max(sides) > 4:
        sides = [min(side, 4) for side in sides]
        layers.append(_AverageToGrid(*sides))
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(channels * math.prod(sides), classes))


def resnet20(shape: Shape, classes: int) -> nn.Module:
    """He et al.'s CIFAR network, with projection shortcuts."""
    from torchvision.models.resnet import BasicBlock

    layers: list[nn.Module] = [nn.Conv2d(shape[0], 16, 3, padding=1, bias=False), nn.BatchNorm2d(16), nn.ReLU()]
    channels = 16
    for width in (16, 16, 16, 32, 32, 32, 64, 64, 64):
        if width == channels:
            layers.append(BasicBlock(channels, width))
        else:
            shortcut = nn.Sequential(nn.Conv2d(channels, width, 1, stride=2, bias=False), nn.BatchNorm2d(width))
            layers.append(BasicBlock(channels, width, stride=2, downsample=shortcut))
        channels = width
    network = nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(channels, classes))
    return _initialized_as_he(network)


def resnet18(shape: Shape, classes: int) -> nn.Module:
    """torchvision's, with the usual 3 × 3 stem and no first pooling for images of up to 64 pixels."""
    from torchvision.models import resnet18 as stock

    network = stock(num_classes=classes)
    if max(shape[1:]) <= 64:
        network.conv1, network.maxpool = nn.Conv2d(shape[0], 64, 3, padding=1, bias=False), nn.Identity()
    else:
        network.conv1 = nn.Conv2d(shape[0], 64, 7, stride=2, padding=3, bias=False)
    return network


def _initialized_as_he(network: nn.Module) -> nn.Module:
    """Weights of variance 2 / fan-in (He et al., arXiv:1502.01852). PyTorch's default is a sixth of that."""
    for layer in network.modules():
        if isinstance(layer, nn.Conv2d | nn.Linear):
            nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
    return network


# The network of Jordan, "94% on CIFAR-10 in 3.29 Seconds on a Single GPU" (arXiv:2404.00498), after section 3.

_PATCH = 2  # pixels on a side of the patches that the first layer whitens
_WHITENING_EPSILON = 5e-4  # added to the patches' variances, so that the flattest directions are not blown up
_OUTPUT_SCALE = 1 / 9


class airbench(nn.Module):
    """A frozen convolution that whitens patches, a block that halves the image for each width, and a linear layer."""

    def __init__(self, shape: Shape, classes: int, widths: Sequence[int], whitening_bias: bool = True) -> None:
        super().__init__()
        if not widths or min(widths) < 1:
            raise UsageError(f"Invalid model.network.widths: {list(widths)}. Use positive ones, such as [64,256,256].")
        colours, *sides = shape
        channels = 2 * colours * _PATCH**2
        self.whitening = nn.Conv2d(colours, channels, _PATCH, bias=whitening_bias)
        self.whitening.weight.requires_grad_(False)
        layers: list[nn.Module] = [nn.GELU()]
        side = min(sides) - _PATCH + 1
        for width in widths:
            pool = nn.MaxPool2d(2) if side >= 4 else nn.Identity()  # small images would vanish
            layers += [_convolution(channels, width), pool, _batch_norm(width), nn.GELU()]
            layers += [_convolution(width, width), _batch_norm(width), nn.GELU()]
            channels, side = width, side // 2 if side >= 4 else side
        self.blocks = nn.Sequential(*layers)
        self.head = nn.Linear(channels, classes, bias=False)

    @torch.no_grad()
    def initialize_from(self, images: Tensor) -> None:
        """Sets the first layer's filters to those that give the patches of `images` the identity as covariance."""
        patches = images.double().unfold(2, _PATCH, 1).unfold(3, _PATCH, 1).permute(0, 2, 3, 1, 4, 5)
        patches = patches.flatten(3).flatten(0, 2)
        variances, directions = torch.linalg.eigh(patches.T @ patches / len(patches))
        filters = (directions * (variances + _WHITENING_EPSILON).rsqrt()).T.flip(0)
        # Each filter comes with its negation, or the activation would drop half of what it sees.
        self.whitening.weight.copy_(torch.cat([filters, -filters]).view_as(self.whitening.weight))
        if self.whitening.bias is not None:
            self.whitening.bias.zero_()

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.blocks(self.whitening(images)).amax(dim=(2, 3))) * _OUTPUT_SCALE


def _convolution(inputs: int, outputs: int) -> nn.Conv2d:
    """Its first filters start by passing their channel through."""
    convolution = nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
    nn.init.dirac_(convolution.weight[:inputs])
    return convolution


def _batch_norm(width: int) -> nn.BatchNorm2d:
    """With a short memory, and no learned scale."""
    norm = nn.BatchNorm2d(width, momentum=0.4)
    norm.weight.requires_grad_(False)
    return norm


# A decoder-only transformer in the manner of GPT-2, without biases or dropout.

_SPREAD = 0.02


class _Block(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.attend = nn.Sequential(nn.LayerNorm(width, bias=False), nn.Linear(width, 3 * width, bias=False))
        self.mix = nn.Linear(width, width, bias=False)
        self.widen = nn.Sequential(nn.LayerNorm(width, bias=False), nn.Linear(width, 4 * width, bias=False), nn.GELU())
        self.narrow = nn.Linear(4 * width, width, bias=False)

    def forward(self, hidden: Tensor) -> Tensor:
        query, key, value = self.attend(hidden).unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        attended = nn.functional.scaled_dot_product_attention(query, key, value, is_causal=True)
        hidden = hidden + self.mix(attended.transpose(1, 2).flatten(2))
        return hidden + self.narrow(self.widen(hidden))


class _Transformer(nn.Module):
    def __init__(self, vocabulary: int, context: int, width: int, layers: int, heads: int) -> None:
        super().__init__()
        self.positions = nn.Parameter(torch.empty(context, width))
        self.tokens = nn.Embedding(vocabulary, width)
        self.blocks = nn.Sequential(*(_Block(width, heads) for _ in range(layers)))
        self.head = nn.Sequential(nn.LayerNorm(width, bias=False), nn.Linear(width, vocabulary, bias=False))
        for name, parameter in self.named_parameters():
            if parameter.dim() == 2:
                adds_to_stream = name.endswith(("mix.weight", "narrow.weight"))
                nn.init.normal_(parameter, std=_SPREAD / math.sqrt(2 * layers) if adds_to_stream else _SPREAD)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.blocks(self.tokens(tokens) + self.positions[: tokens.shape[1]]))


def gpt(*, vocabulary: int, context: int, width: int, layers: int, heads: int) -> nn.Module:
    for name, value in {"width": width, "layers": layers, "heads": heads}.items():
        require_count(f"model.network.{name}", value)
    if width % heads:
        raise ValueError(f"A width of {width} cannot be shared among {heads} heads. Make it a multiple of them.")
    return _Transformer(vocabulary, context, width, layers, heads)
