"""μ: the mean gradient at a snapshot, over all ranks' reference data.

After a resume, μ is taken again and compared with the stored one. Sketches spare sending it for that.
"""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm
from tqdm.auto import tqdm

from signsvrg.exchange.comm.link import Link
from signsvrg.norms import summing_dtype
from signsvrg.optim.snapshot_hooks import Snapshot
from signsvrg.reduction.batches import Draws, Pass
from signsvrg.reduction.isolation import ModelState
from signsvrg.reduction.randomness import reseed

Terms = list[tuple[Tensor, Tensor]]  # a parameter, and what is to be added to its gradient
Progress = Callable[[str, int | None], AbstractContextManager[Callable[[], object]]]
"""Opens a bar with a title and a number of batches, and yields the function that counts a batch."""
_WIDTH = 64


class Objective(Protocol):
    """The training loop's side of an extra pass."""

    may_edit_gradients: bool  # in its own `backward`, after autograd has run

    def full_pass(self, draw: int, mixes_samples: bool, draws: Draws) -> Pass: ...

    def deliver(self, batch: Any) -> Any:
        """Does to a batch from `full_pass` what the loop does before a step."""

    def pass_loss(self, batch: Any, index: int) -> Tensor | None: ...

    def backward(self, loss: Tensor, parameters: Sequence[Tensor]) -> None:
        """As the loop would. `.grad` is left as autograd has made it."""

    def quiet(self) -> AbstractContextManager[Any]:
        """Keeps the loop from logging or synchronizing."""

    def afresh(self) -> "Objective":
        """The same, with readers of its own. What it reads moves neither this one's position nor its workers."""

    def sizes(self) -> list[int | None]:
        """Of the data, as it is now."""

    def users_objects(self) -> Iterable[Any]:
        """What an extra pass calls besides the model. They may have random generators."""


def mixes_samples(state: ModelState) -> bool:
    return any(isinstance(module, _BatchNorm) and module.training for module in state.modules)


def delivered_loss(objective: Objective, snapshot: Snapshot, batch: Any, index: int) -> Tensor | None:
    """The loss of a batch from `Objective.full_pass`, while the model has the values of `snapshot`."""
    with snapshot.attributes.delivering():
        delivered = objective.deliver(batch)
    return objective.pass_loss(delivered, index)


def full_gradient(
    state: ModelState,
    objective: Objective,
    snapshot: Snapshot,
    *,
    seed: int,
    draws: Draws,
    scale: float,
    differentiate: Callable[[Callable[[], Tensor | None]], Terms | None],
    trainable: Sequence[Tensor],
    link: Link | None,
    rounded: bool,
    progress: Progress | None,
) -> tuple[dict[Tensor, Tensor], int]:
    """Returns μ, in at least single precision, and the samples that all ranks took.

    `differentiate` evaluates a loss at the snapshot, and returns `scale` times its gradient.
    """

    sums: dict[Tensor, Tensor] = {}
    total = samples = 0.0
    unit = None  # weights are taken relative to the first, so that the sums stay in range
    with state.replayed():
        # The pass gets numbers of its own, and not those that the next steps are about to draw.
        rank = link.rank if link else 0
        reseed(seed + (rank << 24), state.devices)
        batches = draws.of(objective.full_pass(snapshot.number, mixes_samples(state), draws), snapshot.number)
        shown = progress if draws.count is None and rank == 0 else None
        with shown(f"Snapshot {snapshot.number}", batches.batches) if shown else nullcontext(tuple) as advance:
            for index, item in enumerate(batches):
                advance()
                if not item.weight:
                    continue
                unit = unit or item.weight
                samples += item.samples
                if (
                    terms := differentiate(partial(delivered_loss, objective, snapshot, item.batch, index))
                ) is not None:
                    accumulate(sums, terms, item.weight / unit)
                    total += item.weight

    if link is not None:
        total, samples, *holders = link.sum_numbers([total, samples, *(p in sums for p in trainable)])
    if not samples:
        raise ValueError("The full pass found no samples. Check that the data is not empty and can be read twice.")
    for gradient in sums.values():
        gradient.mul_((unit or 0) / (scale * total))
    sums = {parameter: sums[parameter] for parameter in trainable if parameter in sums}
    return link.sum_gradients(trainable, sums, rounded, holders) if link else sums, int(samples)


@torch.no_grad()
def accumulate(sums: dict[Tensor, Tensor], terms: Terms, weight: float) -> None:
    """Not in `.grad`: in half precision, a sum stops growing after a few hundred terms."""
    for parameter, gradient in terms:
        if parameter not in sums:
            sums[parameter] = torch.zeros_like(gradient, dtype=summing_dtype(gradient))
    if terms:
        torch._foreach_add_([sums[parameter] for parameter, _ in terms], [term for _, term in terms], alpha=weight)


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
