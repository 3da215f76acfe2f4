"""A snapshot ends with what it was taken of, and Lightning's own tools work around it."""

import os
import warnings
from datetime import timedelta
from pathlib import Path

import pytest
import torch
from helpers.oracle import QUIET
from helpers.processes import Job, on_ranks
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import LearningRateFinder, OnExceptionCheckpoint, StochasticWeightAveraging
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.tuner import Tuner
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks import powerSGD_hook
from torch.nn.utils import parametrize, prune
from torch.utils.data import DataLoader

from signsvrg import AdaptiveSignSVRG, EFSignSGD, SignSVRG, SVRGCallback, SVRGStrategy, VarianceReducer, in_extra_pass

pytestmark = pytest.mark.filterwarnings("error:At step")


def points(count=16, seed=0):
    return torch.randn(count, 8, generator=torch.Generator().manual_seed(seed), dtype=torch.float64) + seed


class Bowl(LightningModule):
    """All samples share a Hessian, so v is the full gradient at every step. Each step is held to that."""

    def __init__(self, optimizer=torch.optim.SGD, change=None, exact=True):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(6, 8)).double()
        self.optimizer, self.change, self.exact = optimizer, change, exact
        self.data, self.lr, self.batch_size, self.checked = points(), 0.01, 4, 0

    def loss(self, batch):
        return (self.net(torch.ones(1, 6, dtype=torch.float64)) - batch).square().mean()

    def training_step(self, batch, batch_idx):
        return self.loss(batch)

    def train_dataloader(self):
        return DataLoader(self.data, self.batch_size, shuffle=True)

    def configure_optimizers(self):
        return self.optimizer(self.parameters(), self.lr)

    def on_train_batch_start(self, batch, batch_idx):
        if self.change and self.global_step == 3:
            self.change(self)

    def on_before_optimizer_step(self, optimizer):
        own = [p for group in optimizer.param_groups for p in group["params"] if p.grad is not None]
        if self.exact and own:
            with torch.enable_grad():
                torch.testing.assert_close([p.grad for p in own], list(torch.autograd.grad(self.loss(self.data), own)))
            self.checked += 1


def fit(module, *callbacks, resume=None, **options):
    trainer = Trainer(**{**QUIET, "max_epochs": 2, **options}, callbacks=list(callbacks))
    trainer.fit(module, ckpt_path=resume)
    return trainer


class Doubled(nn.Module):
    def forward(self, weight):
        return 2 * weight


class Shift(nn.Module):
    def __init__(self):
        super().__init__()
        self.offset = nn.Parameter(torch.randn(8, dtype=torch.float64))

    def forward(self, x):
        return x + self.offset


def new_optimizer(module):
    module.trainer.strategy.setup_optimizers(module.trainer)


def new_layer(module):
    torch.manual_seed(module.global_rank)
    module.net.append(Shift())


CHANGES = {
    "optimizer": new_optimizer,
    "kind of optimizer": lambda m: setattr(m.trainer, "optimizers", [SignSVRG(m.parameters(), 0.01)]),
    "layer outside the optimizer": new_layer,
    "layer in a new optimizer": lambda m: (new_layer(m), new_optimizer(m)),
    "layer without parameters": lambda m: m.net.append(nn.Tanh()),
    "replaced parameter": lambda m: (setattr(m.net[0], "bias", nn.Parameter(points()[0])), new_optimizer(m)),
    "parametrization": lambda m: parametrize.register_parametrization(m.net[0], "weight", Doubled()),
    "pruning": lambda m: prune.l1_unstructured(m.net[0], "weight", 0.5),
    "buffer": lambda m: m.register_buffer("later", torch.ones(1)),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_in_mid_run_takes_one_new_snapshot(name):
    module, callback = Bowl(change=CHANGES[name]), SVRGCallback(every_n_steps=99)
    if name == "layer without parameters":  # the samples' Hessians differ from then on, so stop at the snapshot
        assert fit(module, callback, max_steps=4).global_step == module.checked
    else:
        assert fit(module, callback).global_step == module.checked == 8
    assert callback.metrics()["snapshots"] == 2


def test_data_that_grows_takes_a_new_snapshot():
    module, batches = Bowl(), list(points().split(4))
    optimizer = module.configure_optimizers()
    reducer = VarianceReducer(module, optimizer, module.loss, batches, every_n_steps=99, progress_bar=False)
    for step in range(4):
        if step == 2:
            batches.append(points(4, seed=3))
            module.data = torch.cat(batches)
        reducer.backward(batches[step])
        module.on_before_optimizer_step(optimizer)
        optimizer.step()
    assert (module.checked, reducer.snapshots) == (4, 2)


def one_sample_mended(module):
    module.data[5, 2] += 0.1


@pytest.mark.parametrize(
    ("change", "snapshots"),
    [(lambda m: None, 1), (lambda m: setattr(m, "data", points(24, seed=2)), 2), (one_sample_mended, 2)],
)
def test_a_resume_keeps_mu_only_for_the_same_data(change, snapshots):
    fit(Bowl(SignSVRG), SVRGCallback(), max_epochs=1).save_checkpoint("one.ckpt")
    module, callback = Bowl(SignSVRG), SVRGCallback()
    change(module)
    fit(module, callback, resume="one.ckpt")
    assert module.checked >= 4
    assert callback.metrics()["snapshots"] == snapshots


def test_a_resume_follows_reloaded_loaders():
    class Reloading(Bowl):
        def train_dataloader(self):
            self.data = points(seed=self.current_epoch)
            return super().train_dataloader()

    options = {"reload_dataloaders_every_n_epochs": 2}
    fit(Reloading(SignSVRG), SVRGCallback(), **options).save_checkpoint("two.ckpt")
    module = Reloading(SignSVRG)
    fit(module, SVRGCallback(), resume="two.ckpt", max_epochs=5, **options)
    assert module.checked == 12


def test_what_a_transfer_hook_notes_about_the_batch_stays_with_that_batch():
    class Noting(Bowl):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            self.centre = batch.mean(dim=0)
            return batch - self.centre

        def training_step(self, batch, batch_idx):
            return self.loss(batch + self.centre)

    assert fit(Noting(), SVRGCallback()).lightning_module.checked == 8


def changes_on_two_ranks():
    found = {}
    for name, exchange, optimizer, callbacks in (
        ("optimizer", "mean", EFSignSGD, []),
        ("layer in a new optimizer", "vote", AdaptiveSignSVRG, [SVRGCallback()]),
        ("layer in a new optimizer", "onebit", torch.optim.AdamW, []),
        ("layer in a new optimizer", "allreduce", torch.optim.SGD, [SVRGCallback()]),
        ("layer in a new optimizer", None, torch.optim.SGD, [SVRGCallback()]),
    ):
        module = Bowl(optimizer, CHANGES[name], exact=optimizer is torch.optim.SGD)
        fit(module, *callbacks, strategy=SVRGStrategy(exchange) if exchange else "ddp", devices=2, max_epochs=4)
        found[exchange] = module.state_dict()
    with pytest.raises(ValueError, match="needs float gradients"):
        to_adamw = Bowl(
            EFSignSGD, lambda m: setattr(m.trainer, "optimizers", [torch.optim.AdamW(m.parameters())]), False
        )
        fit(to_adamw, strategy=SVRGStrategy("mean"), devices=2)

    state = powerSGD_hook.PowerSGDState(None, start_powerSGD_iter=2, min_compression_rate=1)
    module = Bowl()  # its gradient has rank 1, which PowerSGD leaves exact
    hooked = SVRGStrategy(ddp_comm_state=state, ddp_comm_hook=powerSGD_hook.powerSGD_hook)
    fit(module, SVRGCallback(), strategy=hooked, devices=2, max_epochs=4)
    assert (module.checked, state.compression_stats()[0] > 1) == (8, True)
    return found


def test_ranks_stay_together_through_changes_and_powersgds_hook_gets_no_zeros():
    torch.testing.assert_close(*on_ranks(2, changes_on_two_ranks), rtol=0, atol=0)


@pytest.mark.parametrize("optimizer", [SignSVRG, torch.optim.SGD])
def test_the_tuner_trains_on_v_and_so_does_the_fit_after_it(optimizer):
    module, callback = Bowl(optimizer), SVRGCallback(coefficient=1)
    trainer = Trainer(**QUIET, max_epochs=4, callbacks=[callback])
    Tuner(trainer).lr_find(module, num_training=15, max_lr=0.1)
    assert module.checked == 15
    Tuner(trainer).scale_batch_size(module, max_trials=2)
    module.checked, module.batch_size = 0, 4
    trainer.fit(module)
    assert module.checked == trainer.global_step > 0
    assert trainer.callbacks == [callback]
    assert "training_step" not in vars(trainer.strategy)


def test_a_search_for_the_rate_in_mid_run():
    class Later(LearningRateFinder):
        def on_fit_start(self, *_):
            pass

        def on_train_epoch_start(self, trainer, module):
            if trainer.current_epoch == 1:
                self.lr_find(trainer, module)
                module.checked = 0

    module = Bowl(SignSVRG)
    fit(module, SVRGCallback(), Later(max_lr=0.1, num_training_steps=15), max_epochs=3)
    assert module.checked >= 4


@pytest.mark.parametrize("optimizer", [SignSVRG, AdaptiveSignSVRG])
def test_weight_averaging_ends_on_the_average(optimizer):
    module, starts = Bowl(optimizer, exact=False), []
    module.norm = nn.BatchNorm1d(8, affine=False).double()

    class Noting(Callback):
        def on_train_epoch_end(self, trainer, module):
            starts.append(module.net[0].bias.detach().clone())

    fit(module, SVRGCallback(), Noting(), StochasticWeightAveraging(0.01, swa_epoch_start=2), max_epochs=3)
    assert len(starts) == 4
    torch.testing.assert_close(module.net[0].bias, (starts[0] + starts[1]) / 2)


def fail_on_the_first_rank(exchange):
    class Failing(Bowl):
        def training_step(self, batch, batch_idx):
            if self.global_step == 3 and self.global_rank == 0 and not in_extra_pass():
                raise KeyError("a bad sample")
            return self.loss(self.norm(batch))

    module = Failing(AdaptiveSignSVRG, exact=False)
    module.norm = nn.BatchNorm1d(8, affine=False).double()
    options = {"strategy": SVRGStrategy(exchange, timeout=timedelta(seconds=100)), "enable_checkpointing": True}
    fit(module, SVRGCallback(), OnExceptionCheckpoint("."), devices=2, **options)


@pytest.mark.parametrize("exchange", ["mean", "onebit"])
def test_a_checkpoint_is_written_when_one_rank_raises(exchange):
    job = Job(2, fail_on_the_first_rank, exchange)
    while not Path("on_exception.ckpt").exists() and job.processes[0].is_alive():
        job.processes[0].join(0.1)
    job.kill()
    assert torch.load("on_exception.ckpt", weights_only=True)["global_step"] == 3


def from_the_main_process(start_method, ours):
    warnings.simplefilter("ignore")
    callback = SVRGCallback()
    strategy = SVRGStrategy("mean", start_method=start_method) if ours else DDPStrategy(start_method=start_method)
    fit(Bowl(SignSVRG, exact=False), callback, strategy=strategy, devices=2)
    return callback.metrics(), getattr(strategy, "bits_sent", None)


@pytest.mark.parametrize(("start_method", "ours"), [("fork", False), ("forkserver", True)])
def test_counters_come_back_from_spawned_ranks(start_method, ours):
    ((metrics, bits),) = on_ranks(1, from_the_main_process, start_method, ours)
    assert metrics["gradient_evaluations"] == 16 * (2 * 2 + metrics["snapshots"])
    assert bits > 4 * 56 if ours else bits is None


def test_a_tilde_is_the_home_folder(tmp_path):
    os.environ["HOME"] = str(tmp_path / "home")
    fit(Bowl(), SVRGCallback(), max_epochs=1).save_checkpoint("~/deep/model.ckpt")
    assert list(tmp_path.rglob("*.ckpt")) == [tmp_path / "home/deep/model.ckpt"]
