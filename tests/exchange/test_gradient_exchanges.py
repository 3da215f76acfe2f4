"""The exchanges that serve any optimizer, under Lightning: onebit, and its baselines."""

import functools
import math

import numpy as np
import pytest
import torch
import torch.distributed as dist
from helpers import onebit_oracle
from helpers.oracle import QUIET
from helpers.processes import on_ranks, once
from helpers.scenarios import scaled
from lightning.pytorch import LightningModule, Trainer
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks import powerSGD_hook
from torch.utils.data import DataLoader

from signsvrg import AdaptiveSignSVRG, SVRGCallback, SVRGStrategy, in_extra_pass

EXCHANGES, BATCHES, LR = ("onebit", "powersgd", "fp16"), 4, 0.05
START = torch.linspace(-1, 1, 24 * 30).view(24, 30)
exactly = functools.partial(torch.testing.assert_close, rtol=0, atol=0)


def targets(rank):
    return torch.randn(BATCHES, 24, 30, generator=torch.Generator().manual_seed(rank)) + rank


class Bowl(LightningModule):
    """The gradient is x − target."""

    def __init__(self, optimizer=None, bad_step=None):
        super().__init__()
        self.x = nn.Parameter(START.clone())
        self.optimizer, self.bad_step, self.path = optimizer or (lambda p: torch.optim.SGD(p, LR)), bad_step, []

    def training_step(self, batch, batch_idx):
        bad = self.global_rank == 1 and self.global_step == self.bad_step and not in_extra_pass()
        return (self.x - batch[0]).square().sum() * (math.inf if bad else 0.5)

    def on_train_batch_end(self, *_):
        self.path.append(self.x.detach().clone())

    def train_dataloader(self):
        return DataLoader(targets(self.global_rank))

    def configure_optimizers(self):
        return self.optimizer(self.parameters())


def fit(exchange, ranks, module=None, epochs=2, resume=None, strategy=None, **options):
    strategy = strategy or SVRGStrategy(exchange, powersgd_rank=2)
    options |= {"max_epochs": epochs, "use_distributed_sampler": False}
    trainer = Trainer(**QUIET, **options, strategy=strategy, devices=ranks)
    trainer.fit(module or Bowl(), ckpt_path=resume, weights_only=True)
    return trainer


def outcome(trainer):
    return {"path": trainer.lightning_module.path, "bits": trainer.strategy.bits_sent}


def all_runs(ranks):
    found = {}
    for exchange in EXCHANGES:
        adamw = functools.partial(Bowl, torch.optim.AdamW)
        fit(exchange, ranks, adamw(), epochs=1).save_checkpoint(f"{exchange}.ckpt")
        overflowed = fit(exchange, ranks, Bowl(bad_step=2), **scaled(4.0))
        runs = {
            "sgd": fit(exchange, ranks),
            "adamw": fit(exchange, ranks, adamw()),
            "resumed": fit(exchange, ranks, adamw(), resume=f"{exchange}.ckpt"),
            "clipped": fit(exchange, ranks, accumulate_grad_batches=2, gradient_clip_val=1, precision="bf16-mixed"),
            "svrg": fit(exchange, ranks, epochs=20, callbacks=[SVRGCallback()]),
            "signs": fit(exchange, ranks, Bowl(lambda p: AdaptiveSignSVRG(p, 0.01)), callbacks=[SVRGCallback()]),
            "overflow": overflowed,
        }
        found[exchange] = {name: outcome(trainer) for name, trainer in runs.items()}
        found[exchange]["overflow"]["scale"] = overflowed.precision_plugin.scaler.get_scale()
    state = powerSGD_hook.PowerSGDState(None, 2, orthogonalization_epsilon=1e-8)
    state.start_powerSGD_iter = 0  # with one parameter, DDP's rebuilt bucket is the same
    stock = SVRGStrategy(ddp_comm_state=state, ddp_comm_hook=powerSGD_hook.powerSGD_hook)
    return found | {"stock": outcome(fit(None, ranks, strategy=stock))}


@once
def outcomes(ranks):
    return on_ranks(ranks, all_runs, ranks)


on_several = pytest.mark.parametrize("ranks", [2, 3])
each_exchange = pytest.mark.parametrize("exchange", EXCHANGES)


def simulate(ranks, window=1, clip=math.inf, skip=None):
    x, data = START.double().numpy(), np.array([targets(rank).numpy() for rank in range(ranks)])
    batches = [i % BATCHES for i in range(0, 2 * BATCHES, window) if i != skip]
    for mean in onebit_oracle.all_reduce(x - data[:, i : i + window].mean(axis=1) for i in batches):
        x = x - LR * mean * min(1, clip / np.linalg.norm(mean))
    return x


@on_several
@pytest.mark.parametrize(
    ("run", "settings"), [("sgd", {}), ("clipped", {"window": 2, "clip": 1}), ("overflow", {"skip": 2})]
)
def test_onebit_equals_a_simulation(ranks, run, settings):
    np.testing.assert_allclose(outcomes(ranks)[0]["onebit"][run]["path"][-1], simulate(ranks, **settings), atol=1e-5)


@on_several
def test_powersgd_is_pytorchs(ranks):
    exactly(outcomes(ranks)[0]["powersgd"]["sgd"]["path"], outcomes(ranks)[0]["stock"]["path"])


@on_several
@each_exchange
def test_ranks_stay_together_and_resume_exactly(ranks, exchange):
    for rank in outcomes(ranks):
        runs = rank[exchange]
        for name, run in runs.items():
            exactly(run["path"], outcomes(ranks)[0][exchange][name]["path"])
        exactly(runs["resumed"]["path"], runs["adamw"]["path"][BATCHES:])
        assert runs["resumed"]["bits"] == runs["adamw"]["bits"]


@on_several
@each_exchange
def test_an_overflow_on_one_rank_skips_one_step_on_all(ranks, exchange):
    for rank in outcomes(ranks):
        path = rank[exchange]["overflow"]["path"]
        assert [step for step in range(1, len(path)) if torch.equal(path[step], path[step - 1])] == [2]
        assert rank[exchange]["overflow"]["scale"] == 2


@on_several
@each_exchange
def test_svrg_starts_from_a_zero_bucket_and_reaches_the_minimum(ranks, exchange):
    path = outcomes(ranks)[0][exchange]["svrg"]["path"]
    minimum = torch.cat([targets(rank) for rank in range(ranks)]).mean(dim=0)
    torch.testing.assert_close(path[0], START - LR * (START - minimum))
    assert (path[-1] - minimum).norm() < 0.03 * (START - minimum).norm()


@on_several
def test_bits_follow_the_formulas(ranks):
    message = 8 * 4 * math.ceil((8 + 24 + 30 + 24 * 4) / 4)  # one tile
    for exchange, bits in (("fp16", 16 * 24 * 30), ("powersgd", 32 * 2 * (24 + 30)), ("onebit", message)):
        assert sum(rank[exchange]["sgd"]["bits"] for rank in outcomes(ranks)) == 2 * BATCHES * 2 * (ranks - 1) * bits


def save(ranks, exchange, name, resume=None):
    fit(exchange, ranks, epochs=1, resume=resume).save_checkpoint(name)
    dist.barrier()
    return torch.load(name, weights_only=True)["optimizer_states"][0]["signsvrg_exchange"]["ranks"]


@pytest.mark.parametrize("exchange", ["onebit", "powersgd"])
def test_a_checkpoint_hands_what_is_owed_to_another_number_of_ranks(exchange):
    def owed(states):
        if exchange == "powersgd":
            return sum(state["error_dict"] for state in states) / len(states)
        shares = sum(state["share"].view(24, 30) for state in states if len(state["share"]))
        return sum(state["own"].view(24, 30) for state in states) / len(states) + shares

    three = on_ranks(3, save, 3, exchange, "three.ckpt")[0]
    two = on_ranks(2, save, 2, exchange, "two.ckpt", "three.ckpt")[0]
    assert (len(three), len(two)) == (3, 2)
    assert owed(three).abs().mean() > 0.1
    torch.testing.assert_close(owed(two), owed(three))
