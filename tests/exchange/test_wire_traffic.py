"""What a host's network interface sends, between network namespaces that have a folder each."""

import functools
import json
import subprocess
import sys
import time
from datetime import timedelta
from pathlib import Path

import cluster
import pytest
import torch
import torch.distributed as dist
from helpers.fits import WIDTH, At, Net, fit, flat, join, trainer_for
from helpers.processes import Job, once
from helpers.runs import ROOT
from lightning.pytorch import Callback
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from signsvrg import SignSVRG, SVRGCallback, compress_shards
from signsvrg.comm.topology import Topology, warn_if_too_slow

pytestmark = pytest.mark.skipif(not cluster.can_make_hosts(), reason="needs root and iproute2")
ONEBIT = {"exchange": "onebit", "island_size": "node", "local_checkpoints": True}
LOCAL = ONEBIT | {"sync_every": 8}


def wide(seed=0, norm=nn.BatchNorm1d):
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(WIDTH, 1024), nn.Linear(1024, 1024), norm(1024), nn.Linear(1024, WIDTH))
    model.register_buffer("table", torch.ones(300_000))
    return model


PARAMETERS = len(flat(wide()))


def sent():
    """Bits a parameter. The barriers, which a message has to be in front of, count too."""
    dist.barrier()
    bits = cluster.bits_from_here()
    dist.barrier()
    return bits / PARAMETERS


class Marks(Callback):
    def __init__(self, *steps):
        self.steps, self.at = steps, {}

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step in self.steps:
            self.at[trainer.global_step] = sent(), trainer.strategy.link_bits_sent / PARAMETERS

    def on_train_start(self, *_):
        self.started = sent()


def steps(strategy):
    first, last = (8, 16) if "sync_every" in strategy else (2, 8)
    model = Net(functools.partial(wide, norm=nn.LayerNorm), functools.partial(torch.optim.SGD, lr=0.01))
    trainer = fit(strategy, last, model, callbacks=[marks := Marks(first, last)])
    with torch.profiler.profile(profile_memory=True) as profile:
        trainer.save_checkpoint("steps.ckpt")
    allocated = sum(max(event.self_cpu_memory_usage, 0) for event in profile.events()) / 4 / PARAMETERS
    return [(b - a) / (last - first) for a, b in zip(marks.at[first], marks.at[last], strict=True)] + [allocated]


def whole_run(strategy, model=lambda: Net(wide), callbacks=list):
    def save(trainer):
        before = sent()
        trainer.save_checkpoint("last.ckpt")
        found["save"] = sent() - before

    found, before = {}, cluster.bits_from_here() / PARAMETERS
    fit(strategy, 3, model(), callbacks=[marks := Marks(), At({3: save}), *callbacks()])
    found["start"], before = marks.started - before, sent()
    fit(strategy, 4, model(), resume="last.ckpt", callbacks=[marks := Marks(4), *callbacks()])
    return found | {"resume": marks.started - before, "and a step": marks.at[4][0] - before}


def sharded_transformer():
    """Bits a parameter a step."""
    mesh, model = init_device_mesh("cpu", (2, 2), mesh_dim_names=("hosts", "shard")), nn.TransformerEncoderLayer(512, 8)
    fully_shard(model, mesh=mesh["shard"])
    compress_shards(model, bits=1)
    optimizer, before = torch.optim.SGD(model.parameters(), 0.01), sent()
    for _ in range(3):
        optimizer.zero_grad()
        model(torch.randn(4, 1, 512)).square().mean().backward()
        optimizer.step()
    return (sent() - before) / 3 * PARAMETERS / sum(parameter.numel() for parameter in model.parameters())


def on_two_hosts():
    found = {"onebit run": whole_run(ONEBIT), "local run": whole_run(LOCAL)}
    signs = functools.partial(Net, wide, functools.partial(SignSVRG, lr=1e-4, period=100, seed=0))
    found["signs run"] = whole_run(ONEBIT | {"exchange": "mean"}, signs, lambda: [SVRGCallback()])
    found["sharded"], before = sharded_transformer(), sent()
    model = Net(functools.partial(wide, dist.get_rank()))
    fit({"exchange": "onebit"}, 1, model, callbacks=[marks := Marks()])
    found["other seeds"] = marks.started - before, flat(model)
    return found | {name: steps(ONEBIT | {"exchange": name}) for name in ("fp16", "allreduce")} | both()


def both():
    return {"onebit": steps(ONEBIT), "local": steps(LOCAL)}


@once
def outcomes(count, size):
    with cluster.hosts(count) as hosts:
        work = on_two_hosts if (count, size) == (2, 2) else both
        return Job(
            count * size, work, per_host=size, disks=[f"{count}x{size}-{h.number}" for h in hosts], hosts=hosts
        ).results()


@pytest.mark.parametrize(
    ("count", "size", "most", "local"), [(2, 2, 1.25, 0.17), (2, 3, 1.25, 0.17), (4, 2, 1.85, 0.26)]
)
def test_a_host_sends_one_message(count, size, most, local):
    for own in outcomes(count, size):
        assert 1 < own["onebit"][0] <= most
        assert 1 / 8 < own["local"][0] <= local


def test_a_sharded_host_sends_one_message():
    print(figures := [own["sharded"] for own in outcomes(2, 2)])
    assert all(1 < bits <= 1.3 for bits in figures)


@pytest.mark.parametrize("name", ["onebit", "fp16", "allreduce"])
def test_the_interface_sends_what_is_counted(name):
    (wire, first, _), (_, second, _) = (own[name] for own in outcomes(2, 2)[:2])
    assert 0.99 < wire / (first + second) < 1.1  # packet headers and acknowledgements come on top
    assert first + second < {"onebit": 1.15, "fp16": 16.1, "allreduce": 32.1}[name]


@pytest.mark.parametrize("run", ["onebit run", "local run", "signs run"])
def test_start_save_and_resume_leave_the_link_alone(run):
    for own in outcomes(2, 2):
        assert own[run]["start"] <= 0.5
        assert own[run]["save"] <= 1.5
        assert own[run]["resume"] <= 0.5
        assert own[run]["and a step"] <= 2


@pytest.mark.parametrize("name", ["onebit", "local"])
def test_a_save_takes_no_more_memory_on_more_ranks(name):
    four, eight = (max(own[name][2] for own in outcomes(count, 2)) for count in (2, 4))
    assert 0 < eight <= four + 0.25  # in models. Beyond two hosts, a rank also has a residual for the means it owns.


def test_weights_that_differ_cross_the_link_once():
    (bits, weights), *others = (own["other seeds"] for own in outcomes(2, 2))
    assert 31 < bits < 33  # and the equal buffer would add 8
    assert all(torch.equal(weights, other) for _, other in others)


def until_silence():
    trainer = trainer_for({"exchange": "onebit", "timeout": timedelta(seconds=8)}, 10**6, callbacks=[At({2: ready})])
    with pytest.raises(RuntimeError) as error:
        trainer.fit(Net())
    dist.destroy_process_group()
    return error.value.__notes__


def ready(_):
    Path("ready").touch()


def test_a_silent_link_ends_in_an_error_that_names_it():
    with cluster.hosts(2) as hosts:
        job = Job(2, until_silence, per_host=1, hosts=hosts)
        while not Path("ready").exists() and all(process.is_alive() for process in job.processes):
            time.sleep(0.05)
        hosts[1].silence()
        for (note,) in job.results():
            assert "lost the link" in note
            assert "time-out of 8 s" in note


def warned():
    dist.init_process_group("gloo", timeout=timedelta(seconds=60))
    topology, model = Topology.flat(torch.device("cpu")), [torch.empty(2**24, device="meta")]
    with pytest.warns(match=r"67.1 MB at once, which takes about \d+ s .* time-out is 60 s"):
        warn_if_too_slow("A round in floats", torch.inf, model, topology)
    return join()


def test_a_message_that_would_outlast_the_time_out_is_announced():
    with cluster.hosts(2, "4mbit") as hosts:
        assert Job(2, warned, per_host=1, hosts=hosts).results() == [0, 1]


@pytest.mark.long
def test_the_race_runs():
    options = (
        "--rates=unlimited",
        "--methods=powersgd+powersgd_rank=8:0.1:22",
        "--checkpoint-every=10",
        "model.network.hidden=[700,700]",
    )
    command = [sys.executable, ROOT / "studies/timing/bench_link.py", *options, "trainer.max_epochs=2"]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, timeout=300, check=True).stdout
    (result,) = (json.loads(line) for line in output.splitlines() if line.startswith("{"))
    assert result["seconds"] > result["seconds to the first step"] > 0
    assert result["reached"] == (result["shortfall"] <= 0)
    assert 0.99 < result["mean wire bits"] / result["mean counted bits"] < 1.1
