"""The losses that `loss=` names, for labels that are classes or numbers. Each is a mean over the batch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from hydra.utils import instantiate
from torch import Tensor
from torch.nn import functional
from typing_extensions import override

from signsvrg.bench import UsageError
from signsvrg.bench.task import Task


def _indicators(outputs: Tensor, targets: Tensor) -> Tensor:
    """What each output should be: the label if there is one output, and otherwise 1 for the label's class."""
    wanted = targets[:, None] if outputs.shape[1] == 1 else functional.one_hot(targets, outputs.shape[1])
    return wanted.to(outputs.dtype)


def logistic(outputs: Tensor, targets: Tensor) -> Tensor:
    """With more than two classes, it is the sum over each class against the rest."""
    total = functional.binary_cross_entropy_with_logits(outputs, _indicators(outputs, targets), reduction="sum")
    return total / len(targets)


def squared(outputs: Tensor, targets: Tensor) -> Tensor:
    return functional.mse_loss(outputs, _indicators(outputs, targets), reduction="sum") / (2 * len(targets))


def poisson(outputs: Tensor, targets: Tensor) -> Tensor:
    """The output is the logarithm of the mean count. The term that does not depend on it is left out."""
    return functional.poisson_nll_loss(outputs, _indicators(outputs, targets))


_NAMED: dict[str, Any] = {each.__name__: each for each in (functional.cross_entropy, logistic, squared, poisson)}


@dataclass(frozen=True)
class Criterion:
    function: Callable[[Tensor, Tensor], Tensor]
    outputs: int  # that the network must have
    has_classes: bool


def criterion_for(loss: Any, classes: int | None) -> Criterion:
    """`loss` is a name, or the config of a user's function. Without `classes`, the labels are numbers."""
    if loss in (("poisson",) if classes else ("cross_entropy", "logistic")):
        has, needs = ("classes", "numbers") if classes else ("numbers", "classes")
        raise UsageError(f"loss={loss} needs labels that are {needs}, and these are {has}. Choose another loss.")
    function = _NAMED[loss] if isinstance(loss, str) else instantiate(loss, _convert_="all")
    return Criterion(
        function, 1 if classes is None or (loss == "logistic" and classes == 2) else classes, bool(classes)
    )


@dataclass
class Supervised(Task):
    """A task with one label for each sample, and a choice of loss."""

    criterion: Criterion

    @override
    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        if not self.criterion.has_classes:  # a column against a row would broadcast, in a user's function
            targets = targets.to(outputs.dtype)
            outputs = outputs.reshape(-1, 1) if self.criterion.function in _NAMED.values() else outputs.view_as(targets)
        if (loss := self.criterion.function(outputs, targets)).dim():
            raise UsageError(f"The loss returns a tensor of shape {tuple(loss.shape)}. Return the batch's mean.")
        return loss

    @override
    def correct(self, outputs: Tensor, targets: Tensor) -> Tensor | None:
        if not self.criterion.has_classes:
            return None
        return ((outputs[:, 0] > 0 if outputs.shape[1] == 1 else outputs.argmax(dim=1)) == targets).sum()
