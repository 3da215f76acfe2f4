"""Sign optimizers that need no snapshot."""

from torch.optim.optimizer import ParamsT
from typing_extensions import override

from signsvrg.exchange.signs.stepping import Step
from signsvrg.kernels.table import FLOOR
from signsvrg.optim.base import SignOptimizer


class SignSGD(SignOptimizer):
    """SignSGD, and with momentum Signum (Bernstein et al., 2018). On full-batch gradients it is SignGD.

        m ← β·m + (1 − β)·g
        x ← (1 − γλ)·x − γ·sign(m)

    Args:
        lr: γ, the distance that a coordinate moves in a step.
        momentum: β.
        weight_decay: λ, decoupled as in AdamW.
        seed: for the coins that stand in for zeros where signs are sent. Defaults to `torch.initial_seed()`.
        backend: "auto", "reference", "numba" or "triton".
        maximize: ascend instead.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        momentum: float = 0.0,
        weight_decay: float = 0.0,
        seed: int | None = None,
        backend: str = "auto",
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
    """SignSGD+ (Chzhen and Schechtman, 2023): noise under the sign makes it unbiased while |g| ≤ G.

        x ← (1 − γλ)·x − γ·sign(g + G·U),   U ~ Unif[−1, 1]^d

    Args:
        bound: G. Coordinates beyond it are in effect clipped to it.
        seed: for the noise. Defaults to `torch.initial_seed()`.

    The other arguments are those of `SignSGD`.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        bound: float,
        weight_decay: float = 0.0,
        seed: int | None = None,
        backend: str = "auto",
        maximize: bool = False,
    ) -> None:
        super().__init__(
            params, {"lr": lr, "bound": bound, "weight_decay": weight_decay, "maximize": maximize}, seed, backend
        )

    @override
    def _update(self, step: Step) -> None:
        step.table.scalars[:, FLOOR] = self._setting("bound")
        super()._update(step)
