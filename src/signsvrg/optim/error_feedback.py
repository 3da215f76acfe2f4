"""EF-SignSGD, the paper's main rival."""

from torch.optim.optimizer import ParamsT
from typing_extensions import override

from signsvrg.exchange.stepping import Step
from signsvrg.kernels.interface import Operand
from signsvrg.optim.base import Group, SignOptimizer


class EFSignSGD(SignOptimizer):
    """SignSGD with error feedback (Karimireddy et al., 2019), with one scale for each tensor.

        p = e + γ·g
        Δ = mean(|p|)·sign(p)
        x ← (1 − γλ)·x − Δ,   e ← p − Δ

    γ is a learning rate as in SGD, not a step length. The arguments are those of `SignSGD`.
    """

    scales_signs = True

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        weight_decay: float = 0.0,
        seed: int | None = None,
        backend: str = "auto",
        maximize: bool = False,
    ) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay, "maximize": maximize}, seed, backend)

    @override
    def _buffer_names(self, group: Group) -> tuple[str, ...]:
        return ("error",)

    @override
    def _update(self, step: Step) -> None:
        errors = []
        for operand, parameter in zip(step.operands, step.parameters, strict=True):
            error = self._buffer(parameter, "error", operand.weights)
            if operand.gradient is not None:
                error.add_(operand.gradient, alpha=operand.lr)
            errors.append(Operand(error, operand.offset, gradient=error, lr=1.0))
        self.stepper.spend(step, errors, [self.state[parameter] for parameter in step.parameters])
