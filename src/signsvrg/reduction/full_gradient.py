"""μ: the mean gradient at a snapshot, over all ranks' reference data."""

import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm
from tqdm.auto import tqdm

from signsvrg.exchange.comm.link import Link
from signsvrg.optim.snapshot import Snapshot
from signsvrg.reduction.isolation import ModelState
from signsvrg.reduction.passes import Draws, Pass
from signsvrg.reduction.randomness import reseed


class Objective(Protocol):
    """The training loop's side of an extra pass."""

    def full_pass(self, draw: int, mixes_samples: bool, draws: Draws) -> Pass: ...

    def deliver(self, batch: Any) -> Any:
        """Does to a batch from `full_pass` what the loop does before a step."""

    def pass_loss(self, batch: Any, index: int) -> Tensor | None: ...

    def quiet(self) -> AbstractContextManager[Any]:
        """Keeps the loop from logging or synchronizing."""

    def sizes(self) -> list[int | None]:
        """Of the data, as it is now."""

    def users_objects(self) -> Iterable[Any]:
        """What an extra pass calls besides the model. They may have random generators."""


def full_gradient(
    state: ModelState,
    objective: Objective,
    snapshot: Snapshot,
    *,
    seed: int,
    draws: Draws,
    loss_scale: float,
    select: Callable[[list[Tensor | None]], list[tuple[Tensor, Tensor]]],
    trainable: Sequence[Tensor],
    link: Link | None,
    rounded: bool,
    progress: bool,
) -> tuple[dict[Tensor, Tensor], int]:
    """Returns μ for the parameters that `select` keeps, and the samples that all ranks took."""
    totals: list[Tensor | None] = [None] * len(state.parameters)
    total = samples = 0.0
    unit = None  # weights are taken relative to the first, so that half precision sees a usual loss
    with state.replayed():
        # The pass gets numbers of its own, and not those that the next steps are about to draw.
        rank = link.rank if link else 0
        reseed(seed + (rank << 24), state.devices)
        mixes_samples = any(isinstance(module, _BatchNorm) and module.training for module in state.modules)
        batches = draws.of(objective.full_pass(snapshot.number, mixes_samples, draws), snapshot.number)
        shown = progress and draws.count is None and rank == 0
        title = f"Snapshot {snapshot.number}"
        with tqdm(iter(batches), title, batches.batches, leave=False, file=sys.stdout, disable=not shown) as bar:
            for index, item in enumerate(bar):
                if not item.weight:
                    continue
                unit = unit or item.weight
                with state.lent(snapshot, totals), objective.quiet():
                    with snapshot.attributes.delivering():
                        batch = objective.deliver(item.batch)
                    loss = objective.pass_loss(batch, index)
                    if loss is not None and loss.requires_grad:
                        (loss * (loss_scale * item.weight / unit)).backward()
                samples += item.samples
                total += 0 if loss is None else item.weight

    sums = dict(select(totals))
    if link is not None:
        total, samples, *holders = link.sum_numbers([total, samples, *(p in sums for p in trainable)])
    if not samples:
        raise ValueError("The full pass found no samples. Check that the data is not empty and can be read twice.")
    for gradient in sums.values():
        gradient.mul_((unit or 0) / (loss_scale * total))
    return link.sum_gradients(trainable, sums, rounded, holders) if link else sums, int(samples)
