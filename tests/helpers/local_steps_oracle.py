"""Quadratics that differ between ranks, and a transcription of DiLoCo and SCAFFOLD on them."""

import functools

import torch
from torch import nn

from signsvrg import SignSGD

SIDE, H = 24, 4
INNER = {
    "sgd": functools.partial(torch.optim.SGD, lr=0.05),
    "adamw": functools.partial(torch.optim.AdamW, lr=0.01),
    "fused": functools.partial(torch.optim.AdamW, lr=0.01, fused=True),
    "signum": functools.partial(SignSGD, lr=0.01, momentum=0.9, seed=0),
}


class Bowl(nn.Module):
    """½·Σ a·(x − b)², with other a and b on each rank. `idle` has no gradient, and `rare` only on the first rank."""

    def __init__(self, rank, dtype=torch.float64):
        super().__init__()
        generator = torch.Generator().manual_seed(rank)
        self.a = torch.rand(SIDE, 12 * SIDE, generator=generator).to(dtype) * 3 + 0.8
        self.b = torch.randn(SIDE, 12 * SIDE, generator=generator).to(dtype) + rank
        self.x, self.rare, self.idle = (nn.Parameter(torch.ones(s, dtype=dtype)) for s in (self.a.shape, 3, 2))
        self.rank = rank

    def forward(self):
        loss = (self.a * (self.x - self.b).square()).sum() / 2
        return loss + self.rare.square().sum() / 2 if self.rank == 0 else loss


def vector(model):
    return nn.utils.parameters_to_vector(model.parameters()).detach()


def transcription(ranks, inner, steps, correct_drift=False, outer_lr=1.0, outer_momentum=0.0):
    models, agreed = [Bowl(rank) for rank in range(ranks)], Bowl(0)
    optimizers = [INNER[inner](model.parameters()) for model in models]
    outer = torch.optim.SGD(agreed.parameters(), outer_lr, outer_momentum, nesterov=outer_momentum > 0)
    c = {name: torch.zeros(ranks, *getattr(agreed, name).shape, dtype=torch.float64) for name in ("x", "rare")}
    for first in range(0, steps, H):
        length, sums = min(H, steps - first), {name: torch.zeros_like(value) for name, value in c.items()}
        for rank, (model, optimizer) in enumerate(zip(models, optimizers, strict=True)):
            model.load_state_dict(agreed.state_dict())
            for _ in range(length):
                optimizer.zero_grad()
                model().backward()
                for name in c if correct_drift else ():
                    p = getattr(model, name)
                    if p.grad is not None or first:
                        g = torch.zeros_like(p) if p.grad is None else p.grad
                        sums[name][rank] += g
                        p.grad = g - c[name][rank]
                optimizer.step()
        for name, total in sums.items():
            c[name] = c[name] / 2 + (total - total.mean(dim=0)) / length / 2
        for p, *own in zip(agreed.parameters(), *(model.parameters() for model in models), strict=True):
            p.grad = (p - torch.stack(own).mean(dim=0)).detach()
        outer.step()
    return vector(agreed)
