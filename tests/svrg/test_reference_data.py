"""μ is over the data that training sees, from batches that training could give, on loaders of any kind and size."""

import itertools
import multiprocessing
import random
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers.oracle import QUIET
from helpers.processes import on_ranks
from hypothesis import given, settings
from hypothesis import strategies as st
from lightning.pytorch import LightningModule, Trainer
from torch import nn
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, IterableDataset, WeightedRandomSampler

from signsvrg import AdaptiveSignSVRG, SVRGCallback, VarianceReducer, in_extra_pass
from signsvrg.svrg.data import Draws, reference_data

pytestmark = pytest.mark.filterwarnings("ignore:The data has .* read in order")


class Subclassed(DataLoader):
    def __iter__(self):
        return (batch + 0 for batch in super().__iter__())


class OwnBatches(BatchSampler):
    pass


@st.composite
def loader_settings(draw):
    ranks, size = draw(st.sampled_from([1, 1, 2, 3])), draw(st.integers(1, 6))
    return {
        "ranks": ranks,
        "size": size,
        "samples": draw(st.integers(size * ranks, 30)),
        "limit": draw(st.sampled_from([float("inf"), float("inf"), 1, 2])),
        "kind": draw(st.sampled_from(["stock", "stock", "batch sampler", "subclass"])),
        "count": draw(st.sampled_from([None, None, 2])),
        **{name: draw(st.booleans()) for name in ("shuffle", "drop_last", "generator", "trims", "weighted")},
    }


def build(s, rank):
    data, generator = range(s["samples"]), torch.Generator().manual_seed(5) if s["generator"] else None
    if s["ranks"] > 1:
        sampler = DistributedSampler(data, s["ranks"], rank, s["shuffle"], drop_last=s["trims"])
    elif s["shuffle"] and s["weighted"]:
        sampler = WeightedRandomSampler([1 + i % 2 for i in data], len(data), generator=generator)
    else:
        sampler = torch.utils.data.RandomSampler(data, generator=generator) if s["shuffle"] else data
    if s["kind"] == "batch sampler":
        return DataLoader(data, batch_sampler=OwnBatches(sampler, s["size"], s["drop_last"])), sampler
    kind = Subclassed if s["kind"] == "subclass" else DataLoader
    return kind(data, s["size"], sampler=sampler, drop_last=s["drop_last"], generator=generator), sampler


def visits(weighted_batches, samples):
    total = np.zeros(samples)
    for batch, weight in weighted_batches:
        np.add.at(total, batch.numpy(), weight / len(batch))
    return total / total.sum()


@settings(max_examples=150)
@given(loader_settings())
def test_mu_weighs_each_sample_as_training_does(s):
    """With a loss that is linear, μ is each sample's weight. Training's own loaders say what that should be."""
    loaders, samplers = zip(*(build(s, rank) for rank in range(s["ranks"])), strict=True)
    sources = [(reference_data(loader, limit=s["limit"]), Draws(s["count"])) for loader in loaders]
    limit, weighted = None if s["limit"] == float("inf") else s["limit"], s["ranks"] == 1 and s["weighted"]
    one_draw_is_exact = not s["shuffle"] or (s["kind"] == "stock" and not weighted)
    draws, exact = [], s["count"] is None and one_draw_is_exact
    for draw in range(2 if exact else 60):
        for sampler in samplers:
            getattr(sampler, "set_epoch", int)(draw)
        epoch = [batch for loader in loaders for batch in itertools.islice(loader, limit)]
        passes = [list(chosen.of(partial(source.open, draw, False, chosen), draw)) for source, chosen in sources]
        sizes = [[len(item.batch) for item in each] for each in passes]
        assert all(each == sizes[0] for each in sizes)
        if not (weighted and s["shuffle"] and not s["drop_last"]):  # there, a batch holds samples of one weight
            assert set(sizes[0]) <= {s["size"], *(len(batch) for batch in loaders[0])}
        draws.append(visits([(item.batch, item.weight) for each in passes for item in each], s["samples"]))

    expected = visits([(batch, len(batch)) for batch in epoch], s["samples"])
    if s["shuffle"]:
        expected = 1 + weighted * (np.arange(s["samples"]) % 2)
        expected = expected / expected.sum()
    if exact:
        np.testing.assert_allclose(draws, [expected] * 2, atol=1e-12)
    else:  # a first batch that never changed would be off by many times this
        spread = np.sqrt(expected / min(s["size"] * s["ranks"], s["samples"]) / len(draws))
        assert (np.abs(np.mean(draws, axis=0) - expected) <= 4.5 * spread).all()


class Probe(LightningModule):
    """The loss is linear, so v = μ, and μ is each sample's weight."""

    def __init__(self, samples=24):
        super().__init__()
        self.x, self.references = nn.Parameter(torch.zeros(samples, dtype=torch.float64)), []

    def training_step(self, batch, batch_idx=0):
        return self.x[torch.cat(batch) if isinstance(batch, list | tuple) else batch].mean()

    def on_before_optimizer_step(self, optimizer):
        self.references.append(self.x.grad.clone())

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)


def plain_loop(loader, steps, samples=24, **options):
    """Returns μ at each step, and the batches that training got."""
    probe, seen = Probe(samples), []
    optimizer = probe.configure_optimizers()
    reducer = VarianceReducer(probe, optimizer, probe.training_step, loader, progress_bar=False, **options)
    for batch in itertools.islice(itertools.chain.from_iterable(itertools.repeat(loader)), steps):
        reducer.backward(batch)
        probe.on_before_optimizer_step(optimizer)
        seen.append(batch.tolist())
    return torch.stack(probe.references), seen


class Cursor(IterableDataset):
    def __init__(self):
        self.state = {"position": 0}

    def __iter__(self):
        while self.state["position"] < 24:
            self.state["position"] += 1
            yield self.state["position"] - 1
        self.state["position"] = 0


class SizedCursor(Cursor):
    def __len__(self):
        return 24


class ShardCursor(IterableDataset):
    shard = 0

    def __iter__(self):
        while self.shard < 3:
            yield from range(8 * self.shard, 8 * self.shard + 8)
            self.shard += 1
        self.shard = 0


class Rewinding(IterableDataset):
    """Is its own iterator."""

    position = 0

    def __iter__(self):
        return self

    def __next__(self):
        self.position = (self.position + 1) % 25
        if not self.position:
            raise StopIteration
        return self.position - 1


class OpenFile(IterableDataset):
    def __init__(self):
        Path("numbers").write_text("".join(f"{number:<9999}\n" for number in range(24)))
        self.file = Path("numbers").open()  # noqa: SIM115

    def __iter__(self):
        self.file.seek(0)
        return map(int, self.file)


class Prefetching:
    def __init__(self, loader):
        self.loader = loader

    def __iter__(self):
        return (batch for batch in self.loader)


def shuffled(kind=DataLoader, samples=24, size=5):
    return kind(range(samples), size, shuffle=True, generator=torch.Generator().manual_seed(0))


def from_accelerate(**options):
    from accelerate import Accelerator

    return Accelerator(cpu=True).prepare(shuffled(**options))


def from_torchdata(**options):
    from torchdata.stateful_dataloader import StatefulDataLoader

    return shuffled(StatefulDataLoader, **options)


def from_timm(**options):
    from timm.data.loader import MultiEpochsDataLoader

    return shuffled(MultiEpochsDataLoader, **options)


WRAPPED = {
    "accelerate": from_accelerate,
    "torchdata": from_torchdata,
    "timm": from_timm,
    "wrapper": lambda **options: Prefetching(shuffled(**options)),
}
FINITE = WRAPPED | {
    "cursor": lambda: DataLoader(Cursor(), 5),
    "cursor with a length": lambda: DataLoader(SizedCursor(), 4),
    "cursor by shard": lambda: DataLoader(ShardCursor(), 4),
    "its own iterator": lambda: DataLoader(Rewinding(), 5),
    "open file": lambda: DataLoader(OpenFile(), 5),
    "wrapped cursor": lambda: Prefetching(DataLoader(Cursor(), 5)),
}


@pytest.mark.parametrize("name", FINITE)
def test_a_pass_in_mid_epoch_covers_all_and_disturbs_nothing(name):
    references, seen = plain_loop(FINITE[name](), 13, every_n_steps=2)
    torch.testing.assert_close(references, torch.full_like(references, 1 / 24))
    alone = FINITE[name]()
    assert seen == [batch.tolist() for _ in range(3) for batch in alone][:13]


@pytest.mark.parametrize("name", ["cursor", "cursor with a length", "timm"])
def test_the_same_under_lightning(name):
    Trainer(**QUIET, max_epochs=2, callbacks=[SVRGCallback(2)]).fit(probe := Probe(), FINITE[name]())
    references = torch.stack(probe.references)
    torch.testing.assert_close(references, torch.full_like(references, 1 / 24))


@pytest.mark.parametrize("name", WRAPPED)
def test_a_sample_of_a_long_wrapped_loader_is_fresh(name):
    references, _ = plain_loop(
        WRAPPED[name](samples=400, size=2), 20, 400, every_n_steps=1, reference_batches=4, coefficient=1
    )
    assert (references > 1e-9).any(dim=0).sum() == 20 * 4 * 2


def test_a_stream_that_does_not_rewind_is_refused():
    class Spent(Cursor):
        def __iter__(self):
            while self.state["position"] < 24:
                self.state["position"] += 1
                yield 0

    with pytest.raises(ValueError, match="only once"):
        plain_loop(DataLoader(Spent(), 5), 1)


def test_a_vast_stream_with_a_cursor_is_not_read_through():
    class Vast(IterableDataset):
        position, read = 0, 0

        def __len__(self):
            return 10**5

        def __iter__(self):
            while self.position < len(self):
                self.position += 1
                Vast.read += 1
                yield self.position % 24

    plain_loop(DataLoader(Vast(), 2), 10, every_n_steps=5, reference_batches=4)
    assert Vast.read <= 2 * (10 + 2 * 4 + 40) + 2  # it looks 40 batches ahead for signs of order


def test_edited_weights_count_and_an_epoch_is_the_loaders():
    loader = DataLoader(range(24), 2, sampler=WeightedRandomSampler(torch.ones(24), 6))
    probe = Probe()
    reducer = VarianceReducer(
        probe, probe.configure_optimizers(), probe.training_step, loader, reference_batches=3, coefficient=1
    )
    for step in range(4):
        loader.sampler.weights[1:] = float(step < 2)
        reducer.backward(torch.tensor([0]))
    assert (reducer.snapshots, probe.x.grad[0].item()) == (2, pytest.approx(1))


class Endless(IterableDataset):
    read = 0

    def __iter__(self):
        while True:
            Endless.read += 1
            yield random.randrange(24)


class Repeating:
    def __iter__(self):
        while True:
            yield from torch.randperm(24).tolist()


@pytest.mark.parametrize("beside", [None, "indexed"])
@pytest.mark.parametrize(
    "make", [lambda: DataLoader(Endless(), 4), lambda: DataLoader(range(24), 4, sampler=Repeating())]
)
def test_endless_data_gets_a_fresh_sample_even_with_no_schedule(make, beside):
    random.seed(0)
    Endless.read, callback = 0, SVRGCallback(coefficient=1, reference_batches=3)
    data = [make(), shuffled(size=4)] if beside else make()
    Trainer(**QUIET, max_steps=150, callbacks=[callback]).fit(probe := Probe(), data)
    references = torch.stack(probe.references[::3])
    assert callback.metrics()["snapshots"] == len(references.unique(dim=0)) == 50
    assert (references.mean(dim=0) - 1 / 24).abs().max() < 0.03
    assert Endless.read < 4 * (150 + 150 + 70)
    with pytest.raises(ValueError, match="reference_batches=32"):
        Trainer(**QUIET, max_steps=1, callbacks=[SVRGCallback()]).fit(Probe(), data)


def test_an_endless_stream_is_learnt_beyond_any_one_sample():
    class Noisy(IterableDataset):
        def __iter__(self):
            while True:
                yield torch.randn(4, 50)

    x, stream = nn.ParameterList([torch.ones(50)]), Noisy()
    optimizer = AdaptiveSignSVRG(x.parameters(), 0.03)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(1, 30 / (step + 1)))
    reducer = VarianceReducer(x, optimizer, lambda batch: (x[0] - batch).square().mean(), stream)
    for batch in itertools.islice(stream, 400):
        reducer.backward(batch)
        optimizer.step()
        schedule.step()
    assert x[0].square().mean() < 0.5 / (32 * 4)  # one sample's own minimum is at 1 / (32 · 4)


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("ranks", [1, 4])
def test_a_sample_of_a_trillion_lists_nothing(shuffle, ranks):
    data = range(10**12)
    sampler = DistributedSampler(data, ranks, 0, shuffle) if ranks > 1 else None
    source, draws = reference_data(DataLoader(data, 8, shuffle and ranks == 1, sampler)), Draws(32)
    drawn = torch.cat([item.batch for item in draws.of(lambda: source.open(1, False, draws), 1)])
    assert len(drawn.unique()) == 32 * 8
    assert 0.3e12 < drawn.double().mean() < 0.7e12


@pytest.mark.parametrize("data", [range(24), Cursor()], ids=["indexed", "stream"])
def test_persistent_workers_start_once(data):
    starts = multiprocessing.Value("i", 0)

    def note_start(_):
        with starts.get_lock():
            starts.value += 1

    options = {"num_workers": 1, "persistent_workers": True, "multiprocessing_context": "fork"}
    references, _ = plain_loop(DataLoader(data, 4, worker_init_fn=note_start, **options), 9, every_n_steps=2)
    torch.testing.assert_close(references, torch.full_like(references, 1 / 24))
    assert starts.value == 2


def gathering():
    class Gathering(Probe):
        def training_step(self, batch, batch_idx):
            sizes.append((in_extra_pass(), len(batch)))
            return self.x[self.all_gather(batch)].mean()

    found = []
    for options in ({"drop_last": True}, {}):
        sizes, probe = [], Gathering(27)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            trainer = Trainer(**QUIET, max_epochs=2, devices=2, strategy="ddp", callbacks=[SVRGCallback()])
        trainer.fit(probe, DataLoader(range(27), 4, shuffle=True, **options))
        found.append((sizes, torch.stack(probe.references)))
    return found


def test_a_loss_that_gathers_across_ranks_meets_equal_sizes():
    for (sizes, references), (others, _) in zip(*on_ranks(2, gathering), strict=True):
        assert sizes == others
        assert {size for extra, size in sizes if extra} <= {size for extra, size in sizes if not extra}
        torch.testing.assert_close(references.sum(dim=1), torch.ones(len(references)).double())
