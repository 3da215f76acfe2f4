"""FSDP2 on two islands of two ranks, against PyTorch's hybrid sharding and against the unsharded model."""

import functools
import io
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from helpers.fits import WIDTH, At, Net, adamw, fit, flat, gap, join, loss_of, network, share_of_batch
from helpers.processes import on_hosts, once
from helpers.runs import train
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor.parallel import ColwiseParallel, parallelize_module
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint

from signsvrg import LocalSteps, SVRGCallback, SVRGShardedStrategy, compress_shards

STEPS, START = 7, flat(network())
LOCAL = {"sync_every": 3, "outer_momentum": 0.5, "correct_drift": True, "orthogonalize": True, "overlap_steps": 1}
CLIPPED = 1e-6 if torch.__version__ < "2.10" else 1e-9  # PyTorch 2.9 clips float64 shards only to float32's precision
SGD = functools.partial(torch.optim.SGD, lr=0.3)


class Awkward(nn.Module):
    """Uneven and empty shards, tied weights, a frozen layer, and a block whose activations are computed again."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.frozen = nn.Linear(WIDTH, 63), nn.Linear(63, 63).requires_grad_(False)
        self.block, self.gate = nn.Sequential(nn.Linear(63, 63), nn.Tanh()), nn.Linear(63, 1)
        self.last, self.twin = nn.Linear(63, WIDTH), nn.Linear(63, WIDTH)
        self.twin.weight = self.last.weight

    def forward(self, inputs):
        hidden = checkpoint(
            self.block, self.frozen(self.first(inputs.to(self.first.weight.dtype))), use_reentrant=False
        )
        return self.last(hidden) + self.twin(hidden * self.gate(hidden))


def sharded(model, mesh, **options):
    fully_shard(model.block if isinstance(model, Awkward) else model[2], mesh=mesh, **options)
    return fully_shard(model, mesh=mesh, **options)


def descend(model, optimizer, steps, clip=None):
    for step in steps:
        optimizer.zero_grad()
        for half in share_of_batch(step, next(model.parameters()).dtype).chunk(2):
            (loss_of(model, half) / 2).backward()
        if clip:
            nn.utils.clip_grad_norm_(model.parameters(), clip)
        optimizer.step()


def plain(mesh):
    found = {}
    for name, policy in {
        "float32": {},
        "bf16": {"mp_policy": MixedPrecisionPolicy(torch.bfloat16, torch.float32)},
    }.items():
        ours, hybrid = sharded(Awkward(), mesh["shard"], **policy), sharded(Awkward(), mesh, **policy)
        compress_shards(ours, bits=2)
        for model in (ours, hybrid):
            descend(model, SGD(model.parameters()), range(20), clip=0.5)
        found[name] = flat(ours), flat(hybrid)
    for name, shards in {"local": True, "unsharded local": False}.items():
        model = sharded(Awkward().double(), mesh["shard"]) if shards else Awkward().double()
        optimizer = adamw(model.parameters())
        local = LocalSteps(model, optimizer, exchange="allreduce", island_size=2, offload=shards, **LOCAL)
        descend(model, optimizer, range(STEPS), clip=0.5)
        local.sync()
        found[name] = flat(model)
    return found


def sizes(mesh):
    """Of a rank's state in models, and of what its island sends in bits a parameter."""
    found = []
    for shards in (True, False):
        model = nn.TransformerEncoderLayer(512, 8, 512)
        model = fully_shard(model, mesh=mesh["shard"]) if shards else model
        local = LocalSteps(
            model, optimizer := SGD(model.parameters()), 2, "onebit", True, outer_momentum=0.5, island_size=2
        )
        model(torch.randn(2, 1, 512)).square().mean().backward()
        optimizer.step()
        torch.save(local.state_dict(), file := io.BytesIO())
        found.append(file.tell())
    state = compress_shards(model := fully_shard(nn.TransformerEncoderLayer(512, 8, 512), mesh=mesh["shard"]), bits=1)
    model(torch.randn(2, 1, 512)).square().mean().backward()
    return found[0] / found[1], 2 * state.link_bits_sent / len(flat(model))


class Shards(Net):
    def configure_model(self):
        if self.device_mesh:
            sharded(self.net, self.device_mesh["data_parallel"])


def in_lightning(mesh):
    hybrid = sharded(network(), mesh)
    descend(hybrid, adamw(hybrid.parameters()), range(STEPS), clip=0.1)
    found = {"hybrid": flat(hybrid), "unsharded": flat(fit(LOCAL | {"island_size": 2}, STEPS, gradient_clip_val=0.1))}
    for name, options in {
        "floats": {},
        "onebit": {"exchange": "onebit"},
        "diloco": LOCAL,
        "twobit": LOCAL | {"exchange": "twobit"},
    }.items():
        path, seen = Path(f"{name}.ckpt"), []

        def save(trainer, path=path, seen=seen):
            trainer.save_checkpoint(path)
            with trainer.strategy.agreed():
                seen.append(flat(trainer))

        def run(size=2, options=options, **more):
            return flat(
                fit(SVRGShardedStrategy(**options, island_size=size), STEPS, Shards(), gradient_clip_val=0.1, **more)
            )

        found[name] = {"calm": run(callbacks=[At({4: save})]), "resumed": run(resume=path)}
        found[name] |= {"saved": seen[0], "opened": flat(Net.load_from_checkpoint(path))}
        found[name]["one island"] = run(4, resume=path)
    halves = [fit(kind, 3, Shards(), accumulate_grad_batches=2) for kind in (SVRGShardedStrategy(), {})]
    return found | {"accumulated": list(map(flat, halves))}


def refusals(mesh):
    parallel = parallelize_module(network(), mesh["shard"], {"0": ColwiseParallel()})
    stages = fully_shard(nn.Linear(4, 4 + join() // 2), mesh=mesh["shard"])
    first_kind = FullyShardedDataParallel.__new__(FullyShardedDataParallel)  # its constructor wants a GPU
    nn.Module.__init__(first_kind)
    first_kind._fsdp_wrapped_module = network()
    attempts = {
        "Hybrid sharding": lambda: compress_shards(sharded(network(), mesh)),
        "Tensor parallelism": lambda: LocalSteps(parallel, SGD(parallel.parameters())),
        "Pipeline parallelism": lambda: compress_shards(stages),
        "FSDP1": lambda: LocalSteps(first_kind, SGD(network().parameters())),
        "OneBitState": lambda: compress_shards(DistributedDataParallel(network())),
        "snapshot": lambda: fit(SVRGShardedStrategy(), 1, Shards(), callbacks=[SVRGCallback()]),
        "exchange='vote'": lambda: SVRGShardedStrategy("vote"),
        "Use SVRGShardedStrategy": lambda: fit({}, 1, Net(lambda: sharded(network(), mesh["shard"]))),
    }
    for words, attempt in attempts.items():
        with pytest.raises(ValueError, match=words):
            attempt()
    return len(attempts)


def everything():
    join()
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("replicate", "shard"))
    found = plain(mesh) | in_lightning(mesh) | {"sizes": sizes(mesh), "refusals": refusals(mesh)}
    settings = "optimizer=adamw", "model=cnn", "model.network.widths=[4,8]", "trainer.max_epochs=1", "island_size=node"
    found["train.py"] = [train(f"shard-{shard}", *settings, f"shard={shard}") for shard in ("true", "false")]
    dist.barrier()
    return found


@once
def outcomes():
    return on_hosts(2, 2, everything)


def test_floats_equal_hybrid_sharding_and_the_unsharded_local_steps():
    for own in outcomes():
        assert gap(own["floats"]["calm"], own["hybrid"], START) < 1e-9
        assert gap(own["diloco"]["calm"], own["unsharded"], START) < CLIPPED
        assert gap(own["local"], own["unsharded local"], flat(Awkward())) < CLIPPED
        assert gap(*own["accumulated"], START) < 1e-9


@pytest.mark.parametrize("precision", ["float32", "bf16"])
def test_an_awkward_model_follows_hybrid_sharding_in_two_bits(precision):
    for own in outcomes():
        assert 0 < gap(*own[precision], flat(Awkward())) < 0.1
        assert torch.equal(own[precision][0], outcomes()[0][precision][0])


@pytest.mark.parametrize("name", ["floats", "onebit", "diloco", "twobit"])
def test_checkpoints_resume_exactly_open_alone_and_load_on_other_islands(name):
    for found in (own[name] for own in outcomes()):
        assert torch.equal(found["resumed"], found["calm"])
        assert torch.equal(found["opened"], found["saved"])
        assert torch.equal(found["calm"], outcomes()[0][name]["calm"])
        assert gap(found["one island"], found["calm"], START) < (CLIPPED if name == "floats" else 0.8)


def test_state_is_halved_and_an_island_sends_one_message():
    for state, bits in (own["sizes"] for own in outcomes()):
        assert state < 0.55  # an island shares its residuals out even without sharding
        assert 1 < bits < 1.3


def test_refusals():
    assert [own["refusals"] for own in outcomes()] == [8] * 4


def test_train_py_shards():
    ours, whole = outcomes()[0]["train.py"]
    for name in ("train_loss", "test_loss", "grad_norm_l2", "parameters"):
        assert ours[name] == pytest.approx(whole[name], rel=0.02), name
    assert 32 <= ours["link_bits_sent"] / ours["parameters"] / ours["steps"] < 36
