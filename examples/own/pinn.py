"""A physics-informed network as a LightningModule and a DataModule. See docs/bring-your-own.md.

It solves Poisson's equation −Δu = 5π²·sin(πx)·sin(2πy) on the unit square, with u = 0 on the boundary.
"""

import math

import torch
from lightning.pytorch import LightningDataModule, LightningModule
from torch import nn
from torch.utils.data import DataLoader


def solution(points):
    return (math.pi * points[:, 0]).sin() * (2 * math.pi * points[:, 1]).sin()


class Poisson(LightningModule):
    def __init__(self, width):
        super().__init__()
        self.net = nn.Sequential(
            nn.Linear(2, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
        )

    def forward(self, points):
        return self.net(points)[:, 0] * (points * (1 - points)).prod(dim=1)  # which is zero on the boundary

    def training_step(self, points, batch_idx):
        points = points.detach().requires_grad_()
        (slope,) = torch.autograd.grad(self(points).sum(), points, create_graph=True)
        laplacian = sum(torch.autograd.grad(slope[:, i].sum(), points, create_graph=True)[0][:, i] for i in range(2))
        return (laplacian + 5 * math.pi**2 * solution(points.detach())).square().mean()

    def validation_step(self, points, batch_idx):
        error = self(points) - solution(points)
        self.log("val/loss", error.square().mean())
        self.log("largest_error", error.abs().max(), reduce_fx="max")


class Points(LightningDataModule):
    def __init__(self, count, batch_size):
        super().__init__()
        self.points, self.batch_size = torch.quasirandom.SobolEngine(2, scramble=True).draw(count), batch_size

    def train_dataloader(self):
        return DataLoader(self.points, self.batch_size, shuffle=True)

    def val_dataloader(self):
        return DataLoader(torch.cartesian_prod(*[torch.linspace(0, 1, 32)] * 2), 1024)
