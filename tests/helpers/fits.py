"""A small network under Lightning whose batches depend only on the step and the place in the global batch."""

import os

import torch
import torch.distributed as dist
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import nn
from torch.utils.data import DataLoader

from helpers.oracle import QUIET
from signsvrg import SVRGStrategy

BATCH, WIDTH, EPOCH = 24, 40, 10


def share_of_batch(step, dtype=torch.float64):
    """Ranks together see the same samples, however many they are. Later ones are shifted, and so not IID."""
    inputs = torch.randn(BATCH, WIDTH, generator=torch.Generator().manual_seed(step), dtype=dtype)
    inputs += torch.linspace(0, 1, BATCH)[:, None]
    return inputs.chunk(dist.get_world_size())[dist.get_rank()]


def network(hidden=300, middle=(), dtype=torch.float64):
    torch.manual_seed(0)
    layers = nn.Linear(WIDTH, hidden), *middle, nn.Tanh(), nn.Linear(hidden, 63), nn.Tanh(), nn.Linear(63, WIDTH)
    return nn.Sequential(*layers).to(dtype)


def loss_of(model, inputs):
    return (model(inputs) - inputs.roll(1, 1).sin()).square().mean()


def adamw(parameters):
    return torch.optim.AdamW(parameters, 0.003)


class Net(LightningModule):
    def __init__(self, make=network, optimizer=adamw):
        super().__init__()
        self.net, self.make_optimizer = make(), optimizer

    def inputs(self, batch_idx):
        return share_of_batch(EPOCH * self.current_epoch + batch_idx, next(self.parameters()).dtype)

    def training_step(self, batch, batch_idx):
        return loss_of(self.net, self.inputs(batch_idx))

    def train_dataloader(self):
        return DataLoader(range(EPOCH))

    def configure_optimizers(self):
        return self.make_optimizer(self.net.parameters())


class At(Callback):
    """Acts at the end of the batch that completes a step."""

    def __init__(self, actions):
        self.actions = dict(actions)

    def on_train_batch_end(self, trainer, *_):
        self.actions.pop(trainer.global_step, lambda _: None)(trainer)


def trainer_for(strategy, steps, **options):
    here = int(os.environ["LOCAL_WORLD_SIZE"])
    place = {"devices": here, "num_nodes": int(os.environ["WORLD_SIZE"]) // here, "use_distributed_sampler": False}
    strategy = SVRGStrategy(**strategy) if isinstance(strategy, dict) else strategy
    return Trainer(**QUIET | place | options, strategy=strategy, max_steps=steps)


def fit(strategy, steps, model=None, resume=None, **options):
    trainer = trainer_for(strategy, steps, **options)
    trainer.fit(model or Net(), ckpt_path=resume)
    return trainer


def flat(model):
    model = model.lightning_module if isinstance(model, Trainer) else model
    parts = (p.full_tensor() if hasattr(p, "full_tensor") else p for p in model.parameters())
    return torch.cat([part.detach().flatten() for part in parts])


def gap(found, expected, start):
    """Relative to how far training has gone."""
    return float((found - expected).norm() / (expected - start).norm())


def join():
    if not dist.is_initialized():
        dist.init_process_group("gloo")
    return dist.get_rank()
