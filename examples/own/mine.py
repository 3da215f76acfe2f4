"""Code of your own for the benchmarks. See docs/bring-your-own.md."""

import torch
from sklearn.datasets import load_digits
from torch import nn


class Net(nn.Module):
    def __init__(self, shape, classes, width):
        super().__init__()
        channels, height, breadth = shape
        self.convolution = nn.Conv2d(channels, width, 3, padding=1)
        self.output = nn.Linear(width * height * breadth, classes)

    def forward(self, images):
        return self.output(self.convolution(images).relu().view(len(images), -1))


def muon(named_parameters, lr, other_lr):
    """Muon takes only matrices, so AdamW gets the rest."""
    matrices = [parameter for _, parameter in named_parameters if parameter.dim() == 2]
    others = [parameter for _, parameter in named_parameters if parameter.dim() != 2]
    groups = [{"params": matrices[:-1]}, {"params": matrices[-1:], "lr": lr / 2}]
    return [torch.optim.Muon([group for group in groups if group["params"]], lr), torch.optim.AdamW(others, other_lr)]


class SAM(torch.optim.SGD):
    """Steps along the gradient at the worst point nearby (Foret et al., 2021)."""

    def __init__(self, parameters, lr, radius):
        super().__init__(parameters, lr, momentum=0.9)
        self.radius = radius

    def step(self, closure):
        loss = closure()  # there is no gradient before this
        used = [p for group in self.param_groups for p in group["params"] if p.grad is not None]
        weights, norm = [p.detach().clone() for p in used], nn.utils.get_total_norm([p.grad for p in used])
        for p in used:
            p.data += p.grad * self.radius / (norm + 1e-12)
        closure()
        for p, before in zip(used, weights, strict=True):
            p.data.copy_(before)
        super().step()
        return loss


def parity(start, stop):
    """Any data set of (image, label) will do, such as torchvision's."""
    digits = load_digits()
    return list(zip(digits.images[start:stop] / 16, digits.target[start:stop] % 2, strict=True))
