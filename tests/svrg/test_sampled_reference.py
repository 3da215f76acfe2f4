"""μ from a sample. Sample i has the gradient e_i here, so μ shows what was drawn and how it was weighted."""

import pytest
import torch
import torch.distributed as dist
from helpers.oracle import QUIET
from helpers.processes import on_ranks
from lightning.pytorch import LightningModule, Trainer
from torch.utils.data import DataLoader, IterableDataset, WeightedRandomSampler

from signsvrg import SVRGCallback
from signsvrg.comm.link import Link

SAMPLES, DRAWS = 24, 150
WEIGHTS = torch.tensor([1.0] * 18 + [5.0] * 6)


class Counting(LightningModule):
    def __init__(self):
        super().__init__()
        self.x, self.references = torch.nn.Parameter(torch.zeros(SAMPLES)), []

    def training_step(self, batch, batch_idx):
        return self.x[torch.cat(batch) if isinstance(batch, list | tuple) else batch].mean()

    def on_before_optimizer_step(self, optimizer):
        self.references.append(self.x.grad.clone())  # the loss is linear, so v = μ

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)


def references(data, steps=DRAWS, reference=None, **options):
    module, callback = Counting(), SVRGCallback(1, 1, dataloader=reference, reference_batches=3)
    Trainer(**QUIET, max_steps=steps, callbacks=[callback], **options).fit(module, data)
    return torch.stack(module.references), callback.metrics()["full_pass_samples"]


def assert_unbiased(draws, expected):
    assert ((draws.mean(dim=0) - expected).abs() < 4.5 * draws.std(dim=0) / len(draws) ** 0.5).all()


class Sorted(IterableDataset):
    def __iter__(self):
        return iter(range(SAMPLES))


@pytest.mark.parametrize(
    "data",
    [
        lambda: DataLoader(range(SAMPLES), 2),
        lambda: DataLoader(range(SAMPLES), 2, shuffle=True),
        lambda: DataLoader(Sorted(), 2),
        lambda: [DataLoader(range(12)), DataLoader(range(12, SAMPLES))],
    ],
    ids=["sorted", "shuffled", "stream", "two loaders"],
)
def test_every_sample_is_equally_likely(data):
    draws, evaluated = references(data())
    torch.testing.assert_close(draws.sort().values, torch.tensor([0] * 18 + [1 / 6] * 6).expand_as(draws))
    assert evaluated == 6 * DRAWS
    assert_unbiased(draws, 1 / SAMPLES)


def test_a_weighted_sampler_keeps_its_weights():
    draws, _ = references(DataLoader(range(SAMPLES), 2, sampler=WeightedRandomSampler(WEIGHTS, SAMPLES)))
    assert_unbiased(draws, WEIGHTS / WEIGHTS.sum())


def test_only_the_drawn_samples_are_loaded():
    class Loaded(list):
        def __getitem__(self, index):
            loads.append(index)
            return index

    loads = []
    references(DataLoader(range(SAMPLES), 2), 1, DataLoader(Loaded(range(SAMPLES)), 2))
    assert len(loads) == 6


def on_unequal_shards():
    def shard():
        return DataLoader(range(18) if dist.get_rank() else range(18, SAMPLES))

    options = {"devices": 2, "strategy": "svrg_ddp", "use_distributed_sampler": False}
    draws, _ = references(DataLoader(range(SAMPLES)), 60, shard, **options)
    link, values = Link(torch.device("cpu")), torch.tensor([1.0, 2.0**-7, 256.0]) * (1 + dist.get_rank())
    link.sum_([values], rounded=True)
    return draws, values, link.traffic.bits_sent


def test_a_larger_shard_weighs_more_and_rounded_sums_take_sixteen_bits():
    (draws, values, bits), (other_draws, *_) = on_ranks(2, on_unequal_shards)
    assert torch.equal(draws, other_draws)
    torch.testing.assert_close(draws[:, :18].sum(dim=1), torch.full((60,), 18 / SAMPLES))
    assert (values.tolist(), bits) == ([3, 3 * 2**-7, 768], 16 * 4)  # three values are padded to four
