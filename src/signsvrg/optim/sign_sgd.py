"""Sign optimizers that need no snapshot."""

from torch.optim.optimizer import ParamsT
from typing_extensions import override

from signsvrg.kernels.selection import BackendName
from signsvrg.kernels.table import FLOOR
from signsvrg.optim.base import SignOptimizer
from signsvrg.optim.stepping import Step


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
