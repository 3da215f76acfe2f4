"""`diagnose_every`, against a closed form and against autograd."""

import os

import pytest
import torch
from helpers.oracle import DATA, INDEX, PERIOD, Regression, fit, gradient, network
from helpers.processes import on_ranks
from helpers.scenarios import SCENARIOS
from lightning.pytorch import Callback
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, Subset

from signsvrg import SignSVRG, SVRGCallback, SVRGStrategy, VarianceReducer


@pytest.mark.parametrize("alpha", [1.0, 0.5])
def test_the_figures_of_a_quadratic_are_its_closed_forms(alpha):
    """Sample i has the loss a·‖x − b‖² / 2, so g = a·(x − b) and g − α·g̃ = a·(x − α·x̃ − (1 − α)·b)."""
    a, b = torch.rand(7, 1).double() + 0.5, torch.randn(7, 3).double()
    model = nn.ParameterList([x := nn.Parameter(torch.randn(3).double())])
    optimizer, batches = torch.optim.SGD([x], 0.2), list(zip(a[:, None], b[:, None], strict=True))
    options = {"coefficient": alpha, "every_n_steps": 100, "diagnose_every": 2, "progress_bar": False}
    options["store_gradients"] = False
    reducer = VarianceReducer(model, optimizer, lambda s: (s[0] * (x - s[1]) ** 2).sum() / 2, batches, **options)
    snapshot = x.detach().clone()
    for step, batch in enumerate(batches):
        before = x.detach().clone()
        reducer.backward(batch)
        assert "sign_agreement" not in reducer.metrics()
        optimizer.step()
        metrics, g = reducer.metrics(), a * (before - b)
        if step % 2:
            assert "variance_ratio" not in metrics
            continue
        corrected = a * (before - alpha * snapshot - (1 - alpha) * b)
        assert metrics["variance_ratio"] == pytest.approx(float(corrected.var(0).sum() / g.var(0).sum()), abs=1e-12)
        assert metrics["true_grad_norm_l1"] == pytest.approx(float(g.mean(0).abs().sum()))
        assert metrics["sign_agreement"] == pytest.approx(float((x.grad * g.mean(0) > 0).double().mean()))
    assert (reducer.gradient_evaluations, metrics["diagnosis_evaluations"]) == (7 + 2 * 7, 4 * 2 * 7)


class Notes(Callback):
    def __init__(self):
        self.by_step = {}

    def on_train_batch_end(self, trainer, *_):
        self.by_step.setdefault(trainer.global_step - 1, trainer.callbacks[0].metrics())


def diagnosed(data, options, **trainer):
    notes = Notes()
    return fit(Regression(), data, SVRGCallback(diagnose_every=2, **options), [notes], **trainer), notes.by_step


def flat(tensors):
    return torch.cat([tensor.flatten() for tensor in tensors.values()]).double()


def assert_figures(steps, notes, shards, recursive=False, window=1):
    """Every combination of one batch for each rank and place in the window is as likely as any other."""

    def per_step(state):
        draws = [torch.stack([flat(gradient(network(), state, batch)) for batch in shard]) for shard in shards] * window
        picks = torch.cartesian_prod(*(torch.arange(len(each)) for each in draws)).view(-1, len(draws))
        return sum(each[picks[:, place]] for place, each in enumerate(draws)) / len(draws)

    for t in range(2 * recursive, len(steps) - 1, 2):
        g, then = per_step(steps[t]["state"]), per_step(steps[t - 1 if recursive else t - t % PERIOD]["state"])
        v = g - 0.9 * (then - flat(steps[t - 1]["v"])) if recursive else g - then + then.mean(0)
        truth, moved = g.mean(0), flat(steps[t]["state"]) - flat(steps[t + 1]["state"])
        expected = {
            "variance_ratio": (v - truth).square().sum() / (g - truth).square().sum(),
            "true_grad_norm_l2": truth.norm(),
            "sign_agreement": (moved * truth > 0).double().mean(),
        }
        for name, value in expected.items():
            assert notes[t][name] == pytest.approx(float(value), rel=1e-3, abs=1e-7), (t, name)
    assert t >= 4


def in_order(indices):
    return DataLoader(Subset(DATA, indices.tolist()), 5)


@pytest.mark.parametrize("window", [1, 2])
@pytest.mark.parametrize("options", [{"every_n_steps": PERIOD}, {"estimator": "recursive"}])
def test_the_figures_are_autograds(options, window):
    found = diagnosed(in_order(INDEX[:20]), options, accumulate_grad_batches=window, max_epochs=2 * window)
    assert_figures(*found, [INDEX[:20].split(5)], "estimator" in options, window)


def on_unlike_shards():
    found, rank = {}, int(os.environ["RANK"])
    for unused in False, True:
        strategy = SVRGStrategy(find_unused_parameters=unused)
        place = {"devices": 2, "strategy": strategy, "use_distributed_sampler": False, "max_epochs": 4}
        found[unused] = diagnosed(
            in_order(INDEX[10 * rank :][:10]), {"every_n_steps": PERIOD, "coefficient": 1}, **place
        )
    place["strategy"] = plain = SVRGStrategy(find_unused_parameters=True)
    steps = fit(Regression(), in_order(INDEX[10 * rank :][:10]), **place)
    torch.testing.assert_close(found[True][0][-1]["state"], steps[-1]["state"], rtol=0, atol=0)
    assert plain.bits_sent == strategy.bits_sent
    return found


def test_on_two_ranks_the_figures_are_of_the_averaged_step_and_nothing_is_counted_as_sent():
    for found in on_ranks(2, on_unlike_shards):
        for steps, notes in found.values():
            assert_figures(steps, notes, [INDEX[:10].split(5), INDEX[10:20].split(5)])


@pytest.mark.parametrize("name", ["side effects", "nested batch and hooks", "persistent workers", "stream"])
@pytest.mark.parametrize("options", [{"every_n_steps": PERIOD, "reference_batches": 2}, {"estimator": "recursive"}])
def test_the_run_does_not_change_by_a_bit(name, options):
    def run(every):
        module = SCENARIOS[name].module(network(nn.BatchNorm1d(6), nn.Dropout(0.3)))
        callback = SVRGCallback(**options, diagnose_every=every)
        fit(module, SCENARIOS[name].data(), callback)
        return module.state_dict(), torch.get_rng_state(), callback.metrics()["gradient_evaluations"]

    torch.testing.assert_close(run(3), run(None), rtol=0, atol=0)


def test_dropout_counts_as_noise_of_g_and_cancels_in_v_at_a_snapshot(tmp_path):
    module = Regression(network(nn.Dropout(0.5)), lambda parameters: SignSVRG(parameters, 0.01))
    same = DataLoader([DATA[:]] * 400, batch_size=None)
    fit(module, same, SVRGCallback(diagnose_every=7), logger=CSVLogger(tmp_path), max_steps=1)
    header, row = (next(tmp_path.rglob("metrics.csv")).read_text().splitlines())[:2]
    # All that is left is the error of μ, which is a mean over 400 masks, against another 400.
    assert 0 < float(dict(zip(header.split(","), row.split(","), strict=True))["svrg/variance_ratio"]) < 10 / 400


class Endless(IterableDataset):
    def __iter__(self):
        while True:
            yield from DATA


def test_data_without_an_end_is_refused():
    with pytest.raises(ValueError, match="diagnose_every takes the true gradient"):
        fit(Regression(), DataLoader(Endless(), 1), SVRGCallback(estimator="recursive", diagnose_every=2))
