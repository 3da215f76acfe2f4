"""What variance reduction does unasked: it measures α, stores g̃, replaces a stale μ, and leaves no trace."""

import copy
import io
import itertools
import random
import warnings

import numpy as np
import pytest
import torch
import torch.distributed as dist
from helpers.fits import flat, join
from helpers.oracle import QUIET, Regression, loader
from helpers.processes import on_ranks, once
from lightning.pytorch import Trainer
from torch import nn
from torch.distributed.nn.functional import all_reduce
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from signsvrg import AdaptiveSignSVRG, SignSVRG, SVRGCallback, VarianceReducer, in_extra_pass


class Bowl(nn.Module):
    """A batch (a, b) has the loss mean(a·(x − b)²) / 2."""

    def __init__(self, size=2000, start=0):
        super().__init__()
        self.x = nn.Parameter(torch.full((size,), start, dtype=torch.float64))

    def forward(self, batch):
        return (batch[0] * (self.x - batch[1]).square()).sum(dim=-1).mean() / 2


def points(count=40, size=2000, seed=0):
    draw = torch.Generator().manual_seed(seed)
    return [torch.rand(count, size, generator=draw).double() * 2, torch.randn(count, size, generator=draw).double()]


def listed(a, b, size=1):
    return list(zip(a.split(size), b.split(size), strict=True))


def reducer_for(model, data, loss=None, optimizer=None, **options):
    optimizer = optimizer or torch.optim.SGD(model.parameters(), 0.05)
    return optimizer, VarianceReducer(model, optimizer, loss or model, data, progress_bar=False, **options)


def train(optimizer, reducer, data, steps, skip=0):
    for batch in itertools.islice(itertools.chain.from_iterable(itertools.repeat(data)), skip, steps):
        reducer.backward(batch)
        optimizer.step()


# The measured coefficient.


@pytest.mark.parametrize("distance", [0.0, 1.0, 3.0])
def test_alpha_and_the_variance_ratio_are_those_of_the_closed_form_and_of_a_diagnosis(distance):
    """With the loss mean((a·x)² / 2), g and g̃ are as correlated as x and x̃ are alike."""
    a, model = torch.randn(200, 4, 300, dtype=torch.float64), Bowl(300)
    snapshot, now = torch.ones(300).double(), 1 + distance * torch.randn(300).double()
    now *= snapshot.norm() / now.norm()
    model.x.data.copy_(snapshot)
    options = {"every_n_steps": 1000, "diagnose_every": 120}
    _, reducer = reducer_for(model, list(a), lambda batch: (batch @ model.x).square().mean() / 2, **options)
    alphas, ratios = [], []
    for batch in a[:121]:
        reducer.backward(batch)
        model.x.data.copy_(now)
        alphas.append(reducer.metrics()["coefficient"])
        ratios.append(reducer.metrics().get("estimated_variance_ratio"))
    cosine = float(snapshot @ now / snapshot.norm() ** 2)
    assert np.mean(alphas[30:]) == pytest.approx(cosine, abs=0.1)
    assert np.mean(ratios[30:]) == pytest.approx(1 - cosine**2, abs=0.1)
    assert np.mean(ratios[30:]) == pytest.approx(reducer.metrics()["variance_ratio"], abs=0.12)


def test_v_is_built_with_the_alpha_that_is_logged_and_still_converges_linearly():
    a, b = points(10, 50)
    model, data = Bowl(50), listed(a, b)
    optimizer, reducer = reducer_for(model, data)
    for step, batch in enumerate(data * 60):
        if step % 10 == 0:
            snapshot = model.x.detach().clone()
        reducer.backward(batch)
        correction = batch[0][0] * (snapshot - batch[1][0]) - (a * (snapshot - b)).mean(dim=0)
        plain = batch[0][0] * (model.x - batch[1][0])
        torch.testing.assert_close(model.x.grad, plain - reducer.metrics()["coefficient"] * correction)
        optimizer.step()
    assert (model.x - (a * b).sum(dim=0) / a.sum(dim=0)).abs().max() < 1e-6


def test_the_extra_pass_is_skipped_while_it_buys_nothing():
    a, model, extra = torch.randn(200, 4, 300, dtype=torch.float64), Bowl(300), []
    model.x.data[:150] = 1

    def loss(batch):
        extra.append(in_extra_pass())
        return (batch @ model.x).square().mean()

    _, reducer = reducer_for(model, list(a), loss, store_gradients=False)
    for step, batch in enumerate(a):
        if step == 100:
            extra.clear()
        reducer.backward(batch)
        model.x.data.copy_(torch.arange(300) >= 150)
    assert sum(extra) < 20
    assert reducer.gradient_evaluations < 4 * (200 + 200 + 60)


def test_the_papers_variants_keep_the_whole_correction_and_a_function_is_still_obeyed():
    data, model = listed(*points()), Bowl()
    optimizer, reducer = reducer_for(model, data, optimizer=SignSVRG(model.parameters(), 0.1))
    train(optimizer, reducer, data, 15)
    assert reducer.metrics()["coefficient"] == 1
    assert reducer.metrics()["estimated_variance_ratio"] < 1
    optimizer, reducer = reducer_for(Bowl(), data, coefficient=lambda step: step / 100)
    train(optimizer, reducer, data, 15)
    assert reducer.metrics()["coefficient"] == 0.14


def resumed_at(stop, wrap=lambda model: model, seed=0):
    """All ranks load the first one's state, as they do from a Lightning checkpoint."""
    data, state = listed(*points(seed=seed)), None
    for first, last in (0, stop), (stop, 50):
        model = wrap(Bowl(start=9))
        optimizer, reducer = reducer_for(model, data, optimizer=torch.optim.SGD(model.parameters(), 0.03))
        for part, own in zip((model, reducer), torch.load(io.BytesIO(state[0])) if state else (), strict=False):
            part.load_state_dict(own)
        train(optimizer, reducer, data, last, first)
        torch.save([model.state_dict(), reducer.state_dict()], file := io.BytesIO())
        state = [file.getvalue()]
        if dist.is_initialized():
            dist.broadcast_object_list(state)
    return flat(model), reducer.metrics()["coefficient"]


@pytest.mark.parametrize("stop", [3, 8, 9, 40])
def test_a_measured_alpha_resumes_exactly(stop):
    (whole, alpha), (resumed, _) = resumed_at(0), resumed_at(stop)
    assert 0 < alpha < 1
    assert torch.equal(whole, resumed)


def test_a_run_that_was_stored_with_a_fixed_alpha_goes_on_with_it():
    data, model = listed(*points()), Bowl()
    optimizer, reducer = reducer_for(model, data)
    reducer.load_state_dict(
        {"format_version": 2, "snapshot": None, "snapshots": 1, "steps": 9}
        | dict.fromkeys(("batches", "full_pass_samples", "batch_samples"), 9)
    )
    train(optimizer, reducer, data, 30)
    assert reducer.metrics()["coefficient"] == 1


# Stored gradients.


@pytest.mark.parametrize("make", [lambda a, b: listed(a, b, 4), lambda a, b: DataLoader(TensorDataset(a, b), 4)])
@pytest.mark.parametrize(("budget", "stored"), [("auto", 10), (5 * 16_000, 5), (16_000, 0)])
def test_on_fixed_batches_a_step_costs_one_gradient_and_the_run_is_the_same(make, budget, stored):
    found = []
    for store in budget, False:
        data, model, calls = make(*points()), Bowl(), []
        loss = lambda batch, model=model, calls=calls: calls.append(4) or model(batch)  # noqa: E731
        optimizer = SignSVRG(model.parameters(), 0.01, period=1000, seed=0)
        _, reducer = reducer_for(model, data, loss, optimizer, store_gradients=store)
        train(optimizer, reducer, data, 10)
        assert reducer.gradient_evaluations == sum(calls)
        found.append((flat(model), len(calls)))
    assert torch.equal(found[0][0], found[1][0])
    assert [calls for _, calls in found] == [30 - stored, 30]


@pytest.mark.parametrize("why", ["dropout", "shuffled", "edited batch", "batch number"])
def test_a_gradient_that_would_differ_is_not_used(why):
    class Numbered(Regression):
        def training_step(self, batch, batch_idx):
            return self.loss(*batch) * (1 + batch_idx * (why == "batch number"))

    def run(store):
        torch.manual_seed(0)
        model = Numbered(nn.Sequential(nn.Linear(4, 9), nn.Dropout(0.5 * (why == "dropout")), nn.Linear(9, 1)))
        data, reference = loader(shuffle=why == "shuffled"), None
        if why == "edited batch":
            reference = [(x + 1e-3, y, index) for x, y, index in data]
        if why == "batch number":
            reference = list(data)[::-1]
        callback = SVRGCallback(coefficient=1, dataloader=reference, store_gradients=store)
        Trainer(**QUIET, max_epochs=2, callbacks=[callback]).fit(model, data)
        return flat(model), callback.metrics().get("spared_samples", 0)

    (stored, spared), (plain, _) = run("auto"), run(False)
    if why == "batch number":  # the first step shows it
        assert spared == 5
    else:
        assert spared == 0
        assert torch.equal(stored, plain)


# A stale or unfair μ.


def error_of_v(reducer, model, loss, data):
    """Of its mean over the data, with the weights held still."""
    mean = sum((reducer.backward(batch), model.x.grad)[1] for batch in data) / len(data)
    truth = torch.autograd.grad(sum(map(loss, data)) / len(data), model.x)[0]
    return float((mean - truth).norm() / truth.norm())


@pytest.mark.parametrize("change", ["closure", "gradient reversal", "small penalty", "labels", "a few labels", "numpy"])
def test_a_change_between_epochs_gets_a_new_snapshot(change):
    (a, b), model, knobs = points(24, 5), Bowl(5), {"factor": 1.0, "reversal": 0.0, "penalty": 0.0}
    model.x.data += 1
    array = b.numpy()
    data = DataLoader(TensorDataset(a, b), 3)

    def loss(batch):
        reversal = knobs["reversal"] * (model.x.detach() - model.x).sum()  # which leaves the loss's value as it is
        return knobs["factor"] * model(batch) + reversal + knobs["penalty"] * model.x.square().sum()

    _, reducer = reducer_for(model, data, loss, every_n_steps=1000, coefficient=1)
    assert error_of_v(reducer, model, loss, data) + error_of_v(reducer, model, loss, data) < 1e-12
    assert reducer.snapshots == 1
    {
        "closure": lambda: knobs.update(factor=2.0),
        "gradient reversal": lambda: knobs.update(reversal=0.5),
        "small penalty": lambda: knobs.update(penalty=1e-3),
        "labels": b.neg_,
        "a few labels": b[17].neg_,
        "numpy": lambda: array[-1].fill(3),
    }[change]()
    assert error_of_v(reducer, model, loss, data) < 1e-12
    assert reducer.snapshots == 2


def test_a_loss_that_keeps_changing_costs_few_passes_and_leaves_v_unbiased():
    model, data, clock = Bowl(5), listed(*points(400, 5)), [0]
    _, reducer = reducer_for(model, data, lambda batch: (1 + clock[0] / 100) * model(batch), coefficient=1)
    for clock[0], batch in enumerate(data):
        reducer.backward(batch)
    assert reducer.snapshots == 2
    torch.testing.assert_close(model.x.grad, torch.autograd.grad(4.99 * model(batch), model.x)[0])


class Sorted(IterableDataset):
    def __init__(self, values):
        self.values = values

    def __iter__(self):
        return ((torch.ones(1, 1), torch.full((1, 1), float(value))) for value in self.values)


class SortedWithLength(Sorted):
    def __len__(self):
        return len(self.values)


@pytest.mark.parametrize("data", [SortedWithLength(np.linspace(-3, 3, 500)), Sorted([-3] * 350 + [3] * 350)])
def test_a_sorted_stream_is_sampled_throughout_as_soon_as_it_shows(data):
    model, errors = Bowl(1), []
    _, reducer = reducer_for(model, data, optimizer=AdaptiveSignSVRG(model.parameters(), 0))
    for batch in itertools.islice(data, 400):
        reducer.backward(batch)
        errors.append(reducer.metrics()["snapshot_grad_norm_l1"])
    assert np.mean(errors[260:]) < 0.9  # from the next 32 batches it would be 1.5 and 3


def test_a_stream_that_drifts_without_end_is_refused():
    model, data = Bowl(1), Sorted(range(10**9))
    _, reducer = reducer_for(model, data, optimizer=AdaptiveSignSVRG(model.parameters(), 0))
    with pytest.raises(ValueError, match=r"sorted or drifts.*shuffled loader"):
        reducer.backward(next(iter(data)))


def factors(kind):
    """A function that gives the loss a factor from outside the model."""
    calls, private = itertools.count(), random.SystemRandom()
    return {
        "takes turns": lambda: 1 + next(calls) % 3,
        "anneals": lambda: 0.9 ** next(calls),
        "settles": lambda: 1 + (next(calls) > 4),
        "fresh numbers": lambda: 1 + private.expovariate(1) ** 2 + 0.1 * in_extra_pass(),
        "real pass only": lambda: 2 - in_extra_pass(),
    }[kind]


@pytest.mark.parametrize("kind", ["takes turns", "anneals", "settles"])
def test_a_mismatch_that_makes_training_wrong_stops_it(kind):
    model, data, factor = Bowl(5), listed(*points(4, 5)), factors(kind)
    optimizer, reducer = reducer_for(model, data, lambda batch: factor() * model(batch), store_gradients=False)
    with pytest.raises(RuntimeError, match="in_extra_pass"):
        train(optimizer, reducer, data, 1)


@pytest.mark.parametrize("kind", ["fresh numbers", "real pass only"])
def test_a_mismatch_that_only_adds_noise_does_not(kind):
    model, data, factor = Bowl(5), listed(*points(4, 5)), factors(kind)
    if kind == "fresh numbers":  # one for each coordinate, so that chance cannot look like a pattern
        loss = lambda batch: model((batch[0] * torch.tensor([factor() for _ in range(5)]), batch[1]))  # noqa: E731
    else:
        loss = lambda batch: factor() * model(batch)  # noqa: E731
    optimizer, reducer = reducer_for(
        model, data, loss, optimizer=torch.optim.SGD(model.parameters(), 1e-3), every_n_steps=60
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        train(optimizer, reducer, data, 60)
    assert ["unbiased, but noisier" in str(each.message) for each in caught] == [True]
    assert reducer.snapshots == 1


# No trace.


class Remembering(Bowl):
    def __init__(self, kind):
        super().__init__(5)
        self.kind, self.array, self.rows = kind, np.zeros(2**17), [torch.zeros(1) for _ in range(300)]
        self.nested, self.table = {"bank": [np.zeros(2**17)]}, np.ones(2**17)
        self.register_buffer("cache", torch.zeros(2**15))
        self.register_buffer("counts", torch.zeros(0, dtype=torch.int32))

    def forward(self, batch):
        state = {"array": self.array, "rows": self.rows[-1], "nested": self.nested["bank"][0]}.get(self.kind)
        if state is None:
            state = getattr(self, self.kind)
            state.resize_(2 * len(state) + 1)[0] = 0
        state[0] += 1
        return super().forward(batch) * float(state[0]) * len(state) / 1e6 * self.table[0]


@pytest.mark.parametrize("kind", ["array", "rows", "nested", "cache", "counts"])
def test_large_and_resized_state_goes_on_as_if_alone(kind):
    model, data = Remembering(kind), listed(*points(3, 5))
    alone, table = copy.deepcopy(model), model.table
    _, reducer = reducer_for(
        model, data, lambda batch: (seen.append(model.table), model(batch))[1], on_mismatch="error"
    )
    for batch in data * 2:
        seen = []
        assert reducer.backward(batch) == alone(batch)
    assert all(each is table for each in seen)  # what is only read is not copied


@pytest.mark.parametrize("where", ["tensor hook", "forward"])
def test_an_optimizer_that_steps_inside_the_step_sees_only_the_real_passes(where):
    def run(reduced):
        model, data = Bowl(5), listed(*points(4, 5))
        model.gain = nn.Parameter(torch.ones(()).double())
        inner = torch.optim.SGD([model.gain], 0.01, momentum=0.9)

        def step(gradient):
            model.gain.grad = gradient.detach()
            inner.step()
            inner.param_groups[0]["lr"] *= 0.9

        def loss(batch):
            value = model(batch) * model.gain.detach().clone()
            step(value) if where == "forward" else value.register_hook(step)
            return value

        _, reducer = reducer_for(model, data, loss, torch.optim.SGD([model.x], 0), store_gradients=False)
        for batch in data:
            reducer.backward(batch) if reduced else loss(batch).backward()
        return model.gain.item(), inner.param_groups[0]["lr"]

    assert run(True) == run(False)


def test_complex_weights_get_a_measured_alpha_and_reach_the_minimum():
    targets = list(torch.randn(8, 1, 3, dtype=torch.complex128))
    model = nn.ParameterList([torch.zeros(3, dtype=torch.complex128)])
    optimizer, reducer = reducer_for(model, targets, lambda batch: (model[0] - batch).abs().square().sum())
    with warnings.catch_warnings(action="error"):
        train(optimizer, reducer, targets, 200)
    torch.testing.assert_close(model[0].data, torch.cat(targets).mean(dim=0))


# Several ranks.


def coupled_loss(sizes):
    """Each rank's loss depends on the mean over all ranks' samples, as a contrastive or a normalized one does."""
    shards = [torch.randn(2 * size, 3, generator=torch.Generator().manual_seed(size)).double() for size in sizes]
    net = DistributedDataParallel(nn.Linear(3, 2).double())

    def loss(x):
        return (net(x) * all_reduce(net.module(x).sum(dim=0))).sin().mean()

    _, reducer = reducer_for(net, list(shards[join()].chunk(2)), loss)
    reducer.backward(shards[join()].chunk(2)[0])
    twin = copy.deepcopy(net.module)
    twin.zero_grad()
    for parts in zip(*(shard.chunk(2) for shard in shards), strict=True):
        outputs = twin(torch.cat(parts))
        ((outputs * outputs.sum(dim=0)).sin().mean() / 2).backward()
    return net.module.weight.grad, twin.weight.grad


def one_rank_changes():
    rank, model, knob = join(), DistributedDataParallel(Bowl(5)), [1]
    data = listed(*points(4, 5, seed=rank))
    optimizer, reducer = reducer_for(model, data, lambda batch: knob[0] * model(batch), every_n_steps=1000)
    train(optimizer, reducer, data, 8)
    knob[0] += rank
    train(optimizer, reducer, data, 4)
    return reducer.snapshots


def hooked_in_mid_epoch(hooks_here):
    """v in the steps after a mask is put on the gradient, and the ranks' plain gradients there, masked or not."""
    model, mask = DistributedDataParallel(Bowl(6)), torch.arange(6) % 2
    data = listed(*points(12, 6, seed=join()))
    optimizer, reducer = reducer_for(model, data, every_n_steps=1000, coefficient=1)
    train(optimizer, reducer, data, 3)
    if hooks_here:
        model.module.x.register_hook(lambda gradient: gradient * mask)
    found = []
    for a, b in data[3:8]:
        plain = all_reduce((a * (model.module.x.detach() - b))[0] * mask) / 2
        reducer.backward((a, b))
        found.append((model.module.x.grad.clone(), plain))
        optimizer.step()
    return found


def everything():
    rank = join()
    resumed = [resumed_at(stop, DistributedDataParallel, rank) for stop in (0, 9, 10)]
    hooked = {"hooked": hooked_in_mid_epoch(True), "one hooked": hooked_in_mid_epoch(rank == 0)}
    return {"resumed": resumed, "coupled": coupled_loss([7, 2]), "changes": one_rank_changes()} | hooked


outcomes = once(lambda: on_ranks(2, everything))


def test_all_ranks_share_one_alpha_and_resume_exactly_from_the_first_ones_state():
    (whole, alpha), *others = (each for rank in outcomes() for each in rank["resumed"])
    assert 0 < alpha < 1
    assert all(torch.equal(weights, whole) and own == alpha for weights, own in others)


def test_a_loss_with_a_collective_weighs_unequal_batches_by_their_samples():
    for rank in outcomes():
        torch.testing.assert_close(*rank["coupled"])


def test_a_hook_that_comes_in_mid_epoch_acts_on_all_of_v_and_keeps_the_ranks_together():
    for v, plain in outcomes()[0]["hooked"]:
        torch.testing.assert_close(v, plain, rtol=0, atol=1e-15)
    assert all(torch.equal(a, b) for (a, _), (b, _) in zip(*(rank["one hooked"] for rank in outcomes()), strict=True))


def test_a_loss_that_changes_on_one_rank_gets_a_snapshot_on_all():
    assert [rank["changes"] for rank in outcomes()] == [2, 2]
