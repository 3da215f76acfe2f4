"""The programs whose files are in tests/released. They use only public names.

The stored runs name `release_programs.StopIfAsked`, so this module has to stay importable under that name.
"""

import os
import signal
from copy import deepcopy

import torch
import torch.distributed as dist
from helpers.processes import Job
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import signsvrg

# The first release, in v1, stored the sign optimizers, and run folders.

OPTIMIZERS = {
    "signsvrg": lambda p: signsvrg.SignSVRG(p, 0.01, period=3.3, seed=1),
    "adaptive": lambda p: signsvrg.AdaptiveSignSVRG(p, 0.01, seed=1),
    "signum": lambda p: signsvrg.SignSGD(p, 0.01, momentum=0.9, seed=1),
    "plus": lambda p: signsvrg.SignSGDPlus(p, 0.01, bound=0.5, seed=1),
    "ef": lambda p: signsvrg.EFSignSGD(p, 0.1, seed=1),
}
ON_TWO_RANKS = ("adaptive", "ef")
SMALL = ("logger=csv", "trainer.accelerator=cpu", "trainer.precision=64-true", "model.network.hidden=[3]")
FINISHED = (*SMALL, "trainer.max_epochs=2")
INTERRUPTED = (*SMALL, "trainer.max_epochs=3", "optimizer=signsvrg_adaptive")
STOP_AT = "trainer.callbacks=[{_target_:release_programs.StopIfAsked}]"


ROUNDING = {"rtol": 0, "atol": 1e-9}  # of another CPU's sums, in float64; one wrong sign is 1e-3
QUIET = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)


class Line(LightningModule):
    def __init__(self, optimizer):
        super().__init__()
        self.optimizer = optimizer
        self.slope = torch.nn.Parameter(torch.linspace(-1, 1, 12, dtype=torch.float64).view(3, 4))
        self.shift = torch.nn.Parameter(torch.zeros(4, dtype=torch.float64))

    def training_step(self, batch):
        return (batch[:, :3] @ self.slope + self.shift - batch).square().mean()

    def train_dataloader(self):
        samples = (torch.arange(140.0).double() * (1 + self.global_rank)).square().sin()
        return torch.utils.data.DataLoader(samples.view(35, 4), batch_size=5)

    def configure_optimizers(self):
        return OPTIMIZERS[self.optimizer](self.parameters())


def plain_loop(name, steps, stored=None):
    model = Line(name)
    optimizer, batches = model.configure_optimizers(), list(model.train_dataloader())
    reducer = signsvrg.VarianceReducer(model, optimizer, model.training_step, batches, progress_bar=False)
    parts = {"model": model, "optimizer": optimizer, "reducer": reducer}
    for key, state in (stored or {}).items():
        parts[key].load_state_dict(state)
    for step in steps:
        reducer.backward(batches[step % 7])
        optimizer.step()
    return {key: part.state_dict() for key, part in parts.items()}


def fit_on_two(name, epochs, resume=None, save=None):
    trainer = Trainer(
        accelerator="cpu",
        devices=2,
        max_epochs=epochs,
        use_distributed_sampler=False,
        strategy=signsvrg.SVRGStrategy("mean"),
        callbacks=[signsvrg.SVRGCallback(every_n_steps=5)],
        **QUIET,
    )
    trainer.fit(Line(name), ckpt_path=resume, weights_only=True)
    if save:
        trainer.save_checkpoint(save)
    return trainer.lightning_module.state_dict(), trainer.strategy.bits_sent


class StopIfAsked(Callback):
    def on_train_batch_start(self, trainer, *_):
        if str(trainer.global_step) == os.environ.get("STOP_AT_STEP"):
            os.kill(os.getpid(), signal.SIGTERM)


# The second release, in v2, added the compressed exchanges and local steps.

LOCAL = {"sync_every": 4, "correct_drift": True, "outer_lr": 0.9, "outer_momentum": 0.5}
FLAT_STRATEGIES = {
    "onebit": {"exchange": "onebit"},
    "svrg-onebit": {"exchange": "onebit"},
    "powersgd": {"exchange": "powersgd", "powersgd_rank": 1},
    "local-onebit": {"exchange": "onebit", **LOCAL},
    "local-floats": {"exchange": "allreduce", **LOCAL},
}
RANKS = (2, 3)  # three send in two stages
ON_TWO = (*SMALL, "trainer.devices=2", "optimizer=adamw", "trainer.max_epochs=3", STOP_AT)
FLAT_RUNS = {"onebit": (*ON_TWO, "exchange=onebit"), "local": (*ON_TWO, "exchange=onebit", "sync_every=8")}


class Plane(Line):
    def __init__(self):
        super().__init__(None)
        self.mix = torch.nn.Parameter(torch.arange(96.0).double().square().cos().view(8, 12))
        self.register_buffer("scale", torch.ones((), dtype=torch.float64))

    def forward(self, batch):
        bent = (batch.repeat(1, 2) @ self.mix).tanh().view(-1, 3, 4).mean(dim=1)
        return (batch[:, :3] @ self.slope + self.shift + self.scale * bent - batch).square().mean()

    def training_step(self, batch):
        return self(batch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1, momentum=0.5)


class SaveAfterAnEpoch(Callback):
    """An epoch has 7 steps, so this is in mid-round."""

    def __init__(self, path):
        self.path = path

    def on_train_epoch_end(self, trainer, module):
        if self.path and trainer.current_epoch == 0:
            trainer.save_checkpoint(self.path)


def fit_flat(name, resume=None, save=None):
    trainer = Trainer(
        accelerator="cpu",
        devices=int(os.environ["WORLD_SIZE"]),
        max_epochs=3,
        use_distributed_sampler=False,
        strategy=signsvrg.SVRGStrategy(**FLAT_STRATEGIES[name]),
        callbacks=[SaveAfterAnEpoch(save), *[signsvrg.SVRGCallback(every_n_steps=5)] * name.startswith("svrg")],
        **QUIET,
    )
    trainer.fit(Plane(), ckpt_path=resume, weights_only=True)
    return trainer.lightning_module.state_dict(), trainer.strategy.bits_sent


def flat_loop(name, steps, stored=None):
    """Returns what the loop would store after its steps, and how it would end."""
    model = forward = Plane()
    optimizer = model.configure_optimizers()
    if name == "hook":
        forward = torch.nn.parallel.DistributedDataParallel(model)
        exchange = signsvrg.OneBitState(forward, None, gain=1.3, scaler=None, backend="auto")
        forward.register_comm_hook(exchange, signsvrg.onebit_hook)
    else:
        exchange = signsvrg.LocalSteps(model, optimizer, 4, "onebit", True, outer_lr=0.9, outer_momentum=0.5)
    parts = {"model": model, "optimizer": optimizer, "exchange": exchange}
    for key, state in deepcopy(stored or {}).items():
        parts[key].load_state_dict(state)
    for step in steps:
        optimizer.zero_grad()
        forward((torch.arange(20.0).double() * (1 + dist.get_rank()) + step).square().sin().view(5, 4)).backward()
        optimizer.step()
    states = deepcopy({key: part.state_dict() for key, part in parts.items()})
    if name == "local":
        exchange.sync()
    return states, (model.state_dict(), exchange.bits_sent)


# The third release, in v3, added islands, two bits, overlap, per-host checkpoints and sharding.

# A save after the first epoch's 7 steps finds a message of these rounds in flight.
OVERLAPPED = {"sync_every": 3, "overlap_steps": 2, "outer_lr": 1.5, "outer_momentum": 0.5, "orthogonalize": True}
HOST_STRATEGIES = {
    "twobit": lambda: signsvrg.SVRGStrategy("twobit"),
    "overlapped": lambda: signsvrg.SVRGStrategy("twobit", island_size="node", correct_drift=True, **OVERLAPPED),
    "topk": lambda: signsvrg.SVRGStrategy("topk", topk_density=0.25, local_checkpoints=True, **OVERLAPPED),
    "slow": lambda: "svrg_slow_link",
    "very-slow": lambda: "svrg_very_slow_link",
    "auto": lambda: "svrg_auto",
    "sharded": lambda: signsvrg.SVRGShardedStrategy("twobit"),
    "sharded-local": lambda: signsvrg.SVRGShardedStrategy("twobit", offload=True, **OVERLAPPED),
}
HOST_LOOPS = ("hook", "shards", "local")
DISKS = ("host0", "host1")
_RUN = (*SMALL, "trainer.max_epochs=3", STOP_AT, "island_size=node")
_ROUNDS = ("exchange=twobit", "sync_every=4", "overlap_steps=3", "orthogonalize=true")
HOST_RUNS = {
    "muon": (*_RUN, "optimizer=muon", "local_checkpoints=true"),
    "overlapped": (*_RUN, "optimizer=adamw", "local_checkpoints=true", *_ROUNDS),
    "sharded": (*_RUN, "optimizer=adamw", "shard=true", "trainer.precision=32-true"),
}


class Layers(Line):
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


def fit_on_hosts(name, resume=None, save=None):
    """On two hosts of two ranks."""
    trainer = Trainer(
        accelerator="cpu",
        devices=2,
        num_nodes=2,
        max_epochs=3,
        use_distributed_sampler=False,
        strategy=HOST_STRATEGIES[name](),
        callbacks=[SaveAfterAnEpoch(save), ending := KeepEnding()],
        **QUIET,
    )
    trainer.fit(Layers(), ckpt_path=resume, weights_only=True)
    return ending.weights, trainer.strategy.link_bits_sent


def host_loop(name, steps, stored=None):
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


# The fourth release, in v4, added EigenSign, the recursive estimator and svrg_auto.

ESTIMATOR_LOOPS = {
    "eigensign": (lambda model: signsvrg.EigenSign(model, 0.01, refresh_every=4, seed=1), None),
    "eigensign-noise": (lambda model: signsvrg.EigenSign(model, 0.01, noise=0.5, refresh_every=4, seed=1), None),
    "eigensign-snapshots": (lambda model: signsvrg.EigenSign(model, 0.01, refresh_every=4, seed=1), "snapshot"),
    "recursive": (lambda model: signsvrg.SignSGD(model.parameters(), 0.01, seed=1), "recursive"),
    "svrg": (lambda model: torch.optim.SGD(model.parameters(), 0.1, momentum=0.5), "snapshot"),
}
_ALONE = (*SMALL, "trainer.max_epochs=3", STOP_AT)
OPTIMIZER_RUNS = {name: (*_ALONE, f"optimizer={name}") for name in ("muon", "mars", "eigensign", "svrg")}


def estimator_loop(name, steps, stored=None):
    model, (make_optimizer, estimator) = Layers(), ESTIMATOR_LOOPS[name]
    optimizer, batches = make_optimizer(model), list(model.train_dataloader())
    parts = {"model": model, "optimizer": optimizer}
    if estimator:
        parts["reducer"] = signsvrg.VarianceReducer(
            model, optimizer, model, batches, estimator=estimator, progress_bar=False
        )
    for key, state in deepcopy(stored or {}).items():
        parts[key].load_state_dict(state)
    for step in steps:
        if estimator:
            parts["reducer"].backward(batches[step % 7])
        else:
            optimizer.zero_grad()
            model(batches[step % 7]).backward()
        optimizer.step()
    return {key: part.state_dict() for key, part in parts.items()}
