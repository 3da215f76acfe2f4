"""The callback's scenarios on two processes, and what can go wrong only between ranks."""

import math
import os
import signal
import time
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from helpers.oracle import DATA, INDEX, SAMPLES, Regression, assert_v, fit, loader, network
from helpers.plain_loop import Plain, train
from helpers.processes import Job, on_ranks, once
from helpers.scenarios import SCENARIOS, Unfreezing, assert_unfrozen_v, frozen_first_layer, scaled
from lightning.pytorch import Callback
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.utils.data import DistributedSampler

from signsvrg import EFSignSGD, SignSGDPlus, SignSVRG, SVRGCallback, SVRGStrategy, in_extra_pass

TWO = {"devices": 2}


def sign_svrg(parameters):
    return SignSVRG(parameters, 0.02, period=2.5)


def run_scenarios():
    return {name: scenario.run(strategy="svrg_ddp", **TWO) for name, scenario in SCENARIOS.items()}


@once
def scenario_steps():
    return on_ranks(2, run_scenarios)


@pytest.mark.parametrize("name", SCENARIOS)
def test_v_is_right(name):
    SCENARIOS[name].check(*(rank[name] for rank in scenario_steps()))


def run_variants():
    all_reduces = []

    def counting_hook(state, bucket):
        all_reduces.append(bucket.index())
        return allreduce_hook(state, bucket)

    callback = SVRGCallback(3)
    found = {
        "stock": fit(Regression(), loader(), strategy="ddp", **TWO),
        "views": fit(Regression(), loader(), strategy=SVRGStrategy(gradient_as_bucket_view=True), **TWO),
        "hook": fit(Regression(), loader(), callback, strategy=SVRGStrategy(ddp_comm_hook=counting_hook), **TWO),
        "clipped": fit(Regression(), loader(), strategy="svrg_ddp", gradient_clip_val=0.1, **TWO),
        "unfrozen": fit(Unfreezing(frozen_first_layer()), loader(), strategy="ddp", **TWO),
    }
    module = Plain()
    data = loader(sampler=DistributedSampler(DATA))
    found["plain"] = train(module, data, model=nn.parallel.DistributedDataParallel(module))
    with pytest.raises(ValueError, match="DistributedDataParallel wrapper"):
        train(module, data)
    return found, len(all_reduces), callback.metrics()


def test_ddp_variants():
    (first, all_reduces, metrics), (second, *_) = on_ranks(2, run_variants)
    for name in first.keys() - {"unfrozen"}:
        assert_v(network(), first[name], second[name])
    assert_unfrozen_v(first["unfrozen"], second["unfrozen"])
    assert all_reduces == len(first["hook"])
    assert metrics["full_pass_samples"] == (SAMPLES + 5) * metrics["snapshots"]  # the last three, in four pairs


def run_with_other_seeds():
    found = []
    for optimizer, callback, strategy in (
        (lambda p: SignSGDPlus(p, 0.01, bound=5), Callback(), "ddp"),
        (sign_svrg, SVRGCallback(), "ddp"),
        (sign_svrg, SVRGCallback(), SVRGStrategy("vote")),
    ):
        module = Regression(optimizer=optimizer)
        torch.manual_seed(int(os.environ["RANK"]))
        module.net[0].reset_parameters()
        fit(module, loader(), callback, strategy=strategy, **TWO)
        found.append(module.state_dict())
    return found


def test_ranks_that_were_seeded_differently_stay_together():
    torch.testing.assert_close(*on_ranks(2, run_with_other_seeds), rtol=0, atol=0)


def run_batchnorm(exchange):
    seen = []

    class Validated(Regression):
        def on_train_batch_end(self, *_):
            self.last = self.net[1].running_mean.clone()

        def validation_step(self, batch, batch_idx):
            seen.append((self.last, self.net[1].running_mean.clone()))

        def on_save_checkpoint(self, checkpoint):
            seen.append((self.last, checkpoint["state_dict"]["net.1.running_mean"].clone()))

    class Saver(Callback):
        def on_train_batch_start(self, trainer, module, batch, batch_idx):
            if batch_idx == 1:
                trainer.save_checkpoint("mid.ckpt")

    module = Validated(network(nn.BatchNorm1d(6)), sign_svrg)
    options = {"num_sanity_val_steps": 0, "fit_options": {"val_dataloaders": loader(batch_size=99, shuffle=False)}}
    fit(module, loader(), callbacks=[Saver()], strategy=SVRGStrategy(exchange), **options, **TWO)
    return seen


@pytest.mark.parametrize("exchange", ["allreduce", "mean"])
def test_batchnorm_is_in_step_at_validation_and_checkpoints(exchange):
    first, second = on_ranks(2, run_batchnorm, exchange)
    assert len(first) == 4
    for (own, aligned), (other, other_aligned) in zip(first, second, strict=True):
        assert not torch.equal(own, other)
        assert torch.equal(aligned, other_aligned)
        torch.testing.assert_close(aligned, own if exchange == "allreduce" else (own + other) / 2)


class BadOnRankOne(Regression):
    def training_step(self, batch, batch_idx):
        bad = self.global_rank == 1 and self.global_step == 2 and not in_extra_pass()
        return self.loss(*batch) + self.net[2].bias.sum() * (math.inf if bad else 0)


def run_overflow():
    found = []
    for exchange, optimizer in (("allreduce", sign_svrg), ("mean", sign_svrg), ("mean", lambda p: EFSignSGD(p, 0.1))):
        module = BadOnRankOne(optimizer=optimizer)
        steps = fit(module, loader(), strategy=SVRGStrategy(exchange), **scaled(64.0), **TWO)
        found.append(
            ([step["state"]["0.weight"] for step in steps], module.trainer.precision_plugin.scaler.get_scale())
        )
    with pytest.raises(FloatingPointError, match=r"step 2 .*net\.2\.bias"):
        fit(BadOnRankOne(optimizer=sign_svrg), loader(), strategy=SVRGStrategy("mean"), **TWO)
    return found


def test_overflow_on_one_rank_skips_the_step_on_all():
    first, second = on_ranks(2, run_overflow)
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    for weights, scale in first:
        assert scale == 32
        assert torch.equal(weights[2], weights[3])
        assert not torch.equal(weights[3], weights[5])


def run_refusals():
    for optimizer, strategy, cure in (
        (torch.optim.AdamW, SVRGStrategy("mean"), "exchange='allreduce'"),
        (lambda p: EFSignSGD(p, 0.1), SVRGStrategy("vote"), "exchange='mean'"),
        (None, SVRGStrategy(static_graph=True), "Leave static_graph off"),
    ):
        with pytest.raises(ValueError, match=cure):
            fit(Regression(optimizer=optimizer), loader(), strategy=strategy, **TWO)
    uneven = loader(sampler=INDEX[: 10 + 10 * dist.get_rank()].tolist())
    with pytest.raises(ValueError, match=r"\[2, 4\] batches"):
        fit(Regression(), uneven, strategy="svrg_ddp", use_distributed_sampler=False, **TWO)
    return True


def test_refusals():
    assert on_ranks(2, run_refusals) == [True, True]


HANGS = pytest.param("hangs", True, marks=pytest.mark.long)


def run_until_failure(how, in_full_pass):
    class Failing(Regression):
        def training_step(self, batch, batch_idx):
            if self.global_rank == 1 and self.global_step == 3 and in_extra_pass() == in_full_pass:
                {
                    "raises": lambda: 1 / 0,
                    "dies": lambda: os.kill(os.getpid(), signal.SIGKILL),
                    "hangs": lambda: time.sleep(12),
                }[how]()
            return self.loss(*batch)

    strategy = SVRGStrategy("mean", timeout=timedelta(seconds=8 if how == "hangs" else 600))
    fit(Failing(optimizer=sign_svrg), loader(), SVRGCallback(1), strategy=strategy, **TWO)


@pytest.mark.parametrize(
    ("how", "in_full_pass"), [("raises", True), ("raises", False), ("dies", True), ("dies", False), HANGS]
)
def test_a_failing_rank_ends_the_job(how, in_full_pass):
    assert Job(2, run_until_failure, how, in_full_pass).exit_codes(90) == [1, -signal.SIGKILL if how == "dies" else 1]
