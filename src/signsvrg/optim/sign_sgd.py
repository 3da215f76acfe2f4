"""Sign optimizers that need no snapshot: SignSGD, the paper's SignSGD with noise, and EF-SignSGD."""

import numpy as np
import torch
from torch.optim.optimizer import ParamsT
from typing_extensions import override

from signsvrg.kernels.selection import BackendName
from signsvrg.kernels.table import FLOOR, GRADIENT, LR, MOMENTUM
from signsvrg.optim.base import Group, SignOptimizer
from signsvrg.optim.stepping import Step

# Sign optimizers that need no snapshot.


class SignSGD(SignOptimizer):
    """Steps along the gradient's sign (Bernstein et al., 2018). With momentum it is Signum, and on full batches SignGD.

        m ← β·m + (1 − β)·g
        x ← (1 − γλ)·x − γ·sign(m)

    Args:
        params: parameters, named parameters or groups, as for any PyTorch optimizer, in float32 or float64.
        lr: γ, the distance that each weight moves in a step. Start at 0.003, or with momentum at 0.001.
        momentum: β, the share of the running mean m that a step keeps. 0.9 is usual for Signum.
        weight_decay: λ. Each step first multiplies the weights by 1 − γλ, as AdamW does.
        seed: of the coins that stand in for zeros where ranks exchange signs. The default is `torch.initial_seed()`.
        backend: the kernels that take the step. "auto" picks "triton" on CUDA, "numba" on a CPU and otherwise
            "reference", which is plain PyTorch.
        maximize: ascend in place of descending.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        momentum: float = 0.0,
        weight_decay: float = 0.0,
        seed: int | None = None,
        backend: BackendName = "auto",
        maximize: bool = False,
    ) -> None:
        super().__init__(
            params, {"lr": lr, "momentum": momentum, "weight_decay": weight_decay, "maximize": maximize}, seed, backend
        )

    @override
    def _update(self, step: Step) -> None:
        self._add_momentum(step)
        super()._update(step)


class SignSGDPlus(SignOptimizer):
    """SignSGD with noise under the sign, which makes it unbiased while |g| ≤ G (Chzhen and Schechtman, 2023).

    With U uniform on [−1, 1] in each coordinate:

        x ← (1 − γλ)·x − γ·sign(g + G·U)

    Args:
        params: parameters, named parameters or groups, as for any PyTorch optimizer, in float32 or float64.
        lr: γ, the distance that each weight moves in a step.
        bound: G, the noise's amplitude. Coordinates of the gradient beyond it are in effect clipped to it, and those
            far below it are drowned.
        weight_decay: λ. Each step first multiplies the weights by 1 − γλ, as AdamW does.
        seed: of the noise. The default is `torch.initial_seed()`, and in a distributed job one that all ranks share.
        backend: the kernels that take the step. "auto" picks "triton" on CUDA, "numba" on a CPU and otherwise
            "reference", which is plain PyTorch.
        maximize: ascend in place of descending.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        bound: float,
        weight_decay: float = 0.0,
        seed: int | None = None,
        backend: BackendName = "auto",
        maximize: bool = False,
    ) -> None:
        super().__init__(
            params, {"lr": lr, "bound": bound, "weight_decay": weight_decay, "maximize": maximize}, seed, backend
        )

    @override
    def _update(self, step: Step) -> None:
        step.table.scalars[:, FLOOR] = self._setting("bound")
        super()._update(step)


# EF-SignSGD, the paper's main rival.


class EFSignSGD(SignOptimizer):
    """SignSGD with error feedback (Karimireddy et al., 2019): what a step leaves out is added to the next.

    Each tensor has one scale for its signs, and keeps the error e:

        p = e + γ·g
        Δ = mean(|p|)·sign(p)
        x ← (1 − γλ)·x − Δ,   e ← p − Δ

    Args:
        params: parameters, named parameters or groups, as for any PyTorch optimizer, in float32 or float64.
        lr: γ, a learning rate as in SGD and not the length of a step. Start at 0.5.
        weight_decay: λ. Each step first multiplies the weights by 1 − γλ, as AdamW does.
        seed: of the coins that stand in for zeros where ranks exchange signs. The default is `torch.initial_seed()`.
        backend: the kernels that take the step. "auto" picks "triton" on CUDA, "numba" on a CPU and otherwise
            "reference", which is plain PyTorch.
        maximize: ascend in place of descending.
    """

    scales_signs = True

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        weight_decay: float = 0.0,
        seed: int | None = None,
        backend: BackendName = "auto",
        maximize: bool = False,
    ) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay, "maximize": maximize}, seed, backend)

    @override
    def _buffer_names(self, group: Group) -> tuple[str, ...]:
        return ("error",)

    @override
    def _update(self, step: Step) -> None:
        table, gradients = step.table, step.table.columns[GRADIENT]
        buffers = self._put_buffers(step, MOMENTUM, "error", np.ones(len(table), dtype=bool))
        table.remove(MOMENTUM)  # it was put there only to be laid out as the weights are
        rates = table.scalars[:, LR].tolist()
        for lr in set(rates):
            if rows := [row for row, gradient in enumerate(gradients) if gradient is not None and rates[row] == lr]:
                torch._foreach_add_([buffers[row] for row in rows], [gradients[row] for row in rows], alpha=lr)  # type: ignore[misc]
        errors = table.over(buffers)
        errors.put(GRADIENT, buffers)
        self.stepper.step_with_feedback(step, errors, [self.state[parameter] for parameter in step.parameters])
