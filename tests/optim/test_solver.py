"""`minimize` and `SignSVRGSolver`, against a transcription, closed forms and scikit-learn."""

import copy
import io
import math

import numpy as np
import pytest
import torch
from helpers import solver_oracle
from helpers.fits import flat, join
from helpers.oracle import QUIET
from helpers.processes import on_ranks
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.nn import functional
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, TensorDataset

from signsvrg import SignSVRGSolver, SVRGCallback, VarianceReducer, in_extra_pass, minimize
from signsvrg.svrg import solving

RIDGE = 0.01


def table(samples=160, features=6, outputs=2, dtype=torch.float64):
    """Correlated, uncentred features."""
    draw = torch.Generator().manual_seed(1)
    x = torch.randn(samples, features, generator=draw, dtype=dtype).cumsum(dim=1) + 2
    y = x @ torch.randn(features, outputs, generator=draw, dtype=dtype)
    return x, y + torch.randn(samples, outputs, generator=draw, dtype=dtype)


def linear(x, y):
    torch.manual_seed(0)
    return nn.Linear(x.shape[1], y.shape[1], dtype=x.dtype)


def ridge_loss(model, ridge=RIDGE):
    def loss(batch):
        penalty = sum(p.square().sum() for name, p in model.named_parameters() if name.endswith("weight"))
        return (model(batch[0]) - batch[1]).square().sum(dim=1).mean() + ridge * penalty

    return loss


def closed_form(x, y, ridge=RIDGE):
    """The weight and then the bias, as `flat` has them."""
    a = functional.pad(x, (0, 1), value=1).double()
    penalty = torch.diag(functional.pad(torch.full((x.shape[1],), ridge, dtype=a.dtype), (0, 1)))
    found = torch.linalg.solve(a.T @ a / len(a) + penalty, a.T @ y.double() / len(a))
    return torch.cat([found[:-1].T.flatten(), found[-1]])


def batches(x, y, size):
    return list(zip(x.split(size), y.split(size), strict=True))


def solve(model, loss, loader, **options):
    return minimize(model, loss, loader, progress_bar=False, **options)


def assert_at(model, expected, atol=1e-5):
    torch.testing.assert_close(flat(model).double(), expected, rtol=0, atol=atol)


@pytest.mark.parametrize("backend", ["reference", "numba"])
@pytest.mark.parametrize("size", [10, 32])
def test_it_follows_the_transcription(backend, size):
    x, y = table()
    model, data, seen = linear(x, y), batches(x, y, size), []

    def joined():
        return torch.cat([model.weight, model.bias[:, None]], dim=1).detach().numpy()

    def by_hand(w, k):
        a = np.c_[data[k][0].numpy(), np.ones(size)]
        return None, 2 * (a @ w.T - data[k][1].numpy()).T @ a / size + 2 * RIDGE * w * ([1] * 6 + [0])

    expected = list(solver_oracle.solve(joined(), by_hand, len(data), 8))
    solver = SignSVRGSolver(model, tol=0, backend=backend)
    reducer = VarianceReducer(model, solver, ridge_loss(model), data, progress_bar=False)
    while len(seen) < len(expected):
        reducer.backward(None)
        seen += [joined()] * (reducer.snapshots - len(seen))
        solver.step()
    np.testing.assert_allclose(seen, expected, rtol=0, atol=1e-9)


LOADERS = {
    "list": lambda x, y: batches(x, y, 16),
    "one batch": lambda x, y: [(x, y)],
    "a last batch of one": lambda x, y: batches(x, y, 53),
    "shuffled": lambda x, y: DataLoader(TensorDataset(x, y), 24, shuffle=True),
    "drop_last": lambda x, y: DataLoader(TensorDataset(x, y), 24, shuffle=True, drop_last=True),
    "sorted": lambda x, y: DataLoader(TensorDataset(x[(order := y[:, 0].argsort())], y[order]), 16),
}


@pytest.mark.parametrize("loader", LOADERS)
def test_it_finds_the_closed_form_and_reports_the_true_figures(loader):
    x, y = table()
    model, evaluated = linear(x, y), []
    loss = ridge_loss(model)
    result = solve(model, lambda batch: evaluated.append(len(batch[0])) or loss(batch), LOADERS[loader](x, y))
    assert result.converged
    assert_at(model, closed_form(x, y))
    gradient = torch.cat([each.flatten() for each in torch.autograd.grad(loss((x, y)), model.parameters())])
    assert result.loss == pytest.approx(loss((x, y)).item(), rel=1e-12)
    assert result.gradient_norm == pytest.approx(gradient.norm().item(), rel=1e-4)
    assert result.passes == pytest.approx(sum(evaluated) / len(x)) == result.history[-1]["passes"]


def test_a_round_costs_two_passes_also_on_thousands_of_batches():
    x, y = table(2000, 2, 1)
    result = solve(model := linear(x, y), ridge_loss(model), batches(x, y, 1), max_passes=7)
    assert [row["passes"] for row in result.history] == [1, 3, 5, 7]
    assert (result.converged, "max_passes=7" in result.message) == (False, True)
    assert_at(model, closed_form(x, y), 0.1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_features_in_raw_units_end_where_scikit_learns_newton_method_does(dtype):
    x, y = load_breast_cancer(return_X_y=True)
    newton = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(x, y)
    x, y = torch.tensor(x), torch.tensor(y)[:, None].double()

    def loss(model, x, y):
        return functional.binary_cross_entropy_with_logits(model(x), y) + model.weight.square().sum() / 2 / 569

    model, best = linear(x.to(dtype), y), linear(x, y)
    best.load_state_dict({"weight": torch.tensor(newton.coef_), "bias": torch.tensor(newton.intercept_)})
    result = solve(model, lambda b: loss(model, *b), DataLoader(TensorDataset(x.to(dtype), y.to(dtype)), 16, True))
    assert result.converged
    assert ("Rounding" in result.message) == (dtype is torch.float32)
    assert loss(model.double(), x, y) - loss(best, x, y) < (1e-7 if dtype is torch.float32 else 1e-11)
    assert result.passes < 150


def test_softmax_regression_agrees_with_scikit_learn_and_a_second_call_starts_warm():
    x, y = load_digits(return_X_y=True)
    x, y = torch.tensor(x / 16).float(), torch.tensor(y)

    def fit(model, c):
        def loss(batch):
            return functional.cross_entropy(model(batch[0]), batch[1]) + model.weight.square().sum() / (2 * c * len(x))

        return solve(model, loss, batches(x, y, 64))

    model = nn.Linear(64, 10)
    results = [fit(model, c) for c in (1, 1.2)]
    cold = fit(nn.Linear(64, 10), 1.2)
    assert all(result.converged for result in results)
    assert results[1].passes < cold.passes < 70
    newton = LogisticRegression(C=1.2, solver="newton-cg", tol=1e-10).fit(x.double(), y)
    np.testing.assert_allclose(model.weight.detach(), newton.coef_, atol=1e-3)
    assert fit(model, 1.2).passes == 1


def test_a_tolerance_below_rounding_is_not_reported_as_reached_and_zero_runs_on():
    x, y = table(dtype=torch.float32)
    strict, endless = (
        solve(model := linear(x, y), ridge_loss(model), batches(x, y, 16), tol=tol, max_passes=201)
        for tol in (1e-14, 0)
    )
    assert (strict.converged, "Rounding" in strict.message, "float64" in strict.message) == (False, True, True)
    assert strict.passes < 120 < 198 < endless.passes <= 201
    assert_at(model, closed_form(x, y), 1e-4)


@pytest.mark.parametrize(("loss_unit", "target_unit"), [(1e-12, 1), (1e12, 1), (1, 1e6), (1, 1e-6)])
def test_no_unit_of_the_loss_or_the_weights_is_special(loss_unit, target_unit):
    x, y = table()
    model = linear(x, y := y * target_unit)
    loss = ridge_loss(model)
    assert solve(model, lambda batch: loss_unit * loss(batch), batches(x, y, 16)).converged
    assert_at(model, closed_form(x, y), 2e-3 * target_unit)


def test_weights_without_a_gradient_and_frozen_ones_stay():
    x, y = table()
    x[:, 2] = 0
    model = linear(x, y)
    model.bias.requires_grad_(False)
    before = copy.deepcopy(model)
    assert solve(model, ridge_loss(model, 0), batches(x, y, 16)).converged
    assert torch.equal(model.weight[:, 2], before.weight[:, 2])
    assert torch.equal(model.bias, before.bias)
    torch.testing.assert_close(model(x) - model.bias, x @ x.pinverse() @ (y - model.bias), rtol=0, atol=1e-5)


def test_a_side_of_fifty_thousand_columns():
    x, y = torch.randn(32, 50_000) / 200, torch.randn(32, 1)
    model = nn.Linear(50_000, 1, bias=False)
    solve(model, ridge_loss(model), batches(x, y, 4), max_passes=30)
    dual = x.T @ torch.linalg.solve(x @ x.T + 32 * RIDGE * torch.eye(32), y)
    assert (model.weight - dual.T).norm() < 0.05 * dual.norm()


class ByHand(nn.Module):
    def __init__(self, order):
        super().__init__()
        shapes = {"weight": (6, 2), "bias": (2,)}
        for name in order:
            setattr(self, name, nn.Parameter(torch.zeros(shapes[name], dtype=torch.float64)))

    def forward(self, x):
        return x @ self.weight + self.bias


@pytest.mark.parametrize("order", [("weight", "bias"), ("bias", "weight")])
def test_a_bias_is_found_wherever_it_stands_so_a_far_mean_does_no_harm(order):
    x, y = table()
    model, x = ByHand(order), x + 100
    assert solve(model, ridge_loss(model), batches(x, y, 8), max_passes=100).converged
    torch.testing.assert_close(model.bias.detach(), closed_form(x, y)[-2:], rtol=1e-5, atol=0)


def test_under_batch_norm_it_minimizes_the_mean_over_its_batches():
    x, y = table()
    model, data = nn.Sequential(nn.BatchNorm1d(6), nn.Linear(6, 2)).double(), batches(x, y, 32)
    loss = ridge_loss(model)
    assert solve(model, loss, data).converged
    torch.testing.assert_close(model[0].running_mean, x.mean(dim=0), rtol=0, atol=0.1)
    gradients = torch.autograd.grad(sum(map(loss, data)) / len(data), model.parameters())
    assert max(each.abs().max() for each in gradients) < 1e-7


def test_random_numbers_in_the_loss_are_refused_by_name():
    x, y = table()
    model = nn.Sequential(nn.Dropout(0.1), linear(x, y))
    loss = ridge_loss(model)
    with pytest.raises(ValueError, match=r"0 \(Dropout\) uses dropout.*eval\(\)"):
        solve(model, loss, batches(x, y, 16))
    model.eval()
    with pytest.raises(ValueError, match="draws random numbers"):
        solve(model, lambda batch: loss(batch) * np.random.rand(), batches(x, y, 16))
    assert solve(model, loss, batches(x, y, 16)).converged


class Jittered(TensorDataset):
    def __init__(self, *tensors, draw=torch.randn):
        super().__init__(*tensors)
        self.draw, self.latest = draw, {}

    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        self.latest[index] = x + self.draw(6)
        return self.latest[index], y


@pytest.mark.parametrize("budget", [2**30, 0], ids=["kept", "read again"])
def test_augmentation_is_drawn_once(budget, monkeypatch):
    monkeypatch.setattr(solving, "BUDGET", budget)
    data = Jittered(*table())
    model = linear(*data.tensors)
    assert solve(model, ridge_loss(model), DataLoader(data, 16, shuffle=True)).converged
    assert_at(model, closed_form(torch.stack([data.latest[i] for i in range(160)]), data.tensors[1]))


def test_data_that_does_not_fit_and_cannot_be_repeated_is_refused(monkeypatch):
    monkeypatch.setattr(solving, "BUDGET", 0)
    data = Jittered(*table(), draw=lambda size: torch.tensor(np.random.default_rng().random(size)))
    with pytest.raises(ValueError, match="same batches in every round"):
        solve(model := linear(*data.tensors), ridge_loss(model), DataLoader(data, 16))


def test_a_loss_that_writes_to_its_batch_spoils_neither_the_result_nor_the_data():
    x, y = table()
    for loader in batches(x, y, 16), DataLoader(TensorDataset(x, y), 16):
        loss = ridge_loss(model := linear(x, y))
        assert solve(model, lambda batch, loss=loss: loss((batch[0].mul_(2), batch[1])), loader).converged
        assert_at(model, closed_form(2 * table()[0], y))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["unbounded", "separable", "separable, softmax"])
@pytest.mark.parametrize("seed", [0, 2])
def test_a_loss_without_a_minimum_does_not_converge(kind, dtype, seed):
    x = torch.randn(160, 4, dtype=dtype, generator=torch.manual_seed(seed))
    model, labels = nn.Linear(4, 2, dtype=dtype), x[:, 0] > 0
    loss = {
        "unbounded": lambda x, _: model(x).mean(),
        "separable": lambda x, y: functional.binary_cross_entropy_with_logits(model(x)[:, 0], y.to(dtype)),
        "separable, softmax": lambda x, y: functional.cross_entropy(model(x), y.long()),
    }[kind]
    result = solve(model, lambda batch: loss(*batch), batches(x, labels, 16))
    assert (result.converged, "no minimum" in result.message) == (False, True), result
    assert flat(model).isfinite().all()


def test_a_minimum_of_exactly_zero_converges():
    x = torch.randn(160, 4, dtype=torch.float64)
    model = linear(x, y := x[:, :1] * 3 - 1)
    assert solve(model, ridge_loss(model, 0), batches(x, y, 16)).converged
    assert_at(model, torch.tensor([3.0, 0, 0, 0, -1]).double())


def test_a_kink_is_not_called_convergence_and_the_best_weights_stay():
    x, y = table()
    model = linear(x, y)
    result = solve(model, lambda batch: (model(batch[0]) - batch[1]).abs().mean(), batches(x, y, 16))
    assert (result.converged, "kinks" in result.message) == (False, True)
    least = min(row["loss"] for row in result.history)
    assert (model(x) - y).abs().mean().item() == pytest.approx(least, rel=1e-12) == result.loss


@pytest.mark.parametrize("where", ["in a step", "at a snapshot"])
def test_a_nan_takes_its_round_back(where):
    x, y = table()
    model, calls = nn.Sequential(nn.BatchNorm1d(6, affine=False), linear(x, y)).double(), []
    loss, spoiled = ridge_loss(model), 55 if where == "in a step" else 65

    def failing(batch):
        calls.append(in_extra_pass())
        return loss((batch[0] * (math.nan if len(calls) == spoiled else 1), batch[1]))

    result = solve(model, failing, batches(x, y, 16))
    assert calls[spoiled - 1] == (where == "at a snapshot")
    assert result.converged
    assert result.history[3]["loss"] == result.history[2]["loss"] < result.history[1]["loss"]
    assert model[0].running_var.isfinite().all()
    assert_at(model, closed_form(torch.cat([model[0](part) for part in x.split(16)]), y))


def test_a_nan_at_the_start_is_an_error_and_an_interruption_leaves_the_best_weights():
    x, y = table()
    loss, calls = ridge_loss(model := linear(x, y)), []
    with pytest.raises(FloatingPointError, match="full gradient is NaN"):
        solve(model, lambda batch: loss(batch) * math.nan, batches(x, y, 16))

    def interrupted(batch):
        calls.append(flat(model))
        if len(calls) == 55:
            raise KeyboardInterrupt
        return loss(batch)

    with pytest.raises(KeyboardInterrupt):
        solve(model, interrupted, batches(x, y, 16))
    assert torch.equal(flat(model), calls[45])


def test_it_shows_its_progress(capsys):
    x, y = table()
    result = minimize(model := linear(x, y), ridge_loss(model), batches(x, y, 16))
    assert f"{result.passes:.0f} passes" in (shown := capsys.readouterr().out)
    assert f"loss {result.loss:.8g}" in shown


def test_settings_that_it_would_ignore_are_refused():
    x, y = table()
    model = linear(x, y)
    with pytest.raises(ValueError, match="penalty to the loss"):
        SignSVRGSolver([{"params": model.parameters(), "weight_decay": 0.1}])
    with pytest.raises(RuntimeError, match="minimize"):
        SignSVRGSolver(model).step()
    with pytest.raises(ValueError, match="Leave every_n_steps"):
        VarianceReducer(model, SignSVRGSolver(model), ridge_loss(model), [(x, y)], reference_batches=4)
    torch.optim.lr_scheduler.StepLR(solver := SignSVRGSolver(model), 1)
    with pytest.raises(ValueError, match="Remove the learning-rate scheduler"):
        VarianceReducer(model, solver, ridge_loss(model), [(x, y)])


@pytest.mark.parametrize("stop", [1, 10, 47, 60])
def test_a_plain_loop_resumes_exactly(stop):
    x, y = table(dtype=torch.float32)

    def run(steps, stored=None):
        model = linear(x, y)
        solver = SignSVRGSolver(model.parameters())
        loader = DataLoader(TensorDataset(x, y), 16, shuffle=True)
        parts = model, solver, VarianceReducer(model, solver, ridge_loss(model), loader, progress_bar=False)
        for part, state in zip(parts, torch.load(io.BytesIO(stored)) if stored else (), strict=False):
            part.load_state_dict(state)
        for _ in range(steps):
            parts[2].backward(None)
            solver.step()
        torch.save([part.state_dict() for part in parts], file := io.BytesIO())
        return flat(model), solver.result, file.getvalue()

    whole, resumed = run(95), run(95 - stop, run(stop)[2])
    assert torch.equal(whole[0], resumed[0])
    assert whole[1] == resumed[1]


class Regression(LightningModule):
    def __init__(self, optimizer=SignSVRGSolver):
        super().__init__()
        self.net, self.make_optimizer = linear(*table()), optimizer

    def training_step(self, batch, batch_idx):
        return ridge_loss(self.net)(batch)

    def train_dataloader(self):
        return DataLoader(TensorDataset(*table()), 12, shuffle=True)

    def configure_optimizers(self):
        return self.make_optimizer(self.parameters())


def fit(*callbacks, model=None, resume=None, **options):
    trainer = Trainer(**QUIET | {"max_epochs": 200} | options, callbacks=[SVRGCallback(), *callbacks])
    trainer.fit(model or Regression(), ckpt_path=resume)
    return trainer


@pytest.mark.parametrize(
    "options", [{}, {"accumulate_grad_batches": 3}, {"reload_dataloaders_every_n_epochs": 1}], ids=str
)
def test_a_fit_ends_when_it_has_converged(options):
    trainer = fit(**options)
    assert trainer.optimizers[0].result.converged
    assert trainer.current_epoch < 80
    assert_at(trainer, closed_form(*table()))


def test_a_fit_that_is_cut_short_says_so_and_resumes_exactly():
    saver = ModelCheckpoint("saves", "{step}", every_n_train_steps=33, save_top_k=-1)
    with pytest.warns(UserWarning, match="has not converged.*Raise max_epochs"):
        fit(saver, enable_checkpointing=True, max_epochs=3)
    whole, resumed = fit(), fit(resume="saves/step=33.ckpt")
    assert torch.equal(flat(whole), flat(resumed))
    assert whole.optimizers[0].result == resumed.optimizers[0].result


def test_it_takes_over_from_adam_and_follows_new_data():
    class Changes(Callback):
        def on_train_epoch_start(self, trainer, module):
            if trainer.current_epoch == 2:
                trainer.optimizers = [SignSVRGSolver(module)]

    class Growing(Regression):
        def train_dataloader(self):
            return DataLoader(TensorDataset(*table(160 if self.current_epoch < 6 else 200)), 12, shuffle=True)

    trainer = fit(Changes(), model=Growing(torch.optim.Adam), reload_dataloaders_every_n_epochs=1)
    assert_at(trainer, closed_form(*table(200)))


def on_two_ranks():
    rank, (x, y) = join(), table()
    own = slice(0, 100) if rank else slice(100, None)  # of 9 batches and of 5
    model = DistributedDataParallel(linear(x, y))
    result = solve(model, ridge_loss(model), batches(x[own], y[own], 12))
    saver = ModelCheckpoint("saves", "{step}", every_n_train_steps=33, save_top_k=-1)
    ranks = {"devices": 2, "strategy": "ddp"}
    whole, resumed = fit(saver, enable_checkpointing=True, **ranks), fit(resume="saves/step=33.ckpt", **ranks)
    return result, flat(model), flat(whole), flat(resumed)


def test_under_ddp_all_ranks_end_with_the_same_bits():
    (result, *weights), (other_result, *others) = on_ranks(2, on_two_ranks)
    assert result == other_result
    assert result.converged
    assert all(map(torch.equal, weights, others))
    assert torch.equal(weights[1], weights[2])
    for each in weights:
        torch.testing.assert_close(each, closed_form(*table()), rtol=0, atol=1e-5)
