"""EigenSign on two hosts of two ranks: who decomposes what, and that it changes nothing."""

import functools
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from helpers.fits import WIDTH, At, Net, fit, flat, gap, join, loss_of, share_of_batch
from helpers.processes import on_hosts, once
from helpers.runs import train
from lightning.pytorch.plugins import MixedPrecision
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel

from signsvrg import EigenSign, LocalSteps, SVRGCallback
from signsvrg.bench import UsageError

STEPS, RENEWALS, SIDES = 9, 6, 4
SETTINGS = {"lr": 0.003, "noise": 0.25, "refresh_every": 4, "seed": 0}
ISLANDS = {"island_size": "node"}
STRATEGIES = {
    "allreduce": {},
    "onebit": {"exchange": "onebit"},
    "twobit islands": ISLANDS | {"exchange": "twobit"},
    "local": ISLANDS | {"exchange": "twobit", "sync_every": 3, "overlap_steps": 1},
    "local apart": {"exchange": "onebit", "sync_every": 3, "correct_drift": True},
}


def network(dtype=torch.float64):
    torch.manual_seed(0)
    layers = nn.Linear(WIDTH, WIDTH), nn.Tanh(), nn.Linear(WIDTH, WIDTH), nn.Tanh(), nn.Linear(WIDTH, WIDTH)
    return nn.Sequential(*layers).to(dtype)


class Eigen(Net):
    def __init__(self, dtype=torch.float64, shares=True):
        super().__init__(functools.partial(network, dtype))
        self.shares = shares

    def configure_optimizers(self):
        optimizer = EigenSign(self if self.shares else self.net, **SETTINGS)
        if not self.shares:
            optimizer.share_work_with = None
        return optimizer


def counting_decompositions(action):
    with mock.patch("torch.linalg.eigh", wraps=torch.linalg.eigh) as solver:
        return action(), sum(len(call.args[0]) for call in solver.call_args_list)


def descend(model, optimizer):
    for step in range(STEPS):
        optimizer.zero_grad()
        loss_of(model, share_of_batch(step)).backward()
        optimizer.step()
    return flat(model)


def plain_loops():
    shared, own, zero = (DistributedDataParallel(network()) for _ in range(3))
    found = {
        "ddp": counting_decompositions(lambda: descend(shared, EigenSign(shared, **SETTINGS))),
        "own": counting_decompositions(lambda: descend(own, EigenSign(own.module, **SETTINGS))),
    }
    # Its averaging is switched off, so the wrapper's ranks are no island.
    bypassed = DistributedDataParallel(network())
    local = LocalSteps(bypassed, optimizer := EigenSign(bypassed, **SETTINGS), 3, bypass_ddp=True)
    found["bypassed"] = counting_decompositions(lambda: (descend(bypassed, optimizer), local.sync())[0])
    quiet, whole = SETTINGS | {"noise": 0}, DistributedDataParallel(network())
    found["zero"] = descend(zero, ZeroRedundancyOptimizer(zero.parameters(), EigenSign, **quiet))
    return found | {"whole": descend(whole, EigenSign(whole.parameters(), **quiet))}


class Overflowing(Eigen):
    def training_step(self, batch, batch_idx):
        return super().training_step(batch, batch_idx) * (torch.inf if (batch_idx, join()) == (2, 3) else 1)


def refusal(action):
    with pytest.raises(ValueError) as caught:
        action()
    return str(caught.value)


def everything():
    join()
    found = plain_loops()
    for name, strategy in STRATEGIES.items():
        run = functools.partial(fit, strategy, STEPS, gradient_clip_val=0.5)
        save = At({7: lambda trainer: trainer.save_checkpoint("seven.ckpt")})
        trainer, count = counting_decompositions(functools.partial(run, Eigen(), callbacks=[save]))
        alone = run(Eigen(shares=False))
        found[name] = {"shared": flat(trainer), "count": count, "alone": flat(alone)}
        found[name] |= {"link bits": [each.strategy.link_bits_sent for each in (trainer, alone)]}
        found[name] |= {"resumed": flat(run(Eigen(), "seven.ckpt"))}
    found["stock"] = counting_decompositions(lambda: flat(fit("ddp", STEPS, Eigen(), gradient_clip_val=0.5)))
    found["snapshots"] = flat(fit(STRATEGIES["twobit islands"], STEPS, Eigen(), callbacks=[SVRGCallback(4)]))
    half = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=64))
    found["half"] = flat(fit(STRATEGIES["twobit islands"], STEPS, Overflowing(torch.float32), plugins=[half]))
    found["scale"] = half.scaler.get_scale()
    found["refused"] = {
        name: refusal(functools.partial(fit, {"exchange": name}, 1, Eigen())) for name in ("mean", "vote")
    }
    sharded = fully_shard(network(), mesh=init_device_mesh("cpu", (dist.get_world_size(),)))
    found["refused"]["Sharding"] = refusal(lambda: EigenSign(sharded, 0.1))
    return found


@once
def outcomes():
    return on_hosts(2, 2, everything)


def assert_ranks_agree(weights):
    assert weights[0].isfinite().all()
    assert not torch.equal(weights[0].double(), flat(network()))
    assert all(torch.equal(weights[0], each) for each in weights)


@pytest.mark.parametrize("name", STRATEGIES)
def test_sharing_changes_no_bit_of_the_weights_and_adds_none_to_the_link(name):
    assert_ranks_agree([rank[name][run] for rank in outcomes() for run in ("shared", "alone")])
    assert all(len(set(rank[name]["link bits"])) == 1 for rank in outcomes())


@pytest.mark.parametrize("name", STRATEGIES)
def test_a_resume_is_exact(name):
    rounding = 1e-9 * (name == "allreduce")  # DDP's first step has other buckets, and so sums in another order
    assert_ranks_agree([rank[name]["resumed"] for rank in outcomes()])
    assert gap(outcomes()[0][name]["resumed"], outcomes()[0][name]["shared"], flat(network())) <= rounding


@pytest.mark.parametrize("name", STRATEGIES)
def test_the_ranks_of_an_island_or_a_host_each_decompose_their_share(name):
    sharers = 1 if name in ("onebit", "local apart") else 2
    assert [rank[name]["count"] for rank in outcomes()] == [RENEWALS * SIDES // sharers] * 4


def test_it_finds_the_ranks_of_a_plain_ddp_wrapper_and_of_lightnings_own_strategy():
    for name, sharers in {"ddp": 2, "stock": 2, "own": 1, "bypassed": 1}.items():
        assert [rank[name][1] for rank in outcomes()] == [RENEWALS * SIDES // sharers] * 4, name
    assert_ranks_agree([rank[name][0] for rank in outcomes() for name in ("ddp", "own")])
    assert gap(outcomes()[0]["stock"][0], outcomes()[0]["allreduce"]["shared"], flat(network())) < 1e-6


def test_behind_zero_it_takes_the_steps_of_the_whole_optimizer():
    for name in ("zero", "whole"):
        assert_ranks_agree([rank[name] for rank in outcomes()])
    # ZeRO steps each matrix alone, and some CPUs round a batched product otherwise.
    torch.testing.assert_close(outcomes()[0]["zero"], outcomes()[0]["whole"], rtol=0, atol=1e-11)


def test_with_snapshots_and_after_one_ranks_overflow_the_ranks_hold_one_model():
    for name in ("snapshots", "half"):
        assert_ranks_agree([rank[name] for rank in outcomes()])
    assert [rank["scale"] for rank in outcomes()] == [32] * 4


def test_exchanges_of_signs_and_sharding_are_refused_by_name():
    for name, message in outcomes()[0]["refused"].items():
        assert name in message
        assert "EigenSign" in message


def refusals_of_train_py():
    for setting in ("exchange=mean", "shard=true"):
        with pytest.raises(UsageError, match="EigenSign"):
            train("run", "optimizer=eigensign", "trainer.devices=2", setting)
    return Path("run/run.json").exists()


def test_train_py_refuses_them_before_the_run_begins():
    assert on_hosts(1, 2, refusals_of_train_py) == [False] * 2
