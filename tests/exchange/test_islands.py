"""Islands of two ranks against single ranks with twice the batch."""

import functools
import io
import os

import pytest
import torch
import torch.distributed as dist
from helpers.fits import At, Net, adamw, fit, flat, gap, join, loss_of, network, share_of_batch
from helpers.processes import on_hosts, once, warned
from lightning.pytorch.plugins import MixedPrecision
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from signsvrg import EFSignSGD, LocalSteps, OneBitState, SignSGD, SignSVRG, SVRGCallback, SVRGStrategy, onebit_hook
from signsvrg.comm.topology import islands_on

STEPS, START = 7, flat(network())
LOCAL = {"sync_every": 3, "outer_momentum": 0.5}
SIGNS = functools.partial(SignSGD, lr=0.003, momentum=0.9, seed=0)
SGD = functools.partial(torch.optim.SGD, lr=0.3)
# The strategy, the optimizer, and the gap that is allowed. Compression rounds to float32, which may turn a sign.
SETTINGS = {
    "floats": ({}, adamw, 1e-10),
    "fp16": ({"exchange": "fp16"}, SGD, 1e-3),
    "powersgd": ({"exchange": "powersgd", "powersgd_rank": 2}, SGD, 1e-3),
    "onebit": ({"exchange": "onebit"}, SGD, 0.01),
    "twobit": ({"exchange": "twobit"}, SGD, 0.01),
    "mean": ({"exchange": "mean"}, SIGNS, 1e-10),
    "vote": ({"exchange": "vote"}, SIGNS, 1e-10),
    "scaled signs": ({"exchange": "mean"}, functools.partial(EFSignSGD, lr=0.3, seed=0), 0.01),
    "signsvrg": ({"exchange": "mean"}, functools.partial(SignSVRG, lr=0.003, period=3, lipschitz=1.0, seed=0), 1e-10),
    "diloco": (LOCAL, adamw, 1e-10),
    "corrected": (LOCAL | {"correct_drift": True, "orthogonalize": True, "overlap_steps": 2}, adamw, 1e-10),
    "local onebit": (LOCAL | {"exchange": "onebit", "correct_drift": True, "offload": True}, SGD, 0.01),
    "local twobit": (LOCAL | {"exchange": "twobit", "overlap_steps": 2, "offload": True}, SGD, 0.01),
    "topk": (LOCAL | {"exchange": "topk"}, SGD, 0.01),
}
IN_TWO_STAGES = ("onebit", "vote", "local twobit")


def one_fit(name, size, **options):
    strategy, optimizer, _ = SETTINGS[name]
    callbacks = [*options.pop("callbacks", ()), *[SVRGCallback()] * (name == "signsvrg")]
    return fit(strategy | {"island_size": size}, STEPS, Net(optimizer=optimizer), callbacks=callbacks, **options)


def compared(names, size):
    found = {}
    for name in names:
        trainer = one_fit(name, size, callbacks=[At({4: lambda trainer: trainer.save_checkpoint("half.ckpt")})])
        found[name] = {"weights": flat(trainer), "bits": (trainer.strategy.bits_sent, trainer.strategy.link_bits_sent)}
        if size:
            found[name]["resumed"] = flat(one_fit(name, size, resume="half.ckpt"))
    return found


class Awkward(Net):
    """It has BatchNorm, a parameter that nobody uses and one that only the last rank does, and overflows once."""

    def __init__(self):
        super().__init__(functools.partial(network, middle=[nn.BatchNorm1d(300)], dtype=torch.float32))
        self.net.idle, self.net.rare = nn.Parameter(torch.ones(5)), nn.Parameter(torch.ones(5))
        self.before_and_after = []

    def training_step(self, batch, batch_idx):
        loss = super().training_step(batch, batch_idx) + (self.net.rare.sum() if self.global_rank == 3 else 0)
        if self.global_step in (2, 3) and batch_idx % 2 == 0:
            self.before_and_after.append(flat(self))
        return loss * (torch.inf if (self.global_rank, self.global_step) == (1, 2) else 1)


def awkward():
    found = {}
    for name, strategy in {"onebit": {"exchange": "onebit"}, "local": {"exchange": "twobit", "sync_every": 4}}.items():
        scaler, model = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu")), Awkward()
        strategy |= {"island_size": 2, "find_unused_parameters": True}
        fit(strategy, 5, model, plugins=[scaler], accumulate_grad_batches=2)
        found[name] = model.state_dict(), torch.equal(*model.before_and_after)
    return found


def by_hand(how):
    model, inner = network(), dist.new_subgroups(2)[0]
    optimizer = (SGD if how == "hook" else adamw)(model.parameters())
    if how == "hook":
        model = DistributedDataParallel(model, bucket_cap_mb=0.05)
        model.register_comm_hook(state := OneBitState(model, island_size=2), onebit_hook)
    elif how == "wrapped":
        model = DistributedDataParallel(model, process_group=inner)
        state = LocalSteps(model, optimizer, exchange="allreduce", **LOCAL)
    else:
        state = LocalSteps(model, optimizer, exchange="allreduce", island_size="node", **LOCAL)
    for step in range(STEPS):
        optimizer.zero_grad()
        loss_of(model, share_of_batch(step)).backward()
        optimizer.step()
    getattr(state, "sync", bool)()
    return flat(model)


def residual_bytes():
    model = DistributedDataParallel(nn.Linear(1024, 1024, bias=False))
    sizes = []
    for size in (2, None):
        torch.save(OneBitState(model, island_size=size).state_dict(), file := io.BytesIO())
        sizes.append(file.tell() / model.module.weight.nbytes)
    return sizes


def said(action):
    result, texts = warned(action)
    return [text for text in texts if "island" in text], result


def on_four():
    found = compared(SETTINGS, "node") | {"awkward": awkward(), "residuals": residual_bytes()}
    found |= {how: by_hand(how) for how in ("hook", "wrapped", "bare")}
    found["flat"] = said(lambda: flat(one_fit("onebit", None)))
    found["one island"] = said(lambda: flat(fit({"exchange": "onebit", "sync_every": 3, "island_size": 4}, STEPS)))
    os.environ["GROUP_RANK"] = str(int(join() == 3))
    with pytest.raises(ValueError, match=r"hosts of \[3, 1\] ranks.*island_size=1"):
        OneBitState(DistributedDataParallel(network()), island_size="node")
    return found


@once
def outcomes(hosts, size):
    if (hosts, size) == (2, 2):
        return on_hosts(2, 2, on_four)
    return on_hosts(hosts, size, compared, SETTINGS if hosts == 2 else IN_TWO_STAGES, size if size > 1 else None)


CASES = pytest.mark.parametrize(("hosts", "name"), [*((2, n) for n in SETTINGS), *((3, n) for n in IN_TWO_STAGES)])


@CASES
def test_an_island_trains_as_one_rank_with_its_batch(hosts, name):
    first, *others = (own[name]["weights"] for own in outcomes(hosts, 2))
    assert all(torch.equal(first, other) for other in others)
    assert gap(first, outcomes(hosts, 1)[0][name]["weights"], START) <= SETTINGS[name][2]


@CASES
def test_resumes_exactly(hosts, name):
    assert all(torch.equal(own[name]["resumed"], own[name]["weights"]) for own in outcomes(hosts, 2))


@pytest.mark.parametrize("name", SETTINGS)
def test_an_island_puts_one_message_on_the_link(name):
    alone, link = outcomes(2, 1)[0][name]["bits"]
    members = [own[name]["bits"] for own in outcomes(2, 2)[:2]]
    assert alone == link
    assert sum(link for _, link in members) == pytest.approx(alone, rel=0.15 if name == "topk" else 0.02)
    assert all(bits > link + 32 * len(START) * STEPS for bits, link in members)


@pytest.mark.parametrize(("how", "name"), [("hook", "onebit"), ("wrapped", "diloco"), ("bare", "diloco")])
def test_a_plain_loop_does_the_same(how, name):
    for own in outcomes(2, 2):
        assert gap(own[how], own[name]["weights"], START) < 1e-10


@pytest.mark.parametrize("name", ["onebit", "local"])
def test_overflow_unused_parameters_accumulation_and_batchnorm(name):
    states, skipped = zip(*(own["awkward"][name] for own in outcomes(2, 2)), strict=True)
    torch.testing.assert_close(states, (states[0],) * 4, rtol=0, atol=0)
    assert skipped == (True, True, name == "onebit", name == "onebit")
    assert all(value.isfinite().all() for value in states[0].values())
    assert (states[0]["net.idle"] == 1).all()
    assert (states[0]["net.rare"] < 0.999).all()


def test_a_rank_keeps_half_of_the_residuals():
    for own in outcomes(2, 2):
        assert own["residuals"] == pytest.approx([0.5, 1.25], rel=0.02)  # four ranks also own a quarter of the means


def test_a_run_without_islands_warns_once_and_one_island_is_plain_ddp():
    first, *others = outcomes(2, 2)
    assert ["island_size='node'" in message for message in first["flat"][0]] == [True]
    assert ["plain DDP" in message for message in first["one island"][0]] == [True]
    assert not any(own[name][0] for own in others for name in ("flat", "one island"))
    assert gap(first["one island"][1], first["floats"]["weights"], START) < 1e-10


def test_which_islands_fit():
    hosts = ((0, 1, 2, 3), (4, 5))
    assert islands_on(hosts, 2) == ((0, 1), (2, 3), (4, 5))
    assert islands_on(((0, 2), (1, 3)), "node") == ((0, 2), (1, 3))
    for size in ("node", 3, 4):
        with pytest.raises(ValueError, match="island_size=2,"):
            islands_on(hosts, size)
    for size in (0, "host", True, 2.0):
        with pytest.raises(ValueError, match="Use 'node'"):
            SVRGStrategy(island_size=size)
