"""What only the plain PyTorch loop has."""

import gc
import random

import pytest
import torch
from helpers.oracle import DATA, INDEX, X, Y, assert_v, loader, network
from helpers.plain_loop import Plain, train
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

from signsvrg import SignSVRG, VarianceReducer


@pytest.mark.parametrize("window", [1, 2])
def test_v_is_right(window):
    assert_v(network(), train(Plain(), loader(), window), window=window)


def test_scaler():
    assert_v(network(), train(Plain(), loader(), scaler=torch.amp.GradScaler("cpu", growth_interval=2)))


def test_autocast_around_the_loop_does_not_hand_on_the_snapshots_casts():
    with torch.autocast("cpu", torch.bfloat16):
        steps = train(Plain(), loader())
    assert_v(network(), steps, tolerance=0.025)


def test_a_stream_keeps_its_own_order():
    class Shuffling(IterableDataset):
        def __init__(self):
            self.generator, self.order = random.Random(0), INDEX.tolist()

        def __iter__(self):
            self.generator.shuffle(self.order)
            return (DATA[i] for i in self.order)

    steps, alone = train(Plain(), DataLoader(Shuffling(), 5)), DataLoader(Shuffling(), 5)
    assert [step["batches"][0] for step in steps] == [batch[2].tolist() for _ in range(2) for batch in alone]
    assert_v(network(), steps)


def test_batches_of_unclear_size_need_count_samples():
    class TimeFirst(Plain):
        def forward(self, batch):
            return self.loss(batch[0].T, *batch[1:])

    batches = [(X[i].T, Y[i], i) for i in INDEX.split(5)]
    with pytest.raises(ValueError, match="count_samples"):
        train(TimeFirst(), batches)
    assert_v(network(), train(TimeFirst(), batches, count_samples=lambda batch: len(batch[1])))


def test_a_cache_that_grows_in_an_extra_pass_stays_usable():
    class Cached(nn.Module):
        def __init__(self):
            super().__init__()
            self.length = 0
            self.register_buffer("ones", torch.ones(0, 1), persistent=False)

        def forward(self, x):
            if len(x) > self.length:
                self.length, self.ones = len(x), torch.ones(len(x), 1)
            return x * self.ones[: len(x)]

    assert_v(network(Cached()), train(Plain(network(Cached())), loader()))


def test_at_most_three_parameter_sized_buffers():
    model, counts = nn.Linear(37, 1013, bias=False), []
    optimizer = SignSVRG(model.parameters(), 0.01, period=1.5)

    def count(*_):
        tensors = [t for t in gc.get_objects() if type(t) in (torch.Tensor, nn.Parameter) and t.numel() == 37 * 1013]
        counts.append(len({torch._C._data_address(t) for t in [*tensors, model.weight.grad] if t is not None}))

    model.weight.register_post_accumulate_grad_hook(count)
    batches = [torch.randn(2, 37)]
    reducer = VarianceReducer(
        model, optimizer, lambda batch: model(batch).square().mean(), batches, store_gradients=False
    )
    for number in range(9):
        reducer.backward(batches[0], accumulate=number == 1)
        if number:
            optimizer.step()
    assert reducer.snapshots > 1
    assert 4 <= max(counts) <= 2 + 3
