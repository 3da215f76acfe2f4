"""The paper's theorems in a form that can be checked.

First come the step sizes that they prescribe and the bounds that they promise, and then finite sums whose constants
are known.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from signsvrg.norms import conjugate
from signsvrg.validation import require_number

__all__ = [
    "FiniteSum",
    "Prescription",
    "absolute_regression",
    "bit_bound",
    "convex_corollary_bound",
    "convex_prescription",
    "convex_theorem_bound",
    "least_squares",
    "logistic_digits",
    "nonconvex_corollary_bounds",
    "nonconvex_prescription",
    "nonconvex_theorem_bound",
    "robust_regression",
    "signsgd_counterexample",
    "signsgd_plus_bound",
    "signsgd_plus_lr",
    "snapshot_bound",
]


# The formulas as the paper prints them.
#
# steps is T, dimension d, lipschitz L_q, period P, lr γ, distance ‖x₁ − x*‖₂, and gap f(x₁) − f*.


class Prescription(NamedTuple):
    """Named as `SignSVRG`'s arguments."""

    lr: float
    radius: float


def _require_positive(q: float = 1, **values: float) -> None:
    if q != math.inf:
        require_number("q", q, least=1)
    for name, value in values.items():
        require_number(name, value, strict=True)


def signsgd_plus_lr(*, steps: int, dimension: int, distance: float) -> float:
    """Theorem 1's γ."""
    _require_positive(steps=steps, dimension=dimension, distance=distance)
    return distance / math.sqrt(dimension * steps)


def signsgd_plus_bound(*, steps: int, dimension: int, distance: float, bound: float) -> float:
    """Theorem 1: bounds E f(mean of the iterates) − f*, where `bound` is G∞."""
    _require_positive(steps=steps, dimension=dimension, bound=bound)
    return bound * distance * math.sqrt(dimension / steps)


def nonconvex_prescription(*, steps: int, dimension: int, lipschitz: float, q: float, period: float) -> Prescription:
    """Corollary 1's γ and D. The γ is also that of SignGD."""
    _require_positive(q, steps=steps, dimension=dimension, lipschitz=lipschitz, period=period)
    stride = math.sqrt(2 / (lipschitz * steps))
    return Prescription(stride / dimension ** (1 / q), period * stride)


def nonconvex_theorem_bound(
    *, steps: int, dimension: int, lipschitz: float, q: float, lr: float, decrease: float
) -> float:
    """Theorem 2's right-hand side, where `decrease` is f(x₁) − f(x_{T+1}).

    With the gap as `decrease`, it is Proposition 1's bound on SignGD's mean ‖∇f‖₁.
    """
    _require_positive(q, steps=steps, dimension=dimension, lipschitz=lipschitz, lr=lr)
    return decrease / (steps * lr) + lipschitz * lr * dimension ** (2 / q) / 2


def nonconvex_corollary_bounds(
    *, variant: int, steps: int, dimension: int, lipschitz: float, q: float, period: float, gap: float
) -> tuple[float, float]:
    """Corollary 1's two alternatives, of which at least one holds.

    For Variant 1 they bound E‖∇f‖_p and (E‖∇f‖₂)² / E‖∇f‖_p. For Variant 2 both bound E‖∇f‖₁.
    """
    if variant not in (1, 2):
        raise ValueError(f"Invalid variant: {variant!r}. Use 1 or 2.")
    _require_positive(q, steps=steps, dimension=dimension, lipschitz=lipschitz, period=period)
    rate = math.sqrt(2 * lipschitz / steps)
    return 2 * period * (1 if variant == 1 else dimension) * rate, dimension ** (1 / q) * (gap + 1) * rate


def convex_prescription(*, steps: int, dimension: int, period: float, alpha: float) -> Prescription:
    """Corollary 2's γ and D. Here D is one step or more only if P ≥ α·d^(1/q − 1/2)."""
    _require_positive(steps=steps, dimension=dimension, period=period, alpha=alpha)
    return Prescription(alpha / math.sqrt(dimension * steps), period / math.sqrt(steps))


def convex_theorem_bound(*, steps: int, dimension: int, lr: float, distance: float) -> float:
    """Theorem 3's right-hand side."""
    _require_positive(steps=steps, dimension=dimension, lr=lr)
    return distance**2 / (2 * steps * lr) + lr * dimension / 2


def convex_corollary_bound(
    *, steps: int, dimension: int, lipschitz: float, period: float, alpha: float, distance: float
) -> float:
    """Corollary 2: bounds E √(f − f*) at a random iterate of Variant 1."""
    _require_positive(steps=steps, dimension=dimension, lipschitz=lipschitz, period=period, alpha=alpha)
    return math.sqrt(2 * lipschitz / steps) * max(period, math.sqrt(dimension) * (distance**2 / alpha + alpha))


def snapshot_bound(*, steps: int, period: float) -> int:
    """Bounds k(T), the number of snapshots."""
    _require_positive(steps=steps, period=period)
    return math.ceil(steps / period)


def bit_bound(*, steps: int, dimension: int, period: int, workers: int, float_bits: int = 32) -> int:
    """Bounds the bits that reach a centre: one worker sends signs in a step, and all send floats for a snapshot."""
    _require_positive(dimension=dimension, workers=workers, float_bits=float_bits)
    return dimension * (float_bits * workers + period - 1) * snapshot_bound(steps=steps, period=period)


# Finite sums f_i(x) = φ(a_i·x − b_i) + ridge/2·‖x‖², in float64. Minimizers come from closed forms or SciPy.


@dataclass(frozen=True)
class FiniteSum:
    """A mean of losses f_i whose minimizer and constants are known, for checking an optimizer against its theory."""

    features: Tensor  # the a_i, as rows
    targets: Tensor
    phi: Callable[[Tensor], Tensor]
    slope: float  # the largest |φ′|
    curvature: float  # the largest |φ″|
    minimizer: Tensor
    ridge: float = 0.0

    @property
    def dimension(self) -> int:
        return self.features.shape[1]

    def __len__(self) -> int:
        return len(self.features)

    def loss(self, x: Tensor, indices: Tensor | slice = slice(None)) -> Tensor:
        """The mean of the f_i for these indices; by default f. `x` may hold several points as rows."""
        loss = self.phi(x @ self.features[indices].T - self.targets[indices]).mean(dim=-1)
        return loss + self.ridge / 2 * x.square().sum(dim=-1) if self.ridge else loss

    def gradient(self, x: Tensor) -> Tensor:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            return torch.autograd.grad(self.loss(x).sum(), x)[0]

    def gap(self, x: Tensor) -> Tensor:
        """f(x) − f*."""
        return self.loss(x) - self.loss(self.minimizer)

    def lipschitz(self, q: float) -> float:
        """L_q, which holds for every f_i. As a map from ℓq to ℓp, a·aᵀ has norm ‖a‖_p²."""
        largest = float(torch.linalg.vector_norm(self.features, conjugate(q), dim=1).max())
        return self.curvature * largest**2 + self.ridge * self.dimension ** max(1 - 2 / q, 0)

    def gradient_bound(self) -> float:
        """G∞, which bounds every coordinate of every ∇f_i."""
        return math.inf if self.ridge else self.slope * float(self.features.abs().max())


def _regression_data(samples: int, dimension: int, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """Features in [−1, 1], true weights of length 1, and skewed noise, whose median is not its mean."""
    random = np.random.default_rng(seed)
    weights = random.normal(size=dimension)
    arrays = (
        random.uniform(-1, 1, (samples, dimension)),
        weights / np.linalg.norm(weights),
        random.exponential(size=samples),
    )
    features, truth, noise = map(torch.from_numpy, arrays)
    return features, truth, noise / 4


def absolute_regression(samples: int = 40, dimension: int = 5, seed: int = 0) -> FiniteSum:
    """Convex and Lipschitz, but not smooth. Solved as a linear program."""
    from scipy.optimize import linprog

    features, truth, noise = _regression_data(samples, dimension, seed)
    targets, identity = features @ truth + noise, np.eye(samples)
    solution = linprog(
        np.r_[np.zeros(dimension), np.ones(2 * samples)],
        A_eq=np.c_[features.numpy(), identity, -identity],
        b_eq=targets.numpy(),
        bounds=[(None, None)] * dimension + [(0, None)] * 2 * samples,
    )
    return FiniteSum(features, targets, torch.abs, 1.0, math.inf, torch.tensor(solution.x[:dimension]))


def _half_square(residual: Tensor) -> Tensor:
    return residual.square() / 2


def least_squares(samples: int = 40, dimension: int = 5, seed: int = 0) -> FiniteSum:
    """Smooth and strongly convex. Its minimizer is a closed form."""
    features, truth, noise = _regression_data(samples, dimension, seed)
    targets = features @ truth + noise
    return FiniteSum(features, targets, _half_square, math.inf, 1.0, torch.linalg.lstsq(features, targets).solution)


def logistic_digits(ridge: float = 0.05) -> FiniteSum:
    """Threes against eights in scikit-learn's digits, pooled to 4 × 4 and centred. Solved by scikit-learn."""
    from sklearn.datasets import load_digits
    from sklearn.linear_model import LogisticRegression

    pixels, digits = load_digits(return_X_y=True)
    chosen = np.isin(digits, (3, 8))
    pooled = pixels[chosen].reshape(-1, 4, 2, 4, 2).mean(axis=(2, 4)).reshape(-1, 16) / 16
    pooled, signs = pooled - pooled.mean(axis=0), np.where(digits[chosen] == 3, 1.0, -1.0)
    solver = LogisticRegression(C=1 / (ridge * len(signs)), fit_intercept=False, solver="newton-cg", tol=1e-12)
    minimizer = torch.tensor(solver.fit(pooled, signs).coef_[0])
    features = torch.tensor(-signs[:, None] * pooled)
    return FiniteSum(
        features, torch.zeros_like(features[:, 0]), torch.nn.functional.softplus, 1.0, 0.25, minimizer, ridge
    )


def _geman_mcclure(residual: Tensor) -> Tensor:
    return residual.square() / (2 + 2 * residual.square())


def robust_regression(samples: int = 40, dimension: int = 5, seed: int = 0) -> FiniteSum:
    """Smooth and non-convex, with the Geman–McClure loss r² / (2 + 2r²).

    Each a_i comes twice, with targets 0.3 above and below the truth. φ(r − 0.3) + φ(r + 0.3) is least
    at r = 0, so the truth is the global minimizer although no f_i is least there.
    """
    features, truth, _ = _regression_data(samples // 2, dimension, seed)
    targets = torch.cat([features @ truth - 0.3, features @ truth + 0.3])
    return FiniteSum(features.repeat(2, 1), targets, _geman_mcclure, 3 * math.sqrt(3) / 16, 1.0, truth)


def _log_cosh(residual: Tensor) -> Tensor:
    return torch.logaddexp(residual, -residual) - math.log(2)


def signsgd_counterexample() -> FiniteSum:
    """Three times log cosh(x − 2) and once log cosh(6x + 12): convex, smooth and Lipschitz.

    On (−1.9, 2), f′ > 0 while three of the four f_i′ are negative. So SignSGD's expected step is +γ/2,
    uphill, until it reaches 2.
    """
    from scipy.optimize import brentq

    root = brentq(lambda x: 3 * math.tanh(x - 2) + 6 * math.tanh(6 * x + 12), -2, 2, xtol=1e-14)
    features, targets, minimizer = (
        torch.tensor(v, dtype=torch.float64) for v in ([1, 1, 1, 6], [2, 2, 2, -12], [root])
    )
    return FiniteSum(features[:, None], targets, _log_cosh, 1.0, 1.0, minimizer)
