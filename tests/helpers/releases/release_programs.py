"""Programs that use only the public surface, and what a release stores when it runs them.

To pin a release, run its own copy of this file. With the checkout in TREE:

    PYTHONPATH=TREE/src python TREE/tests/release_programs.py TREE tests/released/vN
"""

import inspect
import json
import os
import shutil
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import torch
from helpers.processes import on_ranks
from hydra import compose, initialize_config_dir
from lightning.pytorch import Callback, LightningModule, Trainer
from omegaconf import OmegaConf

import signsvrg
import signsvrg.theory
from signsvrg.bench.runs.identity import folder_name

OPTIMIZERS = {
    "signsvrg": lambda p: signsvrg.SignSVRG(p, 0.01, period=3.3, seed=1),
    "adaptive": lambda p: signsvrg.AdaptiveSignSVRG(p, 0.01, seed=1),
    "signum": lambda p: signsvrg.SignSGD(p, 0.01, momentum=0.9, seed=1),
    "plus": lambda p: signsvrg.SignSGDPlus(p, 0.01, bound=0.5, seed=1),
    "ef": lambda p: signsvrg.EFSignSGD(p, 0.1, seed=1),
}
DOCUMENTED_MEMBERS = {"backward", "bits_sent", "gradient_evaluations", "metrics", "should_snapshot", "snapshots"}
ON_TWO_RANKS = ("adaptive", "ef")
SMALL = ("logger=csv", "trainer.accelerator=cpu", "trainer.precision=64-true", "model.network.hidden=[3]")
FINISHED = (*SMALL, "trainer.max_epochs=2")
INTERRUPTED = (*SMALL, "trainer.max_epochs=3", "optimizer=signsvrg_adaptive")
STOP_AT = "trainer.callbacks=[{_target_:release_programs.StopIfAsked}]"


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
        **dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False),
    )
    safely = {"weights_only": True} if "weights_only" in inspect.signature(Trainer.fit).parameters else {}
    trainer.fit(Line(name), ckpt_path=resume, **safely)
    if save:
        trainer.save_checkpoint(save)
    return trainer.lightning_module.state_dict(), trainer.strategy.bits_sent


class StopIfAsked(Callback):
    def on_train_batch_start(self, trainer, *_):
        if str(trainer.global_step) == os.environ.get("STOP_AT_STEP"):
            os.kill(os.getpid(), signal.SIGTERM)


def signatures():
    found = {}
    for module in (signsvrg, signsvrg.theory):
        for name in module.__all__:
            member = getattr(module, name)
            found[f"{module.__name__}.{name}"] = member
            for attribute, value in vars(member).items() if inspect.isclass(member) else ():
                if attribute in DOCUMENTED_MEMBERS:
                    found[f"{module.__name__}.{name}.{attribute}"] = value
    return {name: signature(value) for name, value in found.items()}


def signature(value):
    parameters = inspect.signature(value).parameters.values() if callable(value) else ()
    return [f"{p.kind.name} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}") for p in parameters]


def dotted(config, prefix=""):
    for name, value in config.items():
        yield from dotted(value, f"{prefix}{name}.") if isinstance(value, dict) else [prefix + name]


def composed(tree, *overrides):
    with initialize_config_dir(str(Path(tree, "conf")), version_base="1.3"):
        return OmegaConf.to_container(compose("config", list(overrides)), resolve=True)


def _store_surface(tree, out):

    groups = ("data", "model", "optimizer", "trainer", "logger", "experiment")
    choices = [f"{group}={file.stem}" for group in groups for file in sorted((tree / "conf" / group).glob("*.yaml"))]
    choices = [choice for choice in choices if choice != "data=base"] + ["exchange=mean", "exchange=vote"]
    keys = set(dotted(composed(tree)))
    surface = {
        "signatures": signatures(),
        "commands": sorted(tomllib.loads((tree / "pyproject.toml").read_text())["project"]["scripts"]),
        "keys": sorted(keys),
        "further keys": {choice: sorted(set(dotted(composed(tree, choice))) - keys) for choice in choices},
        "folders": {choice: folder_name(composed(tree, choice)) for choice in choices},
    }
    (out / "surface.json").write_text(json.dumps(surface, indent=1) + "\n")


def _store_runs(tree, out):
    def train(*overrides, **environment):
        environment |= {"PYTHONPATH": os.pathsep.join([str(tree / "src"), str(Path(__file__).parent)])}
        subprocess.run([sys.executable, tree / "train.py", *overrides], cwd=out, env=os.environ | environment)

    train(*INTERRUPTED, STOP_AT)
    (whole,) = (out / "runs").iterdir()
    ending = torch.load(whole / "checkpoints/last.ckpt")["state_dict"], json.loads((whole / "result.json").read_text())
    shutil.rmtree(whole)
    train(*INTERRUPTED, STOP_AT, STOP_AT_STEP="14")
    train(*FINISHED)
    for lock in out.glob("runs/*/.lock"):
        lock.unlink()
    return ending


def _store(tree, out):

    out.mkdir(parents=True)
    _store_surface(tree, out)
    endings = {"interrupted": _store_runs(tree, out)}
    for name in OPTIMIZERS:
        torch.save(plain_loop(name, range(9)), out / f"{name}.pt")
        endings[name] = plain_loop(name, range(30))["model"]
    for name in ON_TWO_RANKS:
        on_ranks(2, fit_on_two, name, 1, None, str(out / f"{name}-mean.ckpt"))
        endings[f"{name}-mean"] = on_ranks(2, fit_on_two, name, 3)[0]
    torch.save(endings, out / "endings.pt")


if __name__ == "__main__":
    _store(*(Path(argument).resolve() for argument in sys.argv[1:]))


ROUNDING = {"rtol": 0, "atol": 1e-9}  # of another CPU's sums, in float64; one wrong sign is 1e-3
