"""A small regression task under Lightning, and its v computed without signsvrg: autograd on the whole data set."""

import copy

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from signsvrg import SVRGCallback, in_extra_pass

SAMPLES, PERIOD = 23, 3
_generator = torch.Generator().manual_seed(0)
X, Y = torch.randn(SAMPLES, 4, generator=_generator), torch.randn(SAMPLES, generator=_generator)
INDEX = torch.arange(SAMPLES)
DATA = TensorDataset(X, Y, INDEX)
QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


def loader(**options):
    return DataLoader(DATA, **{"batch_size": 5, "shuffle": "sampler" not in options, **options})


def network(*middle):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 6), *middle, nn.Tanh(), nn.Linear(6, 1))


class Regression(LightningModule):
    def __init__(self, net=None, optimizer=None):
        super().__init__()
        self.net = net or network()
        self.make_optimizer = optimizer or (lambda parameters: torch.optim.SGD(parameters, lr=0.1))
        self.seen = []

    def loss(self, x, y, index):
        if not in_extra_pass():
            self.seen.append(index.tolist())
        return (self.net(x)[:, 0] - y).square().mean()

    def training_step(self, batch, batch_idx):
        return self.loss(*batch)

    def configure_optimizers(self):
        return self.make_optimizer(self.net.parameters())


class Watcher(Callback):
    """For each step: the state before it, its batches, and the gradients that the optimizer was given."""

    def __init__(self):
        self.steps = []

    def on_before_optimizer_step(self, trainer, module, optimizer):
        gradients = {name: p.grad.clone() for name, p in module.net.named_parameters() if p.grad is not None}
        self.steps.append({"state": copy.deepcopy(module.net.state_dict()), "batches": module.seen, "v": gradients})
        module.seen = []


def fit(module, data, callback=None, callbacks=(), fit_options=None, **options):
    watcher = Watcher()
    callback = callback or SVRGCallback(every_n_steps=PERIOD, coefficient=1)
    trainer = Trainer(**{**QUIET, "max_epochs": 2, **options}, callbacks=[callback, *callbacks, watcher])
    trainer.fit(module, data, **fit_options or {})
    return watcher.steps


def gradient(net, state, indices, weights=None):
    net = copy.deepcopy(net).double()
    net.load_state_dict(state)
    net.zero_grad()
    losses = (net(X[indices].double())[:, 0] - Y[indices]).square()
    (losses.mean() if weights is None else (losses * weights).sum() / weights.sum()).backward()
    return {name: torch.zeros_like(p) if p.grad is None else p.grad for name, p in net.named_parameters()}


def assert_v(net, *ranks, over=INDEX, weights=None, alpha=1.0, window=1, snapshot_at=None, tolerance=1e-5, ignored=()):
    """`ranks` are the steps that each rank watched. `over` and `weights` say what μ is the mean of."""
    steps = ranks[0]
    assert len(steps) > PERIOD
    for t, step in enumerate(steps):
        snapshot = steps[snapshot_at(t) if snapshot_at else t - t % PERIOD]["state"]
        mu = gradient(net, snapshot, over(t) if callable(over) else over, weights)
        mu = {name: value for name, value in mu.items() if name not in ignored}
        a = alpha(t) if callable(alpha) else alpha
        expected = {name: torch.zeros_like(value) for name, value in mu.items()}
        for batch in (batch for rank in ranks for batch in rank[t]["batches"]):
            g, g_snapshot = gradient(net, step["state"], batch), gradient(net, snapshot, batch)
            for name in expected:
                expected[name] += (g[name] - a * (g_snapshot[name] - mu[name])) / window / len(ranks)
        for rank in ranks:
            actual = {name: rank[t]["v"].get(name, torch.zeros_like(value)).double() for name, value in mu.items()}
            torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)
