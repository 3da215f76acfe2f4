"""μ: the mean gradient at a snapshot, over all ranks' reference data.

After a resume, μ is taken again and compared with the stored one. Sketches spare sending it for that.
"""

import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm
from tqdm.auto import tqdm

from signsvrg.comm.link import Link
from signsvrg.norms import first_non_finite, gradient_norms, non_finite_error, summing_dtype, total_norm
from signsvrg.optim.snapshot import Snapshot
from signsvrg.svrg.data import Draws
from signsvrg.svrg.extra_pass import SCALE_BACKOFF, ExtraPasses, Objective, accumulate
from signsvrg.svrg.isolation import ModelState, reseed

Progress = Callable[[str, int | None], AbstractContextManager[Callable[[], object]]]
"""Opens a bar with a title and a number of batches, and yields the function that counts a batch."""
_WIDTH = 64  # of a sketch
_SAME_GRADIENT = 1e-5


def mixes_samples(state: ModelState) -> bool:
    return any(isinstance(module, _BatchNorm) and module.training for module in state.modules)


def delivered_loss(objective: Objective, snapshot: Snapshot, batch: Any, index: int) -> Tensor | None:
    """The loss of a batch from `Objective.full_pass`, while the model has the values of `snapshot`."""
    with snapshot.attributes.delivering():
        delivered = objective.deliver(batch)
    return objective.pass_loss(delivered, index)


class FullPass:
    """Takes μ. Its methods get the loss scaler's factor, and the `weight` that a batch has in a step."""

    def __init__(self, passes: ExtraPasses, draws: Draws, progress: Progress | None, sends_signs: bool) -> None:
        self._passes, self._draws, self._progress = passes, draws, progress
        # An estimate need not travel in full precision, where it would outweigh the signs.
        self._rounded = sends_signs and draws.count is not None

    def take(self, snapshot: Snapshot, seed: int, loss_scale: float, weight: float) -> int:
        """Gives the snapshot its μ, and returns the samples that all ranks took."""
        found = self._finite_mean(snapshot, seed, loss_scale, weight, self._passes.link)
        snapshot.gradient, snapshot.gradient_norms, samples = found
        return samples

    def reproduces(self, snapshot: Snapshot, loss_scale: float, weight: float) -> bool:
        """Takes a loaded μ again, uncounted. Nothing less shows that the data and the loss are what they were."""
        stored, link = snapshot.gradient, self._passes.link and self._passes.link.uncounted()
        seed = int(snapshot.seeds[(link.rank if link else 0) % len(snapshot.seeds)])
        if link and link.size > 1 and not self._rounded and all(g.itemsize >= 4 for g in stored.values()):
            link, stored = Sketching(link), {parameter: sketch(gradient) for parameter, gradient in stored.items()}
        again, *_ = self._finite_mean(snapshot, seed, loss_scale, weight, link)
        if again.keys() != stored.keys():
            return False
        return total_norm((again[p] - stored[p] for p in again), 2) <= _SAME_GRADIENT * total_norm(again.values(), 2)

    def _finite_mean(
        self, snapshot: Snapshot, seed: int, loss_scale: float, weight: float, link: Link | None
    ) -> tuple[dict[Tensor, Tensor], dict[str, float], int]:
        """μ, its norms, and the samples that it took, those of passes that overflowed included."""
        spent = 0
        while True:
            gradient, samples = self._mean(snapshot, seed, loss_scale * weight, link)
            spent += samples
            norms = gradient_norms(gradient.values())
            if math.isfinite(norms["grad_norm_l1"]) or (culprit := first_non_finite(gradient)) is None:
                return {parameter: mean.to(parameter.dtype) for parameter, mean in gradient.items()}, norms, spent
            if loss_scale <= 1:
                raise non_finite_error(self._passes.names[culprit], snapshot.step, "full gradient")
            loss_scale /= SCALE_BACKOFF

    def _mean(self, snapshot: Snapshot, seed: int, scale: float, link: Link | None) -> tuple[dict[Tensor, Tensor], int]:
        """μ, in at least single precision, and the samples that all ranks took."""
        passes, draws = self._passes, self._draws
        state, objective, trainable = passes.state, passes.objective, passes.trainable()
        sums: dict[Tensor, Tensor] = {}
        total = samples = 0.0
        unit = None  # weights are taken relative to the first, so that the sums stay in range
        with state.replayed():
            # The pass gets numbers of its own, and not those that the next steps are about to draw.
            rank = link.rank if link else 0
            reseed(seed + (rank << 24), state.devices)
            batches = draws.of(objective.full_pass(snapshot.number, mixes_samples(state), draws), snapshot.number)
            shown = self._progress if draws.count is None and rank == 0 else None
            with shown(f"Snapshot {snapshot.number}", batches.batches) if shown else nullcontext(tuple) as advance:
                for index, item in enumerate(batches):
                    advance()
                    if not item.weight:
                        continue
                    unit = unit or item.weight
                    samples += item.samples
                    loss = partial(delivered_loss, objective, snapshot, item.batch, index)
                    if (terms := passes.differentiate(snapshot, scale, loss)) is not None:
                        accumulate(sums, terms, item.weight / unit)
                        total += item.weight

        if link is not None:
            total, samples, *holders = link.sum_numbers([total, samples, *(p in sums for p in trainable)])
        if not samples:
            raise ValueError("The full pass found no samples. Check that the data is not empty and can be read twice.")
        for gradient in sums.values():
            gradient.mul_((unit or 0) / (scale * total))
        sums = {parameter: sums[parameter] for parameter in trainable if parameter in sums}
        return link.sum_gradients(trainable, sums, self._rounded, holders) if link else sums, int(samples)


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
