"""The recursive estimator, and the interface for users' optimizers, against transcriptions of their papers."""

import copy
import warnings

import pytest
import torch
from helpers.oracle import INDEX, QUIET, Regression, X, Y, fit, gradient, loader, network
from helpers.processes import on_ranks, once
from helpers.scenarios import SCENARIOS, scaled
from lightning.pytorch import Trainer
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

from signsvrg import ReducedOptimizer, SignSGD, SignSVRG, SVRGCallback, SVRGStrategy, VarianceReducer
from signsvrg.bench.baselines import MARS

pytestmark = pytest.mark.filterwarnings("error:At step")
BATCHES = [(X[i].double(), Y[i].double()) for i in INDEX.split(5)]
FEATURES = ["adamw", "checkpointing", "tied embedding", "side effects", "nested batch and hooks", "stream", "frozen"]


def assert_storm(net, *ranks, alpha=0.9, window=1):
    v = None
    for t, step in enumerate(ranks[0]):
        batches = [batch for rank in ranks for batch in rank[t]["batches"]]

        def mean_gradient(state, batches=batches):
            parts = [gradient(net, state, batch) for batch in batches]
            return {name: sum(part[name] for part in parts) / len(parts) for name in parts[0]}

        g = mean_gradient(step["state"])
        if v is not None:
            previous = mean_gradient(ranks[0][t - 1]["state"])
            g = {name: g[name] + alpha * (v[name] - previous[name]) for name in g}
        v, share = g, len(batches) / window / len(ranks)
        for rank in ranks:
            found = {name: rank[t]["v"].get(name, 0 * value).double() / share for name, value in v.items()}
            torch.testing.assert_close(found, v, rtol=1e-4, atol=1e-5)
    assert t > 3


def recursive(name, **options):
    scenario = SCENARIOS[name]
    return fit(scenario.module(scenario.net()), scenario.data(), SVRGCallback(estimator="recursive"), **options)


@pytest.mark.parametrize("name", FEATURES)
def test_v_is_storms(name):
    assert_storm(SCENARIOS[name].net(), recursive(name))


@pytest.mark.parametrize(
    "options", [{"accumulate_grad_batches": 2}, {"gradient_clip_val": 0.01}, {"reload_dataloaders_every_n_epochs": 1}]
)
def test_accumulation_clipping_and_reloading_leave_the_recursion_alone(options):
    assert_storm(network(), recursive("adamw", **options), window=options.get("accumulate_grad_batches", 1))


class FrontEnd(Regression):
    """Its transfer hook applies the first layer, and leaves the batch's targets in an attribute."""

    def on_after_batch_transfer(self, batch, dataloader_idx):
        self.targets = batch[1]
        return self.net[0](batch[0]), batch[2]

    def training_step(self, batch, batch_idx):
        self.seen.append(batch[1].tolist())
        return (self.net[1:](batch[0])[:, 0] - self.targets).square().mean()


def test_what_a_transfer_hook_does_is_repeated_at_the_previous_weights():
    assert_storm(network(), fit(FrontEnd(), loader(), SVRGCallback(estimator="recursive")))


def loss_of(net, batch):
    return (net(batch[0])[:, 0] - batch[1]).square().mean()


def plain_gradient(net, weights, batch, seed):
    twin = copy.deepcopy(net)
    nn.utils.vector_to_parameters(weights.clone(), twin.parameters())
    torch.manual_seed(seed)
    return torch.cat([part.flatten() for part in torch.autograd.grad(loss_of(twin, batch), list(twin.parameters()))])


def flat(tensors):
    return nn.utils.parameters_to_vector(tensors).detach()


def noisy():
    return network(nn.BatchNorm1d(6, affine=False), nn.Dropout(0.5)).double()


def steps_of(net, optimizer, steps, stored=None, **options):
    reducer = VarianceReducer(net, optimizer, lambda batch: loss_of(net, batch), BATCHES, progress_bar=False, **options)
    for part, state in zip((net, optimizer, reducer), stored or (), strict=False):
        part.load_state_dict(state)
    for step in steps:
        torch.manual_seed(step)
        reducer.backward(BATCHES[step % 5])
        optimizer.step()
    return reducer


def ssvr(parameters):
    return SignSGD(parameters, 0.01)


def mars(parameters):
    return MARS(parameters, 0.01, (0.95, 0.99), gamma=0.025, eps=1e-8, weight_decay=0.1)


def test_ssvr_is_the_rule_of_jiang_et_al():
    net, beta = noisy(), 0.2
    x = before = flat(net.parameters())
    v = plain_gradient(net, x, BATCHES[0], 0)
    for t in range(1, 13):
        before, x = x, x - 0.01 * v.sign()
        v = plain_gradient(net, x, BATCHES[t % 5], t) + (1 - beta) * (
            v - plain_gradient(net, before, BATCHES[t % 5], t)
        )
    reducer = steps_of(net, ssvr(net.parameters()), range(12), estimator="recursive", coefficient=1 - beta)
    # BatchNorm leaves the bias before it a gradient of mere rounding errors.
    torch.testing.assert_close(flat(net.parameters())[30:], x[30:])
    torch.testing.assert_close(flat(net.parameters())[:24], x[:24])
    assert (reducer.snapshots, reducer.gradient_evaluations) == (0, 2 * (2 * 23 + 10))


def test_mars_is_the_rule_of_yuan_et_al():
    net = network(nn.Dropout(0.5)).double()
    x = before = flat(net.parameters())
    m, s, sizes = 0 * x, 0 * x, [p.numel() for p in net.parameters()]
    for t in range(12):
        g, previous = (plain_gradient(net, weights, BATCHES[t % 5], t) for weights in (x, before))
        c = g + 0.025 * 0.95 / (1 - 0.95) * (g - previous)
        c = torch.cat([part / part.norm() if part.norm() > 1 else part for part in c.split(sizes)])
        m, s = 0.95 * m + 0.05 * c, 0.99 * s + 0.01 * c**2
        before, x = x, x - 0.01 * (m / (1 - 0.95 ** (t + 1)) / ((s / (1 - 0.99 ** (t + 1))).sqrt() + 1e-8) + 0.1 * x)
    steps_of(net, mars(net.parameters()), range(12), estimator="recursive")
    torch.testing.assert_close(flat(net.parameters()), x)


@pytest.mark.parametrize("make", [ssvr, mars])
def test_a_recursive_run_resumes_exactly(make):
    calm, first, second = noisy(), noisy(), noisy()
    steps_of(calm, make(calm.parameters()), range(9), estimator="recursive")
    reducer = steps_of(first, optimizer := make(first.parameters()), range(4), estimator="recursive")
    torch.save([part.state_dict() for part in (first, optimizer, reducer)], "state.pt")
    steps_of(second, make(second.parameters()), range(4, 9), torch.load("state.pt"), estimator="recursive")
    torch.testing.assert_close(second.state_dict(), calm.state_dict(), rtol=0, atol=0)


def test_an_overflow_does_not_stay_in_the_recursion():
    module = Regression()
    steps = fit(module, loader(), SVRGCallback(estimator="recursive"), max_epochs=6, **scaled(2.0**22))
    finite = [step for step in steps if all(each.isfinite().all() for each in step["v"].values())]
    assert 10 < len(finite) < len(steps)
    assert finite[-1] is steps[-1]


class Endless(IterableDataset):
    def __iter__(self):
        while True:
            yield from zip(X, Y, INDEX, strict=True)


def test_the_recursive_estimator_takes_data_without_an_end():
    steps = fit(Regression(), DataLoader(Endless(), 5), SVRGCallback(estimator="recursive"), max_steps=8)
    assert_storm(network(), steps)


class Probe(ReducedOptimizer):
    """SGD, which notes all that it is told, and the gradient at weights of its own."""

    def __init__(self, parameters):
        super().__init__(parameters, {"lr": 0.1})
        self.notes = []

    def update(self, step):
        parameters = self.param_groups[0]["params"]
        elsewhere = step.gradient_at({parameters[0]: parameters[0] + 0.3})
        found = {"x": parameters, "elsewhere": [elsewhere[p] for p in parameters], "v": [p.grad for p in parameters]}
        found |= {"snapshot": [step.snapshot[p] for p in parameters], "mu": [step.reference[p] for p in parameters]}
        self.notes.append({name: flat(tensors) for name, tensors in found.items()} | {"alpha": step.coefficient})
        for parameter in parameters:
            parameter -= 0.1 * parameter.grad


def test_an_optimizer_gets_the_snapshot_and_its_batch_at_other_weights_with_the_same_dropout():
    net, plain = noisy(), noisy()
    reducer = steps_of(net, probe := Probe(net.parameters()), range(7), every_n_steps=3, coefficient=0.5)
    for t, note in enumerate(probe.notes):
        moved = note["x"] + 0.3 * (torch.arange(len(note["x"])) < 24).double()
        g, then, elsewhere = (plain_gradient(net, x, BATCHES[t % 5], t) for x in (note["x"], note["snapshot"], moved))
        torch.testing.assert_close(note["elsewhere"], elsewhere)
        torch.testing.assert_close(note["snapshot"], probe.notes[t - t % 3]["x"])
        torch.testing.assert_close(note["v"], g - note["alpha"] * (then - note["mu"]))
    steps_of(plain, torch.optim.SGD(plain.parameters(), 0.1), range(7), every_n_steps=3, coefficient=0.5)
    torch.testing.assert_close(net.state_dict(), plain.state_dict())  # BatchNorm's statistics too
    assert reducer.gradient_evaluations == 3 * 23 + 3 * 33


def probed(**options):
    module = Regression(optimizer=Probe)
    return fit(module, loader(), accumulate_grad_batches=2, **options), module.trainer.optimizers[0].notes


def assert_gradient_elsewhere(*ranks, tolerance=1e-5):
    for t, step in enumerate(ranks[0][0]):
        state = step["state"] | {"0.weight": step["state"]["0.weight"] + 0.3}
        parts = [gradient(network(), state, batch) for steps, _ in ranks for batch in steps[t]["batches"]]
        expected = sum(flat(part.values()) for part in parts) / 2 / len(ranks)
        for _, notes in ranks:
            torch.testing.assert_close(notes[t]["elsewhere"].double(), expected, rtol=tolerance, atol=tolerance)


def test_the_gradient_at_other_weights_covers_accumulated_batches_and_is_unscaled():
    assert_gradient_elsewhere(probed())
    assert_gradient_elsewhere(probed(**scaled(64.0)), tolerance=1e-2)


def on_two():
    found = {name: recursive(name, devices=2, strategy="svrg_ddp") for name in ("adamw", "side effects")}
    found["accumulated"] = recursive("adamw", devices=2, strategy="ddp", accumulate_grad_batches=2, max_epochs=3)
    found["probed"] = probed(devices=2, strategy="svrg_ddp")
    trainer = Trainer(**QUIET, devices=2, strategy=SVRGStrategy("vote"), callbacks=SVRGCallback(estimator="recursive"))
    with pytest.raises(ValueError, match="a v of its own"), warnings.catch_warnings(action="ignore"):
        trainer.fit(Regression(optimizer=ssvr), loader())
    return found


@once
def outcomes():
    return on_ranks(2, on_two)


@pytest.mark.parametrize(("name", "window"), [("adamw", 1), ("side effects", 1), ("accumulated", 2)])
def test_v_is_storms_on_two_ranks(name, window):
    assert_storm(network(), *(rank[name] for rank in outcomes()), window=window)


def test_the_gradient_at_other_weights_is_averaged_over_ranks():
    assert_gradient_elsewhere(*(rank["probed"] for rank in outcomes()))


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (mars, {}, "only with estimator='recursive'"),
        (lambda p: SignSVRG(p, 0.01), {"estimator": "recursive"}, "only with estimator='snapshot'"),
        (ssvr, {"estimator": "storm"}, "snapshot, recursive"),
        (ssvr, {"estimator": "recursive", "every_n_steps": 5}, "Leave every_n_steps"),
        (ssvr, {"estimator": "recursive", "coefficient": 1.5}, "Use 1 or less"),
        (ssvr, {"diagnose_every": 0}, "diagnose_every"),
    ],
)
def test_what_cannot_work_is_refused_before_a_step(make, options, message):
    net = noisy()
    with pytest.raises(ValueError, match=message):
        steps_of(net, make(net.parameters()), range(1), **options)
    torch.testing.assert_close(flat(net.parameters()), flat(noisy().parameters()))


def test_a_reduced_optimizer_refuses_a_plain_gradient():
    loss_of(net := noisy(), BATCHES[0]).backward()
    with pytest.raises(RuntimeError, match="SVRGCallback"):
        mars(net.parameters()).step()
