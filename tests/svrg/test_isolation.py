"""An extra pass leaves no trace and cannot be corrupted; where it does differ from the real one, we say so."""

import collections
import copy
import io
import itertools
import random
import types
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from signsvrg import VarianceReducer, in_extra_pass
from signsvrg.svrg.copies import lazy_copy

pytestmark = pytest.mark.filterwarnings("error:At step")
BATCHES = list(torch.randn(4, 3, 5, generator=torch.Generator().manual_seed(0), dtype=torch.float64))


class Helper:
    def __init__(self):
        self.calls = 0


def rebound(self, y):
    self.hidden = y.detach().mean() + getattr(self, "hidden", 1.0) / 2
    return self.hidden


def in_place(self, y):
    return self.plain.data.mul_(0.9).add_(y.detach().mean()).clone()


def containers(self, y):
    self.nested["queue"].append(y.detach().mean())
    self.nested["pair"][0].add_(0.1)
    self.array += 0.1
    return sum(self.nested["queue"]) + self.nested["pair"][0] + self.array[0]


def helpers(self, y):
    self.helper.calls += 1
    self.space.total += 0.5
    return self.helper.calls + self.space.total


def cache(self, y):
    self.longest += 1  # and so every call outgrows the cache
    self.register_buffer("table", torch.arange(self.longest + 1.0), persistent=False)
    return self.table[self.longest]


def teacher_in_place(self, y):
    self.teacher.data.lerp_(self.layer.weight.data, 0.3)
    return self.teacher.sum()


def teacher_rebound(self, y):
    self.teacher.data = 0.7 * self.teacher.data + 0.3 * self.layer.weight.data
    return self.teacher.sum()


def shrunk_weights(self, y):
    self.gain.data.mul_(0.9)
    return self.gain


KINDS = [rebound, in_place, containers, helpers, cache, teacher_in_place, teacher_rebound, shrunk_weights]
each_kind = pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)


class Stateful(nn.Module):
    def __init__(self, kind=lambda self, y: 1):
        super().__init__()
        self.kind, self.layer, self.gain = kind, nn.Linear(5, 2).double(), nn.Parameter(torch.ones(()).double())
        self.teacher = nn.Parameter(torch.randn(2, 5).double(), requires_grad=False)
        self.plain, self.array, self.longest = torch.ones(()).double(), np.ones(2), 0
        self.nested = {"queue": collections.deque(maxlen=3), "pair": (torch.zeros(()), "name")}
        self.helper, self.space = Helper(), types.SimpleNamespace(total=0.0)
        self.register_buffer("table", torch.zeros(1), persistent=False)

    def forward(self, batch):
        y = self.layer(batch)
        return (y * self.kind(self, y) - 1).square().mean()


def trained(model):
    return [p for p in model.parameters() if p.requires_grad]


def gradient_on_a_copy(model, batch):
    twin = copy.deepcopy(model)
    return torch.cat([g.flatten() for g in torch.autograd.grad(twin(batch), trained(twin), materialize_grads=True)])


def v_of(model):
    return torch.cat([(torch.zeros_like(p) if p.grad is None else p.grad).flatten() for p in trained(model)])


def reducer_for(model, data=BATCHES, loss_fn=None, **options):
    optimizer = torch.optim.SGD(trained(model), lr=0.003)
    return optimizer, VarianceReducer(
        model, optimizer, loss_fn or model, data, progress_bar=False, **{"coefficient": 1} | options
    )


@each_kind
@pytest.mark.parametrize("share_frozen", [False, True])
def test_v_is_that_of_a_whole_copy_and_the_model_goes_on_as_if_alone(kind, share_frozen):
    model = Stateful(kind)
    alone = copy.deepcopy(model)
    optimizer, reducer = reducer_for(model, share_frozen=share_frozen)
    for step, batch in enumerate(BATCHES * 2):
        if step % 4 == 0:
            snapshot = copy.deepcopy(alone)
            mu = sum(gradient_on_a_copy(snapshot, each) for each in BATCHES) / 4
        expected = gradient_on_a_copy(alone, batch) - gradient_on_a_copy(snapshot, batch) + mu
        assert reducer.backward(batch) == alone(batch)
        torch.testing.assert_close(v_of(model), expected)
        optimizer.step()
        for own, other in zip(trained(alone), trained(model), strict=True):
            own.data.copy_(other.data)


def test_an_attribute_that_the_loop_anneals_leaves_v_unbiased():
    model = Stateful(lambda self, y: self.temperature)
    model.temperature = 1.0
    _, reducer = reducer_for(model, every_n_steps=99)
    reducer.backward(BATCHES[0])
    model.temperature = 3.0
    total = sum((reducer.backward(batch), v_of(model))[1] for batch in BATCHES)
    torch.testing.assert_close(total, sum(gradient_on_a_copy(model, batch) for batch in BATCHES))


def test_what_the_loop_sets_for_the_first_time_reaches_the_extra_pass():
    later = []
    model = Stateful(lambda self, y: self.first + self.second if later else 1)
    model.first = None
    _, reducer = reducer_for(model, coefficient=0.0)
    reducer.backward(BATCHES[0])
    model.first, model.second, _ = 1.0, 2.0, later.append(True)
    reducer.backward(BATCHES[1])
    torch.testing.assert_close(v_of(model), gradient_on_a_copy(model, BATCHES[1]))


class Masking:
    """Makes its generator at the first call, as Hugging Face's collators do."""

    generator = None

    def __call__(self, samples):
        self.generator = self.generator or torch.Generator().manual_seed(0)
        return torch.stack(samples) * torch.rand((), generator=self.generator)


def closure_collator():
    generator = np.random.default_rng(0)
    return lambda samples: torch.stack(samples) * generator.random()


class Augmented(torch.utils.data.Dataset):
    def __init__(self):
        self.transforms = [types.SimpleNamespace(random=random.Random(0))]

    def __len__(self):
        return 12

    def __getitem__(self, index):
        return torch.cat(BATCHES)[index] * self.transforms[0].random.random()


@pytest.mark.parametrize("collator", [Masking, closure_collator])
def test_generators_of_the_collator_and_the_data_are_left_as_they_were(collator):
    undisturbed, data = (DataLoader(Augmented(), 3, collate_fn=collator()) for _ in range(2))
    _, reducer = reducer_for(Stateful(), data, every_n_steps=1)
    reducer.backward(BATCHES[0])
    for expected, batch in zip(undisturbed, data, strict=True):
        assert torch.equal(batch, expected)
        reducer.backward(batch)


def drifting_loss(model):
    calls = itertools.count(1)
    return lambda batch: model(batch) * next(calls)


def test_a_mismatch_warns_once_or_raises_or_is_ignored():
    def run(**options):
        model = Stateful()
        _, reducer = reducer_for(model, loss_fn=drifting_loss(model), every_n_steps=1, **options)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for batch in BATCHES * 4:
                reducer.backward(batch)
        return [str(warning.message) for warning in caught]

    (message,) = run(on_mismatch="warn")
    assert all(part in message for part in ("At step 0", "17%", "layer.weight", "in_extra_pass"))
    assert run(on_mismatch="ignore") == []
    with pytest.raises(RuntimeError, match="in_extra_pass"):
        run(on_mismatch="error")
    with pytest.raises(ValueError, match="warn, error, ignore"):
        run(on_mismatch="raise")


def test_a_mismatch_that_begins_late_is_found_and_rounding_is_none():
    model, noise = Stateful(), random.SystemRandom()
    size = [1e-3]
    _, reducer = reducer_for(model, loss_fn=lambda b: model(b) * (1 + size[0] * noise.uniform(1, 2) * in_extra_pass()))
    for batch in BATCHES * 10:
        reducer.backward(batch, weight=0.5)
    size[0] = 0.1
    with pytest.warns(UserWarning, match="cannot be replayed"):
        for batch in BATCHES * 4:
            reducer.backward(batch)


def adapter_model():
    base, adapter = nn.Linear(5, 50_000).double().requires_grad_(False), nn.Linear(2, 1).double()
    base.register_buffer("mask", torch.ones(100_000))
    model = nn.ModuleList([base, adapter])
    return model, lambda batch: adapter(base(batch)[:, :2]).square().mean()


@pytest.mark.parametrize("base_changes", [False, True])
def test_frozen_weights_are_stored_only_if_they_changed(base_changes):
    model, loss_fn = adapter_model()
    optimizer, reducer = reducer_for(model, loss_fn=loss_fn)
    reducer.backward(BATCHES[0])
    optimizer.step()
    model[0].weight.data.mul_(1 + base_changes)
    torch.save(reducer.state_dict(), file := io.BytesIO())
    assert (file.tell() > 20_000) == base_changes

    twin, twins_loss = adapter_model()
    _, resumed = reducer_for(twin, loss_fn=twins_loss)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    twin.load_state_dict(model.state_dict())
    for each in (reducer, resumed):
        each.backward(BATCHES[1])
    assert torch.equal(v_of(twin), v_of(model))
    assert resumed.snapshots == 1


@pytest.mark.parametrize("from_numpy", [False, True])
def test_shared_frozen_weights_take_no_memory(from_numpy):
    model, loss_fn = adapter_model()
    if from_numpy:
        model[0].weight.data = torch.from_numpy(np.ones((50_000, 5)))
    addresses = set()

    def watched(batch):
        addresses.add(torch._C._data_address(model[0].weight))
        return loss_fn(batch)

    _, reducer = reducer_for(model, loss_fn=watched, share_frozen=True)
    for batch in BATCHES * 2:
        reducer.backward(batch)
        reducer.state_dict()
    assert len(addresses) == 1


def test_a_lazy_copy_is_safe_from_writes_through_numpy():
    tensor = torch.zeros(9)
    array = tensor.numpy()
    kept = lazy_copy(tensor)
    array += 1
    assert (tensor.sum(), kept.sum()) == (9, 0)
