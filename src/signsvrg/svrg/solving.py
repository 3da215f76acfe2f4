"""The engine under `SignSVRGSolver`. It fixes the batches, so that the loss is one function and every g̃ is stored."""

import itertools
import random
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from typing_extensions import override

from signsvrg.kernels.table import is_plain
from signsvrg.optim.snapshot import SolverHooks
from signsvrg.svrg.checks import MismatchCheck
from signsvrg.svrg.copies import lazy_copy
from signsvrg.svrg.data import Draws, Pass, WeightedBatch, columns
from signsvrg.svrg.engine import Engine
from signsvrg.svrg.extra_pass import ExtraPasses, Loss, Objective
from signsvrg.svrg.full_pass import Evaluated, mixes_samples
from signsvrg.svrg.isolation import copy_batch, reseed
from signsvrg.svrg.keys import content_key
from signsvrg.svrg.stored import BUDGET

_LEAST_STEPS = 8  # in a round. With fewer, a sign's step could not tell a far minimum from a near one.
_CHECK_EVERY = 16  # batches that are read again


class FixedBatches(Draws):
    """One reading of the data. It is kept if it fits the budget, and is otherwise read again under the same seeds.

    Steps take kept batches in a random order, and others in the order of the reading.
    """

    def __init__(self, passes: ExtraPasses) -> None:
        super().__init__(None)
        self._passes, self._keys = passes, list[bytes | None]()
        self._kept: list[WeightedBatch] | None = None
        self._reading: Iterator[WeightedBatch] = iter(())
        self._position, self._shuffle = -1, (-1, list[int]())
        self.batches = 0

    def load(self) -> bool:
        """Reads the data, and returns whether it differs from what was read before."""
        self._keys, before, kept, size = [], self._keys, list[WeightedBatch](), 0
        self._kept, self._position = None, -1
        for index, item in enumerate(self._read(self._passes.objective)):
            if index % _CHECK_EVERY == 0:
                self._keys.append(content_key(item.batch, may_wait=True))
            size += 0 if self._is_resident else sum(getattr(column, "nbytes", 0) for column in columns(item.batch))
            kept.append(replace(item, batch=item.original if self._is_resident else item.batch, original=None))
            self.batches = index + 1
            if size > BUDGET:
                kept.clear()
        if not self._keys:
            raise ValueError("The loader gave no samples. Check that the data is not empty and can be read twice.")
        self._kept = kept or None
        return self._keys != before

    def _read(self, objective: Objective) -> Iterator[WeightedBatch]:
        state, link, items = self._passes.state, self._passes.link, None
        for index in itertools.count():
            with state.replayed():
                reseed(index + ((link.rank + 1 if link else 1) << 32))
                if items is None:
                    whole = objective.full_pass(0, mixes_samples(state), self)
                    self.require_end(whole)
                    items, self._is_resident = (item for item in whole if item.weight), whole.is_resident
                if (item := next(items, None)) is None:
                    return
            yield replace(item, key=index)

    def _read_again(self, objective: Objective) -> Iterator[WeightedBatch]:
        index = -1
        for index, item in enumerate(self._read(objective)):
            if index >= self.batches or (
                index % _CHECK_EVERY == 0
                and content_key(item.batch, may_wait=True) != self._keys[index // _CHECK_EVERY]
            ):
                raise _changing_data()
            yield item
        if index + 1 < self.batches:
            raise _changing_data()

    @override
    def of(self, open_whole: Callable[[], Pass], draw: int) -> Pass:
        def read(_: object) -> Iterator[WeightedBatch]:
            if self._kept is None:
                return self._read_again(self._passes.objective)
            return map(_handed_out, self._kept)

        return Pass(read, self.batches, self)

    def at(self, position: int) -> WeightedBatch:
        """The batch that training takes after `position` others."""
        epoch, place = divmod(position, self.batches)
        if self._kept is not None:
            if self._shuffle[0] != epoch or len(self._shuffle[1]) != self.batches:
                self._shuffle = epoch, random.Random(epoch).sample(range(self.batches), self.batches)
            return _handed_out(self._kept[self._shuffle[1][place]])
        if not place or position != self._position:
            self._reading = itertools.islice(self._read_again(self._passes.objective.afresh()), place, None)
        self._position = position + 1
        return next(self._reading)


def _has_own_memory(value: Any) -> bool:
    """A write to a lazy copy of a slice would copy the whole data set."""
    return (
        type(value) is Tensor
        and is_plain(value)
        and not value.requires_grad
        and value.untyped_storage().nbytes() == value.nbytes
    )


def _handed_out(item: WeightedBatch) -> WeightedBatch:
    """The loss may write to its batch. The usual tuple of tensors is copied only if it does."""
    batch = item.batch
    if type(batch) in (tuple, list) and all(map(_has_own_memory, batch)):
        return replace(item, batch=type(batch)(map(lazy_copy, batch)))
    return replace(item, batch=copy_batch(batch))


def _changing_data() -> ValueError:
    return ValueError(
        f"The solver needs the same batches in every round. These take more than {BUDGET / 2**30:g} GiB, so they are "
        "read again, and they came out differently. Turn off augmentation and any shuffling that has a generator of "
        "its own, or pass a list of the batches."
    )


class SolverEngine(Engine):
    _solver: SolverHooks
    _estimates_variance = False

    @override
    def use_optimizer(self, optimizer: Optimizer, batches_a_step: int = 1) -> None:
        asked = self._asked
        if asked.every_n_steps or asked.sampled_batches or asked.coefficient not in (None, 1):
            raise ValueError(
                "SignSVRGSolver times its own snapshots, and needs their exact gradient. Leave every_n_steps, "
                "reference_batches and coefficient unset."
            )
        if asked.on_mismatch == "auto":  # even noise would keep it from the minimum
            self._mismatch = MismatchCheck("error", self._passes)
        self._fixed, self._is_new, self._samples, self._key = FixedBatches(self._passes), False, 0, None
        super().use_optimizer(optimizer, batches_a_step)
        assert isinstance(self._optimizer_hooks, SolverHooks)
        self._solver, self._batches_a_step = self._optimizer_hooks, batches_a_step
        self._fixed.load()

    @override
    def _new_draws(self) -> Draws:
        return self._fixed

    @override
    def _may_store(self, whole: Pass) -> bool:
        return True

    @override
    def _is_stale(self, snapshot: Any, epoch_began: bool) -> bool:
        return False  # a round is short, and the next snapshot shows any change

    @override
    def _has_edited_data(self, snapshot: Any) -> bool:
        return False

    @property
    @override
    def finished(self) -> bool:
        return self._solver.finished

    @override
    def follow_data(self) -> bool:
        changed = any(self._of_all_ranks([self._fixed.load()]))
        self._is_new |= changed
        return changed

    @override
    def receive(self, batch: Any) -> Any:
        item = self._fixed.at(self.batches)
        self._key, self._samples = item.key, item.samples
        return item.batch

    @override
    def _count_samples(self, batch: Any) -> int:
        return self._samples

    @override
    def _is_outdated(self, epoch: int, requested: bool) -> bool:
        sizes = self._sizes
        outdated = super()._is_outdated(epoch, requested)
        if outdated and sizes != self._sizes and not self._is_new:
            self._fixed.load()
        if outdated and self.snapshot is not None:
            self._solver.start_anew()
        self._is_new = False
        return outdated

    @override
    def _take_snapshot(self, epoch: int, loss: Loss, loss_scale: float, weight: float) -> None:
        buffers = self.snapshot.buffers if self.snapshot else []
        while not self._solver.judge(*self._evaluate(epoch, loss, loss_scale, weight)):
            self._put_back(buffers)
        if self.finished and self._solver.result.history[-1]["loss"] != self._loss:  # its last round was taken back
            self._put_back(buffers)

    def _evaluate(self, epoch: int, loss: Loss, loss_scale: float, weight: float) -> tuple[Any, ...]:
        """Takes a snapshot, and returns what the solver judges it by."""
        has_start = self.snapshot is not None and bool(self._solver.result.history)
        observe = self._solver.begin_pass()

        def watch(seen: Evaluated) -> None:
            if seen.drew_numbers:
                raise _random_loss(self.state.modules, self._passes.name_of)
            if observe and seen.terms is not None:
                observe(dict(seen.terms), 1 / seen.scale, seen.item.weight)

        mean = self._pass_at_new_snapshot(epoch, loss, loss_scale, weight, watch, may_fail=has_start)
        own = [
            self._fixed.batches,
            2 * self.batch_samples - self.spared_samples,
            1 - len(self._stored) / self._fixed.batches,
        ]
        batches, stepped, unstored = (
            total / (self._link.size if self._link else 1) for total in self._of_all_ranks(own)
        )
        steps = -(-round(batches) // self._batches_a_step)
        epochs = -(-_LEAST_STEPS // steps)
        cost, self._loss = (1 + epochs * (1 + unstored)) * mean.samples / mean.size, mean.loss
        return self.snapshot, mean.loss, (self.full_pass_samples + stepped) / mean.size, epochs * steps, cost

    @torch.no_grad()
    def _put_back(self, buffers: list[Tensor | None]) -> None:
        """Running statistics would keep a NaN for good."""
        for live, kept in zip(self.state.buffers(), buffers, strict=False):
            if live is not None and kept is not None and live.shape == kept.shape:
                live.copy_(kept)

    @override
    def snapshot_pass(self, batch: Any, loss: Loss, scale: float) -> None:
        if not self.finished:
            super().snapshot_pass(batch, loss, scale)

    @override
    def require_finite(self) -> None:
        """The solver takes such a round back."""


def _random_loss(modules: list[nn.Module], name_of: Callable[[nn.Module], str]) -> ValueError:
    def drops(module: nn.Module) -> bool:
        share = getattr(module, "p" if "Dropout" in type(module).__name__ else "dropout", 0)
        return module.training and isinstance(share, float) and share > 0

    culprit = next(filter(drops, modules), None)
    cause = (
        f"{name_of(culprit)} ({type(culprit).__name__}) uses dropout. Put it in eval() mode, or set its rate to 0"
        if culprit is not None
        else "the loss draws random numbers, as dropout, augmentation or sampled points do. Draw them once, beforehand"
    )
    return ValueError(f"The solver minimizes one fixed function, but {cause}.")
