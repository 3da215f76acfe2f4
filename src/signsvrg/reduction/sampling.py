"""Decides which indices a full pass visits, in which batches and with what weight."""

import copy
import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch.utils.data import BatchSampler, DataLoader, Dataset, DistributedSampler, WeightedRandomSampler

from signsvrg.reduction.passes import Positions, at_positions
from signsvrg.reduction.randomness import replayed, reseed

_SEED = 0x5167_5376


@dataclass(frozen=True)
class Shard:
    rank: int = 0
    ranks: int = 1


@dataclass
class Plan:
    batches: list[Any]
    sample_weights: list[float] | None = None  # one for each batch, where the samples are not equally likely

    def at(self, positions: Positions) -> "Plan":
        weights = self.sample_weights and list(at_positions(self.sample_weights, positions))
        return Plan(list(at_positions(self.batches, positions)), weights)


def plan_pass(loader: DataLoader, draw: int, shard: Shard, mixes_samples: bool) -> Plan:
    """One epoch of the loader's own sampling, without padding or dropping, drawn from a private copy.

    The order stays random: batch statistics over sorted data would give the gradient of another loss.
    `draw` seeds it, the same on every rank. `shard` applies unless the loader has a DistributedSampler.
    """
    original = loader.batch_sampler if loader.batch_sampler is not None else loader.sampler
    sampler, distributed = _private_copy(original, loader.dataset)
    with replayed():
        reseed(_SEED + draw)
        for inner in distributed:
            inner.set_epoch(_SEED + draw)
        if type(sampler) is BatchSampler:
            return _plan_plain_batches(sampler, shard, mixes_samples)
        for inner in distributed:
            inner.total_size = len(inner.dataset)  # type: ignore[arg-type]
            inner.num_samples = len(range(inner.rank, inner.total_size, inner.num_replicas))
            inner.drop_last = False
        if isinstance(sampler, BatchSampler):
            sampler.drop_last = False
        batches = [copy.copy(batch) for batch in sampler]
    return Plan(batches if distributed else batches[shard.rank :: shard.ranks])


def _private_copy(sampler: Any, dataset: Any) -> tuple[Any, list[DistributedSampler]]:
    """A deep copy that shares the data, and the DistributedSamplers in it."""
    shared = [dataset]
    for data in shared:  # Subset and ConcatDataset hold further data sets
        held = [getattr(data, "dataset", None), *getattr(data, "datasets", ())]
        shared.extend(inner for inner in held if isinstance(inner, Dataset) and inner is not data)
    memo: dict[int, Any] = {id(data): data for data in shared}
    try:
        private = copy.deepcopy(sampler, memo)
    except TypeError as error:
        raise ValueError(
            f"A full pass needs its own copy of the {type(sampler).__name__}, which cannot be copied ({error}). "
            "Give SVRGCallback(dataloader=...) or VarianceReducer a plain DataLoader over the same data."
        ) from error
    return private, [value for value in memo.values() if isinstance(value, DistributedSampler)]


def _plan_plain_batches(batch_sampler: BatchSampler, shard: Shard, mixes_samples: bool) -> Plan:
    sampler: Any = batch_sampler.sampler
    size = batch_sampler.batch_size
    # Lightning's DistributedSamplerWrapper shards the draws of a custom sampler, which it keeps here.
    wrapped = getattr(getattr(sampler, "dataset", None), "_sampler", None)
    if isinstance(sampler, DistributedSampler) and (wrapped is not None or _iterates_as_stock(sampler)):
        shard = Shard(sampler.rank, sampler.num_replicas)
        sampler.rank, sampler.num_replicas, sampler.drop_last = 0, 1, False
        sampler.num_samples = sampler.total_size = len(sampler.dataset)  # type: ignore[arg-type]
    elif isinstance(sampler, DistributedSampler):
        shard = Shard()

    weighted = sampler if wrapped is None else wrapped
    if type(weighted) is WeightedRandomSampler and weighted.replacement:
        if not mixes_samples:
            return _plan_by_weight(weighted.weights, size, shard)
        order = _systematic_sample(weighted.weights)
    else:
        order = list(sampler)

    # All ranks get the same number of batches, as SyncBatchNorm needs. BatchNorm fails on a lone
    # sample, so one that training would have dropped or padded joins the batch before it.
    shortest = len(order) // shard.ranks
    count = max(-(-shortest // size), 1)
    if shortest % size == 1 and count > 1 and (batch_sampler.drop_last or shard.ranks > 1):
        count -= 1
    own = order[shard.rank :: shard.ranks]
    if size == 1:  # samples that come one at a time may not stack
        return Plan([[index] for index in own])
    batches = [own[i * size : (i + 1) * size] for i in range(count - 1)] + [own[(count - 1) * size :]]
    return Plan([batch for batch in batches if batch])


def _iterates_as_stock(sampler: DistributedSampler) -> bool:
    return type(sampler).__iter__ is DistributedSampler.__iter__


def _plan_by_weight(weights: torch.Tensor, size: int, shard: Shard) -> Plan:
    """The exact expectation under a weighted sampler. A loss is a batch's mean, so a batch has one weight."""
    groups: dict[float, list[int]] = {}
    for index, weight in enumerate((weights / weights.mean()).tolist()):
        if weight > 0:
            groups.setdefault(weight, []).append(index)
    batches = [(group[i : i + size], w) for w, group in groups.items() for i in range(0, len(group), size)]
    if len(batches) > 100 + 4 * len(weights) / size:
        warnings.warn(
            f"The sampler has {len(groups)} distinct weights, so an exact full pass takes {len(batches)} small "
            "batches. Round the weights to fewer values to speed it up.",
            stacklevel=2,
        )
    own = batches[shard.rank :: shard.ranks]
    return Plan([batch for batch, _ in own], [weight for _, weight in own])


def _systematic_sample(weights: torch.Tensor) -> list[int]:
    """Each index as often as its weight says, rounded up or down without bias, in random order."""
    count = len(weights)
    edges = (weights / weights.sum()).cumsum(dim=0) * count
    picks = torch.searchsorted(edges, torch.arange(count) + torch.rand((), dtype=torch.float64), right=True)
    return picks.clamp_(max=count - 1)[torch.randperm(count)].tolist()
