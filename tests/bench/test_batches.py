"""Shards, batch order, augmentation, and the models' fit to any image."""

import itertools
from typing import get_args

import pytest
import torch
from helpers.runs import configure
from hydra.utils import instantiate
from hypothesis import given
from hypothesis import strategies as st

from signsvrg.bench.feed import EpochBatches, partition
from signsvrg.bench.schema import Partition


@given(st.integers(20, 200), st.integers(10, 64), st.integers(1, 5), st.sampled_from(get_args(Partition)))
def test_an_epoch_visits_every_sample_once_in_step(samples, batch_size, ranks, kind):
    shards = partition(torch.arange(samples) % 7, ranks, kind, alpha=0.1, seed=0)
    plans = [EpochBatches(samples, batch_size, rank, ranks, seed=0) for rank in range(ranks)]
    steps = [[shard[batch] for shard, batch in zip(shards, step, strict=True)] for step in zip(*plans, strict=True)]
    assert sorted(torch.cat(list(itertools.chain(*steps))).tolist()) == list(range(samples))
    assert [sum(map(len, step)) for step in steps] == plans[0].global_sizes
    assert set(plans[0].global_sizes[:-1]) <= {batch_size}
    assert min(map(len, itertools.chain(*steps))) >= 2


def test_partitions_are_as_skewed_as_they_say():
    labels = torch.arange(5000) % 10

    def top_share(kind, alpha=1.0):
        return sum(labels[shard].bincount().max().item() for shard in partition(labels, 10, kind, alpha, 0)) / 5000

    assert (
        top_share("iid") < top_share("dirichlet", 5.0) < 0.4 < top_share("dirichlet", 0.05) < top_share("by_label") == 1
    )


@pytest.mark.parametrize("name", ["airbench", "mlp", "cnn", "resnet20", "resnet18"])
@pytest.mark.parametrize(
    ("shape", "classes"), [((1, 8, 8), 10), ((1, 28, 28), 10), ((3, 32, 32), 100), ((3, 75, 50), 2)]
)
def test_models_fit_the_data(name, shape, classes):
    network = instantiate(configure(f"model={name}").model.network)(shape, classes)
    assert network(torch.randn(2, *shape)).shape == (2, classes)


@pytest.mark.parametrize(("overrides", "alone"), [([], False), (["+model.network.groups=4"], True)])
def test_with_groups_a_sample_learns_nothing_from_its_batch(overrides, alone):
    torch.manual_seed(0)
    network = instantiate(configure("model=cnn", *overrides).model.network)((3, 32, 32), 10)
    images = torch.randn(8, 3, 32, 32)
    assert torch.allclose(network(images)[:2], network(images[:2]), atol=1e-5) == alone
