"""Loss, accuracy and gradient norms over a whole data set. None of this counts as training cost."""

import torch
from lightning.pytorch import Trainer
from torch import Tensor
from torch.nn.functional import cross_entropy

from signsvrg.bench.data.images import Images
from signsvrg.bench.data.module import ImageData
from signsvrg.norms import gradient_norms


class Scores:
    def __init__(self) -> None:
        self._sums: list[Tensor] = []

    def add(self, logits: Tensor, labels: Tensor) -> Tensor:
        """Returns the batch's summed loss."""
        loss = cross_entropy(logits.to(torch.promote_types(logits.dtype, torch.float32)), labels, reduction="sum")
        correct = (logits.argmax(dim=1) == labels).sum()
        self._sums.append(torch.stack([loss.detach(), correct.to(loss), torch.full_like(loss, len(labels))]))
        return loss

    def of_all_ranks(self, trainer: Trainer, prefix: str) -> dict[str, float]:
        sums = torch.stack(self._sums).cpu().double().sum(dim=0) if self._sums else torch.zeros(3).double()
        if trainer.world_size > 1:
            sums = trainer.strategy.reduce(sums.to(trainer.strategy.root_device), reduce_op="sum")
        loss, correct, samples = sums.tolist()
        return {f"{prefix}_loss": loss / samples, f"{prefix}_accuracy": correct / samples} if samples else {}


def measure(trainer: Trainer, data: ImageData, images: Images, prefix: str, gradient: bool = False) -> dict[str, float]:
    """In evaluation mode, at the weights' own precision and without augmentation."""
    model, device = trainer.lightning_module, trainer.strategy.root_device
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad] if gradient else []
    totals = [torch.zeros_like(parameter) for parameter in parameters]
    modes = {module: module.training for module in model.modules()}
    scores = Scores()
    model.eval()
    with torch.set_grad_enabled(gradient):
        for pixels, labels in data.share_of(images):
            loss = scores.add(model(data.normalize(pixels.to(device), model.dtype)), labels.to(device))
            if gradient:
                parts = torch.autograd.grad(loss / len(images), parameters, materialize_grads=True)
                for total, part in zip(totals, parts, strict=True):
                    total.add_(part)
    for module, mode in modes.items():
        module.training = mode
    figures = scores.of_all_ranks(trainer, prefix)
    if gradient:
        figures |= gradient_norms([trainer.strategy.reduce(total, reduce_op="sum") for total in totals])
    return figures
