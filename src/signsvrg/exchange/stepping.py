"""How a sign optimizer's step reaches the weights: here alone, and in `signs` together with other ranks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from signsvrg.finite import non_finite_error
from signsvrg.kernels.interface import Backend, Operand, PendingTally
from signsvrg.kernels.noise import NoiseKey
from signsvrg.norms import tensor_norm

Move = Callable[[bool], PendingTally]
"""Takes a step whose signs are settled: for real with True, or with False only to measure it."""


@dataclass
class Step:
    number: int
    seed: int
    key: NoiseKey
    backend: Backend
    parameters: list[Tensor]
    operands: list[Operand]
    name_of: Callable[[Tensor], str]

    def find_culprit(self) -> int:
        gradients = (operand.gradient for operand in self.operands)
        return next(i for i, gradient in enumerate(gradients) if gradient is not None and not gradient.isfinite().all())

    def refuse(self, culprit: int) -> NoReturn:
        raise non_finite_error(self.name_of(self.parameters[culprit]), self.number)


class Stepper:
    """Steps alone. Under DDP all ranks then hold the same gradient, and so must draw the same noise."""

    noise_stream = 0
    sends_signs = False

    def gradient_of(self, parameter: Tensor) -> Tensor | None:
        return parameter.grad

    def may_move(self, gradient: Tensor | None) -> bool:
        return gradient is not None

    def settle(self, step: Step, q: float) -> Move | None:
        """Settles the noisy signs. Returns None if the step is to be skipped."""
        return lambda commit: step.backend.step(step.operands, step.key, q, commit)

    def spend(self, step: Step, errors: list[Operand], states: list[dict[str, Tensor]]) -> None:
        """Takes Δ = mean(|e|)·sign(e) from both the weights and the errors. May keep state in `states`."""
        scales = mean_sizes(errors)
        if not np.isfinite(scales).all():
            step.refuse(int(np.isfinite(scales).argmin()))
        moving = [entry for entry in zip(step.operands, errors, scales.tolist(), strict=True) if entry[0].moves]
        operands = [replace(operand, gradient=error.weights, lr=scale) for operand, error, scale in moving]
        step.backend.step(operands, step.key, 1.0, commit=True)
        for _, error, scale in moving:
            error.weights.sub_(error.weights.sign(), alpha=scale)

    def own_state(self, stored: list[Any]) -> Any:
        """Of the optimizer states that an exchange has saved, the one to go on with. None if they do not fit."""


def mean_sizes(operands: Sequence[Operand]) -> np.ndarray:
    sizes = [tensor_norm(operand.weights, 1) / max(operand.weights.numel(), 1) for operand in operands]
    return torch.stack([size.to(sizes[0].device) for size in sizes]).cpu().numpy() if sizes else np.zeros(0)
