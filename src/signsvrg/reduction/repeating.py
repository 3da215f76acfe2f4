"""Evaluates the current step's batches again, at weights that the optimizer chooses."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from signsvrg.exchange.comm.link import Link
from signsvrg.optim.snapshot_hooks import Snapshot
from signsvrg.reduction.full_gradient import Terms, accumulate
from signsvrg.reduction.isolation import ModelState

Loss = Callable[[], Tensor | None]


@dataclass
class KeptBatch:
    """All that the real pass had, apart from the weights."""

    loss: Loss
    scale: float  # of the real loss, the loss scaler's factor included
    samples: int
    state: Snapshot  # the buffers and attributes
    rewind: Callable[[], None]  # the random generators


def gradient_at(
    weights: Mapping[Tensor, Tensor],
    batches: Sequence[KeptBatch],
    state: ModelState,
    differentiate: Callable[[Snapshot, float, Loss], Terms | None],
    loss_scale: float,
    trainable: Sequence[Tensor],
    link: Link | None,
) -> dict[Tensor, Tensor]:
    """What a plain backward pass at `weights` would have left in `.grad`, without a loss scaler's factor."""
    known = set(state.parameters)
    for parameter, value in weights.items():
        if parameter not in known or value.shape != parameter.shape:
            raise ValueError("gradient_at takes a mapping from the model's parameters to tensors of their shapes.")
    point = {p: p.detach().clone() for p in state.parameters}  # in their order and memory layout
    for parameter, value in weights.items():
        point[parameter].copy_(value.detach())
    sums: dict[Tensor, Tensor] = {}
    with state.replayed():
        for batch in batches:
            batch.rewind()
            terms = differentiate(replace(batch.state, weights=point), batch.scale, batch.loss)
            accumulate(sums, terms or [], 1 / (loss_scale * (link.size if link else 1)))
    sums = link.sum_gradients(trainable, sums) if link else sums
    return {parameter: total.to(parameter.dtype) for parameter, total in sums.items()}
