"""Programs that use the compressed exchanges and local steps, and what a release stores when it runs them.

To pin a release, with its checkout in TREE:

    PYTHONPATH=TREE/src:tests:scripts/timing python tests/helpers/releases/release_programs_v2.py TREE tests/released/vN
"""

import inspect
import json
import os
import shutil
import subprocess
import sys
from copy import deepcopy
from pathlib import Path

import release_programs as first
import torch
import torch.distributed as dist
from lightning.pytorch import Callback, Trainer

import signsvrg

LOCAL = {"sync_every": 4, "correct_drift": True, "outer_lr": 0.9, "outer_momentum": 0.5}
STRATEGIES = {
    "onebit": {"exchange": "onebit"},
    "svrg-onebit": {"exchange": "onebit"},
    "powersgd": {"exchange": "powersgd", "powersgd_rank": 1},
    "local-onebit": {"exchange": "onebit", **LOCAL},
    "local-floats": {"exchange": "allreduce", **LOCAL},
}
RANKS = (2, 3)  # three send in two stages
ON_TWO = (*first.SMALL, "trainer.devices=2", "optimizer=adamw", "trainer.max_epochs=3", first.STOP_AT)
RUNS = {"onebit": (*ON_TWO, "exchange=onebit"), "local": (*ON_TWO, "exchange=onebit", "sync_every=8")}
MEMBERS = {"OneBitState": ("state_dict", "load_state_dict"), "SVRGStrategy": ("agreed",)}
MEMBERS["LocalSteps"] = (*MEMBERS["OneBitState"], "sync", "agreed")


class Plane(first.Line):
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


def fit(name, resume=None, save=None):
    trainer = Trainer(
        accelerator="cpu",
        devices=int(os.environ["WORLD_SIZE"]),
        max_epochs=3,
        use_distributed_sampler=False,
        strategy=signsvrg.SVRGStrategy(**STRATEGIES[name]),
        callbacks=[SaveAfterAnEpoch(save), *[signsvrg.SVRGCallback(every_n_steps=5)] * name.startswith("svrg")],
        **dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False),
    )
    safely = {"weights_only": True} if "weights_only" in inspect.signature(Trainer.fit).parameters else {}
    trainer.fit(Plane(), ckpt_path=resume, **safely)
    return trainer.lightning_module.state_dict(), trainer.strategy.bits_sent


def plain_loop(name, steps, stored=None):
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


def _on_ranks(out):
    ranks = os.environ["WORLD_SIZE"]
    endings = {name: fit(name, save=out / f"{name}-{ranks}.ckpt") for name in STRATEGIES}
    endings |= {name: plain_loop(name, range(15))[1] for name in ("hook", "local")}
    return endings, {name: plain_loop(name, range(6))[0] for name in ("hook", "local")}


def _store_runs(tree, out):
    def train(*overrides, **environment):
        environment |= {"PYTHONPATH": os.pathsep.join([str(tree / "src"), str(Path(__file__).parent)])}
        launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
        subprocess.run([*launch, tree / "train.py", *overrides], cwd=out, env=os.environ | environment)

    endings = {}
    for name, overrides in RUNS.items():
        train(*overrides, "runs_dir=whole")
        (whole,) = (out / "whole").iterdir()
        result = json.loads((whole / "result.json").read_text())
        endings[name] = whole.name, torch.load(whole / "checkpoints/last.ckpt")["state_dict"], result
        shutil.rmtree(whole.parent)
        train(*overrides, STOP_AT_STEP="14")
    train(*RUNS["local"], "trainer.max_epochs=1", "seed=1")
    for lock in out.glob("runs/*/.lock"):
        lock.unlink()
    return endings


def _store(tree, out):
    from helpers.processes import on_ranks

    out.mkdir(parents=True)
    first._store_surface(tree, out)
    surface = json.loads((out / "surface.json").read_text())
    for kind, members in MEMBERS.items():
        for member in members:
            surface["signatures"][f"signsvrg.{kind}.{member}"] = first.signature(
                getattr(getattr(signsvrg, kind), member)
            )
    for choice in ("exchange=onebit", "exchange=fp16", "exchange=powersgd", "sync_every=8"):
        from signsvrg.bench.runs.identity import folder_name

        surface["folders"][choice], surface["further keys"][choice] = folder_name(first.composed(tree, choice)), []
    (out / "surface.json").write_text(json.dumps(surface, indent=1) + "\n")
    endings = {"runs": _store_runs(tree, out)}
    for ranks in RANKS:
        endings[ranks], states = zip(*on_ranks(ranks, _on_ranks, out), strict=True)
        torch.save(states, out / f"plain-{ranks}.pt")
    torch.save(first.plain_loop("adaptive", range(9)), out / "adaptive.pt")
    endings["adaptive"] = first.plain_loop("adaptive", range(30))["model"]
    torch.save(endings, out / "endings.pt")


if __name__ == "__main__":
    _store(*(Path(argument).resolve() for argument in sys.argv[1:]))
