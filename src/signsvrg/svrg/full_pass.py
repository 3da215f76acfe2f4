"""μ: the mean gradient at a snapshot, over all ranks' reference data.

After a resume, μ is taken again and compared with the stored one. Sketches spare sending it for that.
"""

import itertools
import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm
from tqdm.auto import tqdm

from signsvrg.comm.internals import collectives_started
from signsvrg.comm.link import Link
from signsvrg.norms import first_non_finite, gradient_norms, non_finite_error, summing_dtype, total_norm
from signsvrg.optim.snapshot import Snapshot
from signsvrg.svrg.checks import Witness, samples_of
from signsvrg.svrg.data import Draws, WeightedBatch
from signsvrg.svrg.extra_pass import SCALE_BACKOFF, ExtraPasses, Objective, Terms, accumulate
from signsvrg.svrg.isolation import ModelState, copy_batch, reseed
from signsvrg.svrg.keys import content_key
from signsvrg.svrg.stored import StoredGradients

Progress = Callable[[str, int | None], AbstractContextManager[Callable[[], object]]]
"""Opens a bar with a title and a number of batches, and yields the function that counts a batch."""
_WIDTH = 64  # of a sketch
_SAME_GRADIENT = 1e-5
_KEYED = 32  # batches
_WATCH_EVERY = 7  # batches, of which one is watched for random numbers. A step that draws any does so in all.


def mixes_samples(state: ModelState) -> bool:
    return any(isinstance(module, _BatchNorm) and module.training for module in state.modules)


def delivered_loss(objective: Objective, snapshot: Snapshot, batch: Any, index: int) -> Tensor | None:
    """The loss of a batch from `Objective.full_pass`, while the model has the values of `snapshot`."""
    with snapshot.attributes.delivering():
        delivered = objective.deliver(batch)
    return objective.pass_loss(delivered, index)


class Evaluated(NamedTuple):
    """One batch of a pass, with the gradient of `scale` times its loss."""

    item: WeightedBatch
    terms: Terms | None
    scale: float
    drew_numbers: bool


class Mean(NamedTuple):
    """What a pass has found, on all ranks together."""

    gradient: dict[Tensor, Tensor]
    samples: int  # that it has evaluated
    size: float  # the sum of their weights, which is less where batches overlap
    loss: float  # NaN unless the pass was watched


Watch = Callable[[Evaluated], None]


class FullPass:
    """Takes μ. Its methods get the loss scaler's factor, and the `weight` that a batch has in a step."""

    def __init__(
        self, passes: ExtraPasses, draws: Draws, stored: StoredGradients, progress: Progress | None, sends_signs: bool
    ) -> None:
        self._passes, self._draws, self._stored, self._progress = passes, draws, stored, progress
        # An estimate need not travel in full precision, where it would outweigh the signs.
        self._rounded = sends_signs and draws.count is not None
        self._couples_ranks = False  # the loss holds a collective, as a synced BatchNorm does
        self._has_evaluated = False
        self.witness: Witness | None = None  # of the latest pass

    def take(
        self, snapshot: Snapshot, seed: int, scales: tuple[float, float], watch: Watch | None, may_fail: bool
    ) -> Mean:
        """Gives the snapshot its μ. Unless it `may_fail`, one that is not finite is an error."""
        mean, snapshot.gradient_norms = self._finite_mean(snapshot, seed, scales, self._passes.link, watch, may_fail)
        snapshot.gradient = mean.gradient
        return mean

    def reproduces(self, snapshot: Snapshot, scales: tuple[float, float]) -> bool:
        """Takes a loaded μ again, uncounted. Nothing less shows that the data and the loss are what they were."""
        stored, link = snapshot.gradient, self._passes.link and self._passes.link.uncounted()
        seed = int(snapshot.seeds[(link.rank if link else 0) % len(snapshot.seeds)])
        if link and link.size > 1 and not self._rounded and all(g.itemsize >= 4 for g in stored.values()):
            link, stored = Sketching(link), {parameter: sketch(gradient) for parameter, gradient in stored.items()}
        again = self._finite_mean(snapshot, seed, scales, link)[0].gradient
        if again.keys() != stored.keys():
            return False
        return total_norm((again[p] - stored[p] for p in again), 2) <= _SAME_GRADIENT * total_norm(again.values(), 2)

    def _finite_mean(
        self,
        snapshot: Snapshot,
        seed: int,
        scales: tuple[float, float],
        link: Link | None,
        watch: Watch | None = None,
        may_fail: bool = False,
    ) -> tuple[Mean, dict[str, float]]:
        """With μ's norms. Its samples include those of passes that overflowed."""
        spent, (loss_scale, weight) = 0, scales
        while True:
            mean = self._mean(snapshot, seed, loss_scale * weight, link, watch)
            spent += mean.samples
            norms = gradient_norms(mean.gradient.values())
            culprit = None if math.isfinite(norms["grad_norm_l1"]) else first_non_finite(mean.gradient)
            if culprit is None or (may_fail and loss_scale <= 1):
                gradient = {parameter: each.to(parameter.dtype) for parameter, each in mean.gradient.items()}
                return mean._replace(gradient=gradient, samples=spent), norms
            if loss_scale <= 1:
                raise non_finite_error(self._passes.names[culprit], snapshot.step, "full gradient")
            loss_scale /= SCALE_BACKOFF

    def _mean(self, snapshot: Snapshot, seed: int, scale: float, link: Link | None, watch: Watch | None) -> Mean:
        """Its gradient is in at least single precision."""
        passes, draws, stored = self._passes, self._draws, self._stored
        state, objective, trainable = passes.state, passes.objective, passes.trainable()
        sums: dict[Tensor, Tensor] = {}
        losses: list[tuple[Tensor, float]] = []
        total = samples = 0.0
        unit = None  # weights are taken relative to the first, so that the sums stay in range
        stored.clear()
        self.witness = None
        with state.replayed():
            # The pass gets numbers of its own, and not those that the next steps are about to draw.
            rank = link.rank if link else 0
            reseed(seed + (rank << 24), state.devices)
            batches = draws.of(
                partial(objective.full_pass, snapshot.number, mixes_samples(state), draws), snapshot.number
            )
            shown = self._progress if draws.count is None and rank == 0 else None
            with shown(f"Snapshot {snapshot.number}", batches.batches) if shown else nullcontext(tuple) as advance:
                for index, item in enumerate(batches):
                    advance()
                    if not item.weight:
                        continue
                    unit = unit or item.weight
                    samples += item.samples
                    watches_numbers = bool(stored.budget or watch) and index % _WATCH_EVERY == 0
                    seen, loss = self._evaluate(snapshot, item, index, scale, watches_numbers)
                    if seen.drew_numbers or self._couples_ranks:  # a step's g̃ would be another
                        stored.close()
                    if watch:
                        watch(seen)
                    if seen.terms is None:
                        continue
                    if stored.budget:
                        key = content_key(item.original) if item.key is None else item.key
                        stored.put(key, seen.terms, scale, batches.batches or 1)
                    accumulate(sums, seen.terms, item.weight / unit * (scale / seen.scale))
                    total += item.weight
                    if watch:
                        losses.append((loss.detach().reshape(()), item.weight))

        loss_sums = [_weighted_sum(losses)] if watch else []
        if link is not None:
            total, samples, *rest = link.sum_numbers([total, samples, *loss_sums, *(p in sums for p in trainable)])
            loss_sums, holders = rest[: len(loss_sums)], rest[len(loss_sums) :]
        if not samples:
            raise ValueError("The full pass found no samples. Check that the data is not empty and can be read twice.")
        for gradient in sums.values():
            gradient.mul_((unit or 0) / (scale * total))
        sums = {parameter: sums[parameter] for parameter in trainable if parameter in sums}
        sums = link.sum_gradients(trainable, sums, self._rounded, holders) if link else sums
        return Mean(sums, int(samples), total, loss_sums[0] / total if loss_sums and total else math.nan)

    def _evaluate(
        self, snapshot: Snapshot, item: WeightedBatch, index: int, scale: float, watches_numbers: bool
    ) -> tuple[Evaluated, Any]:
        """With the batch's loss.

        A collective in the loss puts every rank's loss into each one's gradient. Their weights then have to be on the
        losses themselves, and cannot follow the backward pass.
        """
        passes, link, values = self._passes, self._passes.link, []
        positions = passes.state.generator_positions() if watches_numbers else None
        is_first = link is not None and not self._has_evaluated
        is_kept, self._has_evaluated = is_first or self.witness is None, True
        batch = copy_batch(item.batch) if is_kept else item.batch

        def loss() -> Tensor | None:
            values.append(delivered_loss(passes.objective, snapshot, batch, index))
            return values[0]

        share, rewind = 1.0, passes.state.remember_generators() if is_kept else None
        if link and self._couples_ranks:
            share = item.weight * link.size / link.uncounted().sum_numbers([item.weight])[0]
        started = collectives_started() if link else 0
        terms = passes.differentiate(snapshot, scale * share, loss)
        if link and not self._couples_ranks and collectives_started() != started:
            self._couples_ranks = True
            if rewind and is_first:
                rewind()
                return self._evaluate(snapshot, item, index, scale, watches_numbers)
        drew = positions is not None and positions != passes.state.generator_positions()
        if rewind:

            def again() -> Tensor | None:
                rewind()
                return delivered_loss(passes.objective, snapshot, copy_batch(item.batch), index)

            self.witness = Witness(samples_of(terms), partial(passes.repeat_unseen, snapshot, scale * share, again))
        return Evaluated(item, terms, scale * share, drew), values[0]


def data_key(passes: ExtraPasses) -> list[bytes | None]:
    """Stands for the content of a few batches, which are the same ones at every call."""
    state, draws, objective = passes.state, Draws(_KEYED), passes.objective
    with state.replayed():
        reseed(0)
        if not (whole := objective.full_pass(0, True, draws)).seeks:  # reading would move its position
            items = itertools.islice(objective.afresh().full_pass(0, True, draws), _KEYED)
        return [
            content_key(item.batch, may_wait=True) for item in (draws.of(lambda: whole, 0) if whole.seeks else items)
        ]


def _weighted_sum(losses: Sequence[tuple[Tensor, float]]) -> float:
    """In float64, so that the mean has more digits than any one batch's loss."""
    values = torch.stack([loss for loss, _ in losses]).tolist() if losses else []
    return sum(value * weight for value, (_, weight) in zip(values, losses, strict=True))


@contextmanager
def tqdm_bar(title: str, batches: int | None) -> Iterator[Callable[[], object]]:
    with tqdm(desc=title, total=batches, leave=False, file=sys.stdout) as bar:
        yield bar.update


def sketch(gradient: Tensor) -> Tensor:
    """A count sketch: it is linear, and keeps the norm in expectation."""
    rows = torch.nn.functional.pad(gradient.reshape(-1), (0, -gradient.numel() % _WIDTH)).view(-1, _WIDTH)
    signs = torch.randint(2, rows.shape, generator=torch.Generator().manual_seed(0), dtype=torch.int8, device="cpu")
    return (rows * (2 * signs - 1).to(rows.device)).sum(dim=0)


class Sketching(Link):
    """Sums sketches in place of gradients."""

    def __init__(self, link: Link) -> None:
        super().__init__(link.device, link.group)

    def sum_gradients(
        self,
        parameters: Sequence[Tensor],
        own: Mapping[Tensor, Tensor],
        rounded: bool = False,
        holders: Sequence[float] | None = None,
    ) -> dict[Tensor, Tensor]:
        assert holders is not None
        used = (parameter for parameter, count in zip(parameters, holders, strict=True) if count)
        sums = {p: sketch(own[p]) if p in own else p.new_zeros(_WIDTH, dtype=summing_dtype(p)) for p in used}
        self.sum_(list(sums.values()))
        return sums
