"""Programs that use two bits, overlap, per-host checkpoints and sharding, and what a release stores when it runs them.

To pin a release, with its checkout in TREE:

    PYTHONPATH=TREE/src:tests:scripts/timing python tests/helpers/releases/release_programs_v3.py TREE tests/released/vN
"""

import inspect
import json
import os
import signal
import sys
import tempfile
from contextlib import chdir
from copy import deepcopy
from pathlib import Path

import release_programs as first
import release_programs_v2 as second
import torch
import torch.distributed as dist
from helpers.processes import Job
from lightning.pytorch import Callback, Trainer
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import signsvrg

# A save after the first epoch's 7 steps finds a message of these rounds in flight.
OVERLAPPED = {"sync_every": 3, "overlap_steps": 2, "outer_lr": 1.5, "outer_momentum": 0.5, "orthogonalize": True}
STRATEGIES = {
    "twobit": lambda: signsvrg.SVRGStrategy("twobit"),
    "overlapped": lambda: signsvrg.SVRGStrategy("twobit", island_size="node", correct_drift=True, **OVERLAPPED),
    "topk": lambda: signsvrg.SVRGStrategy("topk", topk_density=0.25, local_checkpoints=True, **OVERLAPPED),
    "slow": lambda: "svrg_slow_link",
    "very-slow": lambda: "svrg_very_slow_link",
    "sharded": lambda: signsvrg.SVRGShardedStrategy("twobit"),
    "sharded-local": lambda: signsvrg.SVRGShardedStrategy("twobit", offload=True, **OVERLAPPED),
}
LOOPS = ("hook", "shards", "local")
DISKS = ("host0", "host1")
_RUN = (*first.SMALL, "trainer.max_epochs=3", first.STOP_AT, "island_size=node")
_ROUNDS = ("exchange=twobit", "sync_every=4", "overlap_steps=3", "orthogonalize=true")
RUNS = {
    "muon": (*_RUN, "optimizer=muon", "local_checkpoints=true"),
    "overlapped": (*_RUN, "optimizer=adamw", "local_checkpoints=true", *_ROUNDS),
    "sharded": (*_RUN, "optimizer=adamw", "shard=true", "trainer.precision=32-true"),
}
MEMBERS = {"SVRGStrategy": ("agreed", "editing"), "SVRGShardedStrategy": ("agreed", "editing")}
MEMBERS |= {"OneBitState": second.MEMBERS["OneBitState"]}
MEMBERS["LocalSteps"] = (*second.MEMBERS["LocalSteps"], "editing", "no_sync")


class Layers(first.Line):
    def __init__(self):
        super().__init__(None)
        del self.slope, self.shift
        self.net = nn.Sequential(nn.Linear(4, 12), nn.Tanh(), nn.Linear(12, 9), nn.Tanh(), nn.Linear(9, 4)).double()
        for parameter in self.parameters():
            parameter.data = torch.arange(parameter.numel()).double().square().cos().view(parameter.shape) / 3

    def configure_model(self):
        if self.device_mesh:
            fully_shard(self.net, mesh=self.device_mesh["data_parallel"])

    def forward(self, batch):
        return (self.net(batch) - batch.roll(1, 1)).square().mean()

    def training_step(self, batch):
        return self(batch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1, momentum=0.5)


def _whole(model):
    return {name: getattr(value, "full_tensor", value.clone)() for name, value in model.state_dict().items()}


class KeepEnding(Callback):
    def on_train_end(self, trainer, module):
        self.weights = _whole(module)


def fit(name, resume=None, save=None):
    """On two hosts of two ranks."""
    trainer = Trainer(
        accelerator="cpu",
        devices=2,
        num_nodes=2,
        max_epochs=3,
        use_distributed_sampler=False,
        strategy=STRATEGIES[name](),
        callbacks=[second.SaveAfterAnEpoch(save), ending := KeepEnding()],
        **dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False),
    )
    safely = {"weights_only": True} if "weights_only" in inspect.signature(Trainer.fit).parameters else {}
    trainer.fit(Layers(), ckpt_path=resume, **safely)
    return ending.weights, trainer.strategy.link_bits_sent


def plain_loop(name, steps, stored=None):
    """Returns what the loop would store after its steps, and how it would end."""
    model = forward = Layers()
    if name == "shards":
        fully_shard(model, mesh=init_device_mesh("cpu", (2, 2), mesh_dim_names=("replicate", "shard"))["shard"])
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    if name == "hook":
        forward = nn.parallel.DistributedDataParallel(model)
        exchange = signsvrg.OneBitState(forward, bits=2, island_size="node")
        forward.register_comm_hook(exchange, signsvrg.onebit_hook)
    elif name == "shards":
        exchange = signsvrg.compress_shards(model, None, bits=2, scaler=None)
    else:
        exchange = signsvrg.LocalSteps(model, optimizer, exchange="twobit", island_size="node", **OVERLAPPED)
    if stored:
        for own, kept in zip(_shards(model), stored["model"], strict=True):
            own.copy_(kept)
        exchange.load_state_dict(deepcopy(stored["exchange"]))
    for step in steps:
        optimizer.zero_grad()
        forward((torch.arange(20.0).double() * (1 + dist.get_rank()) + step).square().sin().view(5, 4)).backward()
        optimizer.step()
    states = deepcopy({"model": _shards(model), "exchange": exchange.state_dict()})
    if name == "local":
        exchange.sync()
    return states, (_whole(model), exchange.link_bits_sent)


def _shards(model):
    return [getattr(value, "to_local", value.detach)() for value in model.state_dict().values()]


def on_two_hosts(function, *arguments):
    return Job(4, function, *arguments, per_host=2, disks=DISKS)


def _programs():
    endings = {name: fit(name, save=f"{name}.ckpt") for name in STRATEGIES}
    torch.save({name: plain_loop(name, range(7))[0] for name in LOOPS}, f"plain-{dist.get_rank()}.pt")
    return endings | {name: plain_loop(name, range(15))[1] for name in LOOPS}


def _train(tree, *overrides):
    from signsvrg.bench.cli import main

    sys.argv = [str(tree / "train.py"), *overrides]
    main()


def _store_runs(tree, out):
    endings = {}
    for name, overrides in RUNS.items():
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            on_two_hosts(_train, tree, *overrides).results()
            (whole,) = Path(DISKS[0], "runs").iterdir()
            result = json.loads((whole / "result.json").read_text())
            endings[name] = whole.name, torch.load(whole / "checkpoints/last.ckpt")["state_dict"], result
        os.environ["STOP_AT_STEP"] = "13"
        assert on_two_hosts(_train, tree, *overrides).exit_codes() == [128 + signal.SIGTERM] * 4
        del os.environ["STOP_AT_STEP"]
    on_two_hosts(_train, tree, *RUNS["overlapped"], "trainer.max_epochs=1", "seed=1").results()
    for lock in out.glob("*/runs/*/.lock"):
        lock.unlink()
    return endings


def _store(tree, out):
    from signsvrg.bench.runs.identity import folder_name

    out.mkdir(parents=True)
    first._store_surface(tree, out)
    surface = json.loads((out / "surface.json").read_text())
    for kind, members in MEMBERS.items():
        for member in members:
            found = getattr(getattr(signsvrg, kind), member)
            surface["signatures"][f"signsvrg.{kind}.{member}"] = first.signature(found)
    keys = set(surface["keys"])
    for choice in ("optimizer=muon", "exchange=twobit", "island_size=node", "shard=true", "local_checkpoints=true"):
        config = first.composed(tree, choice)
        surface["folders"][choice] = folder_name(config)
        surface["further keys"][choice] = sorted(set(first.dotted(config)) - keys)
    (out / "surface.json").write_text(json.dumps(surface, indent=1) + "\n")
    with chdir(out):
        torch.save({"programs": on_two_hosts(_programs).results(), "runs": _store_runs(tree, out)}, "endings.pt")


if __name__ == "__main__":
    _store(*(Path(argument).resolve() for argument in sys.argv[1:]))
