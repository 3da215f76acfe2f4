import copy
import itertools
import math
import random
import sys

import numpy as np
import pytest
import torch
import torchmetrics
from helpers.oracle import (
    DATA,
    INDEX,
    PERIOD,
    QUIET,
    SAMPLES,
    Regression,
    Watcher,
    assert_v,
    fit,
    gradient,
    loader,
    network,
)
from helpers.scenarios import SCENARIOS, Data, Scheduled, Unfreezing, assert_unfrozen_v, frozen_first_layer, scaled
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, TQDMProgressBar
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities import CombinedLoader
from torch import nn
from torch.utils.data import WeightedRandomSampler

from signsvrg import SignSVRG, SVRGCallback, SVRGStrategy, VarianceReducer


def sign_svrg(parameters):
    return SignSVRG(parameters, 0.02, period=2.5, seed=0)


def stored_mu(callback):
    return callback.state_dict()["snapshot"]["gradient"]


@pytest.mark.parametrize("name", SCENARIOS)
def test_v_is_right(name):
    SCENARIOS[name].check(SCENARIOS[name].run())


def test_the_oracle_can_fail():
    with pytest.raises(AssertionError):
        assert_v(network(), SCENARIOS["coefficient"].run(), alpha=0.31)


@pytest.mark.parametrize("optimizer", [sign_svrg, lambda parameters: torch.optim.AdamW(parameters, 0.01)])
def test_callback_and_plain_loop_give_the_same_weights(optimizer):
    module = Regression(network(nn.BatchNorm1d(6), nn.Dropout(0.3)), optimizer)
    plain, callback = copy.deepcopy(module), SVRGCallback()
    fit(module, loader(generator=torch.Generator().manual_seed(1)), callback, max_epochs=4)

    network(nn.BatchNorm1d(6), nn.Dropout(0.3))  # brings the generator to where the first run had it
    data, plain_optimizer = loader(generator=torch.Generator().manual_seed(1)), plain.configure_optimizers()
    reducer = VarianceReducer(plain.net, plain_optimizer, lambda batch: plain.loss(*batch), data)
    for batch in itertools.chain(*[data] * 4):
        reducer.backward(batch)
        plain_optimizer.step()
    torch.testing.assert_close(module.state_dict(), plain.state_dict(), rtol=0, atol=0)
    assert reducer.snapshots == callback.metrics()["snapshots"] > 2
    assert reducer.gradient_evaluations == SAMPLES * (2 * 4 + reducer.snapshots)


class Busy(Regression):
    """Uses every generator, and keeps every kind of state."""

    def __init__(self):
        super().__init__(
            network(nn.BatchNorm1d(6), nn.Dropout(0.5), nn.utils.parametrizations.spectral_norm(nn.Linear(6, 6)))
        )
        self.own_generator = torch.Generator().manual_seed(0)
        self.metrics = torchmetrics.MetricCollection([torchmetrics.MeanSquaredError(), torchmetrics.R2Score()])
        self.outputs = torchmetrics.CatMetric()
        self.register_buffer("calls", torch.zeros(()))

    def on_train_batch_start(self, batch, batch_idx):
        torch.rand(1)

    def training_step(self, batch, batch_idx):
        x, y, index = batch
        x = x + random.random() + np.random.rand() + torch.rand(1, generator=self.own_generator)
        loss = self.loss(x, y, index)
        self.calls = self.calls + 1
        self.metrics(x[:, 0], y)
        self.outputs.update(loss.detach())
        self.log("samples", float(len(y)), on_step=False, on_epoch=True, reduce_fx="sum")
        self.logger.log_metrics({"direct": loss.item()}, step=self.global_step)
        return loss


def run_busy(folder, callback, **loader_options):
    random.seed(0)
    np.random.seed(0)
    torch.manual_seed(0)
    module, logger, watcher = Busy(), CSVLogger(folder), Watcher()
    Trainer(**QUIET | {"logger": logger}, max_epochs=2, callbacks=[callback, watcher]).fit(
        module, loader(**loader_options)
    )
    return module, watcher.steps, (folder / "lightning_logs/version_0/metrics.csv").read_text()


@pytest.mark.parametrize("options", [{}, {"num_workers": 1, "persistent_workers": True}])
def test_extra_passes_leave_no_trace(tmp_path, options):
    """With α = 0 the extra passes run and add nothing, so the run must equal one without them."""
    traces = []
    for name, callback in (("with", SVRGCallback(2, coefficient=0.0, log=False)), ("without", Callback())):
        module, steps, log = run_busy(tmp_path / name, callback, **options)
        draws = (torch.rand(1), random.random(), np.random.rand(), module.own_generator.get_state())
        tensors = (module.state_dict(), module.metrics.compute(), module.outputs.compute(), draws)
        traces.append((tensors, ([step["batches"] for step in steps], log, module.outputs.update_count)))
    torch.testing.assert_close(traces[0][0], traces[1][0], rtol=0, atol=0)
    assert traces[0][1] == traces[1][1]


def test_both_gradients_see_the_same_randomness(tmp_path):
    """At the snapshot g and g̃ cancel to the last bit only if dropout, augmentation and buffers were the same."""
    callback = SVRGCallback(every_n_steps=1)
    module, steps, _ = run_busy(tmp_path, callback)
    torch.testing.assert_close(list(steps[-1]["v"].values()), stored_mu(callback), rtol=0, atol=0)
    assert module.calls == len(steps)


def test_snapshot_pass_uses_the_snapshots_buffers():
    class Growing(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("gain", torch.ones(()))

        def forward(self, x):
            return x * self.gain.clone()

    class Module(Regression):
        def on_train_batch_end(self, *_):
            self.net[1].gain.mul_(1.2)

    assert_v(network(Growing()), fit(Module(network(Growing())), loader()))


def test_batchnorm_mu_is_the_mean_over_batches():
    callback, net = SVRGCallback(), network(nn.BatchNorm1d(6))
    (step,) = fit(Regression(copy.deepcopy(net)), loader(shuffle=False), callback, max_steps=1)
    parts = [(len(batch), gradient(net, step["state"], batch)) for batch in INDEX.split(5)]
    expected = [sum(size * part[name] for size, part in parts).float() / SAMPLES for name in step["v"]]
    torch.testing.assert_close(stored_mu(callback), expected)


def batches_of_a_full_pass(data, net):
    batches = []

    def loss_fn(batch):
        batches.append(batch[2].tolist())
        return net(batch[0]).mean()

    VarianceReducer(net, torch.optim.SGD(net.parameters()), loss_fn, data).backward(DATA[:5])
    return batches[:-2]


def test_full_pass_keeps_batches_mixed_and_never_leaves_batchnorm_one_sample():
    batches = batches_of_a_full_pass(loader(batch_size=11, drop_last=True), network(nn.BatchNorm1d(6)))
    assert list(map(len, batches)) == [11, 11]
    assert batches[0] != sorted(batches[0])
    assert len({*batches[0], *batches[1]}) == 22


def test_weighted_sampler_with_batchnorm_visits_samples_in_proportion():
    weights = torch.linspace(0, 2, SAMPLES)
    batches = batches_of_a_full_pass(loader(sampler=WeightedRandomSampler(weights, 9)), network(nn.BatchNorm1d(6)))
    visits = torch.tensor([i for batch in batches for i in batch]).bincount(minlength=SAMPLES)
    assert ((visits - weights).abs() < 1).all()


def test_skipped_batches_are_left_out_of_mu():
    class Skipping(Regression):
        def training_step(self, batch, batch_idx):
            return None if batch_idx == 1 else self.loss(*batch)

    steps = fit(Skipping(), loader(shuffle=False))
    assert steps[1]["v"] == {}
    assert_v(network(), steps, over=torch.cat([INDEX[:5], INDEX[10:]]))


def test_layer_unfrozen_in_mid_run():
    assert_unfrozen_v(fit(Unfreezing(frozen_first_layer()), loader()))
    module = Unfreezing(frozen_first_layer(), sign_svrg)
    fit(module, loader())
    assert not torch.equal(module.net[0].weight, network()[0].weight)


@pytest.mark.parametrize(("mode", "repeats"), [("max_size_cycle", [2, 1]), ("min_size", [1, 0])])
def test_several_loaders(mode, repeats):
    class Two(Regression):
        def training_step(self, batch, batch_idx):
            return self.loss(*map(torch.cat, zip(batch["short"], batch["long"], strict=True)))

    loaders = {"short": loader(sampler=range(6), batch_size=3), "long": loader(sampler=range(6, 21), batch_size=4)}
    over = torch.cat([INDEX[:6]] * repeats[0] + [INDEX[6:14]] + [INDEX[14:21]] * repeats[1])
    assert_v(network(), fit(Two(), CombinedLoader(loaders, mode)), over=over)


@pytest.mark.parametrize("algorithm", ["norm", "value"])
def test_clipping_sees_v(algorithm):
    steps = fit(Regression(), loader(), gradient_clip_val=0.05, gradient_clip_algorithm=algorithm)
    assert_v(network(), steps)
    for step, following in itertools.pairwise(steps):
        v = torch.cat([value.flatten() for value in step["v"].values()])
        moved = torch.cat([(step["state"][name] - following["state"][name]).flatten() for name in step["v"]])
        torch.testing.assert_close(moved / 0.1, v * 0.05 / v.norm() if algorithm == "norm" else v.clamp(-0.05, 0.05))


def test_overflow_skips_steps_and_spares_mu():
    steps = fit(Regression(), loader(), max_epochs=4, **scaled(2.0**22))
    skipped = [not all(v.isfinite().all() for v in step["v"].values()) for step in steps]
    first = PERIOD * math.ceil((max(t for t, skip in enumerate(skipped) if skip) + 1) / PERIOD)
    assert skipped[0]
    torch.testing.assert_close(steps[0]["state"], steps[1]["state"], rtol=0, atol=0)
    assert_v(network(), steps[first:], tolerance=4e-3)

    callback = SVRGCallback()
    (step,) = fit(Regression(optimizer=sign_svrg), loader(), callback, max_steps=1, **scaled(2.0**22))
    expected = [value.float() for value in gradient(network(), step["state"], INDEX).values()]
    torch.testing.assert_close(stored_mu(callback), expected, rtol=4e-3, atol=4e-3)


def test_signsvrg_warms_up_from_zero():
    module = Scheduled(optimizer=sign_svrg)
    steps = fit(module, loader())
    moves = [(a["state"]["0.bias"] - b["state"]["0.bias"]).abs().max().item() for a, b in itertools.pairwise(steps)]
    assert moves[:3] == pytest.approx([0, 0.02 / 3, 0.04 / 3], abs=1e-6)


def test_fast_dev_run_is_fast():
    callback = SVRGCallback()
    fit(Regression(optimizer=sign_svrg), loader(), callback, fast_dev_run=True)
    assert callback.metrics()["gradient_evaluations"] == 3 * 5


def test_second_fit_on_other_data():
    callback, module = SVRGCallback(PERIOD, 1), Regression()
    fit(module, loader(), callback)
    assert_v(network(), fit(module, loader(sampler=range(12)), callback), over=INDEX[:12])
    assert "training_step" not in vars(module.trainer.strategy)


def test_early_stopping_and_validation():
    class Validated(Regression):
        def validation_step(self, batch, batch_idx):
            self.log("score", 1.0)

    stop = EarlyStopping("score", patience=2)
    options = {"max_epochs": 9, "val_check_interval": 2, "fit_options": {"val_dataloaders": loader(shuffle=False)}}
    steps = fit(Validated(), loader(), callbacks=[stop], **options)
    assert len(steps) == 7
    assert_v(network(), steps)


def test_should_snapshot():
    class AtTwo(SVRGCallback):
        def should_snapshot(self, trainer, pl_module):
            return trainer.global_step == 2

    assert_v(network(), fit(Regression(), loader(), AtTwo(100, 1)), snapshot_at=lambda t: 2 * (t >= 2))


class CliModule(Regression):
    def __init__(self):
        super().__init__()


def test_lightning_cli(tmp_path, monkeypatch):
    (tmp_path / "config.yaml").write_text("""
trainer:
  callbacks:
    - {class_path: signsvrg.SVRGCallback, init_args: {every_n_steps: 3, coefficient: 0.5}}
    - {class_path: helpers.oracle.Watcher}
optimizer: {class_path: signsvrg.SignSVRG, init_args: {lr: 0.01, lipschitz: auto, q: 2}}
""")
    monkeypatch.setattr(sys, "argv", ["cli"])
    defaults = QUIET | {"max_epochs": 2}
    cli = LightningCLI(
        CliModule, Data, args=["fit", "--config", "config.yaml"], trainer_defaults=defaults, save_config_callback=None
    )
    assert isinstance(cli.trainer.optimizers[0], SignSVRG)
    assert_v(network(), cli.trainer.callbacks[1].steps, alpha=0.5)


def test_logs_and_progress_bar(tmp_path, capsys):
    fit(
        Regression(optimizer=sign_svrg),
        loader(),
        logger=CSVLogger(tmp_path),
        log_every_n_steps=5,
        enable_progress_bar=True,
        callbacks=[TQDMProgressBar()],  # Rich shows the pass only on a terminal, and has a test of its own
    )
    assert "Snapshot 1" in capsys.readouterr().out
    header, first, *_ = (tmp_path / "lightning_logs/version_0/metrics.csv").read_text().splitlines()
    row = dict(zip(header.split(","), first.split(","), strict=True))
    mu = torch.cat([value.flatten() for value in gradient(network(), network().state_dict(), INDEX).values()])
    for name, order in (("l1", 1), ("l2", 2), ("linf", math.inf)):
        assert float(row[f"svrg/snapshot_grad_norm_{name}"]) == pytest.approx(mu.norm(order).item(), rel=1e-5)
    assert {"svrg/rejected_steps", "svrg/distance", "svrg/lipschitz", "svrg/violation_rate"} < row.keys()


def test_strategy_is_registered():
    assert isinstance(Trainer(**QUIET, strategy="svrg_ddp", devices=2).strategy, SVRGStrategy)
