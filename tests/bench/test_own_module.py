"""A user's LightningModule and DataModule under train.py."""

import json
import sys
from pathlib import Path

import pytest
import torch
from helpers.processes import Job, on_ranks
from helpers.runs import QUICK, ROOT, command, rows, train
from lightning.pytorch import LightningDataModule, LightningModule
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, random_split

from signsvrg.bench import UsageError


class Classifier(LightningModule):
    """Written as in lightning-hydra-template."""

    def __init__(self, optimizer, dropout=0.0, token=None):
        super().__init__()
        self.save_hyperparameters()
        self.net = nn.Sequential(nn.Dropout(dropout), nn.Linear(3, 2))
        self.register_buffer("steps", torch.zeros(()))

    def training_step(self, batch, batch_idx):
        self.steps += 1
        loss = nn.functional.cross_entropy(self.net(batch[0]), batch[1]) + 0.05 * self.net[1].weight.square().sum()
        self.log("train/loss", loss, on_step=False, on_epoch=True)
        return loss

    def validation_step(self, batch, batch_idx, split="val"):
        self.log(f"{split}/loss", nn.functional.cross_entropy(self.net(batch[0]), batch[1]))
        self.log(f"{split}/acc", (self.net(batch[0]).argmax(dim=1) == batch[1]).float().mean())

    def test_step(self, batch, batch_idx):
        self.validation_step(batch, batch_idx, "test")

    def configure_optimizers(self):
        raise AssertionError("the benchmark's optimizer takes its place")


class Blobs(LightningDataModule):
    def setup(self, stage):
        x = torch.randn(200, 3) + (float(Path("shift").read_text()) if Path("shift").exists() else 0)
        self.parts = random_split(TensorDataset(x, (x[:, 0] + torch.randn(200) > 0).long()), [140, 30, 30])

    def train_dataloader(self):
        return DataLoader(self.parts[0], 16, shuffle=True)

    def val_dataloader(self):
        return DataLoader(self.parts[1], 16)

    def test_dataloader(self):
        return DataLoader(self.parts[2], 16)


@pytest.fixture
def own():
    for group, text in {
        "model": f"_target_: {__name__}.Classifier\noptimizer: {{_target_: torch.optim.Adam, _partial_: true}}",
        "data": f"_target_: {__name__}.Blobs\nepochs: 3",
    }.items():
        Path("own", group).mkdir(parents=True)
        Path("own", group, "mine.yaml").write_text(text)
    return f"hydra.searchpath=['file://{Path('own').resolve()}']", "model=mine", "data=mine"


def weights(folder):
    return torch.load(Path(folder, "checkpoints/last.ckpt"), weights_only=False)["state_dict"]


def truth(folder):
    """The objective, its gradient's norm, and the validation and test accuracy."""
    torch.manual_seed(0)
    (data := Blobs()).setup("fit")
    (model := Classifier(None).eval()).load_state_dict(weights(folder))
    (x, y), *held_out = (part[:] for part in data.parts)
    (loss := nn.functional.cross_entropy(model.net(x), y) + 0.05 * model.net[1].weight.square().sum()).backward()
    norm = nn.utils.get_total_norm([parameter.grad for parameter in model.parameters()])
    return [loss.item(), norm.item(), *((model.net(x).argmax(dim=1) == y).float().mean().item() for x, y in held_out)]


@pytest.mark.parametrize(
    ("ranks", "settings", "passes"),
    [
        (1, "optimizer=adamw +model.dropout=0.3 seed=1", 3),
        (2, "optimizer=adamw", 3),
        (1, "optimizer=svrg fixed_batches=false", 9),
        (1, "optimizer=svrg fixed_batches=true", 6),
        (1, "optimizer=signgd trainer.max_epochs=3", 3),
    ],
)
def test_the_figures_are_those_of_the_modules_own_loss_and_measuring_leaves_no_trace(own, ranks, settings, passes):
    result = on_ranks(ranks, train, "run", *own, *settings.split(), f"trainer.devices={ranks}")[0]
    found = [result[key] for key in ("objective_value", "grad_norm_l2", "val_accuracy", "test_accuracy")]
    assert found == pytest.approx(truth("run"), rel=1e-4)
    assert (result["passes"], weights("run")["steps"]) == (passes, result["steps"])
    assert float(rows("run")[-1]["val_accuracy"]) == pytest.approx(result["val_accuracy"])
    assert float(rows("run")[-1]["train/loss"]) > 0


def test_the_solver_and_lbfgs_find_one_minimum(own):
    settings = (*own, "max_passes=80", "measure_every_n_epochs=0")
    ours, theirs = (train(name, *settings, f"optimizer={name}") for name in ("signsvrg_solver", "lbfgs"))
    assert ours["converged"]
    assert ours["objective_value"] == pytest.approx(theirs["objective_value"], abs=1e-6)


def test_it_goes_on_for_more_epochs_but_not_on_other_data_and_keeps_no_secret(own):
    settings = (*own, "optimizer=adamw", "+model.token=veryHushHush")
    train("run", *settings)
    assert train("run", *settings, "data.epochs=5")["steps"] == weights("run")["steps"] == 45
    assert not any(b"veryHushHush" in file.read_bytes() for file in Path("run").rglob("*") if file.is_file())
    Path("shift").write_text("1e-3")
    with pytest.raises(UsageError, match="content has changed"):
        train("run", *settings, "data.epochs=6")


@pytest.mark.parametrize(("setting", "cure"), [("l2=0.1", "no use for it"), ("data=digits", "go together")])
def test_what_would_be_ignored_is_refused(own, setting, cure):
    with pytest.raises(UsageError, match=cure):
        train("run", *own, setting)


def with_examples(*arguments):
    sys.path.insert(0, str(ROOT / "examples/own"))
    command("--config-dir", str(ROOT / "examples/own"), *arguments)


def test_the_example_is_swept_at_equal_cost_and_reported():
    settings = ("model=poisson", "data=points", "data.count=1024", "objective=objective_value", "max_passes=12")
    Job(
        1, with_examples, "-m", *QUICK, *settings, "optimizer=signsvrg_solver,lbfgs,adamw", "write_report=true"
    ).results()
    results = [json.loads(file.read_text()) for file in Path("sweeps").rglob("result.json")]
    assert [11 <= result["passes"] <= 20 and result["val_loss"] > 0 for result in results] == [True] * 3
    assert len(list(Path("sweeps").rglob("*objective_gap-by-passes.pdf"))) == 1
