"""The paper's theorems in a form that can be checked.

`bounds.py` has the step sizes that they prescribe and the bounds that they promise, so start there. `problems.py` has
finite sums whose constants are known.
"""

from signsvrg.theory.bounds import (
    Prescription,
    bit_bound,
    convex_corollary_bound,
    convex_prescription,
    convex_theorem_bound,
    nonconvex_corollary_bounds,
    nonconvex_prescription,
    nonconvex_theorem_bound,
    signsgd_plus_bound,
    signsgd_plus_lr,
    snapshot_bound,
)
from signsvrg.theory.problems import (
    FiniteSum,
    absolute_regression,
    least_squares,
    logistic_digits,
    robust_regression,
    signsgd_counterexample,
)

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
